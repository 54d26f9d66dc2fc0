"""Pseudo-outcomes of censored times, by a loop over the censorings. The times must not be tied."""

import numpy as np
from scipy.optimize import fsolve


def cox_slopes(time, censored, stratum, x):
    def score(slopes):
        at_risk = (time >= time[censored, None]) * (stratum == stratum[censored, None]) * np.exp(x @ slopes)
        return (x[censored] - at_risk @ x / at_risk.sum(axis=1, keepdims=True)).sum(axis=0)

    return fsolve(score, np.zeros(x.shape[1]), xtol=1e-12, full_output=True)[0] if x.shape[1] else np.zeros(0)


def pseudo_outcomes(data, time, event, arm, horizon, weight, terms=()):
    """Return the pseudo-outcomes of the time lived and of being alive, and everyone's chance of being followed.

    `weight` is one over the chance that a patient's time was reviewed, and 0 if it was not. With `terms` the
    censoring follows a Cox model, and the weights must be equal.
    """
    timed, t, stratum = weight > 0, data[time].to_numpy(), data[arm].to_numpy()
    x, censored = (
        data[list(terms)].fillna(0).to_numpy(dtype=float),
        timed & (data[event] == 0).to_numpy() & (t < horizon),
    )
    x = x - x[timed].mean(axis=0)
    risk = np.exp(x @ cox_slopes(t[timed], censored[timed], stratum[timed], x[timed]))
    y = np.array([np.minimum(t, horizon), t >= horizon], dtype=float)
    followed, steps = np.ones(len(data)), []
    for i in np.flatnonzero(censored)[np.argsort(t[censored])]:
        same_arm = stratum == stratum[i]
        at_risk = timed & same_arm & (t >= t[i])
        mean_risk = np.average(risk[at_risk], weights=weight[at_risk])
        factor = (1 - weight[i] / weight[at_risk].sum()) ** (same_arm * risk / mean_risk)
        followed = followed * factor
        steps.append((i, at_risk, factor, followed))
    # One over G just before each patient's own time.
    inverse = 1 / np.prod([np.where(at_risk, factor, 1) for _, at_risk, factor, _ in steps], axis=0)
    seen = timed & ~censored
    pseudo = np.where(seen, y * inverse, 0.0)
    for i, at_risk, factor, uncensored in steps:
        later = at_risk & seen
        expected = np.average(y[:, later], axis=1, weights=(weight * inverse)[later])
        martingale = (np.arange(len(t)) == i) - at_risk * (1 - factor)
        pseudo += expected[:, None] * martingale / uncensored
    return *np.where(timed, pseudo, np.nan), followed
