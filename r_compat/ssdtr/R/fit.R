#' Learn a treatment rule from labelled and unlabelled patients
#'
#' `qlearning()` is Q-learning with linear Q functions, for data in which a few patients have the true outcomes and the
#' others have only surrogates. `dwols()` is dynamic weighted least squares. Its treatment effects are consistent if
#' either a stage's propensity or its main effects are right, provided that every tailoring term is also a main effect.
#'
#' @section Formulas:
#' As in `lm()`, a name that is no column is looked up where the formula was written. A constant, as in
#' `I(age > cutoff)`, is written into the rule with the value that it has at the time of the fit. Contrasts come from
#' `contrasts =`, from the factor, from `C()` or from `options()`. Those of `contr.treatment`, `contr.SAS`, `contr.sum`,
#' `contr.helmert` and `contr.poly` are supported, and others are refused. Two things differ from `lm()`, and a message
#' says so once in a session:
#'
#' * `ns()`, `bs()`, `poly()` and `scale()` are learned from the reviewed patients who face the decision, and not from
#'   all rows.
#' * An ordered factor gets treatment contrasts, unless you ask for others, as in `C(grade, contr.poly)`.
#'
#' @section How columns are read:
#' A column that the model does not use may hold anything.
#'
#' * A factor keeps its levels and their order, and the level that `addNA()` adds is a category like any other.
#' * Text is a factor, with the reference level that `lm()` would give it. Decimal numbers held as text are numbers.
#' * An ordered factor can be compared, as in `I(grade >= "mid")`.
#' * Codes that haven marks as missing are blanks. A labelled column is read by its labels where a formula quotes one,
#'   and by its codes where a formula computes with it. By itself it is a category if every value has a label.
#' * A `difftime` is a number in its own unit. Horizons, times and new patients are converted to that unit.
#' * A matrix with one column, as from `scale()`, is that column.
#'
#' @param stages a list of [Stage()], one for each decision, first to last.
#' @param data a data frame, tibble or data.table with a row for each patient. Outcomes are `NA` where no chart was
#'   reviewed. If it is left out, the columns are found where the call is made, as inside `with()`.
#' @param imputation the surrogates, as a one-sided formula or a list of these named by outcome. The terms of the
#'   stages that hold no outcome are added.
#' @param method `"augmented"` serves every model; `"refit"` is the estimator of Sonabend-W et al.; `"supervised"` uses
#'   the labelled patients alone.
#' @param imputer `"auto"`, `"spline"`, `"forest"`, or a scikit-learn estimator made with reticulate.
#' @param unlabeled more patients without outcomes: a data frame, or the path of a Parquet file or folder.
#' @param label_probability for review that was no simple random sample: the name of the column with each patient's
#'   probability of review, or a one-sided formula by which to estimate it.
#' @param cluster the column within which patients are not independent, as a name or as `~ hospital`.
#' @param missing what to do with a patient who lacks a covariate or a treatment: `"raise"` an error, `"drop"` the
#'   patient, or give a blank covariate an `"indicator"` of its own.
#' @param higher_is_better whether the rule should raise the total outcome or lower it. For a risk or a time lost it
#'   must be given.
#' @param folds folds for cross-fitting the imputer; by default 10, or 5 under `"refit"`.
#' @param cov_type `"HC3"` (the default), the plain sandwich `"HC0"`, or `"paper"`, which takes the unlabelled sample
#'   to be infinite.
#' @param seed seeds an imputer that draws at random, such as the forest, and the folds of `"refit"`. The default
#'   method's folds depend on the data alone. `set.seed()` has no effect.
#' @param n_jobs workers for many unlabelled patients, forests and scikit-learn estimators.
#' @param keep_data whether `saveRDS()` keeps the patients with the fit; see [save_fit()].
#' @param subset the rows to use, as for `lm()`. A condition also applies to `unlabeled`.
#' @param contrasts a list named by factor, as for `lm()`.
#' @param rule `"plain"` follows the coefficients. `"shrunk"` shrinks the treatment effects, and borrows from how the
#'   treatment moves the surrogates, which gives a better rule from few charts; see [rule_params()].
#' @param adjuster what learns the scores of a stage's `confounders`: `"linear"` is penalised regression, `"auto"` also
#'   finds curves and interactions, and a list of two scikit-learn estimators is a classifier and a regressor.
#'   The default is `"auto"`.
#' @param reviewed covariates and treatments that are `NA` unless the chart was read, as names or as `~ smoker + drug1`.
#'   They may name entries of `imputation`.
#' @param population the condition for belonging in the study, such as `~ confirmed == 1`. Unlike `subset`, it may read
#'   a reviewed column.
#' @param labels names for readers, such as `c(age = "Age (years)")`. A column's attribute `label` is the default.
#' @return An object of class `"ssdtr"`. Its element `python` is the Python fit, for as long as the session lasts.
#' @references Sonabend-W, Laha, Ananthakrishnan, Cai and Mukherjee. (2023). Semi-Supervised Off-Policy Reinforcement
#'   Learning and Value Estimation for Dynamic Treatment Regimes. Journal of Machine Learning Research 24(323), 1-86.
#' @seealso [summary.ssdtr()], [tidy.ssdtr()], [describe()], [recommend()], [compare()], [diagnostics()]
#' @examplesIf ssdtr_available()
#' first <- Stage(response_6m ~ age + activity * drug1, propensity = drug1 ~ perianal + activity)
#' qlearning(first, load_ibd(), imputation = ~ pain_6m + remission_6m)
#' dwols(first, load_ibd(), imputation = ~ pain_6m + remission_6m)
#' @export
qlearning <- function(stages, data, imputation = NULL, method = "augmented", imputer = "auto",
                      unlabeled = NULL, label_probability = NULL, cluster = NULL, missing = "raise",
                      higher_is_better = TRUE, folds = NULL, cov_type = NULL, seed = 0, n_jobs = NULL,
                      keep_data = FALSE, subset = NULL, contrasts = NULL, rule = "plain", adjuster = NULL,
                      reviewed = NULL, population = NULL, labels = NULL) {
  fit_model("QLearning", environment(), match.call(), parent.frame())
}

