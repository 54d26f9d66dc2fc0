#' Plots of a fit
#'
#' `plot_coefficients()`, which is also `plot()` and `autoplot()`, sets the treatment effects beside those from the
#' reviewed charts alone. Each is shown for a round step of its covariate, such as 10 years, which is the `unit`.
#' `plot_effect()` shows each arm's effect over the first arm along a covariate. `plot_overlap()` shows the
#' labelled patients' propensities by the arm that they got, and `plot_calibration()` sets the reviewed outcomes against
#' their held-out predictions.
#'
#' @param object,x a fit.
#' @param stage the number of a stage. `plot_coefficients()` shows all by default, and the others need it if there are
#'   several.
#' @param level the level of the intervals, which are pointwise.
#' @param main_effects whether to show the other coefficients too, apart from the intercept.
#' @param covariate a column of the stage's Q formula, as a name or as `~ age`.
#' @param at a named list of values for the other columns that interact with the treatment. The default is the labelled
#'   patients' median, or their commonest label.
#' @param outcome the name of one outcome; by default all.
#' @param ... passed to `plot_coefficients()`.
#' @return A ggplot2 object. Its element `data` holds the numbers.
#' @examplesIf ssdtr_available()
#' fit <- example_fit()
#' plot(fit)
#' plot_effect(fit, ~ activity, stage = 1) + ggplot2::theme_minimal()
#' plot_overlap(fit, stage = 1)
#' plot_calibration(fit)
#' @export
plot_coefficients <- function(object, stage = NULL, level = 0.95, main_effects = FALSE) {
  parts <- python(
    "plot_coefficients",
    fit = live_fit(object), stage = stage, alpha = alpha_of(level), main_effects = check_flag(main_effects)
  )
  table <- parts$table
  table$term <- terms_of(object)$term[table$position]
  table <- in_order(table[names(table) != "position"], term = rev, fit = identity)
  forest(table, 0, with_level(paste("Effect on the", parts$outcome), level), key = parts$table$position)
}

# Estimates with their intervals, a row for each `key`, with the numbers at the right. The table has a `label` for each
# row. It may have a `title` to group them under, a `unit` by which to scale them, and the `fit` that each comes from.
forest <- function(table, null, axis, key = seq_len(nrow(table))) {
  table$unit <- table[["unit"]] %||% 1
  first <- !duplicated(key)
  titles <- table[["title"]][first]
  starts <- if (length(titles)) c(TRUE, titles[-1] != titles[-length(titles)]) else FALSE
  rows <- seq_len(sum(first)) + cumsum(starts)
  side <- if (is.null(table[["fit"]])) 1 else as.integer(table$fit)
  table$row <- rows[match(key, key[first])] + 0.3 * (side - mean(range(side)))
  scaled <- table[c("estimate", "conf.low", "conf.high")] * table$unit
  numbers <- ggplot2::dup_axis(labels = with_intervals(scaled[first, ]))
  interval <- ggplot2::aes(xmin = .data$conf.low * .data$unit, xmax = .data$conf.high * .data$unit)
  headings <- data.frame(row = rows[starts] - 1, title = as.character(titles[starts]))
  heading <- ggplot2::aes(-Inf, .data$row, label = .data$title)
  ggplot2::ggplot(table, ggplot2::aes(.data$estimate * .data$unit, .data$row)) +
    ggplot2::geom_vline(xintercept = null, colour = "grey40") +
    ggplot2::geom_pointrange(interval, size = 0.3) +
    ggplot2::geom_label(heading, headings, hjust = 0, fontface = "bold", size = 3.2, inherit.aes = FALSE) +
    ggplot2::scale_y_reverse(
      breaks = rows, minor_breaks = NULL, labels = wrap(table$label[first], 36), sec.axis = numbers,
      expand = ggplot2::expansion(add = 0.6)
    ) +
    ggplot2::coord_cartesian(xlim = range_of_most(scaled, null)) +
    ggplot2::labs(x = axis, y = NULL) +
    if (!is.null(table[["fit"]])) {
      shades <- ggplot2::scale_colour_manual(NULL, values = c(COLOURS[1], "grey50"))
      list(ggplot2::aes(colour = .data$fit, shape = .data$fit), shades, ggplot2::labs(shape = NULL), legend_below())
    }
}

