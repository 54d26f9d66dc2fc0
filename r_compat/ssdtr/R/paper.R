#' The rule in words
#'
#' The rule is a table of cases if it reads only categories, has thresholds if it reads one number, and otherwise is a
#' score.
#'
#' @param object a fit.
#' @return A [result][ssdtr_result]; `format()` gives its text. Its `table` lists the cases, and `scores` holds the
#'   weights of each stage whose rule is a score. `shares` says to how many patients each arm is recommended and was
#'   given, and `changed` for how many the two differ.
#' @examplesIf ssdtr_available()
#' describe(example_fit())
#' @export
describe <- function(object) result(object, "description", "describe")

#' The treatment effects that make the rule
#'
#' Under `rule = "shrunk"` these are the shrunk effects, which [recommend()], [describe()], [value()], [compare()] and
#' [tree()] follow. `coef()`, its intervals and `predict()` stay those of the plain rule.
#'
#' @param object a fit.
#' @param stage the number of one stage; by default all.
#' @return A vector, named as by `coef()`.
#' @examplesIf ssdtr_available()
#' rule_params(update(example_fit(), rule = "shrunk"))
#' @export
rule_params <- function(object, stage = NULL) {
  table <- python("rule_params", fit = live_fit(object))
  names <- names(coef(object, stage))[terms_of(object, stage)$treatment_effect]
  stats::setNames(table[[3]][is.null(stage) | table$stage %in% stage], names)
}

#' A simple rule
#'
#' Learns, for each stage, the tree of one or two questions with the highest doubly robust value. Printing it gives its
#' leaves, and its cross-validated value beside that of the linear rule. It serves in [recommend()] and [save_fit()],
#' and as a regime in [value()] and [compare()].
#'
#' @param object a fit.
#' @param depth the most questions that a patient is asked at a stage: 1 or 2.
#' @param features the columns to ask about, as names or as `~ age + sex`, or a list of these for each stage. The
#'   default is the stage's tailoring variables.
#' @param min_share the least share of the labelled patients in a leaf.
#' @return A [result][ssdtr_result] whose `table` has a row for each leaf.
#' @examplesIf ssdtr_available()
#' simple <- tree(example_fit(), depth = 1)
#' as.data.frame(simple)
#' recommend(simple, data.frame(perianal = 0:1, activity = 1), stage = 1)
#' plot(simple)
#' @export
tree <- function(object, depth = 2, features = NULL, min_share = 0.05) {
  features <- if (is.list(features)) lapply(features, as_columns) else as_columns(features)
  options <- list(depth = depth, features = features, min_share = min_share)
  if (is.list(features)) {
    if (is.null(names(features))) names(features) <- seq_along(features)
    features <- by_stage(lapply(without_nulls(features), as.list))
  } else if (!is.null(features)) {
    features <- as.list(features)
  }
  made <- invoke(with_patients(object), "tree", depth = depth, features = features, min_share = min_share)
  with_recipe(new_tree(made, object$arms, object[["units"]]), object, "tree", options, carry = FALSE)
}

new_tree <- function(made, arms = vector("list", made$n_stages), units = NULL) {
  parts <- list(table = made$table, arms = arms, units = units)
  with_session(parts, c("ssdtr_tree", "ssdtr_result"), made$python, saved = made$saved)
}

# The text takes a cross-validation, so it is made when it is first asked for.
#' @export
format.ssdtr_tree <- function(x, ...) {
  refuse_format(...)
  session <- attr(x, "session")
  if (is.null(session$text)) session$text <- python("text", object = live(x))
  session$text
}

