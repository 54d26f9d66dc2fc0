# How arguments go to Python, and how results come back. ssdtr/r/transfer.py is the other end.
# A vector crosses as one block of bytes with its attributes, and Python decides what they mean.

MEANINGFUL <- c("class", "levels", "labels", "na_values", "na_range", "units")
# Sorting more words than any model could use as levels would only cost time.
MOST_SORTED <- 1000

send <- function(x) {
  if (is.null(x) || is.function(x) && !inherits(x, "python.builtin.object")) return(x)
  if (inherits(x, "python.builtin.object")) {
    if (!is_alive(x)) fail("An object among the arguments lived in the Python of an earlier R session. Make it again.")
    return(x)
  }
  if (is.data.frame(x)) return(send_frame(x))
  if (is.language(x)) return(as_text(x))
  if (is.list(x)) return(lapply(x, send))
  if (anyNA(x)) fail("An argument is NA. Give a value, or NULL for the default.")
  if (inherits(x, "Duration")) x <- as.difftime(x@.Data, units = "secs")
  if (inherits(x, "difftime")) x <- sprintf("%.17g %s", as.numeric(x), units(x))
  if (inherits(x, c("Date", "POSIXt", "Period", "units"))) {
    fail("An argument is a ", class(x)[1], ". Give a number in the unit of its column, or for a time a difftime.")
  }
  if (is.matrix(x)) return(lapply(seq_len(nrow(x)), function(row) as.list(unname(x[row, ]))))
  x <- if (is.factor(x) || is.character(x)) enc2utf8(as.character(x)) else as.vector(unclass(x))
  if (length(x) == 1) x else as.list(x)
}

as_text <- function(x) {
  if (!is.language(x)) return(x)
  # A cut-off must keep all the digits that it needs, or a patient who lies on it changes sides.
  text <- enc2utf8(deparse1(x, backtick = TRUE, control = "digits17"))
  long <- gregexpr('(["`])(\\\\.|.)*?\\1(*SKIP)(*F)|(?<![\\w.])[0-9.]{17,}(e[-+][0-9]+)?', text, perl = TRUE)
  digits <- regmatches(text, long)[[1]]
  short <- sprintf("%.15g", as.numeric(digits))
  regmatches(text, long) <- list(as.character(ifelse(as.numeric(short) == as.numeric(digits), short, digits)))
  text
}

# Columns are named by text or by a one-sided formula, such as ~ age + sex.
as_columns <- function(x) if (is.language(x)) all.vars(x) else x

# A named list as a dict whose keys may be the numbers of stages.
by_stage <- function(x) {
  keys <- lapply(names(x), function(key) if (grepl("^[0-9]+$", key)) as.integer(key) else key)
  list(r_type = "pairs", keys = keys, values = unname(x))
}

check_table <- function(data) {
  if (!is.data.frame(data)) fail(deparse1(substitute(data)), " must be a data frame with a row for each patient.")
  data
}

# The unit of each difftime among these columns.
units_in <- function(data, names) {
  unlist(lapply(Filter(function(x) inherits(x, "difftime"), as.list(data)[intersect(names, names(data))]), units))
}

in_units <- function(data, units) {
  for (name in intersect(names(units), names(data))) {
    if (inherits(data[[name]], "difftime")) units(data[[name]]) <- units[[name]]
  }
  data
}

send_frame <- function(data) {
  list(
    r_type = "frame", size = nrow(data), names = send_vector(names(data)),
    rows = if (.row_names_info(data) > 0) send_vector(attr(data, "row.names")),
    columns = unname(lapply(data, send_vector, sort = TRUE))
  )
}

send_vector <- function(x, sort = FALSE, kept = c(MEANINGFUL, "label")) {
  if (inherits(x, "Duration")) x <- as.difftime(x@.Data, units = "secs")
  # The numbers in one of lubridate's periods are only its seconds.
  if (inherits(x, "Period")) x <- list()
  attached <- attributes(x)[intersect(kept, names(attributes(x)))]
  sent <- list(type = typeof(x), attributes = lapply(attached, send_vector, kept = "names"))
  if (!sent$type %in% c("double", "integer", "logical", "character")) return(sent)
  if (!is.null(attributes(x))) attributes(x) <- NULL
  if (is.character(x)) {
    words <- unique(x)
    words <- words[!is.na(words)]
    sent$sorted <- sort && length(words) <= MOST_SORTED
    if (sent$sorted) words <- words[order(enc2utf8(words))]
    sent$words <- writeBin(enc2utf8(words), raw(), useBytes = TRUE)
    x <- match(x, words)
  }
  sent$bytes <- writeBin(x, raw())
  sent
}

receive <- function(x) {
  if (!is.list(x) || is.object(x)) return(x)
  if (identical(x[["r_type"]], "array")) {
    values <- receive_vector(x)
    return(if (length(x$dim) > 1) array(values, x$dim) else values)
  }
  if (!identical(x[["r_type"]], "frame")) return(lapply(x, receive))
  list2DF(stats::setNames(lapply(x$columns, receive_vector), unlist(x$names)), x$size)
}

receive_vector <- function(x) {
  bytes <- as.raw(x$bytes)
  if (x$type == "double") {
    values <- readBin(bytes, "double", length(bytes) / 8)
    return(replace(values, is.nan(values), NA))
  }
  values <- readBin(bytes, "integer", length(bytes) / 4)
  if (x$type != "character") return(as.vector(values, x$type))
  words <- readBin(as.raw(x$words), "character", sum(x$words == 0))
  Encoding(words) <- "UTF-8"
  words[values]
}

# Gives values that came back from Python the type of the R column that they came from.
like <- function(values, column) {
  if (is.null(column) || !is.null(dim(column))) return(values)
  if (is.factor(column)) {
    codes <- match(values, ifelse(is.na(levels(column)), "<NA>", levels(column)))
    return(structure(codes, levels = levels(column), class = class(column)))
  }
  if (inherits(column, "Date")) return(.Date(values / 86400))
  if (inherits(column, "POSIXct")) return(.POSIXct(values, attr(column, "tzone")))
  if (inherits(column, "integer64")) return(values)
  if (!is.null(labels <- attr(column, "labels")) && is.character(values)) {
    texts <- trimws(names(labels))
    codes <- c(labels, labels)[match(values, c(texts, paste0(texts, " (", labels, ")")))]
    values <- ifelse(is.na(codes), values, codes)
  }
  with_type_of(as.vector(values, typeof(column)), column)
}

with_type_of <- function(values, column) {
  attributes(values) <- attributes(column)[intersect(c(MEANINGFUL, "tzone"), names(attributes(column)))]
  values
}

with_rows_of <- function(table, data) {
  if (!is.null(data) && .row_names_info(data) > 0) attr(table, "row.names") <- attr(data, "row.names")
  table
}
