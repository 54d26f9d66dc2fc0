"""Make the record of a fit from its analysis."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ssdtr.checks.checklist import Warned, check_fit
from ssdtr.checks.fits import Fits
from ssdtr.checks.pathways import untestable_effects
from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.stage_spec import LOSS_ARGUMENTS
from ssdtr.display.inference import critical_value
from ssdtr.fitting.analysis import Analysis
from ssdtr.fitting.members import count_members
from ssdtr.formula.columns import as_coded, levels_in_use, take
from ssdtr.formula.terms import Formula
from ssdtr.record.record import FLOW, FitInfo, Record, StageRecord, is_out_of_range, largest_total
from ssdtr.rules.allocation import chosen_arms
from ssdtr.rules.gaps import find_gaps
from ssdtr.rules.linear import StageRule
from ssdtr.rules.shrunk.learning import shrinkages
from ssdtr.rules.terms import term_units


def make_record(analysis: Analysis) -> Record:
    cohort, facts, fits = analysis.cohort, _facts(analysis), Fits(analysis)
    fitted, supervised = analysis.coefficients, fits.supervised_coefficients
    stages, kinds, shrunk = [], {}, shrinkages(analysis)
    for at, (stage, spec, part) in enumerate(
        zip(cohort.designs.stages, cohort.spec.stages, analysis.term_slices, strict=False)
    ):
        rule = StageRule(
            at + 1, stage.decision, fitted.values[part], fitted.root[part].copy(), cohort.spec.sign, shrunk[at]
        )
        if untestable := untestable_effects(cohort, at):
            # What is left of such an effect's standard error is rounding error, like the effect itself.
            rule.root[[column for column in untestable if rule.params[column] == 0]] = 0.0
        chosen = partial(chosen_arms, analysis.rule_solution, at)
        rule = replace(rule, gaps=find_gaps(cohort, at, chosen, [fits.bounded.sample, analysis.sample]))
        advantage_z = rule.acting.advantage_z(cohort.labeled)
        given = f"{spec.probability:.4g}" if isinstance(spec.probability, float) else spec.probability
        assignment = spec.propensity.text if spec.propensity else f"known ({given})"
        uncertain = float(np.mean(advantage_z < critical_value(0.05, facts.df)))
        errors = np.linalg.norm(supervised.root[part], axis=1)
        stages.append(StageRecord(rule, assignment, len(advantage_z), uncertain, supervised.values[part], errors))
        flow = {name: int(cohort.counts.stages[at].flow[name]) for name in FLOW}
        stages[at] = replace(
            stages[at],
            flow=flow,
            follow_up=_follow_up(cohort, at),
            untestable=[stage.decision.q.names[column] for column in untestable],
        )
        for name in (*spec.q.columns, *stage.decision.condition_columns):
            kinds[name] = cohort.designs.inclusion.kinds[name]
    warnings, notes = check_fit(fits)
    facts = replace(facts, notes=facts.notes + notes, warnings=warnings, agreement_pvalue=fits.agreement_pvalue)
    return Record(facts, _with_scales(cohort, stages), kinds)


def _follow_up(cohort: Cohort, position: int) -> dict[str, Any]:
    stage, absent = cohort.spec.stages[position], cohort.designs.inclusion.follow_up.absent
    arguments: dict[str, Any] = {LOSS_ARGUMENTS[moment]: formula.text for moment, formula in stage.losses.items()}
    return arguments | ({"otherwise": absent[position]} if position in absent else {}) | stage.recorded_arguments


def _with_scales(cohort: Cohort, stages: list[StageRecord]) -> tuple[StageRecord, ...]:
    """Add what the labelled patients show about the scales of the outcomes and of the terms."""
    labeled, scaled = cohort.labeled, list(stages)
    for at in reversed(range(len(stages))):
        rule, outcome, facing = stages[at].rule, cohort.spec.stages[at].outcome, labeled.facing(at)
        rows, size = take(labeled.columns, facing), int(facing.sum())
        binary = outcome is not None and set(levels_in_use(as_coded(labeled.columns[outcome]))) <= {0, 1}
        if survival := cohort.spec.stages[at].survival:
            binary = survival.is_probability
        scaled[at] = replace(stages[at], binary_outcome=binary, units=term_units(rule.decision, rows, size))
        if largest := largest_total(scaled[at:]):
            q = (rule.params @ rule.by_arm(rows, size, list(range(len(rule.params))))).T
            scaled[at] = replace(scaled[at], out_of_range=float(is_out_of_range(q, largest).mean()))
    return tuple(scaled)


def _facts(analysis: Analysis) -> FitInfo:
    cohort, spec, options = analysis.cohort, analysis.cohort.spec, analysis.options
    imputes = analysis.method != "supervised"
    imputer = options.imputer if isinstance(options.imputer, str) else type(options.imputer).__name__
    n_members, n_members_se = count_members(analysis) if spec.review_tells_who_belongs else (None, None)
    return FitInfo(
        method=analysis.method,
        imputer=imputer if imputes else None,
        folds=options.folds if imputes else None,
        cov_type=options.cov_type.name,
        seed=options.seed,
        n_labeled=cohort.labeled.size,
        n_unlabeled=cohort.n_unlabeled,
        n_clusters=cohort.n_groups if cohort.n_clusters else None,
        cluster=spec.cluster,
        imputation={outcome: formula.text for outcome, formula in spec.imputation.items()},
        label_probability=spec.review.text if isinstance(spec.review, Formula) else spec.review,
        label_probability_estimated=isinstance(spec.review, Formula),
        higher_is_better=spec.sign > 0,
        notes=list(map(str, cohort.notes)),
        data_warnings=[str(note) for note in cohort.notes if isinstance(note, Warned)],
        estimator="dwols" if spec.balanced else "qlearning",
        missing=spec.missing,
        n_partly_reviewed=cohort.partial.size,
        n_settled=cohort.n_settled,
        recorded=[str(spec.stages[at].outcome) for at in sorted(spec.recorded)],
        reviewed=list(spec.from_charts),
        population=spec.population.text if spec.population else None,
        n_outside=cohort.reading.exclusions.outside,
        n_members=n_members,
        confounders=[s.confounders.text if s.confounders else None for s in spec.stages if cohort.adjuster],
        adjuster=cohort.adjuster,
        learners=list(cohort.learners),
        n_members_se=n_members_se,
    )
