#' Set up the Python side
#'
#' `install_ssdtr()` makes a virtual environment, checks that reticulate can start it, and installs the Python package
#' ssdtr into it. `ssdtr_available()` says whether the Python package can be used, and downloads nothing.
#'
#' Later R sessions find that environment by themselves, unless you have chosen another Python: by `RETICULATE_PYTHON`,
#' by `reticulate::use_virtualenv()` and its like, or by activating a virtual environment. Your choice is never
#' overridden. To install ssdtr into your own virtual environment, give that as `folder`.
#'
#' The package is never installed by its bare name, because a package of that name on an index would not be this one.
#' The packages that it depends on come from pip's usual index.
#'
#' @param source a wheel, the folder of a clone, or a git URL such as `"https://host/group/ssdtr.git@v0.3.0"`.
#' @param python the Python, 3.11 or later, from which the environment is made. Python 3.12 needs reticulate 1.33, and
#'   Python 3.13 needs reticulate 1.40.
#' @param extras the optional parts to install. `"plot"` draws the figures of [write_report()], and `"files"` reads
#'   Parquet.
#' @param folder where the environment goes; by default under `tools::R_user_dir("ssdtr")`. For any other folder, set
#'   `RETICULATE_PYTHON` to the result.
#' @return `install_ssdtr()` returns the path of the environment's Python, invisibly.
#' @examples
#' ssdtr_available()
#' \dontrun{
#' install_ssdtr("~/ssdtr")
#' }
#' @export
install_ssdtr <- function(source, python = Sys.which(c("python3", "python")), extras = c("plot", "files"),
                          folder = NULL) {
  folder <- if (is.null(folder)) default_folder() else path.expand(folder)
  wanted <- paste0("ssdtr", if (length(extras)) paste0("[", paste(extras, collapse = ","), "]"), " @ ", as_url(source))
  installed <- python_in(folder)
  # Later sessions would choose an environment that a failure left without ssdtr.
  if (!file.exists(folder)) on.exit(unlink(folder, recursive = TRUE, expand = FALSE))
  if (!file.exists(installed)) {
    usable <- Filter(is_recent_python, path.expand(python[nzchar(python)]))
    if (!length(usable)) fail("ssdtr needs Python 3.11 or later. Give the path of one as python =.")
    startable <- Filter(function(python) is.null(needed_reticulate(python)), usable)
    if (!length(startable)) fail(too_old_reticulate(usable[[1]]), " Or give another Python as python =.")
    run(startable[[1]], c("-m", "venv", folder), "Making the virtual environment")
  }
  check_start(installed)
  run(installed, c("-m", "pip", "install", wanted), "pip")
  # pip leaves a package alone if its version is the same, though the source may have moved on.
  run(installed, c("-m", "pip", "install", "--quiet", "--force-reinstall", "--no-deps", wanted), "pip")
  on.exit()
  if (reticulate::py_available()) message("Python is already running. Restart R to use the new environment.")
  if (!Sys.getenv("RETICULATE_PYTHON") %in% c("", installed)) {
    message("RETICULATE_PYTHON names another Python. Unset it, or set it to ", installed, ".")
  }
  invisible(installed)
}

#' @rdname install_ssdtr
#' @export
ssdtr_available <- function() !inherits(try(bridge(), silent = TRUE), "try-error")

default_folder <- function() file.path(tools::R_user_dir("ssdtr"), "python")

python_in <- function(folder = default_folder()) {
  file.path(folder, if (.Platform$OS.type == "windows") "Scripts/python.exe" else "bin/python")
}

is_recent_python <- function(python) isTRUE(python_version(python) >= "3.11")

# Another R tries it, since a session can start only one Python.
check_start <- function(python) {
  local_variables(RETICULATE_PYTHON = python, R_LIBS = paste(.libPaths(), collapse = .Platform$path.sep), R_TESTS = "")
  # A Python that runs here has left its mark and its paths in the environment, which the other R would follow.
  local_variables(PYTHON_SESSION_INITIALIZED = NA, PYTHONPATH = NA)
  trial <- c("--vanilla", "-e", shQuote("invisible(reticulate::import('sys'))"))
  said <- suppressWarnings(system2(file.path(R.home("bin"), "Rscript"), trial, stdout = TRUE, stderr = TRUE))
  if (is.null(attr(said, "status"))) return(invisible())
  fail(too_old_reticulate(python) %||% paste(
    c("reticulate cannot start this Python. Update reticulate, or give another Python as python =.", said),
    collapse = "\n"
  ))
}

run <- function(program, arguments, what) {
  status <- system2(program, shQuote(arguments), env = without_r_libraries())
  if (status != 0) fail(what, " failed. Its messages are above.")
}

# R puts the system's libraries first. Another Python then loads the system's libpython, and pip can lose HTTPS.
without_r_libraries <- function() {
  script <- file.path(R.home("etc"), "ldpaths")
  if (!file.exists(script)) return(character())
  command <- paste("unset LD_LIBRARY_PATH; .", shQuote(script), '; echo "$LD_LIBRARY_PATH"')
  folders <- strsplit(c(Sys.getenv("LD_LIBRARY_PATH"), system(command, intern = TRUE)), ":", fixed = TRUE)
  paste0("LD_LIBRARY_PATH=", shQuote(paste(setdiff(folders[[1]], unlist(folders[-1])), collapse = ":")))
}

# With a URL after the name, pip does not look for that name on an index.
as_url <- function(source) {
  if (!is.character(source) || length(source) != 1) fail("source must be a wheel, a folder or a git URL.")
  if (grepl("^git@[^:]+:", source)) return(paste0("git+ssh://", sub(":", "/", source)))
  if (grepl("^[a-z+]+://", source)) {
    if (!grepl("^git\\+|\\.whl$", source)) source <- paste0("git+", source)
    # Older releases of pip want a host in every git URL.
    return(sub("^git\\+file:///", "git+file://localhost/", source))
  }
  is_wheel <- grepl("\\.whl$", source) && file.exists(source)
  if (!is_wheel && !file.exists(file.path(source, "pyproject.toml"))) {
    fail(
      "source must be a wheel, the folder of a clone of ssdtr (with its pyproject.toml) or a git URL, and '", source,
      "' is none. ssdtr is not installed by name, because a package of that name on an index would not be this one."
    )
  }
  steps <- strsplit(sub("^/", "", normalizePath(source, winslash = "/")), "/")[[1]]
  escaped <- vapply(steps, utils::URLencode, "", reserved = TRUE, repeated = TRUE)
  paste0("file:///", paste(sub("^([A-Za-z])%3A$", "\\1:", escaped), collapse = "/"))
}
