skip_without_python()

data <- simulated()

test_that("tibbles and data.tables are data frames", {
  skip_if_not_installed("data.table")
  wanted <- one_stage(y ~ site + age * drug, data)
  for (table in list(tibble::as_tibble(data), data.table::as.data.table(data))) {
    own <- one_stage(y ~ site + age * drug, table)
    expect_identical(coef(own), coef(wanted))
    expect_identical(recommend(own, table), recommend(wanted, data))
    expect_identical(augment(own)$.fitted, augment(wanted)$.fitted)
  }
})

test_that("haven's declared missing values are blanks", {
  skip_if_not_installed("haven")
  partly <- simulated(reviewed = 150)
  coded <- partly
  coded$y <- haven::labelled_spss(replace(partly$y, is.na(partly$y), 99), c("not reviewed" = 99), na_values = 99)
  expect_equal(coef(one_stage(y ~ age * drug, coded, ~ notes)), coef(one_stage(y ~ age * drug, partly, ~ notes)))
  coded$y <- haven::labelled_spss(replace(partly$y, is.na(partly$y), -98:-97), na_range = c(-Inf, -90))
  expect_equal(coef(one_stage(y ~ age * drug, coded, ~ notes)), coef(one_stage(y ~ age * drug, partly, ~ notes)))
  coded$y <- haven::labelled(replace(partly$y, is.na(partly$y), haven::tagged_na("a")), c(unread = haven::tagged_na("a")))
  expect_equal(coef(one_stage(y ~ age * drug, coded, ~ notes)), coef(one_stage(y ~ age * drug, partly, ~ notes)))
})

test_that("the use of a labelled column decides between its labels and its codes", {
  skip_if_not_installed("haven")
  coded <- data
  coded$drug <- haven::labelled(as.numeric(data$drug), c(b = 1, a = 2))
  coded$site <- haven::labelled(substr(data$site, 1, 1), c(East = "E", north = "n", south = "s"))
  coded$grade <- haven::labelled(rep_len(1:3, 400), c(low = 1L, mid = 2L, high = 3L))
  coded$pain <- haven::labelled(rep_len(0:10, 400), c(none = 0L, worst = 10L))
  plain <- transform(data, grade = haven::as_factor(coded$grade), pain = rep_len(0:10, 400), site = haven::as_factor(coded$site))
  expect_warning(expect_as_lm(y ~ grade + site + pain * drug, coded, plain), "read as numbers")
  expect_as_lm(y ~ I(grade == "mid") + drug, coded, plain)
  expect_as_lm(y ~ log(grade) + drug, coded, replace(plain, "grade", list(as.integer(plain$grade))))
  advice <- recommend(one_stage(y ~ age * drug, coded), data.frame(age = c(-2, 2)))
  expect_identical(advice$treatment, haven::labelled(c(1, 2), c(b = 1, a = 2)))
})

test_that("factors mean what they mean in R", {
  data$smoking <- addNA(factor(rep_len(c("no", "yes", NA), 400)))
  data$grade <- ordered(rep_len(c("low", "mid", "high", "low"), 400), c("low", "mid", "high"))
  expect_as_lm(y ~ smoking + I(grade >= "mid") + drug, data)
  expect_equal(fitted(one_stage(y ~ grade * drug, data)), fitted(lm(y ~ grade * drug, data)))
  data$drug <- as.ordered(data$drug)
  expect_identical(recommend(one_stage(y ~ age * drug, data), data.frame(age = 2))$treatment, data$drug[data$drug == "a"][1])
})

test_that("text is a factor, unless it holds decimal numbers", {
  data$ward <- rep_len(c("01", "2", "10"), 400)
  data$town <- rep_len(c("Z\u00fcrich", iconv("G\u00e4vle", "UTF-8", "latin1"), "Aarau", "Aarau"), 400)
  expect_as_lm(y ~ ward + drug, data)
  if (l10n_info()$`UTF-8`) expect_as_lm(y ~ town + drug, data)
  data$dose <- round(data$dose, 1)
  expect_as_lm(y ~ dose + drug, transform(data, dose = as.character(dose)), data)
  expect_error(one_stage(y ~ dose + drug, transform(data, dose = replace(dose, 4, "pending"))), "pending")
})

test_that("awkward columns matter only if the model reads them", {
  data$scaled <- scale(data$dose)
  data$both <- cbind(data$age, data$dose)
  data$lists <- as.list(data$age)
  data$inner <- data.frame(a = data$age)
  data$day <- .Date(c(1e9, 1:399))
  data$seen <- .Date(rep_len(1:20, 400))
  data$time <- as.POSIXlt(data$seen)
  data[c("complex", "raw", "bytes", "nothing")] <- list(1i, as.raw(1), "\xff", NA_character_)
  data$stay <- as.difftime(data$dose, units = "days")
  expect_as_lm(y ~ scaled + stay:age + drug, data)
  for (name in c("both", "lists", "inner", "complex", "raw")) {
    expect_error(one_stage(reformulate(c(name, "drug"), "y"), data), "one number or one label", class = "ssdtr_DataError")
  }
  for (name in c("day", "seen", "time")) expect_error(one_stage(reformulate(c(name, "drug"), "y"), data), "dates")
  own <- one_stage(y ~ age * drug, data, cluster = ~ seen)
  expect_equal(glance(own)$n_clusters, 20)
  by_date <- function(patients) ifelse(patients$seen > as.Date("1970-01-11"), "a", "b")
  expect_s3_class(value(own, by_date), "ssdtr_value")
})

