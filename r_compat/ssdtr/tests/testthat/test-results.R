skip_without_python()

comparison <- compare(fit, cv = 2)

test_that("a comparison gives data frames", {
  table <- as.data.frame(comparison)
  values <- setNames(table$estimate, table$regime)
  expect_equal(values[["observed"]], value(fit, "observed")$estimate)
  expect_equal(difference(comparison, "learned", "observed")$estimate, values[["learned"]] - values[["observed"]])
  expect_equal(ratio(comparison, "learned", "observed")$estimate, values[["learned"]] / values[["observed"]])
  expect_equal(unname(sqrt(diag(vcov(comparison)))), tidy(comparison)$std.error)
  expect_equal(comparison$tailoring, difference(comparison, "learned", "best fixed"))
  expect_output(print(comparison), "Does tailoring help")
  expect_match(toLatex(comparison), "toprule", all = FALSE)
  expect_warning(compare(fit, list(same = "infliximab"), cv = NULL), "flatters", class = "ssdtr_EstimationWarning")
  expect_error(compare(fit, list(a = "infliximab", "adalimumab")), "name of its own")
  expect_error(difference(fit, "learned", "observed"), "result of compare")
})

test_that("a regime may be spelled in many ways", {
  by_steroids <- function(patients) ifelse(patients$steroids_6m == 1, "infliximab", patients$drug1)
  wanted <- value(fit, list(NULL, ~ ifelse(steroids_6m == 1, "infliximab", drug1)))$estimate
  expect_equal(value(fit, list(NULL, by_steroids))$estimate, wanted)
  expect_equal(value(fit, list(drug2 = by_steroids))$estimate, wanted)
  expect_equal(value(fit, list(`2` = by_steroids))$estimate, wanted)
  wanted <- value(fit, c("infliximab", "adalimumab"))$estimate
  expect_equal(value(fit, c(drug2 = "adalimumab", drug1 = "infliximab"))$estimate, wanted)
  expect_equal(value(fit, factor(c("infliximab", "adalimumab")))$estimate, wanted)
  expect_equal(tidy(value(fit, "infliximab")), tidy(value(fit, c("infliximab", "infliximab"))))
  expect_identical(value(fit), value(fit))
  expect_error(value(fit, function(patients) stop("no idea")), "no idea", class = "ssdtr_InputError")
  expect_error(value(fit, NA), "is NA")
})

test_that("checks, resamples and efficiency name terms as lm() does", {
  expect_equal(as.data.frame(efficiency(fit))[c("term", "coef")], with(tidy(fit), data.frame(term, coef = estimate)))
  resampled <- bootstrap(fit, 20)
  expect_equal(tidy(resampled)$term, tidy(fit)$term)
  expect_equal(tidy(resampled)$std.error, unname(apply(resampled$draws, 2, sd)))
  expect_equal(confint(resampled, "age", 0.95 + 1e-12), confint(resampled, "stage1.age"))
  checks <- diagnostics(fit)
  expect_type(checks$warnings, "character")
  expect_equal(as.data.frame(checks, table = "imputation")$outcome, c("response_6m", "response_12m"))
  expect_equal(with(checks$balance, reviewed[column == "age"]), mean(ibd$age[!is.na(ibd$response_6m)]))
})

test_that("planning takes terms by name, and numbers as R writes them", {
  pilot <- plan(fit)
  needed <- reviews_needed(pilot, "activity:drug1infliximab", 0.2)
  expect_identical(reviews_needed(fit, list(1, "activity:drug1[T.infliximab]"), 0.2), needed)
  errors <- standard_errors(pilot, needed[["reviews"]])
  expect_equal(2 * qnorm(0.975) * errors$se[errors$term == "activity:drug1infliximab"], 0.2, tolerance = 0.01)
  expect_equal(errors$term, c(tidy(fit)$term, "value"))
  expect_error(reviews_needed(pilot, "(Intercept)", 1), "several stages")
  wave <- select_charts(fit, 30, "effects")
  expect_equal(c(nrow(wave), sum(wave$review), sum(wave$review & !is.na(ibd$response_6m))), c(nrow(ibd), 30, 0))
  expect_output(print(summary(wave)), "Expected standard errors")
})

