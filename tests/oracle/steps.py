"""The steps of a study, as docs/methods.md defines them, on a plain data frame of weighted rows.

Conditions and columns are written for `DataFrame.eval`, and formulas for patsy. Each step has the `outcome` that
comes between it and the next. Blanks count as 0, and a blank treatment as the first arm.
"""

from dataclasses import dataclass

import numpy as np
import patsy
from scipy.linalg import qr


def column(rows, expression):
    values = rows.eval(expression, engine="python") if isinstance(expression, str) else expression
    return np.nan_to_num(np.broadcast_to(np.asarray(values, dtype=float), len(rows)))


def design(formula, rows, among):
    """Return a design without the columns that are redundant `among` some rows."""
    x = np.asarray(patsy.dmatrix(formula, rows))
    triangle, order = qr(x[among > 0], mode="r", pivoting=True)
    return x[:, order[: (np.abs(np.diag(triangle)) > 1e-9 * abs(triangle[0, 0])).sum()]]


def softmax(merit, is_open):
    odds = is_open * np.exp(is_open * (merit - np.where(is_open, merit.real, -np.inf).max(axis=0)))
    return odds / odds.sum(axis=0)


def at_least(chance, floor):
    return np.where(chance.real < floor, floor, chance)


@dataclass
class Decision:
    """`propensity` is a formula, or each arm's known chance, or None if only that of the arm received is `known`."""

    q: str
    treatment: str
    arms: list
    propensity: str | list | None
    outcome: str | float = 0.0
    faces: str | bool = True
    available: dict | None = None
    known: str | None = None

    def on(self, rows, filled):
        return _Decision(self, rows, filled)


@dataclass
class Loss:
    """A point of loss. The chance of staying is a logistic `model`, or else `known`.

    `following` is the formula of M. `alive` stands in for being alive there, and `floor` is the least chance of
    staying in the Q equations.
    """

    stayed: str
    following: str
    model: str | None = None
    outcome: str | float = 0.0
    at_risk: str | bool = True
    known: str | None = None
    alive: str | float = 1.0
    floor: str | float = 0.01

    def on(self, rows, filled):
        return _Loss(self, rows, filled)


class _Decision:
    def __init__(self, step, rows, filled):
        self.arms, self.outcome, self.faces = step.arms, column(rows, step.outcome), column(rows, step.faces)
        x = patsy.dmatrix(step.q, filled)
        self.x, self.names = np.asarray(x), x.design_info.column_names
        self.by_arm = np.array(
            [patsy.dmatrix(x.design_info, filled.assign(**{step.treatment: arm})) for arm in step.arms]
        )
        self.received = self.indicators(filled[step.treatment])
        conditions = [column(rows, (step.available or {}).get(arm, True)) for arm in step.arms]
        self.is_open = (np.array(conditions) > 0) | (self.faces == 0)
        among_open = (self.by_arm * (self.is_open / self.is_open.sum(axis=0))[..., None]).sum(axis=0)
        self.instruments = self.x + self.by_arm.mean(axis=0) - among_open
        self.z = self.known = None
        if isinstance(step.propensity, str):
            self.z = design(step.propensity, filled, self.faces)
        else:
            chances = [column(rows, chance) for chance in step.propensity or [step.known] * len(step.arms)]
            self.known = np.where(self.faces, chances, 1.0)
        self.scaled = step.propensity is not None
        self.n_logits = 0 if self.z is None else self.z.shape[1] * (len(step.arms) - 1)

    def indicators(self, arms):
        return np.array([np.broadcast_to(np.asarray(arms) == arm, len(self.x)) for arm in self.arms], dtype=float)

    def chances(self, logits):
        if self.z is None:
            return self.known
        odds = logits.reshape(len(self.arms) - 1, -1) @ self.z.T
        return softmax(np.vstack([np.zeros(len(self.x)), odds]), self.is_open)

    def score_residuals(self, chances):
        return self.faces * (self.received - chances)[1:]

    def overlap(self, chances):
        inverse = self.is_open / np.where(self.is_open, chances, 1.0)
        return (self.received * inverse).sum(axis=0) / (inverse.sum(axis=0) if self.scaled else 1.0)


class _Loss:
    def __init__(self, step, rows, filled):
        self.outcome, self.faces = column(rows, step.outcome), column(rows, step.at_risk)
        self.stayed, self.alive, self.floor = (column(rows, own) for own in (step.stayed, step.alive, step.floor))
        self.x = design(step.following, filled, self.faces * self.stayed)
        self.z = None if step.model is None else design(step.model, filled, self.faces)
        self.known = None if step.known is None else np.where(self.stayed, column(rows, step.known), 1.0)
        self.n_logits = 0 if self.z is None else self.z.shape[1]

    def chances(self, logits):
        return self.known if self.z is None else 1 / (1 + np.exp(-self.z @ logits))

    def score_residuals(self, chance):
        return self.faces * (self.stayed - chance)

    def weight(self, chance, floor):
        return np.where(self.faces, self.stayed / at_least(chance, floor), 1.0)
