"""Pseudo-outcomes under Kaplan-Meier censoring with delayed entry, by a loop. The times must not be tied."""

import numpy as np


def redistribute(y, time, censored, stratum, weight, entry=0.0):
    """Return y*, each patient's G at their own time, and the sum of m(u) dΛ(u) / G(u) until then.

    Patients of weight 0 teach nothing, but get the last two.
    """
    y, time, stratum, weight, entry = (
        np.broadcast_to(np.asarray(values, dtype=float), len(time)) for values in (y, time, stratum, weight, entry)
    )
    censored, followed, steps = np.asarray(censored) & (weight > 0), np.ones(len(time)), []
    for i in np.flatnonzero(censored)[np.argsort(time[censored])]:
        at_risk = (stratum == stratum[i]) & (entry <= time[i]) & (time >= time[i])
        hazard = at_risk * weight[i] / weight[at_risk].sum()
        followed = followed * (1 - hazard)
        steps.append((i, at_risk, hazard, followed))
    seen = (weight > 0) & ~censored
    pseudo, compensator = np.where(seen, y / followed, 0.0), np.zeros(len(time))
    for i, at_risk, hazard, so_far in steps:
        mean = np.average(y[at_risk & seen], weights=(weight / followed)[at_risk & seen])
        pseudo[i] += mean / so_far[i]
        compensator += mean * hazard / so_far
    return np.where(weight > 0, pseudo - compensator, np.nan), followed, compensator
