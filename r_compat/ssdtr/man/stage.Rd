\name{stage}
\alias{stage}
\title{One Treatment Decision}
\description{Describes a decision for \code{\link{qlearning}}.}
\usage{
stage(q, propensity, probability = NULL, eligible = NULL)
}
\arguments{
  \item{q}{formula of the Q function. Its left side is the outcome that follows this decision; a one-sided formula
    is a stage with no outcome of its own.}
  \item{propensity}{formula of the logistic model for the treatment, which its left side names.}
  \item{probability}{known randomisation probabilities, used in place of that model: a number, a vector named by
    arm, or the name of the column with the probability of the arm that each patient received.}
  \item{eligible}{a condition for facing the decision, such as \code{~ responded == 0}. The other patients carry
    back their own later outcomes.}
}
\value{An object of class \code{"ssdtr_stage"}.}
\examples{
stage(Y1 ~ O1 * A1, propensity = A1 ~ O1)
stage(Y2 ~ Y1 + O2 * A2, A2 ~ 1, probability = 0.5, eligible = ~ responded == 0)
}
