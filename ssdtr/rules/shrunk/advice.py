"""Tell when a plain rule tailors largely to noise, which the shrunk rule would not."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ssdtr.cohort.decision import Decision
from ssdtr.fitting.analysis import Analysis

_MUCH_NOISE = 1 / 3
# With fewer tailoring terms there is less to gain, and so the rule in words says it, but no warning.
_TERMS_TO_MENTION, _TERMS_TO_WARN = 3, 10


def noise_words(decision: Decision, params: np.ndarray, root: np.ndarray, least: int = _TERMS_TO_MENTION) -> list[str]:
    """Noise alone gives the tailoring terms a Wald statistic of about their number."""
    terms = [at for at in decision.effects if len(decision.q.columns[at].reads) > 1 and root[at].any()]
    if len(terms) < least:
        return []
    errors = np.linalg.norm(root[terms], axis=1)
    whitened, _, rank, _ = np.linalg.lstsq(root[terms] / errors[:, None], params[terms] / errors, rcond=1e-7)
    if (share := rank / max(whitened @ whitened, rank)) < _MUCH_NOISE:
        return []
    amount = "Nearly all" if share > 0.9 else f"About {round(share, 1):.0%}"
    return [
        f"{amount} of the spread in the {len(terms)} tailoring terms is noise, and the rule follows it. "
        'model.fit(rule="shrunk") usually learns a better rule.'
    ]


def noise_warnings(analysis: Analysis) -> Iterator[str]:
    if analysis.learner is None and analysis.method != "refit":
        fitted = analysis.coefficients
        for number, (stage, part) in enumerate(
            zip(analysis.cohort.designs.stages, analysis.term_slices, strict=False), 1
        ):
            for text in noise_words(stage.decision, fitted.values[part], fitted.root[part], _TERMS_TO_WARN):
                yield f"Stage {number}: {text[0].lower()}{text[1:]}"