test_that("a censored time is read as the survival package reads it", {
  skip_if_not_installed("survival")
  data <- simulated(600, 400)
  lived <- rexp(600, ifelse(data$drug == "a", 0.2, 0.4))
  followed <- runif(600, 0, 12)
  data$time <- replace(pmin(lived, followed), 401:600, NA)
  data$died <- replace(as.numeric(lived < followed), 401:600, NA)
  data$status <- data$died + 1
  data$os <- survival::Surv(data$time, data$status)
  by <- function(q, ...) qlearning(Stage(q, drug ~ 1, horizon = 3, measure = "survival"), ...)
  wanted <- by(Surv(time, died) ~ drug, data, ~ notes)
  for (q in c(os ~ drug, Surv(time, status) ~ drug, survival::Surv(event = status, time = time, type = "right") ~ drug)) {
    expect_equal(coef(by(q, data, ~ notes)), coef(wanted))
  }
  expect_equal(coef(by(os ~ drug, data[1:400, ], list(os = ~ notes), unlabeled = data[401:600, ])), coef(wanted))
  curves <- summary(survival::survfit(os ~ drug, data), times = 3)$surv
  expect_equal(unname(cumsum(coef(by(os ~ drug, data[1:400, ])))), curves, tolerance = 1e-3)
  comparison <- compare(by(os ~ drug, data[1:400, ]), cv = 2)
  expect_equal(survival_curves(comparison, c("b", "a"), 3)$estimate, curves, tolerance = 1e-3)
  expect_equal(nrow(ggplot2::layer_data(plot_survival(comparison, "a", 1:2))), 3)
  data$os <- survival::Surv(data$time / 2, data$time, data$died)
  expect_error(by(os ~ drug, data), "Only right censoring")
})

test_that("no patients, and one patient, give tables of that size", {
  expect_equal(dim(recommend(fit, ibd[0, ], 1)), c(0, 6))
  expect_equal(dim(predict(fit, ibd[5, ], 1, se.fit = TRUE)$se.fit), c(1, 2))
})

test_that("a labelled event is read by its labels", {
  skip_if_not_installed("haven")
  trial <- timed_trial()
  by <- function(data) coef(qlearning(Stage(Surv(days, died) ~ drug, drug ~ 1, horizon = 364), data))
  coded <- function(codes, labels) replace(trial, "died", list(haven::labelled(codes, labels)))
  expect_equal(by(coded(trial$died + 1, c(No = 1, Yes = 2))), by(trial))
  expect_equal(by(coded(trial$died + 1, c(Alive = 1, Dead = 2))), by(trial))
  inverted <- tryCatch(by(coded(2 - trial$died, c(Dead = 1, Alive = 2))), ssdtr_error = conditionMessage)
  if (is.character(inverted)) expect_match(inverted, "Dead") else expect_equal(inverted, by(trial))
  answers <- coded(trial$died + 1, c(No = 1, Yes = 2))
  expect_equal(unname(coef(one_stage(I(died == 1) ~ drug, answers))), unname(coef(lm(died == 0 ~ drug, trial))))
})

test_that("durations are converted between units", {
  trial <- timed_trial()
  weeks <- function(count) as.difftime(count, units = "weeks")
  by <- function(q, data, horizon) qlearning(Stage(q, drug ~ 1, horizon = horizon), data)
  wanted <- by(Surv(days, died) ~ drug, trial, 364)
  trial <- transform(trial, in_days = as.difftime(days, units = "days"), in_weeks = weeks(days / 7))
  own <- by(Surv(in_days, died) ~ drug, trial, weeks(52))
  expect_equal(coef(own), coef(wanted))
  expect_equal(7 * coef(by(Surv(in_weeks, died) ~ drug, trial, as.difftime(364, units = "days"))), coef(wanted))
  expect_equal(survival_curves(compare(own, cv = 2), "a", weeks(c(10, 26))), survival_curves(compare(wanted, cv = 2), "a", c(70, 182)))
  expect_error(by(Surv(days, died) ~ drug, trial, Sys.Date()), "is a Date")

  by_stay <- one_stage(y ~ in_days * drug, trial)
  expect_equal(predict(by_stay, data.frame(in_days = weeks(2))), predict(by_stay, data.frame(in_days = 14)))
  expect_equal(recommend(by_stay, data.frame(in_days = weeks(2))), recommend(by_stay, data.frame(in_days = 14)))
  skip_if_not_installed("survival")
  trial$os <- survival::Surv(trial$in_weeks, trial$died)
  expect_equal(7 * coef(by(os ~ drug, trial, as.difftime(364, units = "days"))), coef(wanted))
})
