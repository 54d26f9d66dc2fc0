"""Check ``fit(adjuster=)`` and apply it. scikit-learn is imported only for a model that has confounders."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ssdtr.cohort.cohort import Cohort
from ssdtr.errors import InputError, check_choice


def adjuster_name(adjuster: Any) -> str:
    """Return the name under which a fit records its adjuster, or refuse what is none."""
    if isinstance(adjuster, str):
        check_choice("adjuster", adjuster, ("auto", "linear"))
        return adjuster
    estimators = adjuster if isinstance(adjuster, tuple | list) and len(adjuster) == 2 else [None]
    if not all(hasattr(estimator, "fit") and not isinstance(estimator, type) for estimator in estimators):
        raise InputError(
            'adjuster must be "auto", "linear", or a scikit-learn classifier and a regressor, such as '
            f"(LogisticRegression(), Ridge()), not {adjuster!r}."
        )
    return " and ".join(type(estimator).__name__ for estimator in estimators)


def adjust(cohort: Cohort, method: str, adjuster: Any, seed: int) -> Cohort:
    """Return the cohort with its confounders' scores, if it has any confounders."""
    name = adjuster_name(adjuster)
    if not any(stage.confounders for stage in cohort.spec.stages):
        if name != "auto":
            raise InputError(
                "adjuster= learns from the stages' confounders=, and no stage has any. Add them, or drop it."
            )
        return cohort
    if method == "refit":
        raise InputError(
            'method="refit" is the paper\'s estimator, which takes no confounders=. Use method="augmented", or write '
            "the confounders in the formulas."
        )
    from ssdtr.adjustment.adjusted import with_scores

    return replace(with_scores(cohort, adjuster, seed), adjuster=name)
