# The way to Python and back. Only numbers, text and lists cross it.

python <- function(name, ...) {
  bridge <- tryCatch(reticulate::import("ssdtr.r.bridge"), error = function(error) {
    stop(
      "The Python package ssdtr could not be imported. Install it with pip, and in a new R session first set\n",
      "the environment variable RETICULATE_PYTHON to that Python.\n", conditionMessage(error),
      call. = FALSE
    )
  })
  found <- bridge$call(name, list(...))
  classes <- function(condition, family) paste0("ssdtr_", c(condition$kind, family))
  for (own in found$warnings) warning(warningCondition(own$message, class = classes(own, "warning")))
  if (!is.null(found$error)) stop(errorCondition(found$error$message, class = classes(found$error, "error")))
  found$result
}

live <- function(object) {
  if (!inherits(object, "ssdtr")) stop("object must be the result of qlearning().", call. = FALSE)
  if (reticulate::py_is_null_xptr(object$python)) {
    stop("This fit lived in the Python of an earlier R session. Call qlearning() again.", call. = FALSE)
  }
  object$python
}

as_text <- function(x) if (is.language(x)) enc2utf8(deparse1(x, backtick = TRUE)) else x

# A one-sided formula stands for its expression.
as_expression <- function(x) {
  if (inherits(x, "formula") && length(x) == 2) x <- x[[2]]
  if (is.factor(x)) as.character(x) else as_text(x)
}

send_table <- function(data, argument) {
  if (!is.data.frame(data)) stop(argument, " must be a data frame with a row for each patient.", call. = FALSE)
  list(
    names = as.list(enc2utf8(names(data))),
    index = as.list(attr(data, "row.names")),
    columns = unname(lapply(data, send_column))
  )
}

send_column <- function(x) {
  coded <- function(kind, x, levels = base::levels(x)) {
    list(kind = kind, values = as.list(as.double(unclass(x))), levels = as.list(levels))
  }
  if (inherits(x, c("Date", "POSIXt"))) return(coded("plain", factor(format(x))))
  if (is.list(x) || NCOL(x) != 1 || is.complex(x) || is.raw(x)) return(list(kind = "other", values = list()))
  if (is.logical(x)) return(coded("plain", x + 1, c(FALSE, TRUE)))
  # Text gets R's order of levels, and with it R's reference level.
  if (is.character(x)) x <- factor(x)
  if (is.factor(x)) return(coded("factor", x, enc2utf8(ifelse(is.na(levels(x)), "<NA>", levels(x)))))
  list(kind = "number", values = as.list(as.double(x)))
}

as_table <- function(values, names, like) {
  values <- as.double(unlist(values))
  values[is.nan(values)] <- NA
  table <- as.data.frame(matrix(values, nrow(like), length(names), dimnames = list(NULL, names)))
  structure(table, row.names = attr(like, "row.names"))
}

alpha_of <- function(level) {
  if (!is.numeric(level) || length(level) != 1 || !isTRUE(level > 0 && level < 1)) {
    stop("level must be between 0 and 1, such as 0.95.", call. = FALSE)
  }
  1 - level
}