#' @rdname qlearning
#' @export
dwols <- function(stages, data, imputation = NULL, method = "augmented", imputer = "auto",
                  unlabeled = NULL, label_probability = NULL, cluster = NULL, missing = "raise",
                  higher_is_better = TRUE, folds = NULL, cov_type = NULL, seed = 0, n_jobs = NULL,
                  keep_data = FALSE, subset = NULL, contrasts = NULL, rule = "plain", adjuster = NULL,
                  reviewed = NULL, population = NULL, labels = NULL) {
  fit_model("DWOLS", environment(), match.call(), parent.frame())
}

FIT_OPTIONS <- c("method", "imputer", "folds", "cov_type", "seed", "n_jobs", "rule", "adjuster")

fit_model <- function(estimator, given, call, caller) {
  stages <- check_stages(evalq(stages, given))
  keep_data <- given$keep_data
  check_flag(keep_data)
  is_given <- function(name) !eval(base::call("missing", as.name(name)), given)
  formulas <- mget(c("imputation", "label_probability", "cluster", "reviewed", "population"), given)
  if (!is_given("data")) given$data <- columns_from(caller, variables_in(c(stages, formulas)))
  data <- evalq(data, given)
  workspace <- new_workspace(with_given_contrasts(check_table(data), given$contrasts))
  as_model <- function(x) as_model_text(x, workspace)
  model <- list(
    estimator = estimator, stages = lapply(stages, stage_as_text, workspace),
    model = without_nulls(list(
      imputation = if (is.list(given$imputation)) lapply(given$imputation, as_model) else as_model(given$imputation),
      label_probability = as_model(given$label_probability), cluster = cluster_name(given$cluster),
      missing = given$missing, higher_is_better = if (is_given("higher_is_better")) given$higher_is_better,
      reviewed = if (length(given$reviewed)) as.list(as_columns(given$reviewed)),
      population = as_expression(given$population, workspace), labels = as_labels(given$labels)
    )),
    options = without_nulls(mget(FIT_OPTIONS, given))
  )
  units <- units_in(workspace$data, variables_in(model))
  tables <- list(data = workspace$data, unlabeled = as_unlabeled(given$unlabeled, units))
  model$model <- c(with_subset(tables, rlang::eval_bare(quote(rlang::enquo(subset)), given)), model$model)
  data <- model$model$data
  model$contrasts <- contrasts_in(unlist(lapply(model$stages, `[`, c("q", "propensity"))), data)

  made <- fit_in_python(model)
  made$formulas <- vapply(stages, function(stage) as_text(stage$q), "")
  sent <- c(stats::setNames(rlang::names2(model$contrasts), model$contrasts), workspace$spellings)
  made$terms$term <- as_written(made$terms$term, sent)
  if (made$facts$n_labeled < nrow(data)) note_learned_terms(made$formulas)
  fit <- new_fit(made, data, as.call(lapply(call, without_patients)), units)
  session <- attr(fit, "session")
  list2env(list(stages = model$stages, constants = workspace$constants), session)
  if (keep_data) list2env(list(model = model, kept = data), session)
  # saveRDS() does not follow a weak reference, so no patient gets into the file.
  session$data <- rlang::new_weakref(session, list2env(list(data = data), parent = emptyenv()))
  fit
}

fit_in_python <- function(model) {
  tables <- c("data", "unlabeled")
  for (at in seq_along(model$stages)) {
    stage <- with_named_probability(model$stages[[at]], model$model$data)
    spelled <- spell_out_surv(stage$q, model$model[tables])
    model$model[tables] <- spelled$tables
    stage[c("q", "propensity")] <- lapply(c(spelled$q, stage$propensity), with_contrasts, model$contrasts)
    model$stages[[at]] <- stage
  }
  do.call(python, c("fit", model[c("estimator", "stages", "model", "options")]))
}

