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

test_that("subgroups are differences within subsets", {
  own <- one_stage(y ~ age * drug, data, ~notes, labels = c(age = "Age score"), keep_data = TRUE)
  comparison <- compare(own, cv = 2)
  limit <- 0
  groups <- subgroups(comparison, "a", "b", by = age > limit)
  older <- difference(compare(own, cv = 2, subset = age > 0), "a", "b")
  expect_equal(groups$table[groups$table[[1]], c("estimate", "se")], data.frame(older[c("estimate", "se")]), ignore_attr = TRUE)
  expect_lt(groups$pvalue, 0.001)
  expect_equal(subgroups(through_rds(comparison), "a", "b", "age > 0")$table, groups$table)
  expect_equal(tidy(subgroups(comparison, "a", "b", ~site))$site, sort(unique(data$site)))
  expect_equal(plot(through_rds(groups))$data$label, c("All patients", "Age score > 0: no", "Age score > 0: yes"))
  expect_identical(methods_text(through_rds(own), through_rds(groups)), methods_text(own, groups))
  skip_if_not(reticulate::py_module_available("matplotlib"))
  page <- readLines(write_report(own, tempfile(), comparison = comparison, subgroups = ~ age > limit, min_count = 11))
  expect_match(page, "Age score &gt; 0: yes", all = FALSE)
})

test_that("sensitivity gives bounds, benchmarks and their plot", {
  data$y <- data$y + 0.5 * (data$drug == "a")
  robust <- sensitivity(compare(one_stage(y ~ smoker + age * drug, data, ~notes), cv = 2), "a", "b")
  value <- robust$robustness_value
  expect_equal(bounds(robust, value, value)$lower, 0, tolerance = 1e-6)
  expect_null(robust$e_value)
  expect_equal(as.data.frame(robust)$estimate, value)
  expect_equal(benchmark(robust, list("age", ~ age + smoker))$column, c("age", "age + smoker"))
  drawn <- plot(robust, benchmarks = ~smoker)
  on_zero <- subset(drawn$data, bound == levels(bound)[2] & cf_y < 1)[1, ]
  expect_equal(bounds(robust, on_zero$cf_y, on_zero$cf_d)$lower, 0, tolerance = 1e-6)
  expect_equal(ggplot2::layer_data(drawn, 2)$y[2], benchmark(robust, "smoker")$cf_y)
  expect_identical(plot(through_rds(robust), ~smoker)$data, drawn$data)

  stages <- list(Stage(~ perianal * drug1, drug1 ~ perianal), Stage(response_12m ~ perianal * drug1 + drug2, drug2 ~ 1))
  comparison <- compare(qlearning(stages, ibd, ~remission_12m), cv = 2)
  risks <- sensitivity(comparison, "learned", "observed")
  times <- max(ratio(comparison, "learned", "observed")$estimate^c(1, -1))
  expect_equal(risks$e_value, times + sqrt(times * (times - 1)))
  expect_equal(ggplot2::layer_data(plot(risks), 2)$x[1], risks$e_value)
})

test_that("accuracy is that of a cross table", {
  table <- as.data.frame(accuracy(fit, remission_6m >= 1, response_6m))
  wanted <- with(ibd, mean(remission_6m[response_6m %in% 1] >= 1))
  expect_equal(table$estimate[table$group == "all" & table$measure == "sensitivity"], wanted)
  expect_true(all(accuracy(fit, "remission_6m >= 1", ~response_6m, level = 0.5)$table$lower >= table$lower))
  expect_error(write_report(fit, tempfile(), accuracy = "response_6m"), "must be named")
  skip_if_not(reticulate::py_module_available("matplotlib"))
  own <- one_stage(y ~ age * drug, transform(data, guess = notes + 1), ~notes)
  expect_match(readLines(write_report(own, tempfile(), accuracy = c(guess = "y"))), "guess", all = FALSE)
})

test_that("propensities are those of glm(), and weighting by them gives the balance", {
  data <- simulated()
  row.names(data) <- paste0("p", 1:400)
  own <- qlearning(Stage(y ~ age * drug, drug ~ age + dose), data)
  chance <- fitted(glm(drug ~ age + dose, binomial, data))
  expect_equal(setNames(propensities(own)$a, row.names(propensities(own))), chance, tolerance = 1e-6)
  balance <- treatment_balance(own)
  is_a <- data$drug == "a"
  gap <- weighted.mean(data$age, is_a / chance) - weighted.mean(data$age, (!is_a) / (1 - chance))
  after <- with(balance$table, after[covariate == "age"])
  expect_equal(after, gap / sqrt(mean(tapply(data$age, is_a, var))), tolerance = 0.01)
  expect_equal(with(plot(through_rds(balance))$data, size[label == "age" & when == "After weighting"]), abs(after))
})
