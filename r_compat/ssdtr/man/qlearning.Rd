\name{qlearning}
\alias{qlearning}
\alias{ssdtr}
\title{Learn a Treatment Rule from Labelled and Unlabelled Patients}
\description{
  Q-learning with linear Q functions, for data in which a few patients have the true outcomes and the
  others have only surrogates.
}
\usage{
qlearning(stages, data, imputation = NULL, method = "augmented",
          imputer = "auto", unlabeled = NULL, label_probability = NULL,
          cluster = NULL, missing = "raise", higher_is_better = TRUE,
          folds = NULL, cov_type = NULL, seed = 0, n_jobs = NULL)
}
\arguments{
  \item{stages}{a list of \code{\link{stage}}, one for each decision, first to last.}
  \item{data}{a data frame with a row for each patient. Outcomes are \code{NA} where no chart was reviewed.}
  \item{imputation}{the surrogates, as a one-sided formula or a list of these named by outcome. The terms of the
    stages that hold no outcome are added.}
  \item{method}{\code{"augmented"} serves every model; \code{"refit"} is the estimator of Sonabend-W et al.;
    \code{"supervised"} uses the labelled patients alone.}
  \item{imputer}{\code{"auto"}, \code{"spline"}, \code{"forest"}, or a scikit-learn estimator made with reticulate.}
  \item{unlabeled}{more patients without outcomes: a data frame, or the path of a Parquet file or folder.}
  \item{label_probability}{for review that was no simple random sample: the name of the column with each patient's
    probability of review, or a one-sided formula by which to estimate it.}
  \item{cluster}{the column within which patients are not independent, as a name or as \code{~ hospital}.}
  \item{missing}{\code{"raise"} or \code{"drop"}: what to do with a patient who lacks a covariate, a treatment or
    a surrogate.}
  \item{higher_is_better}{whether the rule should raise the total outcome or lower it.}
  \item{folds}{folds for cross-fitting the imputer; by default 10, or 5 under \code{"refit"}.}
  \item{cov_type}{\code{"HC3"} (the default), the plain sandwich \code{"HC0"}, or \code{"paper"}, which takes the
    unlabelled sample to be infinite.}
  \item{seed}{seeds the folds and the imputer. \code{set.seed} has no effect.}
  \item{n_jobs}{workers for forests and scikit-learn estimators.}
}
\details{
  All statistics are computed by the Python package ssdtr. Set the environment variable \code{RETICULATE_PYTHON}
  to the Python that has it.

  A formula reads only columns of \code{data}, never variables of the session. Factors keep their levels and
  their order, and text gets the levels that \code{factor} gives it. Ordered factors get treatment contrasts, like
  the others; write \code{C(x, Poly)} for polynomial ones.

  Errors from Python have the class \code{ssdtr_error} and one that names their kind, such as
  \code{ssdtr_DataError}. Warnings have \code{ssdtr_warning} likewise.
}
\value{
  An object of class \code{"ssdtr"}. It lasts as long as the R session. Its element \code{python} is the Python
  fit, with every method that this package does not wrap, such as \code{fit$python$diagnostics()}.
}
\references{
  Sonabend-W, Laha, Ananthakrishnan, Cai and Mukherjee. Semi-Supervised Off Policy Reinforcement Learning.
  arXiv 2012.04809.
}
\seealso{\code{\link{summary.ssdtr}}, \code{\link{recommend}}, \code{\link{value}}}
\examples{
if (nzchar(Sys.getenv("RETICULATE_PYTHON"))) {
  # A simulated cohort in which 100 of 600 charts were reviewed.
  set.seed(1)
  cohort <- data.frame(age = rnorm(600), drug = factor(sample(c("a", "b"), 600, TRUE)))
  cohort$response <- with(cohort, age * (drug == "b") + rnorm(600))
  cohort$notes <- cohort$response + rnorm(600, sd = 0.5)
  cohort$response[101:600] <- NA

  fit <- qlearning(stage(response ~ age * drug, drug ~ age), cohort, imputation = ~ notes)
  print(summary(fit))
  print(value(fit))
  print(recommend(fit, data.frame(age = c(-1, 1))))
}
}