columns_from <- function(env, names) {
  columns <- Filter(is.atomic, without_nulls(lapply(stats::setNames(nm = names[nzchar(names)]), get0, env)))
  sizes <- vapply(columns, NROW, 0)
  if (max(sizes, 0) < 2) fail("data must be a data frame with a row for each patient.")
  structure(columns[sizes == max(sizes)], class = "data.frame", row.names = c(NA, -as.integer(max(sizes))))
}

with_given_contrasts <- function(data, contrasts) {
  if (is.null(contrasts)) return(data)
  if (!is.list(contrasts) || !rlang::is_named(contrasts) || !all(names(contrasts) %in% names(data))) {
    fail('contrasts must be a list named by columns of the data, such as list(site = "contr.sum").')
  }
  data <- as.data.frame(data)
  for (name in names(contrasts)) {
    if (is.numeric(data[[name]])) fail("contrasts apply only to factors, and '", name, "' holds numbers.")
    data[[name]] <- stats::`contrasts<-`(as.factor(data[[name]]), value = contrasts[[name]])
  }
  data
}

as_labels <- function(labels) {
  if (!length(labels)) return(NULL)
  if (!rlang::is_named(labels)) fail('labels must be named by column, as in c(age = "Age (years)").')
  as.list(labels)
}

as_unlabeled <- function(unlabeled, units) {
  if (is.character(unlabeled)) return(path.expand(unlabeled))
  if (!is.null(unlabeled)) in_units(check_table(unlabeled), units)
}

with_subset <- function(tables, subset) {
  rows_of <- function(table) eval(rlang::quo_get_expr(subset), table, rlang::quo_get_env(subset))
  if (is.null(rows_of(tables$data))) return(tables)
  for (name in names(without_nulls(tables))) {
    table <- tables[[name]]
    rows <- if (is.data.frame(table)) rows_of(table)
    is_condition <- is.logical(rows) && length(rows) == nrow(table)
    by_column <- any(all.vars(subset) %in% names(table))
    if (!is.null(tables$unlabeled) && !(is_condition && by_column)) {
      fail("With unlabeled =, subset must be a condition on columns of both data frames. Or filter the tables first.")
    }
    if (is_condition && anyNA(rows)) {
      caution("subset is NA for ", sum(is.na(rows)), " patients, who are left out. It must not depend on the review.")
    }
    rows <- if (is_condition) which(rows) else if (!is.logical(rows)) {
      stats::setNames(seq_len(nrow(table)), row.names(table))[rows]
    }
    if (!length(rows) || anyNA(rows) || anyDuplicated(rows)) {
      fail("subset must pick some rows of the data, each once: by a condition, by their numbers or by their names.")
    }
    tables[[name]] <- take_rows(table, rows)
  }
  tables
}

# `[` drops the labels and the declared missing codes of a column, unless the package of its class is loaded.
take_rows <- function(table, rows) {
  taken <- as.data.frame(table)[rows, , drop = FALSE]
  for (at in seq_along(table)) {
    if (is.atomic(table[[at]]) && is.null(dim(table[[at]]))) {
      attributes(taken[[at]]) <- attributes(table[[at]])[setdiff(names(attributes(table[[at]])), "names")]
    }
  }
  taken
}

check_stages <- function(stages) {
  hidden <- identical(utils::find("stage", mode = "function")[1], "package:ggplot2")
  masked <- if (hidden) " ggplot2's stage() hides that of ssdtr here, so write Stage()."
  if (hidden) stages <- tryCatch(stages, error = function(error) fail(conditionMessage(error), ".", masked))
  if (inherits(stages, "ssdtr_stage")) stages <- list(stages)
  if (!is.list(stages) || !all(vapply(stages, inherits, NA, "ssdtr_stage"))) {
    fail("stages must be a list of Stage(), one for each decision, first to last.", masked)
  }
  unname(lapply(stages, unclass))
}

# do.call() writes the arguments' values into the call, and a formula brings its environment along.
without_patients <- function(argument) {
  if (is.data.frame(argument)) return(as.name("<data frame>"))
  if (inherits(argument, "formula")) return(as.call(as.list(argument)))
  if (is.atomic(argument) && length(argument) > 20) return(as.name("<vector>"))
  if (inherits(argument, "ssdtr_stage")) {
    return(as.call(c(quote(Stage), lapply(without_nulls(unclass(argument)), without_patients))))
  }
  if (!is.list(argument) || is.object(argument)) return(argument)
  as.call(c(quote(list), lapply(argument, without_patients)))
}

cluster_name <- function(cluster) {
  is_one_column <- inherits(cluster, "formula") && length(cluster) == 2 && is.name(cluster[[2]])
  if (is_one_column) all.vars(cluster) else as_text(cluster)
}

new_fit <- function(made, data = NULL, call = NULL, units = NULL) {
  # Each treatment's values, in the column's own type, for handing recommendations back in it.
  arms <- lapply(made$treatments, function(name) {
    column <- data[[name]]
    if (!is.null(column)) with_type_of(unique(as.vector(unclass(column))), column)
  })
  fit <- c(list(python = made$python, arms = arms, call = call, units = units), made[c("formulas", "nobs", "facts")])
  fit$coefficient_names <- made$terms
  with_session(fit, "ssdtr", made$python, saved = made$saved)
}
