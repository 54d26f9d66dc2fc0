#' Save and load a fit or a tree
#'
#' `save_fit()` writes the same versioned JSON as Python's `fit.save()`, and `load_fit()` reads a file from either
#' language. The file holds no patient's row.
#'
#' @details
#' `saveRDS()`, `readRDS()` and knitr's cache work too. A fit that was saved in any of these ways gives its
#' coefficients, summary, tests, predictions and recommendations. What needs the patients, such as [compare()], gives an
#' error of class `ssdtr_NeedsDataError`.
#'
#' A fit that was made with `keep_data = TRUE` takes its whole data frame into an `.rds` file. After `readRDS()` it is
#' fitted again when the patients are first needed, and checked against the saved coefficients. If a later release gets
#' other ones, it says by how much.
#'
#' Other results keep their tables, their text and what their numbers allow. A comparison keeps its covariance, so
#' [difference()], [ratio()] and intervals at any level work, and so do the survival curves that were asked for before
#' it was saved. New curves and a plan's projections need the patients. So a comparison, a plan or a bootstrap of a fit
#' with `keep_data = TRUE` takes that fit, and its data, into the file. A tree never does.
#'
#' @param object a fit, or a [tree()].
#' @param path a file.
#' @return `save_fit()` returns `path`, invisibly, and `load_fit()` a fit or a tree.
#' @examplesIf ssdtr_available()
#' path <- save_fit(example_fit(), tempfile(fileext = ".json"))
#' recommend(load_fit(path), data.frame(steroids_6m = 0:1), stage = 2)
#' @export
save_fit <- function(object, path) {
  check_class(object, c("ssdtr", "ssdtr_tree"), "qlearning(), dwols() or tree()")
  python("save", object = live(object), path = as_path(path))
  invisible(path)
}

#' @rdname save_fit
#' @export
load_fit <- function(path) {
  loaded <- python("load", path = as_path(path))
  if (is.null(loaded$facts)) new_tree(loaded) else new_fit(loaded)
}
