"""Every estimator as one stack of estimating equations, with no derivative written by hand."""

from dataclasses import dataclass

import numpy as np
from numpy.testing import assert_allclose

from tests.oracle.stack import Stack
from tests.oracle.steps import Decision, at_least, column, design, softmax

ESTIMATORS = ("dr", "ipw", "plugin")


@dataclass
class Estimate:
    """Numbers, with each patient's or cluster's influence on them in a row."""

    value: np.ndarray
    influence: np.ndarray

    def __sub__(self, other):
        return Estimate(self.value - other.value, self.influence - other.influence)

    @property
    def covariance(self):
        return self.influence.T @ self.influence

    @property
    def se(self):
        return np.linalg.norm(self.influence, axis=0)


class Oracle:
    """What a fit with ``cov_type="HC0"`` must give.

    Parameters
    ----------
    steps : list of Decision and Loss
        In the order in which they happen.
    rows : DataFrame
        From `rows.weighted_rows`, or any frame with its columns.
    dwols : bool
    sign : {1, -1}
        Whether a higher or a lower outcome is better.
    review : str, optional
        The formula of an estimated model of review.
    cluster : str, optional
    """

    def __init__(self, steps, rows, dwols=False, sign=1, review=None, cluster=None):
        first_arms = {step.treatment: step.arms[0] for step in steps if isinstance(step, Decision)}
        filled = rows.fillna(first_arms).fillna(0)
        self.rows, self.dwols, self.sign, self.unit = rows, dwols, sign, rows[cluster or "patient"].to_numpy()
        self.steps = [step.on(rows, filled) for step in steps]
        self.decisions = [at for at, step in enumerate(steps) if isinstance(step, Decision)]
        self.weight, self.real = column(rows, "weight"), column(rows, "real")
        self.review = None
        if review is not None:
            once = column(rows, "reviewable") * ~rows["patient"].duplicated().to_numpy()
            names = ("labeled", "review_weight", "review_chance")
            self.review = design(review, filled, once), once, *(column(rows, name) for name in names)
        self.logits = {}

    def solve(self, regime=None, trim=0.01, among=True):
        """Return the `Solution` under a regime: None, "observed", or for each stage None, an arm or a function.

        The values are means `among` the rows that meet a condition.
        """
        return Solution(self, regime, trim, column(self.rows, among))

    def check(self, fit, regimes=(), trim=0.01):
        """Assert that the coefficients, and the values of the learned rule, the care given and `regimes`, agree."""
        learned, observed = self.solve(None, trim), self.solve("observed").value("plugin")
        expected, terms = learned.coefficients, learned.terms
        scale = np.outer(expected.se, expected.se)
        assert sorted(fit.params.index) == sorted(terms)
        assert_allclose((fit.params[terms] - expected.value) / expected.se, 0, atol=1e-4, err_msg="coefficients")
        covariance = fit.cov_params().loc[terms, terms]
        assert_allclose(covariance / scale, expected.covariance / scale, atol=1e-4, err_msg="their covariance")
        assert_agrees(fit.value("observed"), observed, "the observed value")
        for regime in (None, *regimes):
            solution = learned if regime is None else self.solve(regime, trim)
            for estimator in ESTIMATORS:
                assert_agrees(fit.value(regime, estimator, trim), solution.value(estimator), f"{estimator}, {regime}")
            if regime is not None:
                difference = fit.compare({"given": regime}, trim=trim, cv=None).difference("learned", "given")
                assert_agrees(difference, learned.value() - solution.value(), f"the difference from {regime}")


def assert_agrees(result, expected, name=""):
    """Hold something with an `estimate` and an `se` to an `Estimate`, within 1e-4 standard errors."""
    se = expected.se.item()
    assert_allclose([result.estimate, result.se], [expected.value.item(), se], rtol=0, atol=1e-4 * se, err_msg=name)


