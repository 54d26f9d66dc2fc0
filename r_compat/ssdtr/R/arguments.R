# Every argument is honoured or refused, and so is every generic whose default method would answer with nothing.

fail <- function(...) stop(errorCondition(paste0(...), class = c("ssdtr_InputError", "ssdtr_error")))

caution <- function(...) warning(warningCondition(paste0(...), class = c("ssdtr_DataWarning", "ssdtr_warning")))

`%||%` <- function(x, otherwise) if (is.null(x)) otherwise else x

without_nulls <- function(x) Filter(Negate(is.null), x)

check_class <- function(object, class, maker) {
  if (!inherits(object, class)) fail(deparse1(substitute(object)), " must be the result of ", maker, ".")
}

check_flag <- function(flag) {
  if (!isTRUE(flag) && !isFALSE(flag)) fail(deparse1(substitute(flag)), " must be TRUE or FALSE.")
  flag
}

as_path <- function(path) {
  if (!is.character(path) || length(path) != 1) fail("path must be the name of one file.")
  path.expand(path)
}

alpha_of <- function(level) {
  if (!is.numeric(level) || length(level) != 1 || !isTRUE(level > 0 && level < 1)) {
    fail("level must be between 0 and 1, such as 0.95.")
  }
  1 - level
}

# Other packages pass these to any method. Each is listed with the values that ask for what the method does anyway.
FROM_MICE <- list(effects = "fixed", parametric = TRUE, exponentiate = FALSE)
FROM_DATA_FRAME <- list(row.names = list(NULL), optional = c(TRUE, FALSE), stringsAsFactors = FALSE)
NO_ALIASES <- list(complete = c(TRUE, FALSE))

# Refuses what reached a method's dots, unless it has one of the `.accepted` values.
refuse_dots <- function(..., .accepted = list(), .advice = NULL) {
  given <- rlang::names2(substitute(list(...)))[-1]
  for (at in seq_along(given)) {
    name <- given[at]
    if (name %in% names(.accepted) && any(vapply(as.list(.accepted[[name]]), identical, NA, ...elt(at)))) next
    known <- setdiff(names(formals(sys.function(sys.parent())))[-1], c("...", "digits"))
    fail(
      if (nzchar(name)) paste0("The argument '", name, "'") else "An argument without a name", " is not used here.",
      if (name %in% names(.accepted)) paste0(" It can only be ", deparse1(.accepted[[name]][[1]]), "."),
      if (length(known)) paste0(" This method takes ", toString(known), "."), .advice
    )
  }
}

# A result's text is laid out once, when it is made.
refuse_format <- function(..., digits = NULL) {
  refuse_dots(...)
  if (!is.null(digits)) caution("digits does not change this text. tidy() gives the numbers, to round as you like.")
}

#' @rawNamespace S3method(deviance, ssdtr, not_defined)
#' @rawNamespace S3method(logLik, ssdtr, not_defined)
#' @rawNamespace S3method(model.frame, ssdtr, not_defined)
#' @rawNamespace S3method(model.matrix, ssdtr, not_defined)
#' @rawNamespace S3method(sigma, ssdtr, not_defined)
#' @rawNamespace S3method(weights, ssdtr, not_defined)
#' @rawNamespace S3method(coef, ssdtr_result, not_defined)
#' @rawNamespace S3method(confint, ssdtr_result, not_defined)
#' @rawNamespace S3method(fitted, ssdtr_result, not_defined)
#' @rawNamespace S3method(plot, ssdtr_result, not_defined)
#' @rawNamespace S3method(residuals, ssdtr_result, not_defined)
#' @importFrom stats deviance logLik model.frame model.matrix sigma weights
#' @noRd
not_defined <- function(...) {
  fail(
    get(".Generic"), "() is not defined for an object of class ", class(..1)[1], ". ",
    if (inherits(..1, "ssdtr")) "A fit is several regressions, with no likelihood. See tidy(), anova() and augment().",
    if (!inherits(..1, "ssdtr")) "as.data.frame() gives its numbers."
  )
}
