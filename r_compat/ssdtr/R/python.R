# The way to Python: which one is started, and how a request is made of it.

bridge <- function() {
  if (!reticulate::py_available()) start_python()
  module <- tryCatch(
    reticulate::import("ssdtr.r.bridge"),
    error = function(error) refuse_python(reticulate::py_config()$python, "cannot load ssdtr", error)
  )
  if (!reticulate::py_has_attr(module, "SERVES_0_3")) {
    refuse_python(reticulate::py_config()$python, "has a release of ssdtr that is older than this R package")
  }
  module$request
}

# reticulate turns to its fallback after every choice that a user can make, and before it would download a Python.
start_python <- function() {
  fallback <- fallback_python()
  managed <- Sys.getenv("RETICULATE_USE_MANAGED_VENV", "no")
  local_variables(RETICULATE_PYTHON_FALLBACK = fallback, RETICULATE_USE_MANAGED_VENV = managed)
  chosen <- Sys.getenv("RETICULATE_PYTHON", fallback)
  cannot_start <- function(error) refuse_python(chosen, "cannot be started", error)
  config <- tryCatch(suppressWarnings(reticulate::py_discover_config("ssdtr")), error = cannot_start)
  chosen <- config$python %||% chosen
  # Once a Python runs, the session can choose no other.
  if (!has_ssdtr(chosen) || !is.null(needed_reticulate(chosen))) refuse_python(chosen, "does not have ssdtr")
  tryCatch(reticulate::py_config(), error = cannot_start)
}

fallback_python <- function() {
  places <- c(
    if (nzchar(Sys.getenv("VIRTUAL_ENV"))) python_in(Sys.getenv("VIRTUAL_ENV")), python_in(),
    Sys.getenv("RETICULATE_PYTHON_FALLBACK"), python_in(file.path(reticulate::virtualenv_root(), "r-reticulate")),
    Sys.which(c("python3", "python"))
  )
  unname(c(places[file.exists(places)], python_in())[1])
}

# Sets environment variables, or with NA unsets them, until the calling function returns.
local_variables <- function(...) {
  set <- function(values) {
    Sys.unsetenv(names(values)[is.na(values)])
    if (!all(is.na(values))) do.call(Sys.setenv, as.list(values[!is.na(values)]))
  }
  do.call(on.exit, list(as.call(list(set, Sys.getenv(...names(), NA, names = TRUE))), TRUE), envir = parent.frame())
  set(stats::setNames(as.character(c(...)), ...names()))
}

ask_python <- function(python, code) {
  arguments <- c("-c", shQuote(code))
  if (!file.exists(python)) return(character())
  suppressWarnings(system2(python, arguments, stdout = TRUE, stderr = FALSE, env = without_r_libraries()))
}

has_ssdtr <- function(python) {
  "True" %in% ask_python(python, "import importlib.util; print(bool(importlib.util.find_spec('ssdtr')))")
}

python_version <- function(python) {
  numeric_version(ask_python(python, "import sys; print(*sys.version_info[:2], sep='.')")[1], strict = FALSE)
}

# The release of reticulate that this Python needs, if the installed one is older.
needed_reticulate <- function(python, version = python_version(python), has = utils::packageVersion("reticulate")) {
  needed <- if (isTRUE(version >= "3.13")) "1.40" else if (isTRUE(version >= "3.12")) "1.33"
  if (!is.null(needed) && has < needed) needed
}

too_old_reticulate <- function(python) {
  needed <- needed_reticulate(python)
  if (is.null(needed)) return(NULL)
  paste0(
    "reticulate ", utils::packageVersion("reticulate"), " cannot start Python ", python_version(python),
    ", which needs reticulate ", needed, ' or later. Call install.packages("reticulate"), and restart R.'
  )
}

refuse_python <- function(python, problem, error = NULL) {
  environment <- dirname(dirname(python))
  advice <- if (file.exists(file.path(environment, "pyvenv.cfg")) && !same_folder(environment, default_folder())) {
    paste0("install_ssdtr(source, folder = ", deparse(environment), ") installs ssdtr there")
  } else {
    "install_ssdtr(source) sets up a Python with ssdtr"
  }
  fail(too_old_reticulate(python) %||% paste0(
    "The Python ", python, " ", problem, ". ", advice, "; then restart R. If another Python has it, in a new R ",
    "session first set the environment variable RETICULATE_PYTHON to that Python.",
    if (!is.null(error)) paste0("\n", conditionMessage(error))
  ))
}

same_folder <- function(first, second) normalizePath(first, mustWork = FALSE) == normalizePath(second, mustWork = FALSE)

# Runs one of the requests of ssdtr/r/requests.py. The dot keeps R from matching an argument's name to `.request`.
python <- function(.request, ...) {
  arguments <- send(list(...))
  answer <- bridge()(.request, arguments)
  classes <- function(condition, family) paste0("ssdtr_", c(condition$kind, family))
  for (raised in answer$warnings) warning(warningCondition(raised$message, class = classes(raised, "warning")))
  if (is.null(answer$error)) return(receive(answer$result))
  if (answer$error$kind == "NeedsDataError") needs_data(answer$error$message, " update(fit) fits it again.")
  stop(errorCondition(answer$error$message, class = classes(answer$error, "error")))
}

needs_data <- function(...) {
  advice <- " If the fit is made with keep_data = TRUE, saveRDS() and knitr's cache keep the patients."
  stop(errorCondition(paste0(..., advice), class = c("ssdtr_NeedsDataError", "ssdtr_error")))
}

# Calls a method of a Python object. An argument that is NULL is passed as None.
invoke <- function(.object, .method, ...) python("invoke", object = .object, method = .method, arguments = list(...))
