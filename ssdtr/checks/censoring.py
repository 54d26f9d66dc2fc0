"""Notes and warnings on censored times."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.follow_up import AT_RISK, lasts_until
from ssdtr.cohort.survival import CensoredStage, Part
from ssdtr.cohort.timeline import later_columns
from ssdtr.equations.censoring import COMPETING_EVENT, EVENT, Times, cox_terms, fit_censoring, outlives, within_strata
from ssdtr.equations.recursion import CENSORED
from ssdtr.errors import listing
from ssdtr.formula.columns import Coded, as_coded
from ssdtr.formula.functions import numbers
from ssdtr.formula.syntax import column_node

_FEW_AT_HORIZON, _MUCH_CENSORED = 10, 0.8
_LEVEL, _MOST_LEVELS, _MOST_TESTED = 0.002, 12, 20_000
# A misfit matters if it moves a mean by this many of the reviewed patients' standard errors.
_MATTERS = 0.25
_OUTCOMES = {
    "mean_time": "the time free of the event up to",
    "survival": "being free of the event at",
    "risk": "having had {} by",
    "time_lost": "the time from {} to",
}


def censoring_notes(cohort: Cohort) -> Iterator[str]:
    spec = cohort.spec
    for position, stage in cohort.censored.items():
        survival, times = stage.survival, stage.times.take(~stage.lost)
        unit, events = f" {survival.unit}s" if survival.unit else "", times.event[times.time <= survival.horizon]
        outcome = _OUTCOMES[survival.measure].format(
            "the event" if survival.cause is None else f"event {survival.cause!r}"
        )
        competing = f", {(events == COMPETING_EVENT).sum():,} had a competing event," * (survival.cause is not None)
        yield (
            f"Stage {position + 1}: the outcome is {outcome} {survival.horizon:g}{unit}"
            f"{', counted from the first decision' * (len(stage.parts) > 1)}. By then, of {len(times.time):,} patients "
            f"with a time, {(events == EVENT).sum():,} had the event{competing} and {times.censored.sum():,} were "
            f"censored.{' ' + _assumption(cohort, stage.parts[0]) if len(stage.parts) == 1 else ''}"
        )
        for part in stage.parts if len(stage.parts) > 1 else ():
            yield f"Stage {part.model.position + 1}, from its decision until any next: {_assumption(cohort, part)}"
    for position, decision in enumerate(spec.stages):
        if decision.marker and (count := _treated_too_late(cohort, position).sum()):
            yield (
                f"Stage {position + 1}: the event or the censoring of {count:,} labelled patients came before this "
                f"decision, so their {decision.treatment} is not used. For the unreviewed, that is imputed."
            )


def _assumption(cohort: Cohort, part: Part) -> str:
    formula = cohort.spec.stages[part.model.position].censoring
    how = "Kaplan-Meier" if formula is None else f"a Cox model ({formula.text.strip()})"
    strata = "arm" if len(part.model.decisions) == 1 else "sequence of arms"
    return (
        f"Censoring is allowed for by {how} within each {strata}, which assumes that given the {strata}"
        f"{' and those terms' * (formula is not None)} it says nothing of the outcome."
    )


def _treated_too_late(cohort: Cohort, position: int) -> np.ndarray:
    labeled, follow_up = cohort.as_read, cohort.designs.inclusion.follow_up
    treated = follow_up.treated(labeled.columns, position) & labeled.where()
    if start := cohort.spec.stages[position].start:
        treated &= labeled.outcome(start.column) < max(cohort.spec.ends.values())
    return treated & (lasts_until(cohort.spec, position, labeled.columns) == 0) & ~labeled.facing(position)


def few_at_horizon(cohort: Cohort) -> Iterator[str]:
    """What counts is the weights of those who do reach it, and not those of patients who would have died first."""
    for position, stage in cohort.censored.items():
        for part in stage.parts:
            model, times = part.model, part.model.by_arm(part.times)
            weight = times.weight * ~times.censored / model.fitted.uncensored(part.times)
            typical = model.fitted.uncensored(replace(part.times, time=times.entry * 0 + times.horizon))
            reached = outlives(times.time, times.event, times.horizon)
            for arm, members in times.strata():
                followed = weight[members][reached[members]]
                effective = followed.sum() ** 2 / (followed**2).sum() if len(followed) else 0.0
                if model.position == position:
                    # The last of several parts holds only some of the patients, and less of a mean time rests on them.
                    needed = _FEW_AT_HORIZON if len(stage.parts) == 1 or stage.survival.is_probability else 4
                    enough = len(followed) >= needed and effective >= needed / 2
                    few = not enough and np.median(typical[members]) < _MUCH_CENSORED
                else:
                    # Before a later decision most may have gone on. Those who stay behind must be accounted for.
                    few = not len(followed) and weight[members].sum() < _MUCH_CENSORED * times.weight[members].sum()
                if few:
                    yield (
                        f"Stage {model.position + 1}: few patients reach the horizon {times.horizon:g}. Of the "
                        f"{len(members):,} with a time {model.who(arm)}, {len(followed):,} do, and they stand for many "
                        "who were censored. The intervals may be too narrow. Choose a shorter horizon=."
                    )
                    return


def censoring_by_columns(cohort: Cohort) -> Iterator[str]:
    """Test whether censoring depends on a column of the stages so far that ``censoring=`` leaves out."""
    spec = cohort.spec
    for stage in cohort.censored.values():
        for part in stage.parts:
            position = part.model.position
            formula = spec.stages[position].censoring
            known = [name for earlier in spec.stages[: position + 1] for f in earlier.formulas for name in f.columns]
            barred = {*spec.outcome_columns, *spec.indicators, *(formula.columns if formula else ())}
            terms = {name: _terms(cohort, stage, part, name) for name in dict.fromkeys(known) if name not in barred}
            if not (names := _telling(part, terms)):
                continue
            times = replace(part.times, x=np.vstack([part.times.x, *(terms[name] for name in names)]))
            wider = Part(replace(part.model, fitted=fit_censoring(times)), times, part.rows)
            other = replace(stage, parts=[wider if each is part else each for each in stage.parts])
            if _shift(stage, other, part.rows, part.model.by_arm(part.times)) > _MATTERS:
                written = [formula.text.strip("~ ")] if formula and formula.columns else []
                advice = " + ".join([*written, *(column_node(name).text for name in names)])
                yield (
                    f"Stage {position + 1}: censoring depends on {listing(names, 12)}, and so does the outcome. Those "
                    f'who stay are then unlike those who leave, which biases the results. Write censoring="~ {advice}".'
                )


def _terms(cohort: Cohort, stage: CensoredStage, part: Part, name: str) -> np.ndarray:
    """Return a column as numbers, or as indicators of its commonest categories: (terms, the part's patients)."""
    columns = [patients.columns[name][timed] for patients, timed in zip(cohort.held, stage.timed, strict=True)]
    if isinstance(columns[0], Coded) or cohort.spec.uses[name].as_labels:
        first = as_coded(columns[0])
        common = np.argsort(-np.bincount(first.codes + 1, minlength=len(first.levels) + 1)[1:], kind="stable")
        codes = np.concatenate([as_coded(column).positions_in(first.levels) for column in columns])[part.rows]
        return (codes == common[1:_MOST_LEVELS, None]) * 1.0
    values = np.concatenate(list(map(numbers, columns)))[part.rows]
    return np.where(np.isnan(values), np.nanmedian(values) if not np.isnan(values).all() else 0.0, values)[None]


def _telling(part: Part, terms: dict[str, np.ndarray]) -> list[str]:
    """Return the columns that a robust score test would add to the Cox model, one at a time."""
    fitted, n_terms = part.model.fitted, len(part.times.x)
    times = replace(part.times, x=np.vstack([part.times.x, *terms.values()]))
    times = times.take(np.arange(0, len(times.time), len(times.time) // _MOST_TESTED + 1))
    linear, x = fitted.slopes @ times.x[:n_terms], within_strata(times)
    x /= np.where(x.any(axis=1), x.std(axis=1), 1.0)[:, None]
    _, scores, information = cox_terms(replace(times, x=x), linear)
    scores = scores - information[:, :n_terms] @ np.linalg.pinv(information[:n_terms, :n_terms]) @ scores[:n_terms]
    names, ends = [], n_terms + np.cumsum([len(term) for term in terms.values()])
    for (name, term), end in zip(terms.items(), ends, strict=True):
        score = scores[end - len(term) : end]
        sizes, directions = np.linalg.eigh(score @ score.T)
        varies = sizes > 1e-9 * max((times.weight**2 * times.censored).sum(), 1.0)
        statistic = ((directions.T @ score.sum(axis=1))[varies] ** 2 / sizes[varies]).sum()
        if varies.any() and chdtrc(varies.sum(), statistic) < _LEVEL / len(terms):
            names.append(name)
    return names


def _shift(stage: CensoredStage, other: CensoredStage, rows: np.ndarray, groups: Times) -> float:
    """Return how many standard errors apart two models of censoring put the mean outcome of some group."""
    measure, horizon, shifts = stage.survival.measure, stage.survival.horizon, [0.0]
    before, after = (each.pseudo_outcomes(measure, horizon).whole[rows] for each in (stage, other))
    for _, members in groups.strata():
        weight, y = groups.weight[members], before[members]
        if error := np.linalg.norm(weight * (y - np.average(y, weights=weight))):
            shifts.append(abs(weight @ (after[members] - y)) / error)
    return max(shifts)


def late_terms(cohort: Cohort) -> Iterator[str]:
    """The Cox model takes its terms as known at the decision."""
    spec = cohort.spec
    for position, stage in enumerate(spec.stages):
        place, later = f"Stage {position + 1}", later_columns(spec.stages, position)
        known = {name for earlier in spec.stages[: position + 1] for name in (*earlier.q.columns, *earlier.history)}
        for name in stage.censoring.columns if stage.censoring else ():
            if name in later or (name in spec.surrogates and name not in known):
                role = "a later stage's column" if name in later else "a surrogate"
                yield (
                    f"{place}: censoring= reads {name!r}, {role}, but takes its terms as known when "
                    f"{stage.treatment!r} is chosen. What happens later also tells how long a patient was followed, "
                    "which can give a false effect. Take it out of this censoring=. If it is an event that makes "
                    "patients leave, count it as an event in Surv too. If it is known by the decision, add it to this "
                    "stage's Q formula."
                )
        last = spec.stages[-1].censoring
        unused = [name for name in last.columns if name in later] if last and stage.borrows_censoring else []
        if unused := [name for name in unused if cohort.labeled.has_value(name)[cohort.labeled.facing(position)].all()]:
            yield (
                f"{place}: until the next decision, censoring is not taken to depend on {listing(unused)}, which only "
                'later stages read. Give this stage a censoring= with the terms that are known by then, or "~ 1".'
            )


def decisions_on_the_clock(cohort: Cohort) -> Iterator[str]:
    spec, labeled = cohort.spec, cohort.as_read
    for position, stage in enumerate(spec.stages[1:], 1):
        place = f"Stage {position + 1}"
        if stage.start is not None:
            survival, start = cohort.censored[len(spec.stages) - 1].survival, labeled.outcome(stage.start.column)
            came = labeled.where(AT_RISK, position - 1, CENSORED)
            dated = cohort.designs.inclusion.follow_up.treated(labeled.columns, position) & ~np.isnan(start)
            at_once = dated & np.isclose(labeled.outcome(survival.columns[0]), start) & (start < survival.horizon)
            if stage.eligible is None and at_once.sum() > max(0.25 * dated.sum(), 4):
                yield (
                    f"{place}: the time of {at_once.sum():,} labelled patients ends just at {stage.start.text!r}, so "
                    "that may be their last contact, and no decision. If so, say who faced it with eligible=."
                )
            elif stage.eligible is None and came.sum() < 0.2 * dated.sum():
                yield (
                    f"{place}: most patients' start={stage.start.text!r} is past the horizon or their time, so they "
                    "face no decision. Check that both count from the first decision, in one unit."
                )
        elif stage.survival and stage.eligible and not spec.stages[position - 1].survival:
            censored = cohort.censored[position]
            (part,) = censored.parts
            pooled = replace(part.times, stratum=0 * part.times.stratum)
            early = (pooled.censored & (part.times.stratum == 0)).sum()
            other = replace(
                censored, parts=[Part(replace(part.model, fitted=fit_censoring(pooled)), pooled, part.rows)]
            )
            if early and _shift(censored, other, part.rows, pooled) > _MATTERS:
                yield (
                    f"{place}: {early:,} reviewed patients for whom {stage.eligible.text} is false were censored. If "
                    "the time runs from the first decision, they may have left before they could become eligible, "
                    "which biases the results: name the column of this decision's time with start=. If everyone's "
                    "time starts at this decision, confirm that with start=0."
                )
