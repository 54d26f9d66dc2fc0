#' @importFrom generics tidy
#' @export
generics::tidy

#' @importFrom generics glance
#' @export
generics::glance

#' @importFrom generics augment
#' @export
generics::augment

#' A fit as tidy tables
#'
#' These are broom's generics, and work with or without broom attached. Terms are named as `lm()` would name them.
#'
#' @section Multiple imputation:
#' `mice::pool()` applies Rubin's rules to a list of fits, values or comparisons, or of the results of [difference()].
#' It keeps the stages apart by `tidy()`'s column `component`. Impute only the covariates: leave the outcomes of
#' unreviewed charts blank, and out of mice's predictors, and let the surrogates predict in their place. Without
#' clusters the tests are z tests, so mice may note that it assumes a large sample.
#'
#' @param x a fit.
#' @param exponentiate whether to give `exp()` of the estimates and the limits, as for an outcome on the log scale.
#' @param conf.int,conf.level whether to add confidence limits, and their level.
#' @param stage the number of one stage. By default `tidy()` gives all, and `augment()` the first.
#' @param data the data that the model was fitted to, with any further columns.
#' @param newdata other patients, in place of `data`.
#' @param ... passed from `as.data.frame()` to `tidy()`. Other arguments are refused.
#' @return `tidy()` returns a tibble with a row for each coefficient, in the order of `coef()`. Its column
#'   `treatment_effect` marks those that make the rule. `as.data.frame()` is the same with limits, as a plain data
#'   frame.
#'
#'   `glance()` returns one row that says how the fit was made.
#'
#'   `augment()` returns the patients with the `.stage`, the `.recommended` treatment, its `.advantage` and that
#'   advantage's `.se.advantage`. The fit's own patients also get `.fitted` and `.resid`; see [fitted.ssdtr()].
#' @examplesIf ssdtr_available()
#' fit <- example_fit()
#' tidy(fit, conf.int = TRUE)
#' glance(fit)
#' augment(fit, stage = 2)[c("drug2", ".recommended", ".advantage")]
#' @export
tidy.ssdtr <- function(x, conf.int = FALSE, conf.level = 0.95, stage = NULL, ..., exponentiate = FALSE) {
  refuse_dots(..., .accepted = c(FROM_MICE, FROM_DATA_FRAME))
  estimates <- inference(x, stage, conf.level)
  terms <- terms_of(x, stage)
  numbers <- cbind(estimates$table, if (check_flag(conf.int)) estimates$limits)
  if (check_flag(exponentiate)) numbers[, -(2:4)] <- exp(numbers[, -(2:4)])
  names <- c("estimate", "std.error", "statistic", "p.value", "conf.low", "conf.high")
  dimnames(numbers) <- list(NULL, names[seq_len(ncol(numbers))])
  component <- paste0("stage", terms$stage)
  tibble::tibble(terms[c("stage", "term")], as.data.frame(numbers), terms["treatment_effect"], component = component)
}

#' @rdname tidy.ssdtr
#' @export
as.data.frame.ssdtr <- function(x, ..., conf.int = TRUE) as.data.frame(tidy(x, conf.int = conf.int, ...))

#' @rdname tidy.ssdtr
#' @export
glance.ssdtr <- function(x, ...) {
  refuse_dots(...)
  blanks <- list(imputer = NA_character_, n_clusters = NA_integer_, df = NA_integer_)
  facts <- Map(function(fact, name) fact %||% blanks[[name]], x$facts, names(x$facts))
  tibble::as_tibble(c(facts, nobs = x$nobs, df.residual = df.residual(x)))
}

#' @rdname tidy.ssdtr
#' @export
augment.ssdtr <- function(x, data = NULL, newdata = NULL, stage = 1, ...) {
  refuse_dots(...)
  if (!is.null(data) && !is.null(newdata)) fail("Give data or newdata, not both.")
  advice <- recommend(x, newdata, stage)
  added <- list(.recommended = advice$treatment, .advantage = advice$advantage, .se.advantage = advice$se)
  if (is.null(newdata)) {
    newdata <- if (is.null(data)) data_of(x) else check_table(data)
    if (nrow(newdata) != nrow(advice)) fail("data must have the fit's ", nrow(advice), " rows. Or use newdata =.")
    added <- c(list(.fitted = unname(fitted(x, stage)), .resid = unname(residuals(x, stage))), added)
  }
  row_names <- if (tibble::has_rownames(newdata)) ".rownames"
  table <- tibble::as_tibble(newdata, rownames = row_names, .name_repair = "minimal")
  table$.stage <- as.integer(stage)
  for (name in names(added)) table[[name]] <- added[[name]]
  table
}

as_tidy <- function(table) {
  brooms <- c(coef = "estimate", se = "std.error", pvalue = "p.value", lower = "conf.low", upper = "conf.high")
  # A comparison's test is of the difference, not of the estimate.
  if ("difference" %in% names(table)) brooms[["pvalue"]] <- "difference_pvalue"
  known <- names(table) %in% names(brooms)
  names(table)[known] <- brooms[names(table)[known]]
  tibble::as_tibble(table)
}