# An effect at a covariate's zero, such as the year 0, must not squeeze the others.
range_of_most <- function(intervals, null) {
  reach <- pmax(abs(intervals$conf.low - null), abs(intervals$conf.high - null))
  shown <- which(reach <= 10 * stats::quantile(reach, 0.5, type = 1, na.rm = TRUE))
  range(null, intervals$conf.low[shown], intervals$conf.high[shown])
}

# The decimals are those that show two digits of the smallest standard error.
with_intervals <- function(intervals) {
  spreads <- (intervals$conf.high - intervals$conf.low) / 4
  spreads <- spreads[is.finite(spreads) & spreads > 1e-12]
  decimals <- if (length(spreads)) max(0, 1 - floor(log10(min(spreads)))) else 2
  shown <- lapply(round(intervals, decimals) + 0, formatC, format = "f", digits = decimals, big.mark = ",")
  paste0(shown$estimate, " (", shown$conf.low, " to ", shown$conf.high, ")")
}

#' @rdname plot_coefficients
#' @export
plot.ssdtr <- function(x, ...) plot_coefficients(x, ...)

#' @rdname plot_coefficients
#' @importFrom ggplot2 autoplot
#' @export
autoplot.ssdtr <- function(object, ...) plot(object, ...)

#' @export
autoplot.ssdtr_result <- autoplot.ssdtr

#' @rdname plot_coefficients
#' @export
plot_effect <- function(object, covariate, stage = NULL, at = NULL, level = 0.95) {
  covariate <- as_columns(covariate)
  at <- lapply(in_units(as.list(at), object[["units"]]), function(x) if (inherits(x, "difftime")) as.numeric(x) else x)
  parts <- python(
    "plot_effect",
    fit = with_patients(object), covariate = covariate, stage = stage, at = at, alpha = alpha_of(level)
  )
  table <- in_order(parts$table, contrast = identity)
  if (parts$discrete) {
    table <- in_order(table, x = identity)
    layers <- ggplot2::geom_pointrange(along_interval(), position = ggplot2::position_dodge(0.3))
  } else {
    layers <- list(
      ggplot2::geom_ribbon(along_interval(), alpha = 0.15, colour = NA),
      ggplot2::geom_line(),
      ggplot2::geom_rug(ggplot2::aes(.data$x), data.frame(x = parts$patients), inherit.aes = FALSE, colour = "grey50")
    )
  }
  held <- toString(paste(names(parts$held), "=", lapply(parts$held, format, digits = 4)))
  ggplot2::ggplot(table, ggplot2::aes(.data$x, .data$estimate, colour = .data$contrast, fill = .data$contrast)) +
    ggplot2::geom_hline(yintercept = 0) +
    layers +
    ggplot2::labs(
      x = parts$covariate, y = with_level(paste("Difference in the", parts$outcome), level), colour = NULL, fill = NULL,
      title = paste("Effect of", parts$treatment, "by", parts$covariate),
      caption = paste0("Above 0 favours ", parts$favoured[[1]], ", and below 0 favours ", parts$favoured[[2]], "."),
      subtitle = if (length(parts$held)) paste("at", held)
    ) +
    colour_scale() +
    legend_below()
}

#' @rdname plot_coefficients
#' @export
plot_overlap <- function(object, stage = NULL) {
  parts <- python("plot_overlap", fit = with_patients(object), stage = stage)
  table <- in_order(parts$table, given = identity)
  counts <- paste0(levels(table$given), " (n = ", formatC(tabulate(table$given), big.mark = ","), ")")
  ggplot2::ggplot(table, ggplot2::aes(.data$probability, fill = .data$given)) +
    ggplot2::geom_histogram(breaks = seq(0, 1, 0.05), position = "dodge") +
    ggplot2::labs(
      x = parts$subject, y = "Reviewed patients", fill = "Given",
      title = paste("Overlap in the choice of", parts$treatment)
    ) +
    colour_scale("fill", labels = counts) +
    legend_below()
}