class Solution:
    """The solved stack under one regime."""

    def __init__(self, oracle, regime, trim, among):
        self.oracle, self.trim, self.among, steps = oracle, trim, among, oracle.steps
        self.observed, self.chosen, self.bandwidths = isinstance(regime, str), {}, {}
        rules = dict(zip(oracle.decisions, [] if self.observed else regime or [], strict=False))
        logits = {} if oracle.review is None else {"review": oracle.review[0].shape[1]}
        logits |= {("logit", at): step.n_logits for at, step in enumerate(steps) if step.n_logits}
        regressions = {("q", at): step.x.shape[1] for at, step in enumerate(steps)}
        self.stack = Stack(self.equations, logits | regressions | dict.fromkeys(ESTIMATORS, 1))
        for name in logits:
            if name not in oracle.logits:
                self.stack.solve(name)
            self.stack.estimates[name] = oracle.logits.setdefault(name, self.stack.estimates[name])
        for at in reversed(range(len(steps))):
            self.stack.solve(("q", at), linear=True)
            if at in oracle.decisions:
                self._choose(at, rules.get(at))
        for name in ESTIMATORS:
            self.stack.solve(name, linear=True)
        self.influence = self.stack.influence(oracle.unit)

    def value(self, estimator="dr"):
        return Estimate(self.stack.estimates[estimator], self.influence[estimator])

    @property
    def coefficients(self):
        names = [("q", at) for at in self.oracle.decisions]
        return Estimate(*(np.hstack([part[name] for name in names]) for part in (self.stack.estimates, self.influence)))

    @property
    def terms(self):
        """The coefficients' names, as in `fit.params`."""
        steps = [self.oracle.steps[at] for at in self.oracle.decisions]
        return [(stage, name) for stage, step in enumerate(steps, 1) for name in step.names]

    def _choose(self, at, rule):
        """Fix the arms of a stage whose Q function has just been solved for."""
        oracle, step, theta = self.oracle, self.oracle.steps[at], self.stack.estimates["q", at]
        if self.observed:
            self.chosen[at] = step.received
        elif rule is not None:
            self.chosen[at] = step.indicators(rule(oracle.rows) if callable(rule) else rule)
        else:
            q, counted = step.by_arm @ theta, oracle.real * step.faces > 0
            self.chosen[at] = np.eye(len(q))[np.where(step.is_open, oracle.sign * q, -np.inf).argmax(axis=0)].T
            residual = self.equations(self.stack.estimates)["residual", at][counted]
            n, n_effects = counted.sum(), np.ptp(step.by_arm, axis=0).any(axis=0).sum()
            contrast, noise = 4 * q.var(axis=0)[counted].mean(), n_effects * np.mean(residual**2) / n
            self.bandwidths[at] = 0.5 * np.sqrt(max(contrast, noise)) * n**-0.2

    def _follows(self, at, theta):
        """Return 1 where the arm received is the arm chosen. A learned rule has the slope of a softmax."""
        step = self.oracle.steps[at]
        chosen = self.chosen.get(at, step.received)
        if at in self.bandwidths and np.iscomplexobj(theta):
            soft = softmax(self.oracle.sign * (step.by_arm @ theta) / self.bandwidths[at], step.is_open)
            chosen = chosen + soft - soft.real
        return (chosen * step.received).sum(axis=0)

    def equations(self, parameters):
        """Return the designs and the weighted residuals of all the equations."""
        oracle, blocks, weight = self.oracle, {}, self.oracle.weight
        if oracle.review is not None:
            z, once, labeled, review_weight, fitted = oracle.review
            chance = 1 / (1 + np.exp(-z @ parameters["review"]))
            blocks["review"] = z, once * (labeled - chance)
            weight = weight + review_weight * (fitted / chance - 1)

        # Forwards: the chances of each step, and one over the chance of having stayed until it.
        chances, stayed_so_far = [], [1.0]
        for at, step in enumerate(oracle.steps):
            chances.append(step.chances(parameters.get(("logit", at))))
            if step.n_logits:
                blocks["logit", at] = step.z, weight * step.score_residuals(chances[at])
            staying = 1.0 if at in oracle.decisions else step.weight(chances[at], step.floor)
            stayed_so_far.append(stayed_so_far[-1] * staying)

        # Backwards: what each step passes on to the regressions, and to the two weighted scores.
        back = dr = ipw = 0.0
        for at, step in reversed(list(enumerate(oracle.steps))):
            theta, chance = parameters["q", at], chances[at]
            fitted, target = step.faces * (step.x @ theta), step.outcome + back
            blocks["residual", at] = residual = target - fitted
            if at in oracle.decisions:
                balance = step.overlap(chance) if oracle.dwols else 1.0
                x = step.instruments if oracle.dwols else step.x
                blocks["q", at] = x, weight * step.faces * stayed_so_far[at] * balance * residual
                q = step.faces * (self.chosen.get(at, step.received) * (step.by_arm @ theta)).sum(axis=0)
                back = target + q - fitted if oracle.dwols or self.observed else np.where(step.faces, q, target)
                received = np.where(step.faces, (step.received * chance).sum(axis=0), 1.0)
                omega = np.where(step.faces, self._follows(at, theta) / at_least(received, self.trim), 1.0)
                dr = q + omega * (step.outcome + dr - q)
            else:
                blocks["q", at] = step.x, weight * step.faces * step.stayed * residual
                back = step.alive * fitted + step.weight(chance, step.floor) * residual
                omega = step.weight(chance, self.trim)
                dr = step.alive * fitted + omega * (step.outcome + dr - fitted)
            ipw = omega * (step.outcome + ipw)
        for name, score in zip(ESTIMATORS, (dr, ipw, back), strict=True):
            blocks[name] = self.among[:, None], weight * (score - parameters[name])
        return blocks
