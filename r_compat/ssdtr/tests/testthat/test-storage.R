skip_without_python()

test_that("a saved fit gives its coefficients, summary and recommendations", {
  for (again in list(through_rds(fit), through_rds(through_rds(fit)), load_fit(save_fit(fit, tempfile())))) {
    expect_identical(tidy(again, TRUE), tidy(fit, TRUE))
    expect_identical(summary(again), summary(fit))
    expect_identical(recommend(again, ibd, 1), recommend(fit, ibd, 1))
    expect_identical(plot(again)$data, plot(fit)$data)
    expect_output(print(again), "Stage 2 coefficients")
    expect_error(compare(again), "keep_data", class = "ssdtr_NeedsDataError")
    expect_error(predict(again), class = "ssdtr_NeedsDataError")
  }
})

test_that("an .rds file holds the patients only if it is asked to", {
  data <- transform(simulated(reviewed = 200), name = "a secret")
  holds_names <- function(fit) length(grepRaw("a secret", serialize(fit, NULL))) > 0
  expect_false(holds_names(one_stage(y ~ age * drug, data, ~ notes)))
  expect_false(holds_names(do.call(qlearning, list(Stage(y ~ drug, drug ~ 1), data, list(y = ~ notes)))))
  kept <- one_stage(y ~ age * drug, data, ~ notes, keep_data = TRUE)
  expect_true(holds_names(kept))
  expect_identical(value(through_rds(kept)), value(kept))
  expect_identical(augment(through_rds(kept)), augment(kept))
  changed <- through_rds(kept)
  attr(changed, "session")$model$model$data$y[1] <- 5
  expect_error(value(changed), "no longer give")
})

test_that("a fit holds on to its data for as long as it lives", {
  own <- one_stage(y ~ age * drug, simulated())
  gc()
  expect_equal(augment(own)$notes, simulated()$notes)
})

test_that("a tree is saved whole, and other results keep their tables", {
  simple <- tree(fit, 1)
  for (again in list(through_rds(simple), load_fit(save_fit(simple, tempfile())))) {
    expect_identical(recommend(again, ibd, 1), recommend(simple, ibd, 1))
    expect_output(print(again), "Stage 2")
  }
  pilot <- plan(fit)
  expect_identical(tidy(through_rds(pilot)), tidy(pilot))
  expect_error(standard_errors(through_rds(pilot)), "keep_data = TRUE", class = "ssdtr_NeedsDataError")
  expect_identical(toLatex(through_rds(pilot)), toLatex(pilot))
  expect_error(load_fit(tempfile()), class = "ssdtr_FileError")
})

test_that("a saved comparison gives all that its numbers allow, and holds no patient", {
  trial <- transform(timed_trial(), name = "a secret")
  own <- qlearning(Stage(Surv(days, died) ~ age * drug, drug ~ 1, horizon = 364), trial)
  comparison <- compare(own, list(young = ~ ifelse(age < 0, "a", "b"), a = "a", b = "b"), cv = 2)
  curves <- survival_curves(comparison, times = 100)
  again <- through_rds(comparison)
  expect_identical(difference(again, "learned", "best fixed"), difference(comparison, "learned", "best fixed"))
  expect_equal(difference(again, "learned", "best fixed"), comparison$tailoring)
  expect_identical(ratio(again, "a", "b"), ratio(comparison, "a", "b"))
  expect_identical(vcov(again), vcov(comparison))
  expect_identical(survival_curves(again, times = 100), curves)
  expect_s3_class(plot_survival(again, times = 100), "ggplot")
  expect_error(survival_curves(again, times = 200), "keep_data = TRUE")
  expect_identical(methods_text(own, again), methods_text(own, comparison))
  by_function <- compare(own, function(patients) patients$site |> nchar() |> (\(n) ifelse(n > 4, "a", "b"))(), cv = 2)
  for (result in list(comparison, by_function, tree(own), plan(own), bootstrap(own, 20), update(own, . ~ . + dose))) {
    expect_length(grepRaw("a secret", serialize(result, NULL)), 0)
  }
  resampled <- bootstrap(own, 20)
  expect_identical(confint(through_rds(resampled), level = 0.8), confint(resampled, level = 0.8))
})

test_that("with its data kept, a fit and its results can do everything", {
  kept <- local({
    trial <- timed_trial()
    limit <- 2
    qlearning(Stage(Surv(days, died) ~ I(dose > limit) + age * drug, drug ~ 1, horizon = 364), trial, keep_data = TRUE)
  })
  simple <- tree(kept, 1)
  comparison <- compare(kept, simple, cv = 2)
  expect_equal(survival_curves(through_rds(comparison), times = 200), survival_curves(comparison, times = 200))
  expect_equal(standard_errors(through_rds(plan(kept)), 300), standard_errors(kept, 300))
  # A tree that is read back is still learned again in each fold.
  expect_equal(compare(through_rds(kept), through_rds(simple), cv = 2)$table, comparison$table)
  expect_lt(length(serialize(simple, NULL)), length(serialize(timed_trial(), NULL)) / 2)
  expect_equal(coef(update(through_rds(kept))), coef(kept))
  smaller <- update(through_rds(kept), . ~ . - age:drug, cov_type = "HC0")
  expect_equal(c(length(coef(smaller)), glance(smaller)$cov_type), c(4, "HC0"))
})
