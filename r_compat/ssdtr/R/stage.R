#' One treatment decision
#'
#' @details
#' `stage()` is the same function. ggplot2 has a `stage()` of its own, which hides it if ggplot2 is attached later, so
#' `Stage()` is the safer spelling.
#'
#' @param q the formula of the Q function. Its left side is the outcome that follows this decision. `~ x * a` is a stage
#'   with no outcome of its own. A censored time is `Surv(time, event)`, or a column that holds a `Surv` object.
#' @param propensity the formula of the logistic model for the treatment, which its left side names.
#' @param probability known randomisation probabilities, used in place of the propensity model: the probability of
#'   the second of two arms, in the order of a factor's levels; a vector or list named by arm; or the name of a column
#'   with the probability of the arm received.
#' @param eligible the condition for facing this decision, such as `~ responded == 0`.
#' @param otherwise what a blank outcome counts as for those who face no decision, such as 0 for the dead.
#' @param available a list named by arm, of the condition for who can get it, such as `list(a = ~ drug1 != "a")`. An arm
#'   that is not named is open to all.
#' @param reached loss to follow-up before this decision, such as `stayed ~ y1 + a1`. The left side is 1 for those
#'   who are still followed, and is known for everyone.
#' @param completed the same, for loss between this decision and its outcome.
#' @param horizon for a censored time, the time up to which survival counts: a number in the unit of the times, or a
#'   `difftime`.
#' @param measure for a censored time, `"mean_time"` (the default) is the time free of the event up to the horizon, and
#'   `"survival"` is being free of it then. `"risk"` (the default with a `cause`) is having had it by then, and
#'   `"time_lost"` is the time from it to the horizon. With the last two, the fit must state `higher_is_better`.
#' @param censoring the terms of a Cox model of censoring, such as `~ age`. The default is Kaplan-Meier within each arm.
#' @param confounders columns, however many, that everyone who faces the decision has, such as `~ age + site`. They
#'   reach the stage through scores that are learned from all patients, and the rule does not read them.
#' @param cause for competing risks, the code or label of the event of interest in `Surv(time, cause)`, where 0 is
#'   censored.
#' @param start when each patient's decision comes, on the clock of the last stage's `Surv()`: a column, or a difference
#'   such as `~ date2 - date1`. It is `NA` for those who never faced the decision.
#' @param ... the arguments of `Stage()`. A call that is meant for ggplot2 is passed on to it.
#' @return An object of class `"ssdtr_stage"`, for [qlearning()] and [dwols()].
#' @examples
#' Stage(response ~ age * drug, propensity = drug ~ age)
#' Stage(Surv(days, died) ~ age * drug, drug ~ 1, probability = 0.5, horizon = 1825)
#' @export
Stage <- function(q, propensity, probability = NULL, eligible = NULL, otherwise = NULL, available = NULL,
                  reached = NULL, completed = NULL, horizon = NULL, measure = NULL, censoring = NULL,
                  confounders = NULL, cause = NULL, start = NULL) {
  if (missing(q) || missing(propensity)) fail("A stage needs two formulas, as in Stage(y ~ age * drug, drug ~ age).")
  if (!is.null(available) && !rlang::is_named(available)) {
    fail('available must be a list named by arm, such as list(a = ~ drug1 != "a").')
  }
  structure(lapply(stats::setNames(nm = names(formals())), get, environment()), class = "ssdtr_stage")
}

#' @rdname Stage
#' @export
stage <- function(...) {
  for_ggplot <- any(c("after_stat", "after_scale") %in% ...names()) || identical(...names(), "start")
  if (for_ggplot) ggplot2::stage(...) else Stage(...)
}

#' @export
print.ssdtr_stage <- function(x, ...) {
  refuse_dots(...)
  given <- stage_as_text(x, new_workspace(NULL))
  shown <- vapply(given, function(part) paste0(names(part), if (is.list(part)) ": ", format(part), collapse = ", "), "")
  cat(paste(format(paste0(names(given), ":")), shown), sep = "\n")
  invisible(x)
}

STAGE_FORMULAS <- c("q", "propensity", "reached", "completed", "censoring", "confounders")

stage_as_text <- function(stage, workspace) {
  as_sent <- function(part, name) {
    if (name %in% STAGE_FORMULAS) return(as_model_text(part, workspace))
    by_arm <- name %in% c("probability", "available") && !is.null(names(part))
    if (by_arm) lapply(part, as_expression, workspace) else as_expression(part, workspace)
  }
  given <- without_nulls(unclass(stage))
  Map(as_sent, given, names(given))
}

# A bare probability is that of the second arm, as for glm(). Python asks for the arm's name.
with_named_probability <- function(stage, data) {
  chance <- stage$probability
  if (!is.numeric(chance) || length(chance) != 1 || isTRUE(chance == 0.5)) return(stage)
  formula <- parsed(stage$propensity)
  if (!is_formula_call(formula) || length(formula) != 3) return(stage)
  given <- tryCatch(eval(formula[[2]], data, baseenv()), error = function(error) NULL)
  arms <- if (is.atomic(given)) sort(unique(if (is.factor(given)) given else as.vector(unclass(given))))
  if (length(arms) != 2) return(stage)
  labels <- attr(given, "labels")
  second <- if (all(arms %in% labels)) trimws(names(labels))[match(arms[2], labels)] else as.vector(arms[2])
  replace(stage, "probability", list(list(r_type = "pairs", keys = list(second), values = list(chance))))
}
