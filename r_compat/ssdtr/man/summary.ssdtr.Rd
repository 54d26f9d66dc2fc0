\name{summary.ssdtr}
\alias{summary.ssdtr}
\alias{print.summary.ssdtr}
\alias{print.ssdtr}
\alias{coef.ssdtr}
\alias{vcov.ssdtr}
\alias{confint.ssdtr}
\title{Coefficients of a Fit and Their Uncertainty}
\description{The usual methods for the result of \code{\link{qlearning}}.}
\usage{
\method{summary}{ssdtr}(object, stage = NULL, level = 0.95, ...)
\method{print}{ssdtr}(x, digits = max(3, getOption("digits") - 3), ...)
\method{coef}{ssdtr}(object, stage = NULL, ...)
\method{vcov}{ssdtr}(object, stage = NULL, ...)
\method{confint}{ssdtr}(object, parm, level = 0.95, stage = NULL, ...)
}
\arguments{
  \item{object, x}{the result of \code{\link{qlearning}}.}
  \item{stage}{one stage, numbered from 1. By default all, with names such as \code{stage2.O2:A2}.}
  \item{level}{the level of the intervals.}
  \item{parm}{the coefficients, by name or by position; by default all.}
  \item{digits}{significant digits to print.}
  \item{...}{not used.}
}
\value{
  \code{coef} gives a named vector, \code{vcov} the covariance matrix, which is joint over the stages, and
  \code{confint} a matrix of limits. \code{summary} prints the full table, and its element \code{coefficients}
  holds the estimates, standard errors, z statistics (t with clusters) and p values.
}
