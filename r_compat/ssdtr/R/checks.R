#' Propensities, and the balance of the arms
#'
#' `propensities()` gives each patient's probability of each arm. `treatment_balance()` gives the standardised
#' differences between the arms, before and after weighting by the inverse propensities, and its `plot()` is a Love plot
#' of the 25 that are largest.
#'
#' @param object a fit.
#' @param stage the number of the stage.
#' @param x the result of `treatment_balance()`.
#' @param ... refused.
#' @return `propensities()` returns a data frame with a row for each row of the data, and a column for each arm. It is
#'   `NA` for those who face no decision, and for the unreviewed if the propensity reads a reviewed column.
#'
#'   `treatment_balance()` returns a [result][ssdtr_result] whose `table` has the columns `before` and `after`, and a
#'   row for each number, its square, each category and blanks. `plot()` returns a ggplot2 object.
#' @examplesIf ssdtr_available()
#' fit <- example_fit()
#' head(propensities(fit))
#' plot(treatment_balance(fit))
#' @export
propensities <- function(object, stage = 1) {
  with_rows_of(invoke(with_patients(object), "propensities", stage = stage), data_of(object))
}

#' @rdname propensities
#' @export
treatment_balance <- function(object, stage = 1) {
  balance <- new_result(python("treatment_balance", fit = with_patients(object), stage = stage), "balance")
  balance$warnings <- as.character(unlist(balance$warnings))
  balance
}

#' @rdname propensities
#' @export
plot.ssdtr_balance <- function(x, ...) {
  refuse_dots(...)
  sizes <- data.frame(label = make.unique(x$labels), before = abs(x$table$before), after = abs(x$table$after))
  sizes <- utils::head(sizes[order(-pmax(sizes$before, sizes$after)), ], 25)
  sizes <- in_order(sizes[order(sizes$before), ], label = identity)
  when <- c("Before weighting", "After weighting")
  table <- data.frame(
    label = rep(sizes$label, 2), size = c(sizes$before, sizes$after), when = factor(rep(when, each = nrow(sizes)), when)
  )
  largest <- if (nrow(sizes) < nrow(x$table)) paste("The 25 largest of", nrow(x$table))
  ggplot2::ggplot(table, ggplot2::aes(.data$size, .data$label)) +
    ggplot2::geom_vline(xintercept = 0.1, linetype = "dashed", colour = "grey40") +
    ggplot2::geom_line(ggplot2::aes(group = .data$label), colour = "grey70") +
    ggplot2::geom_point(ggplot2::aes(colour = .data$when, shape = .data$when), size = 2) +
    ggplot2::scale_colour_manual(NULL, values = COLOURS[2:1]) +
    ggplot2::scale_shape_manual(NULL, values = c(1, 16)) +
    ggplot2::expand_limits(x = 0) +
    ggplot2::labs(x = "Absolute standardised difference", y = NULL, title = x$title, caption = largest) +
    legend_below()
}

#' @importFrom generics accuracy
#' @export
generics::accuracy

#' How well a surrogate measures a reviewed column
#'
#' Estimates a surrogate's accuracy among all patients and within each arm, under the review's weights. A flag for a 0/1
#' column gets its sensitivity, specificity and predictive values, a score its AUC, and a number its correlation and
#' bias.
#'
#' @param object a fit.
#' @param surrogate a column of the data, or a condition such as `mentions >= 2`, written bare, as a formula or as text.
#' @param reviewed an outcome, or another column that the review revealed, written likewise.
#' @param stage the stage whose arms make the groups; by default the first that has the reviewed column.
#' @param level the level of the intervals.
#' @param ... refused.
#' @return A [result][ssdtr_result] whose `table` has a row for each `group` and `measure`.
#' @examplesIf ssdtr_available()
#' accuracy(example_fit(), remission_6m >= 1, response_6m)
#' @export
accuracy.ssdtr <- function(object, surrogate, reviewed, stage = NULL, level = 0.95, ...) {
  refuse_dots(...)
  with_patients(object)
  columns <- lapply(rlang::enquos(surrogate = surrogate, reviewed = reviewed), as_grouping, object)
  do.call(result, c(list(object, "accuracy", "accuracy", stage = stage, alpha = alpha_of(level)), columns))
}
