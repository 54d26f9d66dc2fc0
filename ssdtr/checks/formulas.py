"""Warnings and notes about formulas that may not say what was meant."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ssdtr.cohort.blanks import plain_category
from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.spec import Spec
from ssdtr.cohort.stages import LearnedStage
from ssdtr.errors import listing
from ssdtr.formula.columns import Coded, Column, as_coded, is_blank, take

_ALL_LEVERAGE = 0.999
_FEW_IN_A_CATEGORY = 5


def treatment_term_warnings(cohort: Cohort) -> Iterator[str]:
    designs, labeled = cohort.designs, cohort.as_read
    for position, stage in enumerate(designs.stages):
        place, decision = f"Stage {position + 1}", stage.decision
        factors = [(node, f) for node, f in decision.q.factors.items() if decision.treatment in node.columns]
        if len(decision.arms) > 2 and [(node.kind, f.levels) for node, f in factors] == [("column", None)]:
            yield (
                f"{place}: the {len(decision.arms)} arms of {decision.treatment!r} enter as one number, like a dose, "
                f"so only the lowest or the highest can be best. For separate arms write C({factors[0][0].text})."
            )
        if designs.spec.balanced and (terms := _without_main_effect(stage, labeled, position)):
            yield (
                f"{place}: {listing(terms)} has no matching main effect, and dWOLS is doubly robust only if every "
                f"tailoring term has one. Write * in place of : before {decision.treatment}."
            )


def lone_patients(cohort: Cohort) -> Iterator[tuple[str, str]]:
    """Find coefficients that rest on one patient. Yield the note, and apart from it the patient, who is not saved."""
    designs, labeled = cohort.designs, cohort.as_read
    for position, stage in enumerate(designs.stages):
        if stage.q.most_leverage <= _ALL_LEVERAGE:
            continue
        facing, basis = labeled.facing(position), stage.q.basis
        x = basis.T @ stage.q.design.matrix(take(labeled.columns, facing), int(facing.sum()))[:, 0]
        x /= np.sqrt(facing.sum())
        alone = np.zeros(labeled.size, dtype=bool)
        alone[facing] = (x**2).sum(axis=0) > _ALL_LEVERAGE
        # Each coefficient's share of variance that comes from these patients' outcomes.
        shares = ((basis @ x[:, alone[facing]]) ** 2).sum(axis=1) / (basis**2).sum(axis=1)
        names = [stage.q.design.names[at] for at in np.argsort(-shares) if shares[at] >= min(0.25, shares.max())]
        note = (
            f"Stage {position + 1}: one labelled patient alone decides the coefficient of {listing(names)}, so its "
            "standard error cannot be trusted. Merge rare levels, or drop their interactions."
        )
        yield note, f"See {labeled.rows(alone)}."


def rare_categories(cohort: Cohort) -> Iterator[str]:
    designs, labeled = cohort.designs, cohort.as_read
    for position, stage in enumerate(designs.stages):
        for node in stage.q.design.factors:
            if (name := plain_category(node, labeled.columns)) is not None:
                column = as_coded(labeled.columns[name][labeled.facing(position)])
                counts = np.bincount(column.codes + 1)[1:]
                if rare := [column.levels[at] for at, count in enumerate(counts) if 1 < count < _FEW_IN_A_CATEGORY]:
                    yield (
                        f"Stage {position + 1}: fewer than {_FEW_IN_A_CATEGORY} labelled patients have {name} = "
                        f"{listing(rare)}. The intervals of contrasts with such a category are too narrow."
                    )


def _without_main_effect(stage: LearnedStage, labeled: Patients, position: int) -> list[str]:
    """Return the treatment's columns whose mean over the arms the design cannot reproduce."""
    decision, facing = stage.decision, labeled.facing(position)
    rows, size = take(labeled.columns, facing), int(facing.sum())
    x = stage.q.basis.T @ decision.q.matrix(rows, size)[:, 0]
    means = decision.under_each_arm(rows, size, decision.effects)[:, :, 0].mean(axis=0)
    outside = np.linalg.norm(means - means @ x.T @ x / size, axis=1) > 1e-6 * np.linalg.norm(means, axis=1)
    return [decision.q.names[at] for at, lacking in zip(decision.effects, outside, strict=True) if lacking]


def adjustment_notes(cohort: Cohort) -> Iterator[str]:
    """Say where Q-learning leaves out something that the treatment depended on."""
    spec, designs, labeled = cohort.spec, cohort.designs, cohort.as_read
    for position, stage in enumerate(spec.stages if not spec.balanced else ()):
        modelled = stage.propensity.columns if stage.propensity and not stage.confounders else ()
        if omitted := [name for name in modelled if name not in (*stage.q.columns, *spec.indicators)]:
            yield (
                f"Stage {position + 1}: the propensity has {listing(omitted, 12)}, and the Q formula does not. The "
                "value adjusts for that, but Q-learning's rule does not. Add what affects the outcome, move it to "
                "confounders=, or use DWOLS."
            )
        known = (
            designs.stages[position].known_by_arm(labeled.columns, labeled.size) if stage.probability_columns else None
        )
        if known is not None and np.ptp(known[..., labeled.facing(position)], axis=-1).max() > 1e-9:
            yield (
                f"Stage {position + 1}: the randomisation probabilities differ between patients. Q-learning's rule "
                "does not use them, so the Q formula must hold what they depend on. DWOLS uses them."
            )


def surrogate_warnings(cohort: Cohort) -> Iterator[str]:
    spec, labeled = cohort.spec, cohort.as_read
    treatments = {stage.treatment for stage in spec.stages}
    for name in spec.surrogates:
        users = [at for at, stage in enumerate(spec.stages) if any(name in f.columns for f in stage.formulas)]
        if users and name not in (*treatments, *spec.outcomes) and users[0] <= _stage_of_surrogate(spec, labeled, name):
            stage = spec.stages[users[0]]
            formulas = {"Q formula": stage.q, "propensity": stage.propensity, "confounders": stage.confounders}
            where = next(place for place, formula in formulas.items() if formula and name in formula.columns)
            yield (
                f"Stage {users[0] + 1}: {name!r} is in the {where} and is also a surrogate. A surrogate is measured "
                "after treatment, so adjusting for it biases the treatment effect: take it out of the formula. "
                "If it is measured before, take it out of imputation, which gets the stages' terms anyway."
            )


def _stage_of_surrogate(spec: Spec, labeled: Patients, name: str) -> int:
    """Return the first stage that lists it, or without such lists, the one whose outcome it tracks best.

    A proxy of a reviewed covariate or treatment says nothing of when it was measured, and gets -1.
    """
    stages = {stage.outcome: position for position, stage in enumerate(spec.stages) if stage.outcome}
    if spec.by_outcome:
        listed = (stages.get(column) for column, formula in spec.imputation.items() if name in formula.columns)
        return min((stage for stage in listed if stage is not None), default=-1)

    def standardised(column: Column) -> np.ndarray:
        x = np.where(is_blank(column), np.nan, column.codes) if isinstance(column, Coded) else column
        x = np.nan_to_num(x - np.nan_to_num(x).sum() / max(np.isfinite(x).sum(), 1))
        return x / (np.linalg.norm(x) or 1.0)

    if spec.from_charts:
        stages = {column: at for column, at in stages.items() if column in spec.reviewed}
        stages |= dict.fromkeys(spec.from_charts, -1)
    x = standardised(labeled.columns[name])
    return stages[max(stages, key=lambda column: abs(x @ standardised(labeled.columns[column])))]
