# What release 0.2.0 wrote with saveRDS() opens whole. This runs in a copy of the folder `files`.
library(ssdtr)
cohort <- read.csv("cohort.csv", na.strings = "")
numbers <- readRDS("numbers.rds")
same <- function(now, released) stopifnot(isTRUE(all.equal(now, released, tolerance = 1e-9)))

fit <- readRDS("fit.rds")
same(tidy(fit, conf.int = TRUE)[names(numbers$tidy)], numbers$tidy)
same(vcov(fit), numbers$vcov)
same(recommend(fit, cohort[1:5, ], 1)[names(numbers$advice)], numbers$advice)
same(coef(load_fit(save_fit(fit, "again.json"))), coef(fit))
stopifnot(nrow(glance(fit)) == 1, nchar(format(describe(fit))) > 0, inherits(plot(fit), "ggplot"))
stopifnot(any(grepl("clusters of site", capture.output(summary(fit)))))

# A supervised fit depends on no imputer, so every release gets it again from the kept data.
kept <- readRDS("kept.rds")
same(value(kept, "new")$estimate, numbers$kept_value)
# Another imputer may move the default fit a little, but the saved coefficients stay and the patients still serve.
pilot <- readRDS("pilot.rds")
same(suppressWarnings(value(pilot)$estimate), value(update(pilot))$estimate)
same(coef(pilot), numbers$pilot)

stages <- readRDS("stages.rds")
stopifnot(identical(names(coef(dwols(stages, cohort, ~ w1 + w2, missing = "indicator"))), names(coef(fit))))

results <- readRDS("results.rds")
for (result in results) stopifnot(nrow(as.data.frame(result)) > 0, length(capture.output(result)) > 1)
same(recommend(results$tree, cohort[1:5, ]), numbers$by_tree)
stopifnot(inherits(plot(results$comparison), "ggplot"), nrow(confint(results$bootstrap)) == 4)
stopifnot(nrow(tidy(results$comparison)) == 6, nrow(tidy(results$value)) == 1)
