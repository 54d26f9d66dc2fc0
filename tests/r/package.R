# Uses the R package as a user would, and writes what it gave as JSON for test_package.py.
library(ssdtr)
paths <- commandArgs(TRUE)
cohort <- read.csv(paths[1], check.names = FALSE, encoding = "UTF-8")
cohort$drug1 <- factor(cohort$drug1, c("infliximab", "unused", "adalimumab"))
cohort$perianal <- cohort$perianal == 1
cohort$seen <- as.Date("2020-01-01") + seq_len(nrow(cohort))
cohort$extras <- as.list(seq_len(nrow(cohort)))
rownames(cohort) <- paste0("p", seq_len(nrow(cohort)))
stopifnot(is.integer(cohort$response_6m), is.integer(cohort$`age group`), anyNA(cohort$`age group`))

stages <- list(
  stage(response_6m ~ I(`age group`^2) + (perianal + activity) * drug1, as.factor(drug1) ~ perianal + activity),
  stage(response_12m ~ response_6m + (drug1 + steroids_6m) * drug2, drug2 ~ response_6m + drug1)
)
surrogates <- ~ log(1 + pain_6m) + remission_6m + remission_12m
fit <- qlearning(stages, cohort, surrogates, missing = "drop")
new <- cohort[c(7, 3, 12), c("drug1", "steroids_6m", "perianal", "activity")]
advice <- recommend(fit, new, stage = 1, level = 0.9)
caught <- function(code) tryCatch(code, condition = function(e) list(class = class(e), message = conditionMessage(e)))

labelled <- !is.na(cohort$response_6m)
cohort$chance <- ifelse(cohort$perianal, 0.12, 0.09)
cohort$site <- seq_len(nrow(cohort)) %% 30
designed <- qlearning(
  stage(response_12m ~ activity * drug2, drug2 ~ 1, probability = c(infliximab = 0.4), eligible = ~ steroids_6m == 0),
  cohort[labelled, ], list(response_12m = ~ remission_12m), imputer = "spline", unlabeled = cohort[!labelled, ],
  label_probability = "chance", cluster = ~ site, higher_is_better = FALSE, folds = 4, cov_type = "HC0", seed = 3
)
some <- recommend(designed, data.frame(activity = 0:1, steroids_6m = 1:0))
by_logical <- qlearning(stage(response_6m ~ activity * perianal, perianal ~ 1), cohort, method = "supervised")
regime <- list("infliximab", ~ ifelse(steroids_6m == 1, "infliximab", "adalimumab"))
saveRDS(fit, paths[3])
save_fit(fit, paths[4])
comparison <- compare(fit, cv = 2)
balanced <- dwols(stages, cohort, surrogates, missing = "indicator")

found <- list(
  coef = as.list(coef(fit)), second = as.list(coef(fit, stage = 2)), vcov = vcov(fit),
  confint = confint(fit, level = 0.9),
  one_limit = confint(fit, "stage1.activity"), limit_names = colnames(confint(fit)), table = coef(summary(fit)),
  summary = capture.output(summary(fit)), print = capture.output(fit),
  predict = as.list(predict(fit, cbind(new, response_6m = 1L), stage = 2)),
  advice = as.list(advice), advice_levels = levels(advice$treatment), advice_rows = rownames(advice),
  one_patient = recommend(fit, new[1, ], stage = 2)$treatment,
  value = unclass(value(fit)), value_text = capture.output(value(fit)), observed = value(fit, "observed")$estimate,
  regime = value(fit, regime, "ipw", trim = 0)$estimate,
  cross_validated = value(fit, list(NULL, "infliximab"), cv = 3)$estimate,
  designed = list(
    coef = unname(coef(designed)), vcov = vcov(designed), blank = c(is.na(some[1, ])), treatment = some$treatment[2]
  ),
  logical_type = class(recommend(by_logical, cohort[1:2, ])$treatment),
  blank = caught(qlearning(stages, cohort, surrogates)),
  date = caught(qlearning(stage(response_6m ~ seen + drug1, drug1 ~ 1), cohort)),
  unserved = caught(recommend(fit, data.frame(perianal = NA, activity = 0), stage = 1)),
  from_python = tidy(load_fit(paths[5]))$estimate, dwols = unname(coef(balanced)),
  comparison = as.data.frame(comparison), ratio = ratio(comparison, "learned", "observed"),
  balance = diagnostics(fit)$balance, bootstrap = bootstrap(fit, 20, seed = 2)$draws,
  plan = standard_errors(fit, 300)$se, charts = rownames(subset(select_charts(fit, 10), review)),
  tree = as.data.frame(tree(fit)), described = format(describe(fit)), exports = getNamespaceExports("ssdtr"),
  arguments = lapply(
    mget(c(getNamespaceExports("ssdtr"), "accuracy.ssdtr"), asNamespace("ssdtr"), inherits = TRUE),
    function(f) as.list(names(formals(f)))
  )
)
jsonlite::write_json(found, paths[2], digits = NA, auto_unbox = TRUE)
