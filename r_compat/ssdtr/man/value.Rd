\name{value}
\alias{value}
\alias{print.ssdtr_value}
\title{The Value of a Regime}
\description{Estimates the mean total outcome if every patient were treated by a regime.}
\usage{
value(object, regime = NULL, estimator = "dr", trim = 0.01, cv = NULL,
      level = 0.95)
}
\arguments{
  \item{object}{the result of \code{\link{qlearning}}.}
  \item{regime}{by default the learned rule. \code{"observed"} is the care actually given. Otherwise a list with an
    entry for each stage: a treatment; a formula such as \code{~ ifelse(age > 60, "a", "b")}; or \code{NULL} for the
    best treatment given what follows.}
  \item{estimator}{\code{"dr"} (doubly robust), \code{"ipw"} or \code{"plugin"}.}
  \item{trim}{probabilities below this are raised to it; 0 trims none.}
  \item{cv}{judge each of this many folds by the rule that is learned from the others.}
  \item{level}{the level of the interval.}
}
\value{
  A list of class \code{"ssdtr_value"}, which prints as a table: the \code{estimate}, its \code{se}, its
  \code{conf.int}, and the number of \code{trimmed} probabilities.
}
