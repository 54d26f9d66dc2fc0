"""Terms that a stage's formulas could have held: all that was known by then, with its curves and its products."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from ssdtr.checks.bounded import MOST_LABELED
from ssdtr.cohort.blocks import Rows
from ssdtr.cohort.cohort import Cohort
from ssdtr.equations.arrays import all_finite, by_patient, cross, total
from ssdtr.formula.columns import is_blank, take
from ssdtr.formula.design import Design
from ssdtr.formula.syntax import Node
from ssdtr.formula.terms import Formula, parse_formula

# A category with more levels is left out, and only this many columns are crossed with each other.
_MOST_LEVELS, _MOST_CROSSED = 10, 8
# A step is tried where the treatment jumps by this many standard errors.
_JUMP = 3.0

Curve = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Candidate:
    """A product of standardised columns, or a `curve` of one column. `texts` are the terms that add it to a formula.

    One that `tailors` holds the stage's own treatment.
    """

    texts: tuple[str, ...]
    columns: tuple[int, ...]
    curve: Curve | None = None
    tailors: bool = False


@dataclass(frozen=True)
class Candidates:
    stage: int
    design: Design
    centre: np.ndarray
    scale: np.ndarray
    terms: list[Candidate]

    def build(self, block: Rows, terms: Sequence[Candidate]) -> np.ndarray:
        """Return (terms, points, patients), with 0 for those who do not face the stage."""
        used = sorted({at for term in terms for at in term.columns})
        raw = self.design.matrix(block.columns, block.size, used)
        standard = dict(zip(used, (raw - self.centre[used, None, None]) / self.scale[used, None, None], strict=True))
        built = np.empty((len(terms), *raw.shape[1:]))
        with np.errstate(all="ignore"):
            for row, term in zip(built, terms, strict=True):
                first, *others = term.columns
                row[...] = term.curve(raw[used.index(first)]) if term.curve else standard[first]
                for other in others:
                    row *= standard[other]
        built = built if all_finite(built) else np.where(np.isfinite(built), built, 0.0)
        return built if block.eligible(self.stage).all() else built * block.eligible(self.stage)

    def groups(self, reviewed: Collection[str]) -> list[list[Candidate]]:
        """Set apart the terms that read a reviewed column, since only they differ between support points."""
        varying = set(self.design.reading(reviewed))
        groups = [[term for term in self.terms if varying.isdisjoint(term.columns) == fixed] for fixed in (True, False)]
        return list(filter(None, groups))


def learn_candidates(cohort: Cohort, position: int) -> Candidates:
    decision, facing = cohort.designs.stages[position].decision, np.flatnonzero(cohort.labeled.facing(position))
    facing = facing[:: len(facing) // MOST_LABELED + 1]
    rows = take(cohort.labeled.columns, facing)
    known = (
        node for node in _known_factors(cohort, position) if not any(is_blank(rows[c]).any() for c in node.columns)
    )
    design = Design.learn(parse_formula(" + ".join(["1", *(node.text for node in known)])), rows)
    x = design.matrix(rows, len(facing))[:, 0]
    centre, scale = x.mean(axis=1), x.std(axis=1)
    nodes = {at: column.parts[0][0] for at, column in enumerate(design.columns) if scale[at] > 1e-12 * abs(centre[at])}
    given = {at: nodes.pop(at) for at in list(nodes) if decision.treatment in nodes[at].columns}
    arms = np.equal.outer(np.arange(len(decision.arms)), decision.received(rows[decision.treatment])) * 1.0
    imbalance = np.linalg.norm((x - centre[:, None]) @ arms.T, axis=1)

    texts: dict[tuple[int, ...], tuple[str, ...]] = {(at,): (node.text,) for at, node in nodes.items()}
    for pair in combinations(sorted(sorted(nodes, key=lambda at: -imbalance[at] / scale[at])[:_MOST_CROSSED]), 2):
        if nodes[pair[0]] != nodes[pair[1]]:
            texts[pair] = (" * ".join(nodes[at].text for at in pair),)
    for earlier in cohort.spec.stages[:position]:
        # An effect that lingers may do so in any of its terms, so they are advised together.
        effects = [term for term in earlier.q.terms if any(earlier.treatment in node.columns for node in term)]
        effects = [term for term in effects if set(term) <= set(nodes.values())]
        widest = [term for term in effects if not any(set(term) < set(other) for other in effects)]
        for term in effects:
            for columns in product(*([at for at in nodes if nodes[at] == node] for node in term)):
                texts[tuple(sorted(columns))] = tuple(" * ".join(node.text for node in term) for term in widest)
    terms = [Candidate(text, columns) for columns, text in texts.items()]
    treatments = {stage.treatment for stage in cohort.spec.stages[:position]}
    for (at, node), (arm, treatment) in product(nodes.items(), given.items()):
        if treatments.issuperset(node.columns):
            terms.append(Candidate((f"{node.text} * {treatment.text}",), (at, arm), tailors=True))
    for at, node in nodes.items():
        if design.factors[node].width == 1 and design.factors[node].levels is None:
            terms += _curves(node.text, at, x[at], arms)
    return Candidates(position, design, centre, scale, terms)


def _known_factors(cohort: Cohort, position: int) -> list[Node]:
    """Return the factors of the formulas so far, and the earlier outcomes, as far as the user could write them."""
    spec, stages = cohort.spec, cohort.designs.stages[: position + 1]
    designs = [part.design for stage in stages[::-1] for part in (stage.q, stage.propensity) if part]
    nodes = [node for design in designs for node, f in design.factors.items() if len(f.levels or ()) <= _MOST_LEVELS]
    nodes += [stage.q.left for stage in spec.stages[:position] if stage.q.left and not stage.survival]
    return [node for node in dict.fromkeys(nodes) if spec.readers.keys() >= set(node.columns)]


def _curves(name: str, at: int, x: np.ndarray, arms: np.ndarray) -> Iterator[Candidate]:
    """Yield powers, the logarithm of a skewed column, and a step where the treatment jumps, as at a guideline's age."""
    ordered = np.sort(x)
    n_values, standard = np.count_nonzero(np.diff(ordered)) + 1, (x - x.mean()) / x.std()
    if n_values > 2:
        yield Candidate((name, f"I({name}**2)"), (at, at))
    if n_values <= 3:
        return
    yield Candidate((name, f"I({name}**2)", f"I({name}**3)"), (at, at, at))
    if ordered[0] >= 0 and standard**2 @ standard > len(x):
        yield Candidate((f"log({name}{'' if ordered[0] else ' + 1'})",), (at,), np.log if ordered[0] else np.log1p)
    # The cuts are round numbers away from the ends, so that none is one patient's value.
    cuts = np.unique(ordered[len(x) // 10 : -len(x) // 10].round(round(1 - np.log10(x.std()))))
    steps = (x >= cuts[:, None]) * 1.0
    steps -= steps.mean(axis=1, keepdims=True) + np.outer(steps @ standard / len(x), standard)
    jumps = np.abs(steps @ arms.T / arms.std(axis=1)).max(axis=1) / (np.linalg.norm(steps, axis=1) + 1e-6)
    if jumps.max(initial=0) > _JUMP:
        cut = float(cuts[jumps.argmax()])
        yield Candidate((f"I({name} >= {cut:.12g})",), (at,), lambda column: column >= cut)


def score_test(
    designs: Sequence[np.ndarray],
    columns: Sequence[np.ndarray],
    weights: Sequence[np.ndarray],
    residuals: Sequence[np.ndarray],
    clusters: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Test each of the columns as a further term of a weighted regression. Each argument has an entry for each block.

    Return the robust z, the coefficient, and the standard deviation of what the term would add to the predictions.
    The last tells the right shape best, since z is harsh on a term with long tails.
    """
    gram, moments = (sum(map(cross, designs, right, weights)) for right in (designs, columns))
    slopes = np.linalg.lstsq(gram, moments, rcond=1e-11)[0]
    squares = sum(total(x * x, weight) for x, weight in zip(columns, weights, strict=True))
    new = squares - (slopes * moments).sum(axis=0)
    # A candidate that the formula already spans has only rounding error left.
    new = np.where(new > 1e-8 * np.abs(squares), new, np.inf)
    scores = np.hstack(list(map(by_patient, columns, residuals)))
    scores -= slopes.T @ np.hstack(list(map(by_patient, designs, residuals)))
    scores = scores if clusters is None else np.array([np.bincount(clusters, row) for row in scores])
    sums, is_new = scores.sum(axis=1), np.isfinite(new)
    z = np.abs(sums) / (np.sqrt(np.einsum("ci,ci->c", scores, scores)) + 1e-300) * is_new
    return z, sums / new, np.abs(sums) / np.sqrt(new * sum(weight.sum() for weight in weights))


def lacking(formula: Formula, terms: Iterable[Candidate]) -> str:
    """Join those of the terms that a formula does not have."""
    known = {frozenset(term) for term in (*formula.terms, ())}
    texts = dict.fromkeys(text for term in terms for text in term.texts)
    new = (text for text in texts if not known.issuperset(map(frozenset, parse_formula(text).terms)))
    return " + ".join(new)
