#' The value of a regime
#'
#' Estimates the mean total outcome if every patient were treated by a regime.
#'
#' @section Regimes:
#' `NULL` is the learned rule, `"observed"` is the care actually given, and a [tree()] is a regime too. Any other regime
#' is a list with an entry for each stage, or one entry for all stages. A list may be named by treatment or by stage
#' number, and the stages that it leaves out follow the rule. An entry is one of these:
#'
#' * A treatment.
#' * A formula, such as `~ ifelse(age > 60, "a", "b")`.
#' * A function that takes a data frame of patients and returns a treatment for each. It must decide from each row
#'   alone.
#' * `NULL`, for the best treatment given what follows.
#'
#' @param object a fit.
#' @param regime a regime; by default the learned rule.
#' @param estimator `"dr"` (doubly robust), `"ipw"` or `"plugin"`.
#' @param trim probabilities below this are raised to it; 0 trims none.
#' @param cv judge each of this many folds by the rule that is learned from the others.
#' @param level the level of the intervals.
#' @param subset judge the same regimes among the patients who meet a condition at baseline, such as `age >= 65`. It may
#'   read the first treatment, which gives the effect among the treated.
#' @return A [result][ssdtr_result] of class `"ssdtr_value"`, with the `estimate`, its `se`, its `conf.int`, and the
#'   number of `trimmed` probabilities.
#' @examplesIf ssdtr_available()
#' fit <- example_fit()
#' value(fit)
#' value(fit, list("infliximab", ~ ifelse(steroids_6m == 1, "infliximab", "adalimumab")))
#' @export
value <- function(object, regime = NULL, estimator = "dr", trim = 0.01, cv = NULL, level = 0.95, subset = NULL) {
  fit <- with_patients(object)
  made <- list(regime = regime_as_text(regime, object), estimator = estimator, trim = trim, cv = cv)
  made$subset <- as_grouping(rlang::enquo(subset), object)
  parts <- python("value", fit = fit, options = value_options(made, object), alpha = alpha_of(level))
  structure(parts, class = paste0("ssdtr_", c("value", "estimates", "result")), made = made, df = df.residual(object))
}

value_options <- function(made, object) replace(made, "regime", list(as_regime(made$regime, object)))

#' @export
as.data.frame.ssdtr_value <- function(x, ...) {
  refuse_dots(..., .accepted = FROM_DATA_FRAME)
  data.frame(estimate = x$estimate, se = x$se, lower = x$conf.int[1], upper = x$conf.int[2], trimmed = x$trimmed)
}

regime_as_text <- function(regime, object) map_regime(regime, function(entry) as_condition(entry, object))

# A condition or a grouping may be written bare, as for lm(), or as a formula or text.
as_grouping <- function(given, object) {
  expression <- rlang::quo_get_expr(given)
  names <- all.vars(expression)
  is_column <- names %in% names(data_of(object)) | !vapply(names, exists, NA, envir = rlang::quo_get_env(given))
  is_bare <- !is_formula_call(expression) && any(is_column)
  given <- if (is_bare) rlang::new_formula(NULL, expression, rlang::quo_get_env(given)) else rlang::eval_tidy(given)
  if (!is.null(given) && !is.language(given) && !rlang::is_string(given)) {
    fail("A group of patients must be given by the columns of the data, as in age >= 65.")
  }
  as_condition(given, object)
}

# An expression about a fit's patients, with the workspace's constants written into it.
as_condition <- function(x, object) {
  workspace <- new_workspace(data_of(object))
  text <- as_expression(x, workspace)
  added <- setdiff(names(workspace$data), names(data_of(object)))
  if (length(added)) fail("'", added[1], "' is not a column of the fit's data. Add it to them, and fit again.")
  text
}

# Applies a function to each entry of a regime, which may be a list, a vector or a single entry.
map_regime <- function(regime, f) {
  if (inherits(regime, "ssdtr_tree")) return(regime)
  is_several <- is.list(regime) || (is.atomic(regime) && (length(regime) > 1 || !is.null(names(regime))))
  if (is_several) lapply(regime, f) else f(regime)
}

as_regime <- function(regime, object) {
  if (inherits(regime, "ssdtr_tree")) return(live_result(regime, object))
  entry <- function(entry) if (is.function(entry)) as_python_function(entry, data_of(object)) else entry
  if (is.list(regime) && !is.null(names(regime))) return(by_stage(lapply(regime, entry)))
  if (is.atomic(regime) && !is.null(names(regime))) return(as_regime(as.list(regime), object))
  map_regime(regime, entry)
}

