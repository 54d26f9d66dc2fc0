skip_without_python()

test_that("the review may reveal a covariate and a treatment", {
  data <- simulated(800)
  data$smoker_code <- xor(data$smoker, runif(800) < 0.1)
  data$drug_code <- xor(data$drug == "a", runif(800) < 0.1)
  truth <- one_stage(y ~ smoker + age * drug, data)
  data[301:800, c("smoker", "drug")] <- NA
  expect_error(one_stage(y ~ smoker + age * drug, data), "reviewed=")
  surrogates <- list(smoker = ~smoker_code, drug = ~drug_code)
  own <- one_stage(y ~ smoker + age * drug, data, surrogates, reviewed = ~ smoker + drug)
  expect_true(all(abs(coef(own) - coef(truth)) < 3 * tidy(own)$std.error))
  expect_equal(glance(own)$n_labeled, 300)
  expect_identical(levels(recommend(own)$treatment), c("b", "a"))
  expect_equal(unname(is.na(cbind(fitted(own), residuals(own)))), cbind(is.na(data$drug), is.na(data$drug)))
  by_smoking <- function(patients) ifelse(patients$smoker, "a", "b")
  expect_equal(value(own, by_smoking)$estimate, value(own, ~ ifelse(smoker, "a", "b"))$estimate)
})

test_that("with every chart read, a population is a subset", {
  data <- simulated()
  least <- 1.5
  own <- one_stage(y ~ age * drug, data, population = ~ dose > least)
  wanted <- lm(y ~ age * drug, data, subset = dose > least)
  expect_mapequal(estimates(own), coef(wanted))
  expect_equal(c(na.omit(residuals(own))), residuals(wanted))
  expect_equal(nobs(own), nobs(wanted))
})

test_that("competing risks are read as the survival package reads them", {
  skip_if_not_installed("survival")
  trial <- timed_trial(600)
  trial$code <- trial$died * (1 + (runif(600) < 0.4))
  trial$event <- factor(trial$code, 0:2, c("alive", "relapse", "death"))
  trial$both <- survival::Surv(trial$days, trial$event)
  wanted <- summary(survival::survfit(both ~ drug, trial), times = 364)$pstate[, 2]
  by <- function(q, cause, ...) qlearning(Stage(q, drug ~ 1, horizon = 364, cause = cause, measure = "risk"), trial, ...)
  risks <- function(...) unname(cumsum(coef(by(..., higher_is_better = FALSE))))
  expect_equal(risks(Surv(days, code) ~ drug, 1), wanted, tolerance = 1e-6)
  expect_equal(risks(Surv(days, event) ~ drug, "relapse"), wanted, tolerance = 1e-6)
  expect_equal(risks(both ~ drug, "relapse"), wanted, tolerance = 1e-6)
  expect_error(by(both ~ drug, "relapse"), "higher_is_better")
  drawn <- plot_survival(compare(by(both ~ drug, "relapse", higher_is_better = FALSE), cv = 2), "b", c(100, 364))
  expect_equal(drawn$data$estimate[c(1, 3)], c(0, wanted[1]), tolerance = 1e-3)
  expect_equal(ggplot2::layer_data(drawn, 4)$label[2], as.character(with(trial, sum(days >= 100 & drug == "b"))))
})

test_that("a shrunk rule recommends by its own effects", {
  data <- simulated(1000, 150)
  plain <- one_stage(y ~ (age + dose + smoker) * drug, data, ~notes)
  shrunk <- one_stage(y ~ (age + dose + smoker) * drug, data, ~notes, rule = "shrunk")
  expect_equal(coef(shrunk), coef(plain))
  expect_equal(rule_params(plain), coef(plain)[tidy(plain)$treatment_effect])
  effects <- rule_params(through_rds(shrunk), stage = 1)
  expect_false(isTRUE(all.equal(unname(effects), unname(rule_params(plain)))))
  advice <- recommend(shrunk, data.frame(age = 2, dose = 0, smoker = FALSE))
  expect_equal(advice$advantage, effects[["drug[T.a]"]] + 2 * effects[["age:drug[T.a]"]])
  expect_equal(c(attr(advice, "interval"), glance(shrunk)$rule), c("credible", "shrunk"))
})

test_that("confounders remove the bias that they cause", {
  data <- simulated(1500, 500)
  data$drug <- ifelse(runif(1500) < plogis(2 * (data$dose - 2)), "a", "b")
  data[c("y", "notes")] <- data[c("y", "notes")] + 2 * data$dose
  by <- function(...) qlearning(Stage(y ~ age * drug, drug ~ 1, confounders = ~ dose + site + smoker), data, ~notes, ...)
  own <- by(adjuster = "linear")
  expect_lt(abs(estimates(own)[["drugb"]]), 0.25)
  expect_gt(abs(estimates(one_stage(y ~ age * drug, data, ~notes))[["drugb"]]), 0.8)
  expect_equal(unname(fitted(own) + residuals(own)), data$y)
  expect_equal(nrow(augment(own)), 1500)
  models <- reticulate::import("sklearn.linear_model")
  expect_equal(coef(by(adjuster = list(models$LogisticRegression(), models$Ridge()))), coef(own), tolerance = 0.1)
})

test_that("a decision may come at each patient's own time", {
  trial <- transform(timed_trial(600), died = 1, progressed = runif(600, 0, 400))
  trial$progressed[trial$progressed >= pmin(trial$days, 364)] <- NA
  trial$rescue <- ifelse(is.na(trial$progressed), NA, sample(c("c", "d"), 600, TRUE))
  worth <- function(q, start, data) {
    stages <- list(Stage(~ age + drug, drug ~ 1), Stage(q, rescue ~ 1, horizon = 364, start = start))
    value(qlearning(stages, data), "observed")$estimate
  }
  wanted <- mean(pmin(trial$days, 364))
  expect_equal(worth(Surv(days, died) ~ drug + rescue, ~progressed, trial), wanted)
  dated <- transform(trial, first = .Date(0), second = .Date(progressed), last = .Date(days))
  expect_equal(worth(Surv(last - first, died) ~ drug + rescue, ~ second - first, dated), wanted, tolerance = 1e-6)
})
