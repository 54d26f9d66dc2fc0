test_that("a source becomes a URL, and a bare name is refused", {
  expect_equal(as_url("https://host.invalid/a/ssdtr.git@v1"), "git+https://host.invalid/a/ssdtr.git@v1")
  expect_equal(as_url("git@host.invalid:a/ssdtr.git"), "git+ssh://git@host.invalid/a/ssdtr.git")
  expect_equal(as_url("git+file:///a/b"), "git+file://localhost/a/b")
  dir.create(folder <- tempfile("a clone #"))
  expect_error(as_url(folder), "pyproject.toml")
  file.create(file.path(folder, "pyproject.toml"))
  expect_match(as_url(folder), "^file:///.*/a%20clone%20%23")
  for (name in c("ssdtr", "ssdtr==0.2.0")) expect_error(install_ssdtr(name, folder = tempfile()), "not installed by name")
  expect_error(install_ssdtr(folder, python = tempfile(), folder = tempfile()), "3.11 or later")
})

test_that("pip runs without the libraries that R put first", {
  skip_on_os(c("windows", "mac"))
  before <- Sys.getenv("LD_LIBRARY_PATH")
  on.exit(Sys.setenv(LD_LIBRARY_PATH = before))
  # What R puts first depends on its build, so a new R is asked.
  Sys.setenv(LD_LIBRARY_PATH = "/the users own")
  asking <- c("--vanilla", "-e", shQuote('writeLines(Sys.getenv("LD_LIBRARY_PATH"))'))
  Sys.setenv(LD_LIBRARY_PATH = system2(file.path(R.home("bin"), "Rscript"), asking, stdout = TRUE, env = "R_TESTS="))
  expect_equal(without_r_libraries(), "LD_LIBRARY_PATH='/the users own'")
})

test_that("no name of base R or of the tidyverse's core is masked", {
  others <- c("base", "stats", "utils", "graphics", "methods", "ggplot2", "tibble")
  masked <- intersect(getNamespaceExports("ssdtr"), unlist(lapply(others, getNamespaceExports)))
  expect_equal(masked, "stage")
})

test_that("stage() serves ggplot2 too", {
  expect_identical(stage(y ~ a, propensity = a ~ 1), Stage(y ~ a, a ~ 1))
  shifted <- ggplot2::geom_point(ggplot2::aes(x, stage(x, after_stat = y + 1)), data.frame(x = 1:2))
  expect_equal(ggplot2::layer_data(ggplot2::ggplot() + shifted)$y, c(2, 3))
})

test_that("wrong arguments are named", {
  expect_error(qlearning(y ~ a, data.frame()), "list of Stage")
  expect_error(qlearning(Stage(y ~ a, a ~ 1), list()), "data must be a data frame")
  expect_error(recommend(1, data.frame()), "result of qlearning")
  expect_error(diagnostics(1), "result of qlearning")
})

test_that("reticulate must be new enough for the Python", {
  needs <- function(version, has) needed_reticulate(NULL, numeric_version(version), numeric_version(has))
  expect_null(needs("3.11", "1.28"))
  expect_equal(c(needs("3.12", "1.32"), needs("3.13", "1.39"), needs("3.14", "1.28")), c("1.33", "1.40", "1.40"))
  expect_null(c(needs("3.12", "1.33"), needs("3.13", "1.40")))
})

test_that("the citation names the paper and the package", {
  cited <- format(citation("ssdtr"), "text")
  expect_match(cited[1], "Sonabend-W A.*2023")
  expect_match(cited[2], "The ssdtr developers (2", fixed = TRUE)
})

test_that("a number in a formula has the digits that it needs, and no more", {
  expect_equal(as_text(quote(x > 2.8 & y == "2.7999999999999998" & z < 1e-07)), 'x > 2.8 & y == "2.7999999999999998" & z < 1e-07')
  expect_identical(str2lang(as_text(call("c", 0.1 + 0.2, 1 / 3))), call("c", 0.1 + 0.2, 1 / 3))
})
