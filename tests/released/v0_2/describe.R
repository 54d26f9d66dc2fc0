# Runs program.R, and writes what a program can rely on: each function's arguments, and each result's class and parts.
# Usage: Rscript describe.R PROGRAM OUTPUT.json [FOLDER for the .rds files]
arguments <- commandArgs(TRUE)
suppressWarnings(source(arguments[1]), classes = "ssdtr_warning")

shape <- function(x) {
  if (is.null(x)) return("any")
  named <- function(names, what) as.list(setNames(rep(what, length(names)), names))
  parts <- if (is.list(x) && !is.null(names(x))) lapply(unclass(x)[setdiff(names(x), c("python", "call"))], shape)
  if (is.atomic(x)) parts <- named(if (is.matrix(x)) unique(unlist(dimnames(x))) else unique(names(x)), "name")
  # A column of text may become a factor, and a whole number a double.
  classes <- sub("integer", "numeric", sub("factor", "character", class(x)))
  list(class = named(classes, "class"), parts = if (length(parts)) parts else "any")
}

signature <- function(f) {
  defaults <- vapply(formals(f), deparse1, "")
  dots <- match("...", names(defaults), length(defaults) + 1)
  place <- ifelse(seq_along(defaults) < dots, paste("position", seq_along(defaults)), "by name")
  place[names(defaults) == "..."] <- "variadic"
  list(arguments = as.list(setNames(paste0(place, ifelse(nzchar(defaults), " = ", ""), defaults), names(defaults))))
}

methods <- getNamespaceInfo("ssdtr", "S3methods")
functions <- mget(c(getNamespaceExports("ssdtr"), unlist(methods[, 3])), asNamespace("ssdtr"), inherits = TRUE)
functions <- lapply(functions[!duplicated(names(functions))], signature)
functions <- Filter(function(f) length(f$arguments), functions)
jsonlite::write_json(list(r_functions = functions, r_results = lapply(made, shape)), arguments[2], auto_unbox = TRUE)

if (length(arguments) > 2) {
  results <- made[c("tree", "comparison", "bootstrap", "plan", "wave", "diagnostics", "value", "describe", "table_one")]
  numbers <- list(
    tidy = tidy(fit, conf.int = TRUE), vcov = vcov(fit), advice = recommend(fit, new, 1), pilot = coef(pilot),
    by_tree = recommend(simple, new), kept_value = value(kept, "new")$estimate
  )
  saved <- list(fit = fit, kept = kept, pilot = pilot, stages = stages, results = results, numbers = numbers)
  for (name in names(saved)) saveRDS(saved[[name]], file.path(arguments[3], paste0(name, ".rds")))
}