#' Table 1
#'
#' Describes the patients who face a decision, by arm and by review, with standardised differences.
#'
#' @param object a fit.
#' @param stage the number of the stage.
#' @param columns any columns of the data, as names or as `~ age + sex`. The default is those of the stage's formulas.
#' @param medians whether the numbers get medians with quartiles in place of means, or the columns that do.
#' @param weighted whether to weight each arm by the inverse propensities, and the reviewed by the inverse chance of
#'   review.
#' @param min_count hide the counts below this, and the cells from which they could be worked out.
#' @return A [result][ssdtr_result] whose `table` is laid out for a paper. `means`, `sds` and `counts` have the same
#'   rows as numbers.
#' @examplesIf ssdtr_available()
#' table_one(example_fit(), columns = ~ age + female + perianal)
#' @export
table_one <- function(object, stage = 1, columns = NULL, medians = FALSE, weighted = FALSE, min_count = NULL) {
  result(
    object, "table_one", "table_one",
    stage = stage, columns = as_columns(columns), weighted = check_flag(weighted), min_count = min_count,
    medians = if (is.logical(medians)) check_flag(medians) else as.list(as_columns(medians))
  )
}

#' A methods paragraph
#'
#' @param object a fit.
#' @param ... the results of [value()], [compare()], [tree()], [subgroups()] and [sensitivity()] that the paper reports,
#'   so that the paragraph says how they were made. Without a value or a comparison, it describes the default
#'   `compare()`.
#' @return One string: the paragraph, followed by its references.
#' @examplesIf ssdtr_available()
#' cat(methods_text(example_fit()))
#' @export
methods_text <- function(object, ...) {
  results <- lapply(unname(list(...)), function(result) {
    kinds <- paste0("ssdtr_", c("value", "comparison", "tree", "subgroups", "sensitivity"))
    check_class(result, kinds, "value(), compare(), tree(), subgroups() or sensitivity()")
    if (inherits(result, "ssdtr_value")) value_options(attr(result, "made"), object) else live_result(result, object)
  })
  python("methods_text", fit = if (length(results)) with_patients(object) else live_fit(object), results = results)
}

#' Write the report
#'
#' Writes one HTML page that starts with the rule, its value and the warnings. The patients, the effects, the
#' diagnostics and the methods follow. Without `min_count`, some of its plots show single labelled patients as points.
#'
#' @param object a fit.
#' @param path the file to write.
#' @param title the page's title.
#' @param comparison the result of [compare()], shown in place of the default one.
#' @param tree,bootstrap the results of [tree()] and [bootstrap()]. Each gets a section if it is given.
#' @param level the level of the intervals.
#' @param min_count hide the counts of patients below this, and leave single patients out of the plots.
#' @param subgroups baseline columns or conditions, within whose levels the rule is set against the care given, as in
#'   `c("sex", "age >= 65")` or `list(~ sex, ~ age >= 65)`.
#' @param accuracy reviewed columns, named by the surrogates whose accuracy is shown, as in `c(code = "relapse")`.
#' @return `path`, invisibly.
#' @examplesIf ssdtr_available() && reticulate::py_module_available("matplotlib")
#' write_report(example_fit(), tempfile(fileext = ".html"), title = "A simulated cohort")
#' @export
write_report <- function(object, path, title = "Treatment rule", comparison = NULL, tree = NULL, bootstrap = NULL,
                         level = 0.95, min_count = NULL, subgroups = NULL, accuracy = NULL) {
  if (!is.null(comparison)) check_class(comparison, "ssdtr_comparison", "compare()")
  if (!is.null(tree)) check_class(tree, "ssdtr_tree", "tree()")
  if (!is.null(bootstrap)) check_class(bootstrap, "ssdtr_bootstrap", "bootstrap()")
  options <- list(fit = with_patients(object), path = as_path(path), title = title, alpha = alpha_of(level))
  if (is.language(subgroups)) subgroups <- list(subgroups)
  if (length(subgroups)) options$subgroups <- lapply(unname(subgroups), as_condition, object)
  if (length(accuracy) && !rlang::is_named(accuracy)) fail('accuracy must be named, as in c(code = "relapse").')
  if (length(accuracy)) options$accuracy <- as.list(accuracy)
  results <- without_nulls(list(comparison = comparison, tree = tree, bootstrap = bootstrap))
  do.call(python, c("write_report", options, min_count = min_count, lapply(results, live_result, object)))
  invisible(path)
}
