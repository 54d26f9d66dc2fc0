# R's own answers for test_formulas.py. Formulas here are the tests' own text.

as_frame <- function(columns) {
  flags <- names(columns) == "flag"
  columns[flags] <- lapply(columns[flags], as.logical)
  base::list2DF(columns)
}

with_splines <- list2env(list(ns = splines::ns, bs = splines::bs), parent = asNamespace("stats"))

as_formula <- function(text) stats::as.formula(text, env = with_splines)

linear <- function(text, columns, new) {
  fit <- stats::lm(as_formula(text), as_frame(columns))
  # bs warns past its knots, where it is compared too.
  at <- function(arm) suppressWarnings(stats::predict(fit, replace(as_frame(new), "a", arm)))
  errors <- function(type) sqrt(diag(sandwich::vcovHC(fit, type)))
  list(params = stats::coef(fit), HC0 = errors("HC0"), HC3 = errors("HC3"), predictions = cbind(at(0), at(1)))
}

clustered <- function(text, columns) {
  data <- as_frame(columns)
  sandwich::vcovCL(stats::lm(as_formula(text), data), cluster = data$site, type = "HC0", cadjust = FALSE)
}

logistic <- function(text, columns) {
  stats::fitted(stats::glm(as_formula(text), stats::binomial(), as_frame(columns), control = list(epsilon = 1e-13)))
}

# Two-stage Q-learning by backward induction with lm.
backwards <- function(first, second, columns) {
  data <- as_frame(columns)
  later <- stats::lm(as_formula(second), data)
  data$Y1 <- data$Y1 + do.call(pmax, lapply(0:1, function(arm) stats::predict(later, replace(data, "A2", arm))))
  list(`1` = as.list(stats::coef(stats::lm(as_formula(first), data))), `2` = as.list(stats::coef(later)))
}

echo <- function(x) x

integer_blank <- function() c(1L, NA)
