# The Python objects that R's results stand for, and how they come back after readRDS().

# Ties an R result to its Python object. `saved` is the text of a saved file, from which it can be loaded again.
with_session <- function(x, class, python, ...) {
  structure(x, class = class, session = list2env(list(python = python, ...), parent = emptyenv()))
}

is_alive <- function(python) !is.null(python) && !reticulate::py_is_null_xptr(python)

# Returns the Python object behind a fit or a tree, which after readRDS() is first loaded again.
live <- function(object) {
  session <- attr(object, "session")
  if (is_alive(session$python)) return(session$python)
  path <- tempfile(fileext = ".json")
  on.exit(unlink(path))
  writeLines(session$saved, path, useBytes = TRUE)
  session$python <- python("load", path = path)$python
  session$loaded <- TRUE
  session$python
}

live_fit <- function(object) {
  check_class(object, "ssdtr", "qlearning() or dwols()")
  live(object)
}

# The Python fit with its patients. After readRDS(), a fit that kept its data is first fitted again.
with_patients <- function(object) {
  fit <- live_fit(object)
  session <- attr(object, "session")
  if (is.null(session$model) || !isTRUE(session$loaded)) return(fit)
  if (is_alive(session$refit)) return(session$refit)
  again <- suppressWarnings(fit_in_python(session$model), classes = "ssdtr_warning")
  table_of <- function(fit) python("inference", fit = fit, stage = NULL, alpha = 0.05)$table
  tables <- list(table_of(fit), table_of(again$python))
  if (!isTRUE(all.equal(tables[[1]], tables[[2]], tolerance = 1e-6))) {
    releases <- sub('.*?"ssdtr": *"([^"]*)".*', "\\1", c(session$saved, again$saved))
    if (releases[1] == releases[2] || !identical(dim(tables[[1]]), dim(tables[[2]]))) {
      fail("The kept data no longer give the saved fit, so ssdtr or an unlabeled file has changed. Call update(fit).")
    }
    moved <- max(abs(tables[[2]][, 1] - tables[[1]][, 1]) / tables[[1]][, 2], na.rm = TRUE)
    caution(
      "ssdtr ", releases[1], " saved this fit. From the kept data, ssdtr ", releases[2], " gets coefficients that ",
      "differ by up to ", signif(moved, 2), " standard errors, and what needs the patients rests on those. ",
      "update(fit) gives that fit."
    )
  }
  session$refit <- again$python
}

# The data frame that a fit was made from, or NULL once it is gone.
data_of <- function(object) {
  session <- attr(object, "session")
  session$kept %||% if (!is.null(session$data)) rlang::wref_value(session$data)$data
}

digest_of <- function(fit) rlang::hash(attr(fit, "session")$saved)

# Notes how a result was made, so that a later session can make it again. It carries only a fit that keeps its data.
with_recipe <- function(result, fit, maker, arguments, carry = TRUE) {
  session <- attr(result, "session")
  session$fit <- rlang::new_weakref(session, fit)
  keeps_data <- !is.null(attr(fit, "session")$model)
  # A function would take its environment, and any patients in it, into the saved file.
  if (!keeps_data && any(rapply(arguments, is.function, how = "unlist"))) return(result)
  recipe <- list(maker = maker, arguments = arguments, digest = digest_of(fit), fit = if (keeps_data && carry) fit)
  list2env(list(recipe = recipe, source = with_patients(fit)), session)
  result
}

# Returns the Python object behind any result. If it is lost, or belongs to another copy of `fit`, it is made again.
live_result <- function(result, fit = NULL) {
  session <- attr(result, "session")
  if (!is.null(session$parent)) return(live_part(session, live_result(session$parent, fit)))
  recipe <- session$recipe
  if (!is.null(fit) && !identical(recipe$digest, digest_of(fit))) fit <- NULL
  if (is.null(fit) && is_alive(session$python)) return(session$python)
  fit <- fit %||% recipe$fit
  if (is.null(fit) && inherits(result, "ssdtr_tree")) return(live(result))
  if (is.null(fit)) needs_data("This needs the patients, which the saved result does not hold, so make it again.")
  if (identical(session$source, with_patients(fit))) return(session$python)
  again <- suppressWarnings(do.call(recipe$maker, c(list(fit), recipe$arguments)), classes = "ssdtr_warning")
  if (!isTRUE(all.equal(again$table, result$table, tolerance = 1e-6))) {
    fail("The fit no longer gives this saved result, so ssdtr or a regime has changed. Make it again.")
  }
  session$source <- with_patients(fit)
  session$python <- attr(again, "session")$python
}

live_part <- function(session, parent) {
  if (!identical(session$source, parent)) {
    again <- suppressWarnings(do.call(invoke, c(parent, session$method, session$arguments)), classes = "ssdtr_warning")
    list2env(list(python = again$python, source = parent), session)
  }
  session$python
}

# The fit that a result came from. After readRDS() it is there only if it kept its data.
fit_of <- function(result) {
  session <- attr(result, "session")
  session$recipe$fit %||% if (!is.null(session$fit)) rlang::wref_value(session$fit)
}

# Makes a request about a result. The answer is kept with the result, so that it is still there after readRDS().
remembered <- function(result, request, ...) {
  session <- attr(result, "session")
  key <- paste(request, rlang::hash(send(list(...))))
  if (is.null(session$answers[[key]])) session$answers[[key]] <- python(request, object = live_result(result), ...)
  session$answers[[key]]
}
