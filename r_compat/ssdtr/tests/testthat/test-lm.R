skip_without_python()

data <- simulated()

test_that("a formula reads the workspace, as for lm()", {
  cutoff <- c(median = sort(data$age)[200])
  knots <- c(1.5, 2.25)
  places <- factor(c("north", "East"))
  bonus <- rep_len(1:7, 400)
  expect_as_lm(y ~ I(age > cutoff) * drug + splines::ns(dose, knots = knots) + I(site %in% places) + bonus, data)
  low <- -2
  expect_as_lm(y ~ I(low^2 * dose) + I(age - low) + drug, data)
  age <- 3
  expect_as_lm(y ~ age + drug, data)
  height <- 3
  expect_error(one_stage(y ~ height + drug, data), "height", class = "ssdtr_error")
  day <- Sys.Date()
  expect_error(one_stage(y ~ I(age > day) + drug, data), "'day' is a Date")

  own <- one_stage(y ~ I(age > cutoff) * drug, data)
  expect_equal(t_test(own, "I(age > cutoff)TRUE:druga = 0")$estimate, estimates(own)[["I(age > cutoff)TRUE:druga"]])
  best <- "a"
  by_row <- function(patients) ifelse(patients$age > cutoff, "a", "b")
  expect_equal(value(own, ~ ifelse(age > cutoff, best, "b"))$estimate, value(own, by_row)$estimate)
  advice <- recommend(own, data)
  cutoff <- 100
  expect_identical(recommend(through_rds(own), data), advice)
  expect_error(value(own, ~ ifelse(bonus > 3, "a", "b")), "not a column of the fit's data")
})

test_that("contrasts are those of lm(), or are refused", {
  data$site <- factor(data$site)
  for (coding in list(contr.sum(3), contr.helmert(3), contr.poly(3), "contr.SAS", contr.treatment(levels(data$site), 2))) {
    contrasts(data$site) <- coding
    expect_as_lm(y ~ site * drug, data)
  }
  contrasts(data$site) <- cbind(c(1, 2, 4), c(0, 1, 0))
  expect_error(one_stage(y ~ site + drug, data), "contr.sum", class = "ssdtr_InputError")
  contrasts(data$site, 1) <- contr.poly(3)
  expect_error(one_stage(y ~ site + drug, data), "contr.sum")
  contrasts(data$site) <- NULL
  expect_as_lm(y ~ C(site, contr.sum) + C(drug, helmert), data)
  q <- y ~ C(site, contr.SAS) + drug
  expect_equal(unname(coef(one_stage(q, data))), unname(coef(lm(q, data))))
  given <- list(site = "contr.sum")
  expect_mapequal(estimates(one_stage(y ~ site + drug, data, contrasts = given)), coef(lm(y ~ site + drug, data, contrasts = given)))
  before <- options(contrasts = c("contr.sum", "contr.poly"))
  on.exit(options(before))
  expect_as_lm(y ~ smoker + I(dose > 2) + site + age * drug, simulated())
  summed <- one_stage(y ~ site + age * drug, data, keep_data = TRUE)
  options(before)
  expect_equal(value(through_rds(summed))$estimate, value(one_stage(y ~ site + age * drug, data))$estimate)
})

test_that("what differs from lm() is said", {
  before <- options(rlib_message_verbosity = "verbose")
  on.exit(options(before))
  partly <- simulated(reviewed = 200)
  expect_message(own <- one_stage(y ~ scale(age) + drug, partly, method = "supervised"), "learned from the reviewed patients")
  expect_mapequal(estimates(own), coef(lm(y ~ scale(age) + drug, partly[1:200, ])))
  expect_silent(one_stage(y ~ scale(age) + drug, data))
  data$grade <- ordered(rep_len(1:3, 400))
  expect_message(one_stage(y ~ grade + drug, data), "C(grade, contr.poly)", fixed = TRUE)
  expect_as_lm(y ~ C(grade, contr.poly) + drug, data)
})

test_that("subset picks rows as for lm()", {
  limit <- 2
  by <- function(...) qlearning(Stage(y ~ age * drug, drug ~ 1), ...)
  wanted <- lm(y ~ age * drug, data, subset = dose < limit)
  expect_equal(fitted(qlearning(Stage(y ~ age * drug, drug ~ 1), tibble::as_tibble(data), subset = dose < limit)), fitted(wanted))
  expect_equal(fitted(by(data, subset = dose < limit)), fitted(wanted))
  expect_equal(coef(by(data, subset = -(1:50))), coef(by(data[-(1:50), ])))
  expect_error(by(data, subset = 390:410), "pick some rows")
  partly <- simulated(reviewed = 200)
  expect_warning(by(partly, subset = y > -1), "NA for 200 patients")
  apart <- by(partly[1:200, ], ~notes, unlabeled = partly[201:400, ], subset = dose < limit)
  expect_equal(coef(apart), coef(by(partly[partly$dose < limit, ], ~notes)))
  expect_error(by(partly[1:200, ], ~notes, unlabeled = partly[201:400, ], subset = 1:150), "condition on columns")
  partly$y <- structure(replace(partly$y, 201:400, 99), na_values = 99)
  expect_equal(coef(by(partly, ~notes, subset = dose < limit)), coef(apart))
})

