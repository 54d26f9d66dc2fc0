#' Survival curves of regimes
#'
#' For a censored time, estimates the chance of surviving past some times under each regime of a comparison. Each time
#' is a comparison of its own, so the estimates are not forced to fall, or to stay between 0 and 1.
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
  check_class(comparison, "ssdtr_comparison", "compare()")
  remembered(comparison, "survival", regimes = regimes, times = times, reference = reference)
}

#' @rdname survival_curves
#' @export
plot_survival <- function(comparison, regimes = NULL, times = NULL) {
  curves <- as.data.frame(as_tidy(survival_curves(comparison, regimes, times)))
  start <- data.frame(regime = unique(curves$regime), time = 0, std.error = 0)
  chances <- c("estimate", "conf.low", "conf.high")
  start[chances] <- 1
  curves[chances] <- lapply(curves[chances], function(own) pmin(pmax(own, 0), 1))
  curves <- in_order(rbind(start[names(curves)], curves), regime = identity)
  ggplot2::ggplot(curves, ggplot2::aes(.data$time, .data$estimate, colour = .data$regime, fill = .data$regime)) +
    ggplot2::geom_ribbon(along_interval(), alpha = 0.1, colour = NA) +
    ggplot2::geom_line(ggplot2::aes(linetype = .data$regime)) +
    ggplot2::labs(
      x = paste("Time since the choice of", comparison$treatment),
      y = with_level("Probability of surviving", comparison$level), colour = NULL, fill = NULL, linetype = NULL
    ) +
    colour_scale() +
    legend_below()
}
