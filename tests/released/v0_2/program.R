# A program written against the R package ssdtr 0.2.0, on simulated data. It must run unchanged on every later release.
# It runs in a folder that holds cohort.csv, and leaves what it made in `made`.
library(ssdtr)
cohort <- read.csv("cohort.csv", na.strings = "")
stages <- list(
  Stage(q = y1 ~ z + x * a1, propensity = a1 ~ 1, probability = c(new = 0.5, old = 0.5), completed = seen ~ x),
  stage(
    y2 ~ y1 + x + group + z * a2, a2 ~ x,
    eligible = ~ died == 0, otherwise = 0, available = list(c = ~ x > -1), reached = stayed ~ z
  )
)
timed <- Stage(Surv(days, event) ~ x * a1, a1 ~ x, horizon = 300, measure = "survival", censoring = ~x)

fit <- dwols(
  stages = stages, data = cohort[1:400, ], imputation = list(y1 = ~w1, y2 = ~ w1 + w2), method = "augmented",
  imputer = "auto", unlabeled = cohort[401:500, ], label_probability = "chance", cluster = ~site, missing = "indicator",
  higher_is_better = TRUE, folds = 5, cov_type = "HC3", seed = 1, n_jobs = 1, keep_data = FALSE
)
kept <- qlearning(timed, cohort, ~w3, "supervised", keep_data = TRUE)
pilot <- qlearning(timed, cohort, ~w3, keep_data = TRUE)
simple <- tree(object = pilot, depth = 1, features = ~ x + z, min_share = 0.1)
regimes <- list(simple = simple, fixed = "new", given = ~ ifelse(x > 0, "new", "old"))
regimes$by <- function(rows) ifelse(rows$z > 0, "new", "old")
comparison <- compare(pilot, regimes = regimes, reference = "observed", estimator = "dr", trim = 0, cv = 2, level = 0.9)
resampled <- bootstrap(pilot, replications = 20, m = NULL, seed = 1, n_jobs = 1)
planned <- plan(pilot)
wave <- select_charts(pilot, n = 40, target = "effects", seed = 1)
checks <- diagnostics(fit)
worth <- value(fit, regime = list("new", NULL), estimator = "ipw", trim = 0.02, cv = NULL, level = 0.9)
new <- cohort[1:5, ]

made <- list(
  fit = fit, tree = simple, comparison = comparison, bootstrap = resampled, plan = planned, wave = wave,
  diagnostics = checks, value = worth, describe = describe(fit), efficiency = efficiency(fit),
  table_one = table_one(fit, stage = 1, columns = ~ x + group),
  summary = summary(fit, stage = 1, level = 0.9), coef = coef(fit), vcov = vcov(fit, stage = 2),
  confint = confint(fit, parm = "x:a1old", level = 0.9), nobs = nobs(fit), formula = formula(fit, stage = 1),
  tidy = tidy(x = fit, conf.int = TRUE, conf.level = 0.9), terms = setNames(nm = tidy(fit)$term), glance = glance(fit),
  augment = augment(fit, data = cohort[1:400, ]), augment_new = augment(fit, newdata = new, stage = 1),
  frame = as.data.frame(fit), predict = predict(fit, new, stage = 1, se.fit = TRUE), fitted = fitted(fit)[1:2, ],
  residuals = residuals(fit, stage = 1)[1:2], recommend = recommend(fit, new, 1), by_tree = recommend(simple, new),
  t_test = t_test(fit, hypotheses = "x:a1old = 0", stage = 1), wald_test = wald_test(fit, "stage1.x = 0"),
  difference = difference(comparison = comparison, first = "learned", second = "fixed"),
  ratio = ratio(comparison, "learned", "observed"), covariance = vcov(comparison), tidy_comparison = tidy(comparison),
  curves = survival_curves(comparison, regimes = "learned", times = c(100, 200)),
  value_frame = as.data.frame(worth), tidy_value = tidy(worth), overlap = as.data.frame(checks, table = "overlap"),
  percentiles = confint(resampled, "x", level = 0.9), gain = summary(wave),
  standard_errors = standard_errors(plan = planned, n_labeled = 300, n_unlabeled = 1000),
  reviews_needed = reviews_needed(planned, target = "value", width = 0.12, n_patients = 5000, level = 0.9),
  methods_text = methods_text(pilot, comparison, simple), latex = toLatex(comparison), fit_latex = toLatex(fit),
  text = c(format(simple), as.character(worth)), printed = capture.output(print(fit, digits = 3), timed, summary(fit)),
  report = write_report(pilot, "report.html", title = "Simulated", comparison, tree = simple, bootstrap = resampled),
  loaded = load_fit(path = save_fit(fit, "saved.json")), ibd = load_ibd(), example = example_fit(),
  available = ssdtr_available(), updated = update(kept, higher_is_better = FALSE),
  refused = tryCatch(
    install_ssdtr(source = "ssdtr", python = "python3", extras = "plot", folder = "environment"),
    ssdtr_InputError = function(error) "by name"
  )
)
plots <- list(
  plot = plot(fit), plot_coefficients = plot_coefficients(fit, stage = 1, level = 0.9, main_effects = TRUE),
  plot_effect = plot_effect(fit, covariate = ~x, stage = 1, at = NULL), plot_overlap = plot_overlap(fit, 1),
  plot_calibration = plot_calibration(fit, outcome = "y1"), plot_comparison = plot(comparison),
  plot_tree = plot(simple, stage = 1), plot_survival = plot_survival(comparison, times = 200)
)
stopifnot(vapply(plots, inherits, NA, "ggplot"))
made <- c(made, lapply(plots, function(plot) plot$data))
