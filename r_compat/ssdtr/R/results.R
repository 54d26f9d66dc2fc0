#' Tables from results
#'
#' Every result prints as text, and keeps its numbers as data frames. `as.data.frame()` returns the main table with
#' Python's names for its columns, and `tidy()` returns it as a tibble with broom's. Terms are named as `lm()` would
#' name them.
#'
#' @param x,object a result, such as that of [value()], [compare()], [efficiency()], [bootstrap()], [plan()],
#'   [describe()], [tree()] or [table_one()]. `toLatex()` takes a fit, or a result that prints as a table.
#' @param conf.int whether to keep the confidence limits, in a table that has them.
#' @param conf.level their level, for a value, a comparison, a difference or a bootstrap; by default the result's own.
#' @param ... refused.
#' @return A data frame, a tibble, or lines of LaTeX for the booktabs package.
#' @examplesIf ssdtr_available()
#' gain <- efficiency(example_fit())
#' as.data.frame(gain)
#' toLatex(gain)
#' @name ssdtr_result
#' @export
as.data.frame.ssdtr_result <- function(x, ...) {
  refuse_dots(..., .accepted = FROM_DATA_FRAME)
  x$table
}

#' @rdname ssdtr_result
#' @export
tidy.ssdtr_result <- function(x, ..., conf.int = NULL, conf.level = NULL) {
  if (inherits(x, "ssdtr_diagnostics")) {
    table <- as.data.frame(x, ...)
  } else {
    refuse_dots(..., .accepted = FROM_MICE)
    table <- as.data.frame(x)
  }
  table <- as_tidy(if (is.null(conf.level)) table else table_at(x, conf.level))
  limits <- grepl("^conf[.]|^difference_(lower|upper)$", names(table))
  if (!is.null(conf.int) && check_flag(conf.int) && !any(limits)) fail("This table has no confidence limits.")
  # mice pools the rows that have the same term.
  if (inherits(x, "ssdtr_estimates")) table$term <- names(coef(x))
  table[setdiff(names(table), if (isFALSE(conf.int)) names(table)[which(limits)])]
}

# A result's main table, with its intervals at another level.
table_at <- function(x, level) {
  table <- as.data.frame(x)
  if (inherits(x, "ssdtr_bootstrap")) return(replace(table, c("lower", "upper"), data.frame(confint(x, level = level))))
  if (!inherits(x, "ssdtr_estimates")) fail("conf.level cannot be changed for this table.")
  limits_of <- function(estimate, se) data.frame(wald_limits(x, estimate, se, level))
  table[c("lower", "upper")] <- limits_of(table$estimate, table$se)
  if (!is.null(table[["difference"]])) {
    table[c("difference_lower", "difference_upper")] <- limits_of(table$difference, table$difference_se)
  }
  table
}

#' @rdname ssdtr_result
#' @export
toLatex.ssdtr_result <- function(object, ...) {
  refuse_dots(...)
  session <- attr(object, "session")
  text <- if (inherits(object, "ssdtr")) python("summary", object = live(object), form = "latex") else session$latex
  if (is.null(text)) fail("object must be a fit, or a result that this release made and that prints as a table.")
  structure(strsplit(text, "\n")[[1]], class = "Latex")
}

#' @rdname ssdtr_result
#' @export
toLatex.ssdtr <- toLatex.ssdtr_result

#' @export
print.ssdtr_result <- function(x, ...) {
  cat(format(x, ...), "\n", sep = "")
  invisible(x)
}

#' @export
format.ssdtr_result <- function(x, ...) {
  refuse_format(...)
  x$text
}

#' @export
as.character.ssdtr_result <- function(x, ...) format(x, ...)

#' @export
summary.ssdtr_result <- function(object, ...) {
  refuse_dots(...)
  object
}

#' @export
print.summary.ssdtr <- function(x, ...) {
  refuse_format(...)
  cat(x$text, "\n", sep = "")
  invisible(x)
}

# Calls a method of the Python fit, and returns what it gave as a result of this kind.
result <- function(.object, .kind, .method, ...) {
  new_result(invoke(with_patients(.object), .method, ...), .kind, terms_of(.object))
}

new_result <- function(made, kind, terms = NULL) {
  parts <- lapply(made[!names(made) %in% c("python", "latex")], with_lm_terms, terms)
  with_session(parts, paste0("ssdtr_", c(kind, "result")), made$python, terms = terms, latex = made$latex)
}

