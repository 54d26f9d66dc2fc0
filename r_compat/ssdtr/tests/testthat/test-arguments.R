skip_without_python()

comparison <- compare(fit, cv = 2)
resampled <- bootstrap(fit, 20)
worth <- value(fit)

test_that("every method refuses an argument that it does not use", {
  objects <- list(
    fit, summary(fit), Stage(y ~ a, a ~ 1), worth, comparison, resampled, tree(fit, 1), diagnostics(fit), efficiency(fit),
    select_charts(fit, 10), difference(comparison, "learned", "observed"), treatment_balance(fit),
    subgroups(comparison, "learned", "observed", "perianal"),
    sensitivity(compare(one_stage(y ~ age * drug, simulated()), cv = 2), "a", "b")
  )
  methods <- getNamespaceInfo("ssdtr", "S3methods")
  for (at in which(methods[, 2] != "default")) {
    generic <- get(methods[[at, 1]], asNamespace("ssdtr"))
    served <- Filter(function(object) inherits(object, methods[[at, 2]]), objects)
    expect_gt(length(served), 0, label = methods[[at, 2]])
    for (object in served) {
      refusal <- "nonsense|not defined|nested fits"
      expect_error(generic(object, nonsense = 1), refusal, label = paste(methods[[at, 1]], class(object)[1]))
    }
  }
})

test_that("every function reads each of its arguments", {
  for (name in c(getNamespaceExports("ssdtr"), unlist(getNamespaceInfo("ssdtr", "S3methods")[, 3]))) {
    f <- get(name, asNamespace("ssdtr"))
    used <- all.names(body(f))
    # These hand their whole frame on, and tests of their own hold them to each argument.
    if (any(c("UseMethod", "environment") %in% used) || name %in% c("recommend.default", "not_defined")) next
    expect_equal(toString(setdiff(names(formals(f)), used)), "", label = name)
  }
})

test_that("what other packages pass is accepted only with the value that holds", {
  expect_identical(tidy(fit, effects = "fixed", parametric = TRUE), tidy(fit))
  expect_error(tidy(fit, effects = "ran_pars"), 'can only be "fixed"')
  expect_equal(tidy(fit, TRUE, exponentiate = TRUE)$conf.low, exp(tidy(fit, TRUE)$conf.low))
  expect_error(tidy(comparison, exponentiate = TRUE), "can only be FALSE")
  expect_identical(vcov(fit, type = "HC3", complete = FALSE), vcov(fit))
  expect_error(vcov(fit, type = "HC0"), "update(fit, cov_type", fixed = TRUE)
  expect_identical(data.frame(comparison), as.data.frame(comparison))
  expect_output(expect_warning(print(worth, digits = 2), "digits"), "Value")
  expect_error(confint(fit, 99), "from 1 to")
  expect_error(coef(efficiency(fit)), "not defined")
})

test_that("values and comparisons give intervals at any level", {
  narrow <- compare(fit, cv = 2, level = 0.8)
  expect_equal(tidy(comparison, conf.level = 0.8), tidy(narrow))
  expect_equal(confint(comparison, level = 0.8), with(narrow$table, cbind(`10 %` = lower, `90 %` = upper)), ignore_attr = TRUE)
  expect_equal(ratio(comparison, "learned", "observed", 0.8), ratio(narrow, "learned", "observed"))
  expect_equal(tidy(comparison$tailoring, conf.level = 0.8), tidy(narrow$tailoring))
  expect_equal(c(confint(worth, level = 0.8)), c(value(fit, level = 0.8)$conf.int))
  expect_equal(c(coef(worth), vcov(worth)), c(value = worth$estimate, worth$se^2))
  expect_equal(tidy(resampled, conf.level = 0.8)$conf.low, unname(confint(resampled, level = 0.8)[, 1]))
  expect_equal(sqrt(diag(vcov(resampled))), setNames(resampled$table$se, names(coef(resampled))))
  expect_false("conf.low" %in% names(tidy(comparison, conf.int = FALSE)))
  expect_error(confint(comparison, "best"), "must be among")
  expect_error(tidy(efficiency(fit), conf.level = 0.8), "cannot be changed")
  clustered <- one_stage(y ~ age * drug, transform(simulated(), ward = 1:20), cluster = ~ward)
  expect_equal(c(confint(value(clustered))), c(value(clustered)$conf.int))
  by_ward <- compare(clustered, cv = 2)
  expect_equal(difference(by_ward, "observed", "learned")$lower, with(by_ward$table, difference_lower[regime == "observed"]))
})

test_that("messages are in R's words", {
  data <- transform(simulated(), drug = site)
  expect_error(qlearning(Stage(y ~ drug, drug ~ 1, probability = 0.3), data), "list(East = ", fixed = TRUE)
  expect_error(one_stage(y ~ drug, data, higher_is_better = "yes"), "TRUE or FALSE")
  expect_error(compare(fit, list("infliximab", "adalimumab")), 'compare(fit, list(c("a", "a"), c("a", "b")))', fixed = TRUE)
})
