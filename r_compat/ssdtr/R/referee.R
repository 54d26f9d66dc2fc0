#' A difference within groups of patients
#'
#' Estimates the first regime's value minus the second's within groups that were known at the first decision, and tests
#' that the groups are alike. The rules are those that all the patients taught.
#'
#' @inheritParams compare
#' @param by a column or an expression, such as `sex` or `age >= 65`, written bare, as a formula or as text. Blanks make
#'   a group of their own.
#' @param x the result of `subgroups()`.
#' @param ... refused.
#' @return A [result][ssdtr_result] whose `table` has a row for each group, and whose `pvalue` is that of the test. Its
#'   `counts` are each group's patients. `plot()` returns a ggplot2 object.
#' @examplesIf ssdtr_available()
#' by_sex <- subgroups(compare(example_fit(), cv = 2), "learned", "observed", by = female)
#' by_sex
#' plot(by_sex)
#' @export
subgroups <- function(comparison, first, second, by) {
  check_class(comparison, "ssdtr_comparison", "compare()")
  by <- as_grouping(rlang::enquo(by), fit_of(comparison))
  made <- of_comparison(comparison, "subgroups", first = first, second = second, by = by)
  made$overall <- difference(comparison, first, second)
  made[c("level", "better")] <- comparison[c("level", "better")]
  made
}

# The result of a comparison's method, which a later session can make again from that comparison.
of_comparison <- function(comparison, method, ...) {
  made <- new_result(python(method, comparison = live_result(comparison), arguments = list(...)), method)
  again <- list(parent = comparison, source = live_result(comparison), method = method, arguments = list(...))
  list2env(again, attr(made, "session"))
  made
}

#' @rdname subgroups
#' @export
plot.ssdtr_subgroups <- function(x, ...) {
  refuse_dots(...)
  table <- as.data.frame(as_tidy(rbind(as.data.frame(x$overall)[-1], x$table[-1])))
  table$label <- c("All patients", x$labels)
  test <- sub("= <", "< ", paste("p =", format.pval(x$pvalue, 2, eps = 0.001)))
  caption <- paste0("A ", x$better, " value is better. Test that the groups are alike: ", test, ".")
  forest(table, 0, with_level(x$axis, x$level)) + ggplot2::labs(caption = caption, title = among(x))
}

#' Sensitivity to unmeasured confounding
#'
#' `sensitivity()` says how strong an unrecorded confounder would have to be to explain the difference between two
#' regimes away. Values that are risks get the E-value, and a model with one decision gets bounds, for any outcome.
#' `bounds()` gives those for a confounder of some strength, and `benchmark()` measures how strong the recorded
#' covariates are.
#'
#' @inheritParams compare
#' @param x the result of `sensitivity()`.
#' @param cf_y the share of the outcome's residual variance that the confounder explains.
#' @param cf_d the share of the inverse weights' variation that is due to it.
#' @param rho the correlation between the errors that it causes in the two models; 1 is the worst case.
#' @param columns,benchmarks covariates of the models, as names or as `~ age + sex`. In a list, the columns of an entry
#'   are left out together. For `benchmark()` the default is each of them.
#' @param ... refused.
#' @return `sensitivity()` returns a [result][ssdtr_result] with the `e_value` and the `robustness_value`, where they
#'   apply. `e_value_limit` and `robustness_value_limit` are those of the confidence limit, and its `table` has them
#'   all.
#'
#'   `bounds()` returns a data frame with the `estimate`, its bounds `lower` and `upper`, and their one-sided confidence
#'   limits. `benchmark()` returns one with a row for each covariate, and `plot()` a ggplot2 object.
#' @examplesIf ssdtr_available()
#' fit <- qlearning(Stage(response_6m ~ age + activity * drug1, drug1 ~ activity), load_ibd(), ~ remission_6m)
#' robust <- sensitivity(compare(fit, cv = 2), "adalimumab", "infliximab")
#' robust
#' bounds(robust, cf_y = 0.05, cf_d = 0.05)
#' benchmark(robust)
#' plot(robust, benchmarks = ~ activity)
#' @export
sensitivity <- function(comparison, first, second) {
  check_class(comparison, "ssdtr_comparison", "compare()")
  of_comparison(comparison, "sensitivity", first = first, second = second)
}

#' @rdname sensitivity
#' @export
bounds <- function(x, cf_y, cf_d, rho = 1) {
  check_class(x, "ssdtr_sensitivity", "sensitivity()")
  remembered(x, "invoke", method = "bounds", arguments = list(cf_y = cf_y, cf_d = cf_d, rho = rho))
}

#' @rdname sensitivity
#' @export
benchmark <- function(x, columns = NULL) {
  check_class(x, "ssdtr_sensitivity", "sensitivity()")
  if (!is.null(columns)) columns <- lapply(unname(as.list(as_columns(columns))), as_columns)
  remembered(x, "invoke", method = "benchmark", arguments = list(columns = columns))
}

#' @rdname sensitivity
#' @export
plot.ssdtr_sensitivity <- function(x, benchmarks = NULL, ...) {
  refuse_dots(...)
  marked <- if (!is.null(benchmarks)) benchmark(x, benchmarks)
  plot <- if (is.null(x$robustness_value)) plot_e_values(x) else plot_bounds(x, marked)
  plot + colour_scale("colour") + legend_below() + ggplot2::labs(title = wrap(x$title, 60), colour = NULL)
}

plot_e_values <- function(x) {
  values <- unlist(x[c("e_value", "e_value_limit")])
  curves <- in_order(x$curves, reaches = identity)
  ggplot2::ggplot(curves, ggplot2::aes(.data$treatment, .data$outcome, colour = .data$reaches)) +
    ggplot2::geom_line() +
    ggplot2::geom_point(data = data.frame(treatment = values, outcome = values, reaches = levels(curves$reaches))) +
    ggplot2::coord_cartesian(ylim = c(1, max(curves$treatment))) +
    ggplot2::labs(x = "Risk ratio of the confounder with the treatment", y = "Risk ratio with the outcome")
}

plot_bounds <- function(x, marked) {
  value <- x$robustness_value
  most <- min(max(2.5 * value, 1.15 * c(marked$cf_y, marked$cf_d), 0.02), 1)
  curves <- in_order(x$curves, bound = identity)
  names <- vapply(strsplit(as.character(marked$column), " + ", fixed = TRUE), function(columns) {
    paste(lapply(columns, function(name) x$labels[[name]] %||% name), collapse = " + ")
  }, "")
  points <- data.frame(
    cf_d = c(value, marked$cf_d), cf_y = c(value, marked$cf_y),
    label = c(sprintf("Robustness value, %.1f%%", 100 * value), names)
  )
  ggplot2::ggplot(curves, ggplot2::aes(.data$cf_d, .data$cf_y)) +
    ggplot2::geom_line(ggplot2::aes(colour = .data$bound)) +
    ggplot2::geom_point(data = points) +
    ggplot2::geom_text(ggplot2::aes(label = .data$label), points, hjust = -0.05, vjust = -0.6, size = 3.2) +
    ggplot2::coord_cartesian(c(0, most), c(0, most)) +
    ggplot2::labs(
      x = "Share of the variation left in the treatment (cf_d)", y = "Share left in the outcome (cf_y)",
      caption = "Each line joins the strengths that give one bound on the difference."
    )
}
