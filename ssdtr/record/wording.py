"""The words for a fit's outcome and regimes."""

from __future__ import annotations

from ssdtr.display.wording import arm_name
from ssdtr.formula.columns import match_labels
from ssdtr.record.record import Record, StageRecord


def regime_name(record: Record, name: str) -> str:
    """Put the name that a comparison gives a regime into words; a name that the user gave stays."""
    decisions, choices = [stage.rule.decision for stage in record.stages], name.split(" then ")
    arms = [match_labels([choice], d.arms)[0] for choice, d in zip(choices, decisions, strict=False)]
    if len(choices) == len(decisions) and min(arms) >= 0:
        names = [arm_name(decision, arm) for decision, arm in zip(decisions, arms, strict=True)]
        return f"{names[0]} for all" if len(names) == 1 else ", then ".join(names)
    return {"learned": "The learned rule", "observed": "The care given", "tree": "The tree"}.get(name, name)


def outcome_name(record: Record, first_stage: int = 1) -> str:
    """Name the mean of the outcomes from a stage on, as in "risk of death" or "mean cd4"."""
    stages = [stage for stage in record.stages[first_stage - 1 :] if stage.rule.decision.q.formula.left]
    timed = [stage.follow_up for stage in stages if "horizon" in stage.follow_up]
    if len(timed) == len(stages) and len({own["measure"] for own in timed}) == 1:
        horizon = sum(own["horizon"] for own in timed)
        if timed[0]["measure"] == "survival":
            return f"probability of surviving past {horizon:g}"
        return f"restricted mean survival time up to {horizon:g}"
    names = [left.text for stage in stages if (left := stage.rule.decision.q.formula.left)]
    if len(stages) > 1:
        return f"mean of {' + '.join(names)}"
    if stages[0].binary_outcome:
        return f"{'probability' if record.facts.higher_is_better else 'risk'} of {names[0]}"
    return f"mean {names[0]}"


def is_randomised(stage: StageRecord) -> bool:
    return stage.assignment.startswith("known (")
