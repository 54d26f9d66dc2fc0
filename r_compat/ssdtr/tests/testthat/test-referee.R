skip_without_python()

data <- simulated(600, 300)

test_that("a regime is judged within a subset, however that is written", {
  whole <- one_stage(y ~ age * drug, simulated())
  limit <- 0.2
  wanted <- with(simulated(), mean(y[age > limit]))
  expect_equal(value(whole, "observed", subset = age > limit)$estimate, wanted)
  expect_equal(value(whole, "observed", subset = ~ age > limit)$estimate, wanted)
  text <- "age > 0.2"
  comparison <- compare(whole, cv = 2, subset = text)
  expect_equal(coef(comparison)[["observed"]], wanted)
  expect_match(plot(comparison)$labels$title, "age > 0.2")
  expect_error(value(whole, subset = rep(TRUE, 400)), "by the columns")
})

test_that("labels name the columns for readers", {
  attr(data$age, "label") <- "Age score"
  own <- one_stage(y ~ (age + dose) * drug, data, ~notes, labels = c(dose = "Daily dose"))
  expect_match(toString(plot(own)$data$label), "Age score.*Daily dose")
  expect_equal(plot_effect(own, ~dose)$labels$x, "Daily dose")
  expect_match(format(table_one(own)), "Age score")
  expect_true("age:druga" %in% tidy(own)$term)
  expect_error(one_stage(y ~ drug, data, labels = "Age"), "named by column")
})

test_that("Table 1 and the report take their options", {
  data$rare <- rep(c("seldom", "often", "mostly"), c(3, 200, 397))
  own <- one_stage(y ~ age * drug, data, ~notes)
  expect_match(format(table_one(own, columns = ~dose, medians = ~dose)), sprintf("%.2f", median(data$dose)), fixed = TRUE)
  expect_match(format(table_one(own, columns = ~rare)), " 3 (", fixed = TRUE)
  expect_false(grepl(" 3 (", format(table_one(own, columns = ~rare, min_count = 11)), fixed = TRUE))
  expect_match(format(table_one(own, weighted = TRUE)), "weight", ignore.case = TRUE)
  expect_error(write_report(own, tempfile(), min_count = -1), "min_count")
})

test_that("survival curves give differences from a reference", {
  comparison <- compare(qlearning(Stage(Surv(days, died) ~ drug, drug ~ 1, horizon = 364), timed_trial()), cv = 2)
  curves <- survival_curves(comparison, c("a", "b"), 200, reference = "b")
  expect_equal(curves$difference[1], curves$estimate[1] - curves$estimate[2])
})
