"""Find the treatment effects that are 0 by construction, since no later model gives the treatment a way to act."""

from __future__ import annotations

from collections.abc import Iterator

from ssdtr.cohort.cohort import Cohort
from ssdtr.errors import listing
from ssdtr.formula.terms import Term


def untestable_effects(cohort: Cohort, position: int) -> list[int]:
    """Return their positions among a stage's columns.

    Without an outcome of its own, a stage of Q-learning sees nothing but the next Q function. If that reads only
    what was known before the treatment, the treatment's effects are just the terms that it has there.
    """
    spec, decision = cohort.spec, cohort.designs.stages[position].decision
    stage = spec.stages[position]
    # The scores of confounders give the treatment a way to act, too.
    if spec.balanced or stage.outcome is not None or any(s.confounders for s in spec.stages[: position + 2]):
        return []
    later = spec.stages[position + 1]
    earlier = {name for past in spec.stages[: position + 1] for name in (*past.q.columns, *past.history)}
    if later.conditions or later.losses or not earlier.issuperset(set(later.q.columns) - {later.treatment}):
        return []
    ways = [_reads(term) for term in later.q.terms if stage.treatment in _reads(term)]
    stage_terms = [_reads(term) for term in stage.q.terms]
    if any(way not in stage_terms for way in ways):
        return []
    return [at for at in decision.effects if not any(decision.q.columns[at].reads <= way for way in ways)]


def _reads(term: Term) -> frozenset[str]:
    return frozenset(name for node in term for name in node.columns)


def untestable_warnings(cohort: Cohort) -> Iterator[str]:
    for position, decision in enumerate(stage.decision for stage in cohort.designs.stages):
        if columns := untestable_effects(cohort, position):
            terms = listing(dict.fromkeys(decision.q.columns[at].term for at in columns), 12)
            yield (
                f"Stage {position + 1}: the effect of {terms} is 0 by construction, whatever the data say, so it has "
                f"no p value. This stage has no outcome of its own, and the Q formula of stage {position + 2} lacks "
                f"{terms} and any column that {decision.treatment} could change. Add that there."
            )
