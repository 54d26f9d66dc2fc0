"""Run both sides, and set their numbers against each other."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ssdtr.errors import InputError, check_choice, check_count
from ssdtr.model import QLearning, cohort_of
from ssdtr.parallel import one_blas_thread, progress
from ssdtr.r.ssoprl import ours
from ssdtr.r.ssoprl.agreement import Crosscheck, Row
from ssdtr.r.ssoprl.departures import DEPARTURES, Equations, Numbers
from ssdtr.r.ssoprl.imputations import fixed_imputations
from ssdtr.r.ssoprl.problem import Problem, build_problem, check_imputable, refuse
from ssdtr.r.ssoprl.reference import LEARNERS, Outputs, Reference
from ssdtr.results.fit import analysis_of

# In standard errors, so that no unit of measurement can make a gap look small.
_TOLERANCE = 1e-6
_FALSE_ALARMS = 0.01


def crosscheck(
    model: QLearning, reference: str | os.PathLike[str] | None = None, *, imputer: str = "spline", seeds: int = 5
) -> Crosscheck:
    """Run SSOPRL, the R code of the paper's authors, on a model and its data, and compare the numbers.

    Parameters
    ----------
    model : QLearning
        With two stages, two arms at each, and the first outcome as a plain main effect of stage 2.
    reference : str or path, optional
        Your own copy of github.com/asonabend/SSOPRL; by default the environment variable SSOPRL_DIR.
    imputer : {"spline", "forest"}
        What each side imputes with in the end-to-end rows.
    seeds : int
        How often each side runs for those rows: at least 3, or 0 to leave them out. They are slow.

    Returns
    -------
    Crosscheck
    """
    check_choice("imputer", imputer, tuple(LEARNERS))
    if check_count("seeds", seeds, 0) in (1, 2):
        raise InputError(f"seeds={seeds} is too few to show a spread. Use at least 3, or 0 for no end-to-end rows.")
    problem = _problem_of(model)
    if seeds:
        check_imputable(problem)
    return _report(model, problem, Reference(reference).outputs(problem, fixed_imputations(problem), imputer, seeds))


def replay(model: QLearning, path: str | os.PathLike[str], *, end_to_end: bool = True) -> Crosscheck:
    """Give the report of `crosscheck` from SSOPRL's recorded outputs, with no R. ssdtr's side runs afresh.

    Parameters
    ----------
    model : QLearning
        The model and the data on which the outputs were recorded.
    path : str or path
        A file that `Crosscheck.save` wrote, such as those in the repository's r_compat/recorded.
    end_to_end : bool
        Whether to include the rows in which each side uses its own imputer.

    Returns
    -------
    Crosscheck
    """
    problem = _problem_of(model)
    return _report(model, problem, Outputs.read(path, problem), end_to_end)


def _problem_of(model: QLearning) -> Problem:
    if not isinstance(model, QLearning):
        raise InputError(f"model must be an ssdtr.QLearning, before .fit(), not {type(model).__name__}.")
    problem = build_problem(cohort_of(model))
    for position in analysis_of(model.fit("supervised"), ours.PURPOSE).propensities.separated:
        refuse("propensity models that do not separate the arms", f"Use fewer terms in that of stage {position + 1}.")
    return problem


def _report(model: QLearning, problem: Problem, outputs: Outputs, end_to_end: bool = True) -> Crosscheck:
    facts: dict[str, object] = {"Patients": f"{model.n_labeled:,} labelled, {model.n_unlabeled:,} unlabelled"}
    notes = [
        'Ours are method="supervised" with cov_type="HC0", and method="refit" with cov_type="paper", with trim=0. '
        f"On the same inputs the tolerance is {_TOLERANCE:g} standard errors. A known difference is one where ours, "
        "with the departures added, gives theirs within the tolerance."
    ]
    if problem.is_recoded:
        notes.append("Coefficients are shown in SSOPRL's coding, with each stage's first arm as 0 and its second as 1.")
    with one_blas_thread():
        equations = Equations(problem)
        rows = list(_same_inputs(model, equations, outputs))
        if end_to_end and outputs.by_seed:
            rows += _end_to_end(model, equations, outputs)
            facts["End to end"] = f"{outputs.imputer} imputers, {len(outputs.by_seed)} seeds"
            notes.append("End-to-end rows are means over seeds, and their tolerance is the spread over seeds.")
    return Crosscheck(rows, outputs, facts, notes)


def _same_inputs(model: QLearning, equations: Equations, outputs: Outputs) -> Iterator[Row]:
    problem, theirs, imputed = equations.problem, outputs.same_imputations, fixed_imputations(equations.problem)
    fit = model.fit("supervised", cov_type="HC0")
    plain, refit = ours.read_fit(fit, problem), ours.read_fit(ours.fit_with(cohort_of(model), imputed), problem)
    errors = {key: _TOLERANCE * np.array(theirs["supervised"][key]) for key in ("bse", "value_se")}
    tolerance = {"params": errors["bse"], "value": errors["value_se"], **errors}
    rewrite = partial(equations.supervised, plain.bandwidths)
    yield from _rows("Supervised", problem, plain.numbers, _arrays(theirs["supervised"]), rewrite, tolerance)
    pairs = zip(ours.read_propensities(fit), _arrays(theirs["propensities"]).values(), strict=True)
    for number, (in_python, other) in enumerate(pairs, 1):
        at = np.argmax(np.abs(in_python - other))
        yield Row(
            "Propensities", f"stage {number}, furthest apart", in_python[at], other[at], _TOLERANCE, in_python[at]
        )
    part, rewrite = "Semi-supervised, same imputations", partial(equations.semi_supervised, imputed, refit.bandwidths)
    yield from _rows(part, problem, refit.numbers, _arrays(theirs["semi_supervised"]), rewrite, tolerance)


def _end_to_end(model: QLearning, equations: Equations, outputs: Outputs) -> Iterator[Row]:
    problem, seeds, keys = equations.problem, len(outputs.by_seed), ("params", "value")
    in_python, rewrites = [], []
    for seed in progress(range(seeds), "Running ssdtr"):
        fit = model.fit("refit", imputer=outputs.imputer, cov_type="paper", seed=seed)
        fitted = ours.read_fit(fit, problem)
        in_python.append(fitted.numbers)
        rewrites.append(partial(equations.semi_supervised, ours.read_imputations(fit), fitted.bandwidths))
    theirs = [_arrays(run) for run in outputs.by_seed]

    def over_seeds(statistic: Callable[..., Any], runs: list[Numbers]) -> Numbers:
        return {key: statistic([run[key] for run in runs], axis=0) for key in keys}

    def rewrite(on: Collection[str]) -> Numbers:
        return over_seeds(np.mean, [one(on) for one in rewrites])

    # A prediction interval for the difference between one run of each side, Bonferroni-corrected over the rows.
    width = special.stdtrit(2 * seeds - 2, 1 - _FALSE_ALARMS / 2 / (len(problem.terms) + 1))
    variances = [over_seeds(partial(np.var, ddof=1), runs) for runs in (in_python, theirs)]
    tolerance = {key: width * np.sqrt(variances[0][key] + variances[1][key]) for key in keys}
    means = over_seeds(np.mean, in_python), over_seeds(np.mean, theirs)
    return _rows("Semi-supervised, end to end", problem, *means, rewrite, tolerance)


def _arrays(lists: dict[str, list[float]]) -> Numbers:
    return {key: np.array(values, dtype=float) for key, values in lists.items()}


def _rows(
    part: str,
    problem: Problem,
    in_python: Numbers,
    theirs: Numbers,
    rewrite: Callable[[Collection[str]], Numbers],
    tolerance: Numbers,
) -> Iterator[Row]:
    """Yield a row for each number, with the change that the departures make and the departures that cause it."""
    terms = [f"stage {stage} {name}" for stage, name in problem.terms]
    labels = {
        "params": terms,
        "bse": [f"SE of {term}" for term in terms],
        "value": ["value"],
        "value_se": ["SE of value"],
    }
    paper, departed = rewrite(()), rewrite(DEPARTURES)
    without = {name: rewrite(DEPARTURES.keys() - {name}) for name in DEPARTURES}
    for key, values in in_python.items():
        for at, label in enumerate(labels[key]):
            end, allowed = departed[key][at], tolerance[key][at]
            rounding = 1e-10 * abs(end) + 1e-6 * allowed
            matter = tuple(name for name, numbers in without.items() if abs(numbers[key][at] - end) > rounding)
            yield Row(part, label, values[at], theirs[key][at], allowed, values[at] + end - paper[key][at], matter)