#' @rdname plot_coefficients
#' @export
plot_calibration <- function(object, outcome = NULL) {
  parts <- python("plot_calibration", fit = with_patients(object), outcome = as_columns(outcome))
  tables <- lapply(parts, in_order, outcome = identity)
  ggplot2::ggplot(tables$table, ggplot2::aes(.data$predicted, .data$estimate)) +
    ggplot2::geom_abline(linetype = "dashed") +
    ggplot2::geom_point(data = tables$patients, alpha = 0.2) +
    ggplot2::geom_pointrange(along_interval(), colour = COLOURS[1]) +
    ggplot2::facet_wrap("outcome", scales = "free") +
    ggplot2::labs(
      x = "Held-out prediction", y = with_level("Reviewed outcome, and its mean by group", 0.95),
      title = "Calibration of the imputer"
    )
}

#' Plots of a comparison and of a tree
#'
#' A comparison's plot shows each regime's value with its interval, and a tree's is a diagram that is read from left to
#' right. `autoplot()` draws them too.
#'
#' @param x the result of [compare()] or of [tree()].
#' @param stage the number of one stage; by default all.
#' @param ... refused.
#' @return A ggplot2 object.
#' @examplesIf ssdtr_available()
#' fit <- example_fit()
#' plot(compare(fit, cv = 2))
#' plot(tree(fit))
#' @export
plot.ssdtr_comparison <- function(x, ...) {
  refuse_dots(...)
  table <- in_order(as.data.frame(as_tidy(x$table)), regime = rev)
  table$label <- x[["labels"]] %||% x$table$regime
  caption <- paste0("A ", x$better, " value is better. The line is at the value of ", x$reference, ".")
  reference <- table$estimate[table$regime == x$reference]
  forest(table, reference, with_level(x$outcome, x$level)) + ggplot2::labs(caption = caption, title = among(x))
}

#' @rdname plot.ssdtr_comparison
#' @export
plot.ssdtr_tree <- function(x, stage = NULL, ...) {
  refuse_dots(...)
  nodes <- in_order(python("plot_tree", tree = live(x), stage = stage)$table, stage = identity)
  deepest <- max(nodes$depth)
  nodes$end <- ifelse(is.na(nodes$treatment), nodes$depth, deepest)
  nodes$leaf <- paste0(nodes$treatment, "\n", nodes$share, " of patients")
  nodes$answer <- wrap(nodes$answer, 60 / deepest)
  leaf <- ggplot2::aes(.data$end, label = .data$leaf, colour = .data$treatment)
  heading <- ggplot2::element_text(face = "bold", hjust = 0, size = 11, margin = ggplot2::margin(4, 4, 4, 4))
  ggplot2::ggplot(nodes, ggplot2::aes(.data$depth - 1, .data$row)) +
    ggplot2::geom_segment(ggplot2::aes(xend = .data$depth - 1, yend = .data$parent), colour = "grey50") +
    ggplot2::geom_segment(ggplot2::aes(xend = .data$end, yend = .data$row), colour = "grey50") +
    ggplot2::geom_text(ggplot2::aes(label = .data$answer), hjust = 0, vjust = -0.4, nudge_x = 0.03, size = 3.3) +
    ggplot2::geom_label(leaf, nodes[!is.na(nodes$treatment), ], hjust = 0, size = 3.3, show.legend = FALSE) +
    ggplot2::facet_wrap("stage", ncol = 1, scales = "free_y") +
    ggplot2::scale_x_continuous(limits = c(0, 1.35 * deepest)) +
    ggplot2::scale_y_reverse(expand = ggplot2::expansion(add = 0.6)) +
    colour_scale("colour") +
    ggplot2::theme_void() +
    ggplot2::theme(strip.text = heading)
}

among <- function(result) if (!is.null(result[["among"]])) wrap(paste("Patients for whom", result$among), 60)

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS <- c("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

colour_scale <- function(aesthetics = c("colour", "fill"), ...) {
  ggplot2::scale_colour_manual(values = rep_len(COLOURS, 100), aesthetics = aesthetics, ...)
}

legend_below <- function() ggplot2::theme(legend.position = "bottom")

along_interval <- function() ggplot2::aes(ymin = .data$conf.low, ymax = .data$conf.high)

wrap <- function(texts, width) vapply(strwrap(texts, width, simplify = FALSE), paste, "", collapse = "\n")

with_level <- function(label, level) paste0(wrap(label, 42), "\n(", 100 * level, "% interval)")

# Makes columns factors whose levels stand as they appear in the table, or with `rev` the other way round.
in_order <- function(table, ...) {
  orders <- list(...)
  for (name in names(orders)) table[[name]] <- factor(table[[name]], orders[[name]](unique(table[[name]])))
  table
}
