#' Survival curves of regimes
#'
#' For a censored time, estimates the chance of surviving past some times under each regime of a comparison. Under the
#' measures `"risk"` and `"time_lost"`, it is the cumulative incidence. Each time is a comparison of its own, and each
#' curve is then made to run one way. The plot has the numbers at risk.
#'
#' @param comparison the result of [compare()].
#' @param regimes names of regimes in it. The default is all, or if they are more than five, only the best of the fixed
#'   regimes beside the others.
#' @param times times from the first decision, up to the sum of the horizons, as numbers or as a `difftime`. The
#'   default is about twelve, evenly spaced.
#' @param reference a regime to subtract from each, at each time.
#' @return `survival_curves()` returns a data frame with a row for each regime and time, and pointwise intervals.
#'   `plot_survival()` returns a ggplot2 object.
#' @examplesIf ssdtr_available()
#' # A simulated trial, censored at random.
#' set.seed(1)
#' trial <- data.frame(age = rnorm(400), drug = sample(c("a", "b"), 400, TRUE), followed = runif(400, 0, 10))
#' lived <- rexp(400, 0.3 * exp(trial$age * (trial$drug == "b")))
#' trial <- transform(trial, years = pmin(lived, followed), died = lived < followed)
#'
#' fit <- qlearning(Stage(Surv(years, died) ~ age * drug, drug ~ 1, horizon = 3), trial)
#' comparison <- compare(fit, cv = 2)
#' survival_curves(comparison, "learned", times = 2)
#' plot_survival(comparison, times = 1:3)
#' @export
survival_curves <- function(comparison, regimes = NULL, times = NULL, reference = NULL) {
  curves_of(comparison, regimes, times, reference)$table
}

curves_of <- function(comparison, regimes, times, reference = NULL) {
  check_class(comparison, "ssdtr_comparison", "compare()")
  remembered(comparison, "curves", arguments = list(regimes = regimes, times = times, reference = reference))
}

#' @rdname survival_curves
#' @export
plot_survival <- function(comparison, regimes = NULL, times = NULL) {
  parts <- curves_of(comparison, regimes, times)
  curves <- in_order(as.data.frame(as_tidy(parts$curves)), regime = identity, label = identity)
  counts <- parts$at_risk
  counts$label <- factor(counts$regime, levels(curves$label))
  # The numbers at risk stand below the curves, a line for each regime.
  span <- range(curves$conf.low, curves$conf.high, na.rm = TRUE)
  line_at <- function(line) span[1] - max(diff(span), 0.01) * 0.06 * (line + 1)
  counts$estimate <- line_at(as.integer(counts$label))
  breaks <- Filter(function(at) at >= span[1] && at <= span[2], pretty(span))
  ggplot2::ggplot(curves, ggplot2::aes(.data$time, .data$estimate, colour = .data$label, fill = .data$label)) +
    ggplot2::geom_ribbon(along_interval(), alpha = 0.1, colour = NA) +
    ggplot2::geom_line(ggplot2::aes(linetype = .data$label)) +
    ggplot2::geom_vline(xintercept = as.numeric(parts$decisions), colour = "grey70") +
    ggplot2::geom_text(ggplot2::aes(label = .data$count), counts, size = 3, show.legend = FALSE) +
    ggplot2::annotate("text", 0, line_at(0), label = parts$at_risk_label, hjust = 0, size = 3) +
    ggplot2::scale_y_continuous(breaks = breaks, minor_breaks = NULL) +
    ggplot2::labs(
      x = parts$x_label, y = parts$y_label, title = among(comparison), colour = NULL, fill = NULL, linetype = NULL
    ) +
    colour_scale() +
    legend_below() +
    ggplot2::theme(legend.direction = "vertical")
}
