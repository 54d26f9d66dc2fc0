#' Values, comparisons and differences as estimates
#'
#' The results of [value()], [compare()] and [difference()] answer the generics of a model, also after `readRDS()`. So
#' `mice::pool()` takes a list of any of them; see [tidy.ssdtr()].
#'
#' @param object,x a value, a comparison or a difference.
#' @param parm names or positions of the estimates; by default all.
#' @param level,conf.level the level of the intervals. For `tidy()` the default is the result's own.
#' @param conf.int whether to keep the confidence limits.
#' @param ... refused.
#' @return `coef()` returns the estimates, by regime, and `vcov()` their covariance. `df.residual()` and `glance()` give
#'   the degrees of freedom of the tests, which is `Inf` without clusters.
#' @examplesIf ssdtr_available()
#' comparison <- compare(example_fit(), cv = 2)
#' coef(comparison)
#' confint(comparison, "learned", level = 0.8)
#' @export
confint.ssdtr_estimates <- function(object, parm, level = 0.95, ...) {
  refuse_dots(...)
  table <- as.data.frame(object)
  limits <- wald_limits(object, table$estimate, table$se, level)
  dimnames(limits) <- list(names(coef(object)), limit_names(level))
  if (missing(parm)) return(limits)
  at <- stats::setNames(seq_len(nrow(limits)), rownames(limits))[parm]
  if (anyNA(at)) fail("parm must be among ", toString(dQuote(rownames(limits), FALSE)), ", or their positions.")
  limits[at, , drop = FALSE]
}

wald_limits <- function(object, estimate, se, level) {
  python("limits", table = data.frame(estimate, se), df = df_for_python(object), alpha = alpha_of(level))
}

df_for_python <- function(object) if (is.finite(df.residual(object))) df.residual(object)

#' @rdname confint.ssdtr_estimates
#' @export
coef.ssdtr_estimates <- function(object, ...) {
  refuse_dots(..., .accepted = NO_ALIASES)
  table <- as.data.frame(object)
  stats::setNames(table$estimate, table[["regime"]] %||% table[["contrast"]] %||% "value")
}

#' @rdname confint.ssdtr_estimates
#' @export
vcov.ssdtr_value <- function(object, ...) {
  refuse_dots(..., .accepted = NO_ALIASES)
  matrix(object$se^2, dimnames = list("value", "value"))
}

#' @rdname confint.ssdtr_estimates
#' @export
vcov.ssdtr_comparison <- function(object, ...) {
  refuse_dots(..., .accepted = NO_ALIASES)
  shown <- seq_len(nrow(object$table))
  structure(values_of(object)$covariance[shown, shown], dimnames = rep(list(object$table$regime), 2))
}

#' @rdname confint.ssdtr_estimates
#' @export
df.residual.ssdtr_estimates <- function(object, ...) {
  refuse_dots(...)
  attr(object, "df") %||% from_earlier_release()
}

#' @rdname confint.ssdtr_estimates
#' @export
glance.ssdtr_estimates <- function(x, ...) {
  refuse_dots(...)
  tibble::tibble(df.residual = df.residual(x), nobs = NA_integer_)
}

#' @rdname confint.ssdtr_estimates
#' @export
tidy.ssdtr_contrast <- function(x, ..., conf.int = NULL, conf.level = NULL) {
  tidy.ssdtr_result(x, ..., conf.int = conf.int, conf.level = conf.level)
}
