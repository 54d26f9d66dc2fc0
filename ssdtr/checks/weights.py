"""Warn about the weights that the Q equations themselves use: those of dWOLS, and those for loss to follow-up."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ssdtr.cohort.stage_spec import LOSS_ARGUMENTS
from ssdtr.equations.steps import LEAST_RETENTION
from ssdtr.fitting.analysis import Analysis

_RARELY_STAYS = 0.05


def weight_warnings(analysis: Analysis) -> Iterator[str]:
    designs = analysis.cohort.designs
    for at in analysis.propensities.separated if designs.spec.balanced else ():
        yield (
            f"Stage {at + 1}: the propensity model separates the arms for some patients. dWOLS gives them no weight, "
            "so its effects are those among the others. Move its rare levels to confounders=, which shrinks them, or "
            "declare available=."
        )
    for step, loss in enumerate(designs.losses, len(designs.stages)):
        if loss.staying is None:
            continue
        place = f"Stage {loss.stage + 1}, {LOSS_ARGUMENTS[loss.moment]}"
        propensities = analysis.propensities
        least = min(np.min(propensities.of_every_arm(block, step)[1, -1]) for block in analysis.sample.labeled)
        if propensities.models[step].information is None:
            yield (
                f"{place}: the model of staying did not converge on all the patients, so it rests on the labelled "
                "alone, and the standard errors leave out its noise. If few are lost, give it fewer terms, above all "
                "those that hold an outcome."
            )
        elif least < _RARELY_STAYS:
            yield (
                f"{place}: some patients' chance of staying is as low as {least:.3f}, so a few stand for very many, "
                f"and the intervals may be too narrow. Chances below {LEAST_RETENTION} were raised to that. Use fewer "
                "terms, or leave out the kind of patient who is nearly always lost."
            )
