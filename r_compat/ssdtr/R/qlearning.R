stage <- function(q, propensity, probability = NULL, eligible = NULL) {
  if (!is.null(names(probability))) probability <- as.list(probability)
  parts <- list(q = as_text(q), propensity = as_text(propensity), probability = probability)
  structure(c(parts, list(eligible = as_expression(eligible))), class = "ssdtr_stage")
}

qlearning <- function(stages, data, imputation = NULL, method = "augmented", imputer = "auto",
                      unlabeled = NULL, label_probability = NULL, cluster = NULL, missing = "raise",
                      higher_is_better = TRUE, folds = NULL, cov_type = NULL, seed = 0, n_jobs = NULL) {
  if (inherits(stages, "ssdtr_stage")) stages <- list(stages)
  if (!is.list(stages) || !all(vapply(stages, inherits, NA, "ssdtr_stage"))) {
    stop("stages must be a list of stage(), one for each decision, first to last.", call. = FALSE)
  }
  if (inherits(cluster, "formula") && length(cluster) == 2 && is.name(cluster[[2]])) cluster <- all.vars(cluster)
  model <- list(
    imputation = if (is.list(imputation)) lapply(imputation, as_text) else as_text(imputation),
    label_probability = as_text(label_probability), cluster = as_text(cluster), missing = missing,
    higher_is_better = higher_is_better
  )
  options <- list(method = method, imputer = imputer, folds = folds, cov_type = cov_type, seed = seed, n_jobs = n_jobs)
  if (!is.null(unlabeled)) {
    unlabeled <- if (is.character(unlabeled)) path.expand(unlabeled) else send_table(unlabeled, "unlabeled")
  }
  found <- python(
    "fit", stages = unname(lapply(stages, unclass)), data = send_table(data, "data"), unlabeled = unlabeled,
    model = model, options = Filter(Negate(is.null), options)
  )
  # Each treatment's values, in the column's own type, for handing recommendations back in it.
  arms <- lapply(found$treatments, function(name) unique(data[[name]]))
  structure(list(python = found$fit, arms = arms, call = match.call()), class = "ssdtr")
}

recommend <- function(object, newdata, stage = NULL, level = 0.95) {
  new <- send_table(newdata, "newdata")
  found <- python("recommend", fit = live(object), new = new, stage = stage, alpha = alpha_of(level))
  table <- as_table(found$values, found$names, newdata)
  own <- object$arms[[if (is.null(stage)) 1 else stage]]
  arms <- own[match(unlist(found$arms), own)]
  for (name in c("treatment", "runner_up")) table[[name]] <- arms[table[[name]]]
  table
}

value <- function(object, regime = NULL, estimator = "dr", trim = 0.01, cv = NULL, level = 0.95) {
  if (inherits(regime, "formula")) regime <- list(regime)
  if (!is.null(regime) && !identical(regime, "observed")) regime <- lapply(regime, as_expression)
  found <- python(
    "value", fit = live(object), regime = regime, estimator = estimator, trim = trim, cv = cv, alpha = alpha_of(level)
  )
  structure(found, class = "ssdtr_value")
}