test_that("the rule comes in words and as a tree", {
  words <- describe(fit)
  expect_match(format(words), "Stage 2: drug2")
  given <- with(words$shares, given[stage == 1 & arm == "infliximab"])
  expect_equal(given, mean(ibd$drug1 == "infliximab"))
  simple <- tree(fit, 1, list(~ activity, "steroids_6m"))
  advice <- recommend(simple, ibd, stage = 1)
  expect_equal(as.vector(prop.table(table(advice$reason))[simple$table$patients[1]]), simple$table$share[1])
  expect_true("tree" %in% compare(fit, simple, cv = 2)$table$regime)
  expect_match(methods_text(fit, simple, value(fit, estimator = "ipw")), "tree")
  expect_false(identical(methods_text(fit, value(fit, estimator = "ipw")), methods_text(fit, value(fit))))
  expect_equal(table_one(fit, columns = ~ age)$means$All[2], mean(ibd$age))
})

test_that("the report is written", {
  skip_if_not(reticulate::py_module_available("matplotlib"))
  path <- write_report(fit, tempfile(fileext = ".html"), "Our cohort", comparison)
  expect_match(readLines(path), "Our cohort", all = FALSE)
})

test_that("plots are ggplot2 objects that hold the fit's numbers", {
  effects <- subset(tidy(fit, TRUE), treatment_effect)
  shown <- subset(plot(fit)$data, fit == "With the surrogates")
  expect_equal(as.character(shown$term), effects$term)
  expect_equal(shown$conf.low, effects$conf.low)
  by_age <- one_stage(y ~ years * drug, transform(simulated(), years = 50 + 15 * age))
  drawn <- ggplot2::layer_data(ggplot2::autoplot(by_age), 2)
  expect_equal(drawn$x[2], plot(by_age)$data$unit[2] * estimates(by_age)[["years:druga"]])
  expect_gt(plot(by_age)$data$unit[2], 1)
  expect_equal(with_intervals(data.frame(estimate = 1234.56, conf.low = -0.01, conf.high = 20)), "1,234.6 (0.0 to 20.0)")
  curve <- plot_effect(fit, ~ activity, 1, at = list(perianal = 1))
  q <- predict(fit, data.frame(age = 40, perianal = 1, activity = curve$data$x), 1)
  expect_equal(curve$data$estimate, q$infliximab - q$adalimumab)
  plots <- list(
    plot(fit, main_effects = TRUE), curve, plot_effect(fit, "steroids_6m", 2), plot_overlap(fit, 1),
    plot_calibration(fit), plot(comparison), plot(tree(fit))
  )
  for (own in plots) expect_s3_class(expect_silent(ggplot2::ggplot_build(own))$plot, "ggplot")
})

test_that("the options of a stage reach Python", {
  data <- simulated(600, 300)
  data$drug[data$dose > 2.8] <- "b"
  data$seen <- runif(600) < 0.85
  data$y[!data$seen] <- NA
  data$age[seq(1, 600, 15)] <- NA
  decision <- Stage(y ~ age * drug, drug ~ age, available = list(a = ~ dose <= 2.8), completed = seen ~ smoker)
  own <- dwols(decision, data, ~ notes, missing = "indicator")
  expect_equal(glance(own)$estimator, "dwols")
  expect_equal(as.character(recommend(own, data.frame(age = 2, dose = c(1, 3)))$treatment), c("a", "b"))
  expect_true("age_missing" %in% tidy(own)$term)
  expect_false(anyNA(fitted(own)))
  expect_output(print(decision), "a: dose <= 2.8")
  expect_error(Stage(y ~ drug, drug ~ 1, available = ~ dose < 2), "named by arm")
})