as_python_function <- function(rule, data) {
  force(rule)
  call <- function(sent) {
    tryCatch(
      {
        patients <- receive(sent)
        patients[] <- lapply(names(patients), function(name) like(patients[[name]], data[[name]]))
        list(result = send_frame(list2DF(list(treatment = rule(patients)))))
      },
      error = function(error) list(error = conditionMessage(error))
    )
  }
  list(r_type = "function", call = call)
}

#' Compare regimes
#'
#' `compare()` sets the learned rule beside other regimes and the care actually given. The differences are paired by
#' patient, and the learned rule is cross-validated. `difference()` and `ratio()` contrast any two of the regimes.
#'
#' @inheritParams value
#' @inheritSection value Regimes
#' @param object a fit.
#' @param regimes a list of regimes, which may be named. The default is every fixed sequence of treatments, if there are
#'   at most 27.
#' @param reference the name of the regime that is subtracted from the others; by default the learned rule.
#' @param cv the folds of cross-validation. `"auto"` takes 5, or as many as there are clusters. `NULL` judges the rule
#'   on the patients that it was learned from, and warns.
#' @param comparison the result of `compare()`.
#' @param level the level of the intervals. For `difference()` and `ratio()` the default is the comparison's.
#' @param first,second names of regimes in it, or `"best fixed"`.
#' @return `compare()` returns a [result][ssdtr_result]. Its `table` has a row for each regime, `best_fixed` names the
#'   fixed regime that looks best, and `tailoring` tests the learned rule against the best fixed regime.
#'
#'   `difference()` and `ratio()` return a data frame with one row. A ratio's interval is made on the log scale.
#' @seealso [plot.ssdtr_comparison()], [confint.ssdtr_estimates()]
#' @examplesIf ssdtr_available()
#' comparison <- compare(example_fit())
#' comparison
#' difference(comparison, "learned", "observed")
#' ratio(comparison, "learned", "best fixed")
#' @export
compare <- function(object, regimes = NULL, reference = NULL, estimator = "dr", trim = 0.01, cv = "auto",
                    level = 0.95, subset = NULL) {
  with_patients(object)
  if (inherits(regimes, "ssdtr_tree") || is.language(regimes) || is.function(regimes)) regimes <- list(regimes)
  if (!is.null(names(regimes)) && (!all(nzchar(names(regimes))) || anyDuplicated(names(regimes)))) {
    fail("Give each of the regimes a name of its own, or name none of them.")
  }
  if (!is.null(regimes)) regimes <- lapply(regimes, regime_as_text, object)
  options <- list(reference = reference, estimator = estimator, trim = trim, cv = cv)
  options$subset <- as_grouping(rlang::enquo(subset), object)
  sent <- list(regimes = if (!is.null(regimes)) lapply(regimes, as_regime, object), alpha = alpha_of(level))
  comparison <- do.call(result, c(list(object, c("comparison", "estimates"), "compare"), sent, options))
  comparison$level <- level
  attr(comparison, "df") <- df.residual(object)
  if (!is.null(comparison$tailoring)) comparison$tailoring <- as_contrast(comparison$tailoring, comparison)
  with_recipe(comparison, object, "compare", c(list(regimes = regimes, level = level), options))
}

#' @rdname compare
#' @export
difference <- function(comparison, first, second, level = NULL) contrast(comparison, "difference", first, second, level)

#' @rdname compare
#' @export
ratio <- function(comparison, first, second, level = NULL) contrast(comparison, "ratio", first, second, level)

# Python computes it from the comparison's estimates and covariance alone, so it works after readRDS().
contrast <- function(comparison, kind, first, second, level) {
  check_class(comparison, "ssdtr_comparison", "compare()")
  alpha <- alpha_of(level %||% comparison$level)
  values <- values_of(comparison)
  table <- python("contrast", values = values, kind = kind, first = first, second = second, alpha = alpha)
  if (kind == "difference") as_contrast(table, comparison) else table
}

values_of <- function(comparison) comparison$values %||% from_earlier_release()

from_earlier_release <- function() fail("An earlier release saved this result without its covariance. Make it again.")

as_contrast <- function(table, comparison) {
  structure(table, class = c("ssdtr_contrast", "ssdtr_estimates", "data.frame"), df = df.residual(comparison))
}
