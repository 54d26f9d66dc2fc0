skip_without_python <- function() skip_if_not(ssdtr_available(), "needs the Python package")

delayedAssign("ibd", load_ibd())
delayedAssign("fit", example_fit())

# A simulated trial with a censored time, in days.
timed_trial <- function(size = 400) {
  data <- simulated(size)
  lived <- rexp(size, ifelse(data$drug == "a", 1 / 600, 1 / 300))
  followed <- runif(size, 0, 1500)
  transform(data, days = pmin(lived, followed), died = as.numeric(lived < followed))
}

# A simulated cohort with one decision, in which the first `reviewed` charts were read.
simulated <- function(size = 400, reviewed = size) {
  set.seed(1)
  data <- data.frame(
    age = rnorm(size), dose = runif(size, 1, 3), smoker = runif(size) < 0.4,
    site = sample(c("north", "East", "south"), size, TRUE), drug = factor(sample(c("b", "a"), size, TRUE), c("b", "a"))
  )
  data$y <- data$age * (data$drug == "a") + data$smoker + rnorm(size)
  data$notes <- data$y + rnorm(size, sd = 0.5)
  data$y[-seq_len(reviewed)] <- NA
  data
}

one_stage <- function(q, data, ...) qlearning(Stage(q, drug ~ 1), data, ...)

estimates <- function(fit) with(tidy(fit), stats::setNames(estimate, term))

# With one stage and every chart read, the fit is least squares.
expect_as_lm <- function(q, data, in_lm = data) {
  expect_mapequal(estimates(one_stage(q, data)), coef(lm(q, in_lm)))
}

through_rds <- function(x) {
  saveRDS(x, path <- tempfile())
  readRDS(path)
}
