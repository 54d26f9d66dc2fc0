# What a formula means in R beyond its text: the workspace's variables, the contrasts of factors, and Surv objects.

OPERATORS <- c("~", "+", "-", "*", "/", ":", "^", "(", "%in%")

# Applies a function to each variable of a formula, such as `log(age)` in `y ~ log(age) * drug`.
map_variables <- function(expression, f) {
  if (!is.call(expression) || !deparse1(expression[[1]]) %in% OPERATORS) {
    return(if (is.language(expression)) f(expression) else expression)
  }
  as.call(c(expression[[1]], lapply(as.list(expression)[-1], map_variables, f)))
}

parsed <- function(x) if (is.character(x) && length(x) == 1) tryCatch(str2lang(x), error = function(error) NULL) else x

is_formula_call <- function(x) is.call(x) && identical(x[[1]], quote(`~`))

# Reads formulas as lm() does: a name that is no column is looked up where the formula was written. A constant is
# written into the formula, so that a saved rule keeps it. A vector with an entry for each patient becomes a column.
new_workspace <- function(data) {
  list2env(list(data = data, constants = list(), spellings = character()), parent = emptyenv())
}

as_model_text <- function(x, workspace) {
  if (!inherits(x, "formula")) return(as_text(x))
  as_text(map_variables(as.call(as.list(x)), function(variable) {
    written <- with_constants(variable, environment(x), workspace)
    # A variable without a column would be a constant term, so its name is surely meant as a column's.
    if (!length(all.vars(written))) return(variable)
    if (!identical(written, variable)) workspace$spellings[as_text(written)] <- as_text(variable)
    written
  }))
}

# A one-sided formula stands for its expression.
as_expression <- function(x, workspace) {
  if (inherits(x, "formula") && length(x) == 2) x <- with_constants(x[[2]], environment(x), workspace)
  if (is.factor(x)) as.character(x) else as_text(x)
}

with_constants <- function(expression, env, workspace) {
  if (is.null(workspace$data) || is.null(env)) return(expression)
  if (is.call(expression)) {
    if (deparse1(expression[[1]]) %in% c("::", "$")) return(expression)
    parts <- lapply(as.list(expression)[-1], with_constants, env, workspace)
    # R would write the square of -2 as -2^2.
    is_power <- identical(expression[[1]], quote(`^`))
    if (is_power && is.numeric(parts[[1]]) && isTRUE(parts[[1]] < 0)) parts[[1]] <- call("(", parts[[1]])
    return(as.call(c(expression[[1]], parts)))
  }
  name <- if (is.name(expression)) as.character(expression) else ""
  if (!nzchar(name) || name %in% names(workspace$data)) return(expression)
  value <- tryCatch(get0(name, env), error = function(error) NULL)
  if (!is.atomic(value) || !length(value) || (name %in% c("T", "F", "pi") && identical(value, get(name, baseenv())))) {
    return(expression)
  }
  if (NROW(value) == nrow(workspace$data) && NROW(value) > 1) {
    workspace$data <- as.data.frame(workspace$data)
    workspace$data[[name]] <- value
    return(expression)
  }
  if (is.factor(value)) value <- as.character(value)
  if (is.object(value)) {
    fail("'", name, "' is a ", class(value)[1], ", and a formula can read only plain numbers, text and logicals from ",
         "the workspace. Compute that term as a column of the data.")
  }
  workspace$constants[[name]] <- value
  if (is.numeric(value)) as.double(value) else as.vector(value)
}

# The columns that some formulas, or their texts, or lists of either, name.
variables_in <- function(x) {
  if (is.list(x)) return(unique(unlist(lapply(unname(x), variables_in))))
  c(all.vars(parsed(x)), if (is.character(x)) x)
}

# Returns how to spell, in a formula, each variable whose contrasts are not the default ones.
contrasts_in <- function(formulas, data) {
  spellings <- character()
  by_default <- identical(getOption("contrasts")[[1]], "contr.treatment")
  visit <- function(variable) {
    name <- as_text(variable)
    is_coded <- is.call(variable) && deparse1(variable[[1]]) %in% c("C", "stats::C")
    in_r_words <- grepl("\\b(contr[.]\\w+|sum|helmert|poly|treatment|SAS|base)\\b", name)
    # Computing a spline on a million rows, only to find that it is no factor, would be slow.
    may_differ <- if (is_coded) in_r_words else is.name(variable) || !by_default || grepl("factor|ordered", name)
    values <- if (may_differ) values_in_r(variable, data, is_coded)
    is_category <- is.factor(values) || (!by_default && (is.logical(values) || is_words(values)))
    coding <- if (is_category) coding_of(values, name)
    if (is_coded && !is.null(values)) coding <- coding %||% quote(Treatment)
    if (!is.null(coding)) spellings[name] <<- as_text(call("C", if (is_coded) variable[[2]] else variable, coding))
    variable
  }
  for (formula in Filter(is_formula_call, lapply(formulas, parsed))) map_variables(formula[[length(formula)]], visit)
  spellings
}

