#' Semi-supervised dynamic treatment regimes
#'
#' Learns a sequence of treatment decisions when a few patients have chart-reviewed outcomes and many have only
#' surrogates. Set up the Python side once with [install_ssdtr()], write each decision with [Stage()], and fit with
#' [qlearning()] or [dwols()]. `vignette("ssdtr")` goes through a whole analysis.
#'
#' @section Functions by task:
#' | To do this | Call |
#' |---|---|
#' | Set up | [install_ssdtr()], [ssdtr_available()], [load_ibd()], [example_fit()] |
#' | Write and fit a model | [Stage()], [qlearning()], [dwols()], [update()][update.ssdtr] |
#' | Read the coefficients | [summary()][summary.ssdtr] and its like, [tidy()][tidy.ssdtr], [glance()][tidy.ssdtr], [efficiency()], [plot_coefficients()] |
#' | Test them | [t_test()], [wald_test()], [anova()][update.ssdtr], [bootstrap()] |
#' | Read the rule | [describe()], [tree()], [rule_params()], [plot_effect()] |
#' | Apply it to patients | [recommend()], [predict()][predict.ssdtr], [augment()][tidy.ssdtr] |
#' | Judge it | [value()], [compare()], [difference()], [ratio()], [survival_curves()], [plot_survival()] |
#' | Answer a referee | [subgroups()], [sensitivity()], [bounds()], [benchmark()] |
#' | Check the fit | [diagnostics()], [accuracy()][accuracy.ssdtr], [propensities()], [treatment_balance()], [plot_overlap()], [plot_calibration()] |
#' | Write the paper | [table_one()], [methods_text()], [write_report()], [toLatex()][ssdtr_result] |
#' | Plan more review | [plan()], [standard_errors()], [reviews_needed()], [select_charts()] |
#' | Keep the results | [save_fit()], [load_fit()], `saveRDS()` |
#'
#' @section Errors and warnings:
#' Errors have the class `ssdtr_error` and one that names their kind, such as `ssdtr_DataError`. Warnings
#' have `ssdtr_warning` likewise.
#'
#' @examplesIf ssdtr_available()
#' fit <- example_fit()
#' describe(fit)
#' @importFrom stats anova coef confint df.residual fitted formula nobs predict residuals update vcov
#' @importFrom utils toLatex
#' @importFrom rlang .data
"_PACKAGE"

#' A simulated cohort, and a fit to it
#'
#' `load_ibd()` returns 1,407 simulated patients with inflammatory bowel disease, who get a drug at the start and
#' another at 6 months. The responses are known only where a chart was reviewed. Counts of words in the notes, such as
#' `remission_6m`, are the surrogates. `example_fit()` is the fit that the help pages use.
#'
#' @return A data frame, and a fit as from [qlearning()].
#' @examplesIf ssdtr_available()
#' head(load_ibd())
#' example_fit()
#' @export
load_ibd <- function() python("load_ibd")

#' @rdname load_ibd
#' @export
example_fit <- function() {
  qlearning(
    list(
      Stage(response_6m ~ age + (perianal + activity) * drug1, propensity = drug1 ~ perianal + activity),
      Stage(response_12m ~ response_6m + steroids_6m * drug2, propensity = drug2 ~ response_6m + drug1 + steroids_6m)
    ),
    load_ibd(),
    imputation = ~ pain_6m + remission_6m + pain_12m + remission_12m
  )
}
