#' Plan further chart review
#'
#' `plan()` takes a fit as a pilot, and says what the surrogates are worth in reviewed charts. `standard_errors()`
#' projects the precision of a study of another size, and `reviews_needed()` finds the size that gives an interval of
#' some width. Each range is meant to hold the truth in 80% of pilots.
#'
#' @param object a fit.
#' @param plan the result of `plan()`, or a fit.
#' @param n_labeled the reviews in all, the pilot's included.
#' @param n_unlabeled the patients who stay unreviewed. By default the reviews are drawn from the pilot's cohort.
#' @param target `"value"`, or a coefficient: its name as in [confint.ssdtr()], or `list(stage, term)`.
#' @param width the width of the interval, from its lower limit to its upper.
#' @param n_patients the whole cohort, reviewed or not; by default the pilot's.
#' @param level the level of the interval.
#' @return `plan()` returns a [result][ssdtr_result] with a `table`, the median `charts_saved` and its
#'   `charts_saved_range`. `standard_errors()` returns a data frame with each `se` and its range. `reviews_needed()`
#'   returns a named vector: the `reviews`, the pilot's included, and their range from `lower` to `upper`.
#' @seealso [select_charts()]
#' @examplesIf ssdtr_available()
#' pilot <- plan(example_fit())
#' standard_errors(pilot, n_labeled = 400)
#' reviews_needed(pilot, "value", width = 0.25)
#' @export
plan <- function(object) with_recipe(result(object, "plan", "plan"), object, "plan", list())

as_plan <- function(object) {
  if (inherits(object, "ssdtr")) return(plan(object))
  if (!inherits(object, "ssdtr_plan")) fail("plan must be the result of plan(), or a fit.")
  object
}

#' @rdname plan
#' @export
standard_errors <- function(plan, n_labeled = NULL, n_unlabeled = NULL) {
  plan <- as_plan(plan)
  errors <- invoke(live_result(plan), "standard_error_ranges", n_labeled = n_labeled, n_unlabeled = n_unlabeled)
  with_lm_terms(errors, attr(plan, "session")$terms)
}

#' @rdname plan
#' @export
reviews_needed <- function(plan, target, width, n_patients = NULL, level = 0.95) {
  plan <- as_plan(plan)
  target <- as_target(target, attr(plan, "session")$terms, "value")
  arguments <- list(target = target, width = width, n_patients = n_patients, alpha = alpha_of(level))
  unlist(python("reviews_needed", plan = live_result(plan), arguments = arguments))
}

as_target <- function(target, terms, words) {
  if (length(target) == 2) target <- with_stage(target[[1]], target[[2]])
  if (!is.character(target) || length(target) != 1) fail('target must be "value", a term, or list(stage, term).')
  if (target %in% words) return(target)
  at <- find_terms(terms, target)
  if (length(at) > 1) fail("'", target, "' stands at several stages. Write list(stage, term).")
  list(terms$stage[at], terms$name[at])
}

#' Choose the next charts to review
#'
#' Takes a fit as a pilot, and draws the charts that would add most to its precision. Read every selected chart. In the
#' next fit, give the column `probability` as `label_probability`; without it the estimates are biased.
#'
#' @param object a fit.
#' @param n the number of further charts.
#' @param target what is to be made precise: the rule's `"value"`, all treatment `"effects"`, or one coefficient as in
#'   [reviews_needed()].
#' @param seed seeds the draw. `set.seed()` has no effect.
#' @return A data frame with a row for each row of the data. `review` is `TRUE` for the charts to read next, and
#'   `probability` is each patient's chance of review over all waves so far. Its `summary()` is a [result][ssdtr_result]
#'   with the precision that these charts are expected to give, beside that of random ones.
#' @examplesIf ssdtr_available()
#' wave <- select_charts(example_fit(), 50)
#' head(which(wave$review))
#' summary(wave)
#' @export
select_charts <- function(object, n, target = "value", seed = 0) {
  fit <- with_patients(object)
  target <- as_target(target, terms_of(object), c("value", "effects"))
  wave <- invoke(fit, "select_charts", n = n, target = target, seed = seed)
  table <- wave$table[c("review", "probability")]
  if (!identical(wave$table$row, seq_len(nrow(table)))) row.names(table) <- wave$table$row
  gain <- list(table = with_lm_terms(wave$precision, terms_of(object)), text = wave$text)
  structure(table, class = c("ssdtr_selection", "data.frame"), gain = structure(gain, class = "ssdtr_result"))
}

#' @export
summary.ssdtr_selection <- function(object, ...) {
  if (is.null(attr(object, "gain"))) NextMethod() else summary(attr(object, "gain"), ...)
}
