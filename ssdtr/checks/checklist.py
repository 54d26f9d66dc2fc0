"""All that a model and a fit check. A check is a function that yields messages, and has one line here.

The messages are saved with the fit, so they count patients and never name one. A check that has more to say yields
a pair, whose second part is shown in the warning and never saved.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar

from ssdtr.checks import (
    agreement,
    assignment,
    balance,
    censoring,
    data,
    follow_up,
    formulas,
    omissions,
    pathways,
    weights,
)
from ssdtr.checks.fits import NO_SOLUTION, Fits
from ssdtr.checks.treatment_balance import imbalance_warnings
from ssdtr.cohort.cohort import Cohort
from ssdtr.errors import DataWarning, EstimationWarning, SsdtrWarning, warn
from ssdtr.rules.shrunk.advice import noise_warnings

Subject = TypeVar("Subject", Cohort, Fits)
Checks = Mapping[str, Callable[[Subject], Iterable[str | tuple[str, str]]]]

# When the model is made: what the summary must say of how the data were read.
NOTES: Checks[Cohort] = {
    "the rows and blanks": data.reading_notes,
    "follow-up": follow_up.follow_up_notes,
    "censoring": censoring.censoring_notes,
    "what the Q formulas adjust for": formulas.adjustment_notes,
    "rare categories": formulas.rare_categories,
}

# When the model is made: each message is a DataWarning, and a note too.
DATA_CHECKS: Checks[Cohort] = {
    "the blanks": data.blank_warnings,
    "the outcomes": data.outcome_warnings,
    "surrogates in the formulas": formulas.surrogate_warnings,
    "the treatment's terms": formulas.treatment_term_warnings,
    "the arms": data.arm_warnings,
    "the review": data.review_warnings,
    "follow-up": follow_up.follow_up_warnings,
    "the horizon": censoring.few_at_horizon,
    "what censoring depends on": censoring.censoring_by_columns,
    "the terms of censoring=": censoring.late_terms,
    "the times of the decisions": censoring.decisions_on_the_clock,
    "labels in conditions": data.strange_labels,
    "repeated rows": data.repeated_rows,
    "lone patients": formulas.lone_patients,
}

# After a fit: each message is an EstimationWarning.
FIT_CHECKS: Checks[Fits] = {
    "agreement with the supervised fit": lambda fits: agreement.agreement_warnings(fits.agreement_pvalue),
    "the balance of the review": balance.balance_warnings,
    "the weights": lambda fits: weights.weight_warnings(fits.analysis),
    "what the Q formulas lack": omissions.omission_warnings,
    "the randomisation": assignment.randomisation_warnings,
    "the balance of the arms": lambda fits: imbalance_warnings(fits.analysis),
    "noise in the rule": lambda fits: noise_warnings(fits.analysis),
    "untestable effects": lambda fits: pathways.untestable_warnings(fits.cohort),
}

# In diagnostics() alone: faults that the estimates may well survive. The first is given by the fit too.
DIAGNOSTIC_CHECKS: Checks[Fits] = {
    "the balance of the review": balance.balance_warnings,
    "the propensities": assignment.propensity_misfits,
}


class Warned(str):
    """A note that was also given as a warning."""


def check_model(cohort: Cohort) -> list[str]:
    """Give the warnings about the data, and return all the notes."""
    follow_up.check_every_kind_is_reviewed(cohort)
    notes: list[str] = []
    renamed = cohort.reading.exclusions.renamed
    said = [*_run(NOTES, cohort, None, notes), *map(Warned, _run(DATA_CHECKS, cohort, DataWarning, notes))]
    return [*said, *notes, *(note if note in renamed else Warned(note) for note in cohort.reading.notes)]


def check_fit(fits: Fits) -> tuple[list[str], list[str]]:
    """Give the warnings about a fit. Return them, and notes on what could not be checked."""
    notes = list(fits.notes())
    return list(_run(FIT_CHECKS, fits, EstimationWarning, notes)), notes


def diagnose(fits: Fits) -> list[str]:
    notes: list[str] = []
    return [*_run(DIAGNOSTIC_CHECKS, fits, None, notes), *notes]


def _run(
    checks: Checks[Subject], subject: Subject, category: type[SsdtrWarning] | None, notes: list[str]
) -> Iterator[str]:
    """Yield the messages. A check that fails adds to the `notes`, and stops nothing."""
    for name, check in checks.items():
        try:
            messages = list(check(subject))
        except Exception as error:
            notes.append(f"The check of {name} could not be made on these data.")
            if not isinstance(error, NO_SOLUTION):
                warn(notes[-1], SsdtrWarning, detail=f"It met {error!r}, which is a fault of ssdtr.")
            continue
        for message in messages:
            text, detail = (message, "") if isinstance(message, str) else message
            if category is not None:
                warn(text, category, detail)
            yield text
