\name{recommend}
\alias{recommend}
\alias{predict.ssdtr}
\title{Apply the Learned Rule to Patients}
\description{
  \code{recommend} gives each patient's best treatment. \code{predict} gives the Q value of every treatment: the
  outcome expected from this stage on.
}
\usage{
recommend(object, newdata, stage = NULL, level = 0.95)

\method{predict}{ssdtr}(object, newdata, stage = NULL, ...)
}
\arguments{
  \item{object}{the result of \code{\link{qlearning}}.}
  \item{newdata}{a data frame of patients. \code{recommend} needs only the columns that interact with the treatment.}
  \item{stage}{the decision, numbered from 1; optional if there is only one.}
  \item{level}{the level of the intervals.}
  \item{...}{not used.}
}
\value{
  A data frame with the row names of \code{newdata}, and \code{NA} for patients who do not face the decision.
  From \code{recommend}: the \code{treatment}, of the same type as the treatment's column; its \code{advantage} over
  the \code{runner_up}; and that advantage's \code{se}, \code{lower} and \code{upper}. From \code{predict}: a column
  for each treatment.
}