# Returns NULL for a variable that only Python can read.
values_in_r <- function(variable, data, is_coded) {
  if (is_coded) variable[[2]] <- call("as.factor", variable[[2]])
  tryCatch(suppressWarnings(eval(variable, data, asNamespace("stats"))), error = function(error) NULL)
}

is_words <- function(x) is.character(x) && !any(grepl("^\\s*[-+]?\\d*[.,]\\d+\\s*$", unique(x)))

# Names a factor's contrasts as the formula language does, or returns NULL for the default ones.
coding_of <- function(values, name) {
  given <- attr(values, "contrasts") %||% getOption("contrasts")[[1 + is.ordered(values)]]
  if (is.ordered(values) && is.null(attr(values, "contrasts")) && given == "contr.poly") {
    unlike_lm("the ordered factor ", name, " gets treatment contrasts. C(", name, ", contr.poly) gives lm()'s.")
    return(NULL)
  }
  if (identical(given, "contr.treatment")) return(NULL)
  levels <- levels(factor(values))
  size <- length(levels)
  if (size < 2) return(NULL)
  matrix <- unname(as.matrix(if (is.character(given)) get(given, globalenv(), mode = "function")(size) else given))
  is <- function(known) isTRUE(all.equal(matrix, known, check.attributes = FALSE))
  for (base in seq_len(size)) {
    reference <- if (is.logical(values)) as.logical(levels[base]) else levels[base]
    if (is(stats::contr.treatment(size, base))) return(if (base > 1) call("Treatment", reference))
  }
  known <- list(Sum = stats::contr.sum, Helmert = stats::contr.helmert, Poly = stats::contr.poly)
  for (coding in names(known)) if (is(known[[coding]](size))) return(as.name(coding))
  fail(
    "The contrasts of ", name, " must be those of contr.treatment, contr.SAS, contr.sum, contr.helmert or contr.poly, ",
    "over the levels in use. For others, add the columns of model.matrix() to the data, or use t_test() after the fit."
  )
}

with_contrasts <- function(text, spellings) {
  formula <- parsed(text)
  if (!length(spellings) || !is_formula_call(formula)) return(text)
  respell <- function(variable) if (as_text(variable) %in% names(spellings)) str2lang(spellings[[as_text(variable)]])
  formula[[length(formula)]] <- map_variables(formula[[length(formula)]], function(x) respell(x) %||% x)
  as_text(formula)
}

# Gives terms the names that they had in the user's formula. `spellings` has those, named by what was sent.
as_written <- function(terms, spellings) {
  for (sent in names(spellings)) terms <- gsub(sent, spellings[[sent]], terms, fixed = TRUE)
  terms
}

unlike_lm <- function(...) {
  text <- paste0("Unlike in lm(), ", ...)
  rlang::inform(text, class = "ssdtr_message", .frequency = "once", .frequency_id = text)
}

note_learned_terms <- function(formulas) {
  used <- intersect(c("ns", "bs", "poly", "scale"), unlist(lapply(formulas, function(text) {
    expression <- parsed(text)
    setdiff(all.names(expression), all.vars(expression))
  })))
  if (length(used)) {
    unlike_lm(toString(paste0(used, "()")), " is learned from the reviewed patients who face the decision, and not ",
              "from all rows, so its coefficients differ from lm()'s on the same data frame.")
  }
}

# Spells a censored outcome so that Python reads it as the survival package would. Returns the Q formula and the tables.
spell_out_surv <- function(q, tables) {
  formula <- parsed(q)
  if (!is_formula_call(formula) || length(formula) != 3) return(list(q = q, tables = tables))
  left <- formula[[2]]
  if (is.name(left) && inherits(tables$data[[as.character(left)]], "Surv")) {
    time <- as.character(left)
    event <- utils::tail(make.unique(c(unlist(lapply(tables, names)), paste0(time, ".status"))), 1)
    tables <- lapply(tables, split_surv, time, event)
    left <- call("Surv", left, as.name(event))
  } else if (is.call(left) && deparse1(left[[1]]) %in% c("Surv", "survival::Surv")) {
    left[[1]] <- quote(Surv)
    if (identical(left$type, "right")) left$type <- NULL
  }
  if (!identical(left, formula[[2]])) q <- as_text(call("~", left, formula[[3]]))
  list(q = q, tables = tables)
}

split_surv <- function(table, time, event) {
  column <- if (is.data.frame(table)) table[[time]]
  if (!inherits(column, "Surv")) return(table)
  if (!attr(column, "type") %in% c("right", "mright")) {
    fail("Column '", time, "' is a Surv of type ", attr(column, "type"), ". Only right censoring is supported.")
  }
  times <- unclass(column)[, "time"]
  status <- unclass(column)[, "status"]
  unit <- attr(column, "inputAttributes")$time$units
  if (!is.null(unit)) times <- as.difftime(times, units = unit)
  causes <- attr(column, "states")
  if (!is.null(causes)) attr(status, "labels") <- stats::setNames(c(0, seq_along(causes)), c("censored", causes))
  table <- as.data.frame(table)
  table[c(time, event)] <- list(times, status)
  table
}
