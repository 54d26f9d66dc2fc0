#' The best treatment for each patient
#'
#' @param object a fit, or a [tree()].
#' @param newdata patients, with the columns that the stage's rule reads. For a fit, the default is its own data.
#' @param stage the number of the stage; optional if there is only one.
#' @param level the level of the intervals.
#' @param ... refused.
#' @return A data frame with a row for each patient. For a fit it has the `treatment`, its `advantage` over the
#'   `runner_up`, and that advantage's `se`, `lower` and `upper`. For a tree it has the `treatment` and the `reason`.
#'   For a shrunk rule these are a posterior mean, its standard deviation and a credible interval, and the attribute
#'   `interval` says so. Treatments have the type of their column in the data. A row is `NA` for a patient who faces no
#'   decision, and with a warning for a new patient whom the rule cannot serve.
#' @examplesIf ssdtr_available()
#' recommend(example_fit(), data.frame(perianal = 0:1, activity = 1), stage = 1)
#' @export
recommend <- function(object, newdata, stage = NULL, ...) UseMethod("recommend")

#' @export
recommend.default <- function(object, newdata, stage = NULL, ...) {
  fail("object must be the result of qlearning(), dwols() or tree().")
}

#' @rdname recommend
#' @export
recommend.ssdtr <- function(object, newdata = NULL, stage = NULL, level = 0.95, ...) {
  refuse_dots(...)
  fit <- fit_for(object, newdata)
  new <- in_units(newdata, object[["units"]])
  advice <- python("recommend", fit = fit, new = new, stage = stage, alpha = alpha_of(level))
  if (identical(object$facts[["rule"]], "shrunk")) attr(advice, "interval") <- "credible"
  with_rows_of(with_own_arms(advice, object, stage), patients_for(object, newdata))
}

#' @rdname recommend
#' @export
recommend.ssdtr_tree <- function(object, newdata, stage = NULL, ...) {
  refuse_dots(...)
  advice <- invoke(live(object), "recommend", new = in_units(check_table(newdata), object[["units"]]), stage = stage)
  with_rows_of(with_own_arms(advice, object, stage), newdata)
}

fit_for <- function(object, newdata) {
  if (is.null(newdata)) return(with_patients(object))
  check_table(newdata)
  live(object)
}

patients_for <- function(object, newdata) if (is.null(newdata)) data_of(object) else newdata

with_own_arms <- function(table, object, stage) {
  arms <- object$arms[[if (is.null(stage)) 1 else stage]]
  for (name in intersect(c("treatment", "runner_up"), names(table))) table[[name]] <- like(table[[name]], arms)
  table
}

#' Q values and residuals
#'
#' `predict()` gives the Q value of every treatment: the outcome that is expected from a stage on, if the later
#' decisions follow the rule. `fitted()` gives that of the treatment received. With `confounders`, `predict()` is
#' averaged over them, and `fitted()` has each patient's own. `residuals()` gives what the stage is
#' regressed on, minus the fitted value. That is the outcome at the last stage, and the outcome plus what the next stage
#' passes back at an earlier one. For a censored time, the outcome is its pseudo-outcome.
#'
#' @param object a fit.
#' @param newdata patients, with the columns of the Q formula other than its treatment; by default the fit's own data.
#' @param stage the number of one stage; by default all.
#' @param se.fit whether to give standard errors too.
#' @param ... refused.
#' @return `predict()` returns a data frame with a column for each treatment, or with `se.fit` a list of two such, `fit`
#'   and `se.fit`. For several stages the names start with the stage. `fitted()` and `residuals()` return a vector, or
#'   for several stages a matrix with a column for each.
#'
#'   There is always a row for each row of the data. It is `NA` for a patient who faces no decision at the stage, or
#'   whose Q value needs an outcome that was not reviewed. Only the labelled patients have residuals.
#' @examplesIf ssdtr_available()
#' fit <- example_fit()
#' predict(fit, data.frame(age = 40, perianal = 0:1, activity = 0), stage = 1, se.fit = TRUE)
#' summary(fitted(fit))
#' summary(residuals(fit, stage = 2))
#' @export
predict.ssdtr <- function(object, newdata = NULL, stage = NULL, se.fit = FALSE, ...) {
  refuse_dots(..., .accepted = list(type = "response"))
  check_flag(se.fit)
  new <- in_units(newdata, object[["units"]])
  fit <- fit_for(object, newdata)
  stages <- stages_of(object, stage)
  by_stage <- lapply(stages, function(at) python("predict", fit = fit, new = new, stage = at, errors = se.fit))
  side_by_side <- function(part) {
    tables <- lapply(by_stage, `[[`, part)
    if (length(stages) > 1) for (at in stages) names(tables[[at]]) <- with_stage(at, names(tables[[at]]))
    with_rows_of(do.call(cbind, tables), patients_for(object, newdata))
  }
  if (se.fit) list(fit = side_by_side("fit"), se.fit = side_by_side("se.fit")) else side_by_side("fit")
}

#' @rdname predict.ssdtr
#' @export
fitted.ssdtr <- function(object, stage = NULL, ...) {
  refuse_dots(...)
  by_patient(object, "fitted", stage)
}

#' @rdname predict.ssdtr
#' @export
residuals.ssdtr <- function(object, stage = NULL, ...) {
  refuse_dots(..., .accepted = list(type = "response"))
  by_patient(object, "residuals", stage)
}

by_patient <- function(object, request, stage) {
  fit <- with_patients(object)
  values <- do.call(cbind, lapply(stages_of(object, stage), function(at) python(request, fit = fit, stage = at)))
  dimnames(values) <- list(row.names(data_of(object)), paste0("stage", seq_len(ncol(values))))
  if (ncol(values) == 1) values[, 1] else values
}
