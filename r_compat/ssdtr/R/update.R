#' Change a fit, and test the change
#'
#' `update()` fits again with some arguments changed, as for `lm()`. After `readRDS()`, a fit that was made with
#' `keep_data = TRUE` uses the data that it kept. `anova()` takes nested fits to the same patients, from the smallest to
#' the largest. It tests the coefficients that each adds, by the larger fit's Wald test.
#'
#' @param object a fit.
#' @param formula. a change to the Q formula, such as `. ~ . - age`.
#' @param stage the stages whose Q formula changes. The default is all, if the change brings no new column into any.
#' @param evaluate whether to fit, or only to return the call.
#' @param ... for `update()`, arguments of [qlearning()]; for `anova()`, the larger fits.
#' @return A fit, or a table of class `"anova"`.
#' @examplesIf ssdtr_available()
#' fit <- qlearning(Stage(response_6m ~ age + activity * drug1, drug1 ~ activity), load_ibd(), ~ remission_6m)
#' smaller <- update(fit, . ~ . - activity:drug1)
#' anova(smaller, fit)
#' @export
update.ssdtr <- function(object, formula., ..., stage = NULL, evaluate = TRUE) {
  call <- object$call %||% fail("A fit from load_fit() does not know its call. Fit it again with qlearning().")
  session <- attr(object, "session")
  changes <- as.list(match.call(expand.dots = FALSE)$...)
  if (length(changes) && !rlang::is_named(changes)) fail("After the formula, each argument of update() needs its name.")
  if (missing(formula.) && !is.null(stage)) fail("stage says which Q formula to change, so give the formula too.")
  uses_kept <- !is.null(session$model) && is.null(rlang::wref_value(session$data))
  if (!is.name(call[[1]]) || uses_kept) call[[1]] <- call("::", quote(ssdtr), as.name(object$facts$estimator))
  shown <- call
  # The call of do.call() holds no patients.
  if (identical(call$data, as.name("<data frame>"))) call[c("data", "subset")] <- list(data_of(object), NULL)
  if (uses_kept) {
    kept <- c(replace(session$model$model, "data", list(session$kept)), session$model$options, keep_data = TRUE)
    call <- as.call(c(call[[1]], kept))
  }
  if (uses_kept || !missing(formula.)) {
    stages <- stages_to_update(object, parent.frame(), uses_kept)
    if (!missing(formula.)) stages <- with_changed_formula(stages, formula., stage)
    call$stages <- stages
    shown$stages <- without_patients(stages)
  }
  with_changes <- function(call) {
    as.call(c(as.list(call)[!rlang::names2(call) %in% names(changes)], without_nulls(changes)))
  }
  if (!check_flag(evaluate)) return(with_changes(shown))
  fit <- eval(with_changes(call), parent.frame())
  fit$call <- as.call(lapply(with_changes(shown), without_patients))
  fit
}

stages_to_update <- function(object, caller, uses_kept) {
  session <- attr(object, "session")
  stages <- session$stages %||% session$model$stages %||% fail("An earlier release saved this fit. Fit it again.")
  constants <- as.list(session$constants)
  if (!uses_kept) constants <- constants[!vapply(names(constants), exists, NA, envir = caller)]
  env <- list2env(constants, parent = caller)
  as_formula <- function(text) if (is_formula_call(parsed(text))) stats::as.formula(text, env) else text
  Map(function(stage, q) do.call(Stage, replace(stage, "q", list(as_formula(q)))), stages, object$formulas)
}

with_changed_formula <- function(stages, change, which) {
  if (!is_formula_call(parsed(change))) fail("formula. must be a formula, such as . ~ . - age.")
  if (!all(which %in% seq_along(stages))) fail("stage must be a number from 1 to ", length(stages), ".")
  for (at in which %||% seq_along(stages)) {
    before <- stats::as.formula(stages[[at]]$q)
    after <- stats::update(before, change)
    if (identical(after[[2]], quote(.))) after[[2]] <- NULL
    added <- setdiff(all.vars(after), all.vars(before))
    if (is.null(which) && length(stages) > 1 && length(added)) {
      fail("This would bring '", added[1], "' into stage ", at, ". Say which Q formulas change, as in stage = 2.")
    }
    stages[[at]]$q <- after
  }
  stages
}

#' @rdname update.ssdtr
#' @export
anova.ssdtr <- function(object, ...) {
  fits <- list(object, ...)
  if (length(fits) < 2 || !all(vapply(fits, inherits, NA, "ssdtr"))) {
    fail(
      "anova() takes only two or more nested fits, as in anova(update(fit, . ~ . - age), fit), since a fit has no ",
      "sums of squares. wald_test() tests any of one fit's coefficients."
    )
  }
  tests <- Map(test_of_added, fits[-length(fits)], fits[-1])
  column <- function(part) c(NA, vapply(tests, function(test) unname(test[[part]][1]), 0))
  statistic <- if (is.finite(df.residual(object))) "F" else "Chisq"
  table <- data.frame(column("parameter"), column("statistic"), column("p.value"))
  names(table) <- c("Df", statistic, paste0("Pr(>", statistic, ")"))
  models <- vapply(fits, function(fit) paste(fit$formulas, collapse = "; "), "")
  heading <- c("Wald tests of nested fits\n", paste0("Model ", seq_along(fits), ": ", models, collapse = "\n"))
  structure(table, heading = heading, class = c("anova", "data.frame"))
}

test_of_added <- function(first, second) {
  outcomes <- function(fit) sub("~.*", "", fit$formulas)
  if (!identical(glance(first), glance(second)) || !identical(outcomes(first), outcomes(second))) {
    fail("The fits must have the same patients, outcomes and method.")
  }
  if (length(coef(first)) > length(coef(second))) return(test_of_added(second, first))
  added <- !names(coef(second)) %in% names(coef(first))
  if (!any(added) || !all(names(coef(first)) %in% names(coef(second)))) {
    fail("The fits must be nested: one must have all the other's coefficients, and more.")
  }
  wald_test(second, diag(length(added))[added, , drop = FALSE])
}