with_lm_terms <- function(table, terms) {
  if (!is.data.frame(table) || !identical(names(table)[1:2], c("stage", "term"))) return(table)
  at <- match(with_stage(table$stage, table$term), with_stage(terms$stage, terms$name))
  table$term <- ifelse(is.na(at), table$term, terms$term[at])
  table
}

#' What the surrogates add
#'
#' Sets each coefficient beside that from the labelled patients alone.
#'
#' @param object a fit.
#' @return A [result][ssdtr_result] whose `table` has both fits. Its column `efficiency` is the ratio of their standard
#'   errors.
#' @examplesIf ssdtr_available()
#' efficiency(example_fit())
#' @export
efficiency <- function(object) new_result(invoke(live_fit(object), "efficiency"), "efficiency", terms_of(object))

#' Check a fit
#'
#' Checks the imputation, the balance of review, the overlap of the arms, and how clear the recommendations are.
#'
#' @param object a fit.
#' @param x the result of `diagnostics()`.
#' @param table which of its tables to return.
#' @param ... refused.
#' @return A [result][ssdtr_result] with the data frames `imputation`, `balance`, `overlap` and `uncertainty`, and the
#'   text of its `warnings`.
#' @seealso [plot_overlap()], [plot_calibration()]
#' @examplesIf ssdtr_available()
#' checks <- diagnostics(example_fit())
#' checks
#' checks$overlap
#' @export
diagnostics <- function(object) {
  checks <- result(object, "diagnostics", "diagnostics")
  checks$warnings <- as.character(unlist(checks$warnings))
  checks
}

#' @rdname diagnostics
#' @export
as.data.frame.ssdtr_diagnostics <- function(x, ..., table = c("balance", "imputation", "overlap", "uncertainty")) {
  refuse_dots(..., .accepted = FROM_DATA_FRAME)
  x[[match.arg(table)]]
}

#' Bootstrap intervals for the coefficients
#'
#' Resamples patients, or clusters. broom and modelr each have a `bootstrap()` for data frames. If one of them is
#' attached after ssdtr, write `ssdtr::bootstrap()`.
#'
#' @param object a fit; for the methods, the result of `bootstrap()`.
#' @param replications the number of resamples.
#' @param m the labelled patients in each resample; by default all. `"adaptive"` takes fewer, and so widens the earlier
#'   stages' intervals, as more patients show no effect at a later stage.
#' @param seed seeds the resamples. `set.seed()` has no effect.
#' @param n_jobs workers. They do not change the results.
#' @inheritParams summary.ssdtr
#' @return A [result][ssdtr_result] with a `table` of 95% centred percentile intervals, the matrix of `draws`, the
#'   resample size `m`, and `n_failed`, the number of resamples without a solution.
#' @examplesIf ssdtr_available()
#' resampled <- bootstrap(example_fit(), 50)
#' confint(resampled, "age", level = 0.9)
#' @export
bootstrap <- function(object, replications = 1000, m = NULL, seed = 0, n_jobs = NULL) {
  options <- list(replications = replications, m = m, seed = seed, n_jobs = n_jobs)
  resampled <- do.call(result, c(list(object, "bootstrap", "bootstrap"), options))
  resampled[c("params", "bse")] <- NULL
  resampled$draws <- matrix(unlist(resampled$draws), nrow(resampled$draws), dimnames = list(NULL, names(coef(object))))
  with_recipe(resampled, object, "bootstrap", options)
}

#' @rdname bootstrap
#' @export
coef.ssdtr_bootstrap <- function(object, ...) {
  refuse_dots(..., .accepted = NO_ALIASES)
  stats::setNames(object$table$coef, colnames(object$draws))
}

#' @rdname bootstrap
#' @export
vcov.ssdtr_bootstrap <- function(object, ...) {
  refuse_dots(..., .accepted = NO_ALIASES)
  stats::cov(object$draws)
}

#' @rdname bootstrap
#' @export
confint.ssdtr_bootstrap <- function(object, parm, level = 0.95, ...) {
  refuse_dots(...)
  draws <- as.data.frame(object$draws)
  limits <- python("percentiles", estimates = as.list(object$table$coef), draws = draws, alpha = alpha_of(level))
  dimnames(limits) <- list(colnames(object$draws), limit_names(level))
  if (missing(parm)) limits else limits[find_terms(attr(object, "session")$terms, parm), , drop = FALSE]
}