test_that("update() changes a formula", {
  cutoff <- 2
  own <- qlearning(Stage(y ~ I(dose > cutoff) + age * drug, drug ~ 1), data)
  wanted <- lm(y ~ I(dose > cutoff) + age * drug, data)
  expect_mapequal(estimates(update(own, . ~ . - age:drug + site)), coef(update(wanted, . ~ . - age:drug + site)))
  twice <- update(update(own, . ~ . - I(dose > cutoff)), subset = smoker)
  expect_mapequal(estimates(twice), coef(lm(y ~ age * drug, data, subset = smoker)))
  expect_equal(nobs(update(twice, subset = NULL)), 400)
  expect_equal(coef(eval(update(own, . ~ . + site, evaluate = FALSE))), coef(update(own, . ~ . + site)))
  expect_equal(setdiff(names(coef(fit)), names(coef(update(fit, . ~ . - age)))), "stage1.age")
  expect_error(update(fit, . ~ . + charlson), "stage = 2")
  expect_equal(setdiff(names(coef(update(fit, . ~ . + charlson, stage = 2))), names(coef(fit))), "stage2.charlson")
  expect_equal(coef(update(do.call(qlearning, list(Stage(y ~ drug, drug ~ 1), data)), . ~ . + age)), coef(one_stage(y ~ drug + age, data)))
  expect_error(update(own, foo = 1), "unused argument")
})

test_that("anova() tests nested fits", {
  larger <- one_stage(y ~ site + age * drug, data)
  smaller <- one_stage(y ~ age * drug, data)
  added <- grep("site", names(coef(larger)))
  b <- coef(larger)[added]
  table <- anova(smaller, larger)
  expect_equal(table$Chisq[2], drop(b %*% solve(vcov(larger)[added, added], b)))
  expect_equal(table$`Pr(>Chisq)`[2], pchisq(table$Chisq[2], 2, lower.tail = FALSE))
  expect_equal(anova(larger, smaller)$Df, c(NA, 2))
  expect_error(anova(larger), "nested fits")
  expect_error(anova(smaller, one_stage(y ~ dose * drug + site, data)), "must be nested")
  expect_error(anova(smaller, one_stage(y ~ site + age * drug, data[-1, ])), "same patients")
})

test_that("a bare probability is that of the second arm", {
  data$drug[data$dose > 2.2] <- "b"
  worth <- function(chance, data) {
    value(qlearning(Stage(y ~ age * drug, drug ~ 1, probability = chance), data), estimator = "ipw")$estimate
  }
  wanted <- worth(c(a = 0.3), data)
  expect_equal(worth(0.3, data), wanted)
  expect_equal(worth(0.7, transform(data, drug = as.character(drug))), wanted)
  expect_equal(worth(0.3, transform(data, drug = drug == "a")), wanted)
  expect_equal(worth(0.3, transform(data, drug = as.numeric(drug))), wanted)
  skip_if_not_installed("haven")
  expect_equal(worth(0.3, replace(data, "drug", list(haven::labelled(as.numeric(data$drug), c(b = 1, a = 2))))), wanted)
})

test_that("mice pools each stage's coefficients, and a comparison, by Rubin's rules", {
  skip_if_not_installed("mice")
  blanked <- ibd[c("age", "activity", "drug1", "drug2", "response_6m", "response_12m", "remission_6m", "remission_12m")]
  blanked$activity[seq(1, 1407, 4)] <- NA
  blanked[c("drug1", "drug2")] <- lapply(blanked[c("drug1", "drug2")], factor)
  predictors <- mice::make.predictorMatrix(blanked)
  predictors[, c("response_6m", "response_12m")] <- 0
  method <- ifelse(names(blanked) == "activity", "pmm", "")
  imputed <- mice::mice(blanked, 3, method, predictors, maxit = 1, printFlag = FALSE, seed = 1)
  stages <- list(Stage(response_6m ~ activity * drug1, drug1 ~ activity), Stage(response_12m ~ activity + drug2, drug2 ~ 1))
  fits <- with(imputed, qlearning(stages, imputation = ~ remission_6m + remission_12m))$analyses
  expect_equal(coef(fits[[2]]), coef(qlearning(stages, mice::complete(imputed, 2), ~ remission_6m + remission_12m)))
  expect_rubin <- function(results, keys) {
    pooled <- suppressWarnings(mice::pool(results))$pooled
    estimates <- do.call(rbind, lapply(results, coef))
    within <- colMeans(do.call(rbind, lapply(results, function(result) tidy(result)$std.error^2)))
    at <- match(do.call(paste, tidy(results[[1]])[keys]), do.call(paste, pooled[keys]))
    expect_equal(nrow(pooled), ncol(estimates))
    expect_equal(pooled$estimate[at], unname(colMeans(estimates)))
    expect_equal(pooled$t[at], unname(within + (1 + 1 / 3) * apply(estimates, 2, var)))
    expect_false(anyNA(pooled$df))
  }
  expect_rubin(fits, c("component", "term"))
  comparisons <- lapply(fits, compare, list(same = "infliximab"), cv = 2)
  expect_rubin(comparisons, "term")
  expect_rubin(lapply(comparisons, difference, "learned", "observed"), "term")
  expect_rubin(lapply(fits, value), "term")
})
