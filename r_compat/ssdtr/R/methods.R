#' Coefficients and their uncertainty
#'
#' @details
#' `coef()`, `vcov()` and `confint()` name the coefficients as Python does, such as `activity:drug1[T.infliximab]`.
#' Without `stage`, each name starts with its stage, as in `stage1.age`. [tidy.ssdtr()] has the names of `lm()`.
#'
#' @param object,x a fit.
#' @param stage the number of one stage; by default all.
#' @param level the level of the intervals.
#' @param parm positions, or names in either spelling. A name without its stage gives that term at every stage that
#'   has it.
#' @param ... refused.
#' @return `summary()` returns an object that prints the fit, with a matrix as its element `coefficients`. `nobs()`
#'   counts the labelled and unlabelled patients whom the method used. `formula()` returns a stage's Q formula, or a
#'   list of them if there are several. `df.residual()` is the degrees of freedom of the tests, which is `Inf`
#'   without clusters.
#' @examplesIf ssdtr_available()
#' fit <- example_fit()
#' summary(fit)
#' coef(fit, stage = 2)
#' confint(fit, "activity:drug1infliximab")
#' nobs(fit)
#' formula(fit, stage = 1)
#' @export
summary.ssdtr <- function(object, stage = NULL, level = 0.95, ...) {
  refuse_dots(...)
  text <- python("summary", object = live(object), form = "text", stage = stage, alpha = alpha_of(level))
  structure(list(coefficients = inference(object, stage)$table, text = text), class = "summary.ssdtr")
}

inference <- function(object, stage, level = 0.95) {
  numbers <- python("inference", fit = live(object), stage = stage, alpha = alpha_of(level))
  terms <- terms_of(object, stage)
  names <- if (is.null(stage)) with_stage(terms$stage, terms$name) else terms$name
  dimnames(numbers$table) <- list(names, c("Estimate", "Std. Error", "Statistic", "P value"))
  dimnames(numbers$covariance) <- list(names, names)
  dimnames(numbers$limits) <- list(names, limit_names(level))
  numbers
}

limit_names <- function(level) paste(format(50 + c(-50, 50) * level, trim = TRUE, digits = 3), "%")

with_stage <- function(stage, names) paste0("stage", stage, ".", names)

# A row for each coefficient: its stage, its `name` in Python and its `term` in lm().
terms_of <- function(object, stage = NULL) {
  terms <- object$coefficient_names
  if (is.null(stage)) terms else terms[terms$stage == stage, ]
}

# The positions of the coefficients that `parm` asks for.
find_terms <- function(terms, parm) {
  if (!is.character(parm)) {
    at <- if (is.numeric(parm) || is.logical(parm)) seq_len(nrow(terms))[parm] else NA
    if (anyNA(at)) fail("parm must be names of coefficients, or their positions from 1 to ", nrow(terms), ".")
    return(at)
  }
  spellings <- cbind(terms$name, terms$term, with_stage(terms$stage, terms$name), with_stage(terms$stage, terms$term))
  unlist(lapply(parm, function(name) {
    at <- which(rowSums(spellings == name) > 0)
    if (!length(at)) fail("'", name, "' is not a coefficient. The terms are ", toString(unique(terms$term)), ".")
    at
  }))
}

# The stages that a call is about.
stages_of <- function(object, stage) if (is.null(stage)) seq_along(object$arms) else list(stage)

#' @rdname summary.ssdtr
#' @export
coef.ssdtr <- function(object, stage = NULL, ...) {
  refuse_dots(..., .accepted = NO_ALIASES)
  table <- inference(object, stage)$table
  stats::setNames(table[, "Estimate"], rownames(table))
}

#' @rdname summary.ssdtr
#' @export
vcov.ssdtr <- function(object, stage = NULL, ...) {
  advice <- ' For another covariance, fit again, as in update(fit, cov_type = "HC0").'
  refuse_dots(..., .accepted = c(NO_ALIASES, type = object$facts$cov_type), .advice = advice)
  inference(object, stage)$covariance
}

#' @rdname summary.ssdtr
#' @export
confint.ssdtr <- function(object, parm, level = 0.95, stage = NULL, ...) {
  refuse_dots(...)
  limits <- inference(object, stage, level)$limits
  if (missing(parm)) limits else limits[find_terms(terms_of(object, stage), parm), , drop = FALSE]
}

#' @rdname summary.ssdtr
#' @export
nobs.ssdtr <- function(object, ...) {
  refuse_dots(..., .accepted = list(use.fallback = c(TRUE, FALSE)))
  object$nobs
}

#' @rdname summary.ssdtr
#' @export
df.residual.ssdtr <- function(object, ...) {
  refuse_dots(...)
  object$facts[["df"]] %||% Inf
}

#' @rdname summary.ssdtr
#' @export
formula.ssdtr <- function(x, stage = NULL, ...) {
  refuse_dots(...)
  if (!is.null(stage) && !isTRUE(stage %in% seq_along(x$formulas))) {
    fail("stage must be a number from 1 to ", length(x$formulas), ".")
  }
  formulas <- lapply(x$formulas[unlist(stages_of(x, stage))], stats::as.formula, env = globalenv())
  if (length(formulas) == 1) formulas[[1]] else formulas
}

#' @export
print.ssdtr <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  refuse_dots(...)
  cat(if (is.null(x$call)) "A loaded fit" else c("Call:", deparse(x$call, nlines = 20)), sep = "\n")
  for (stage in seq_along(x$arms)) {
    cat("\nStage ", stage, " coefficients:\n", sep = "")
    print(coef(x, stage), digits = digits)
  }
  invisible(x)
}

#' Test linear hypotheses about the coefficients
#'
#' `t_test()` tests them one by one, and `wald_test()` jointly. With clusters the tests are t and F tests.
#'
#' @inheritParams summary.ssdtr
#' @param object a fit.
#' @param hypotheses text such as `"drug2infliximab + steroids_6m:drug2infliximab = 0"`, with the names of either
#'   `coef()` or `tidy()`, or a matrix with a row of weights for each hypothesis. Without `stage`, names start with
#'   their stage, as in `stage1.age`.
#' @return `t_test()` returns a data frame with a row for each hypothesis, and `wald_test()` an `"htest"`.
#' @examplesIf ssdtr_available()
#' fit <- example_fit()
#' t_test(fit, "drug2infliximab + steroids_6m:drug2infliximab = 0", stage = 2)
#' wald_test(fit, c("perianal:drug1infliximab = 0", "activity:drug1infliximab = 0"), stage = 1)
#' @export
t_test <- function(object, hypotheses, stage = NULL, level = 0.95) {
  tested("t_test", object, hypotheses, stage, alpha = alpha_of(level))
}

#' @rdname t_test
#' @export
wald_test <- function(object, hypotheses, stage = NULL) {
  test <- lapply(tested("wald_test", object, hypotheses, stage), unlist)
  stated <- if (is.character(hypotheses)) toString(hypotheses) else deparse1(substitute(hypotheses))
  structure(c(test, method = "Wald test", data.name = stated), class = "htest")
}

tested <- function(request, object, hypotheses, stage, ...) {
  fit <- live_fit(object)
  python(request, fit = fit, stage = stage, hypotheses = hypotheses, terms = as.list(terms_of(object)$term), ...)
}
