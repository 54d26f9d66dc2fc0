inference <- function(object, stage, level = 0.95) {
  found <- python("inference", fit = live(object), stage = stage, alpha = alpha_of(level))
  by_term <- function(values, columns) matrix(values, length(found$names), dimnames = list(found$names, columns))
  list(
    table = by_term(found$table, c("Estimate", "Std. Error", "Statistic", "P value")),
    covariance = by_term(found$covariance, found$names),
    limits = by_term(found$limits, paste(format(50 + c(-50, 50) * level, trim = TRUE, digits = 3), "%"))
  )
}

coef.ssdtr <- function(object, stage = NULL, ...) {
  chkDots(...)
  table <- inference(object, stage)$table
  stats::setNames(table[, "Estimate"], rownames(table))
}

vcov.ssdtr <- function(object, stage = NULL, ...) inference(object, stage)$covariance

confint.ssdtr <- function(object, parm, level = 0.95, stage = NULL, ...) {
  chkDots(...)
  limits <- inference(object, stage, level)$limits
  if (missing(parm)) limits else limits[parm, , drop = FALSE]
}

predict.ssdtr <- function(object, newdata, stage = NULL, ...) {
  chkDots(...)
  found <- python("predict", fit = live(object), new = send_table(newdata, "newdata"), stage = stage)
  as_table(found$values, as.character(unlist(found$arms)), newdata)
}

print.ssdtr <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  cat("Call:\n", paste(deparse(x$call), collapse = "\n"), "\n", sep = "")
  for (stage in seq_along(x$arms)) {
    cat("\nStage ", stage, " coefficients:\n", sep = "")
    print(coef(x, stage), digits = digits)
  }
  invisible(x)
}

summary.ssdtr <- function(object, stage = NULL, level = 0.95, ...) {
  chkDots(...)
  text <- python("summary", fit = live(object), stage = stage, alpha = alpha_of(level))
  structure(list(coefficients = inference(object, stage)$table, text = text), class = "summary.ssdtr")
}

print.ssdtr_value <- function(x, ...) {
  cat(x$text, "\n", sep = "")
  invisible(x)
}

print.summary.ssdtr <- print.ssdtr_value
