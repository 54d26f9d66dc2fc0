"""The order in which patients are dealt into folds, whatever the order of the rows."""

from __future__ import annotations

import math

import numpy as np

from ssdtr.imputation.scaling import Standardiser


def rank_by_content(x: np.ndarray, y: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Number the groups from 0 in an order that their data decide; return each patient's group's number.

    The order runs roughly from the most typical patient, or the smallest cluster, to the most unusual or
    the largest. It does not depend on the order of the patients or of the variables, nor on any variable's
    unit, origin or sign. Only groups whose data cannot be told apart keep the order that they came in.

    Parameters
    ----------
    x, y : (variables, patients)
        The features, which decide the order, and the outcomes.
    groups : (patients,)
        Each patient's cluster, or own number, from 0 and without gaps.
    """
    by_features, by_all = (np.bincount(groups, _signature(rows)).round(8) for rows in (x, np.vstack([x, y])))
    # Ties are shuffled. Sorted by outcome, every fold would mirror the others, and none be truly held out.
    shuffled = np.random.default_rng(0).permutation(len(by_all))[np.argsort(np.argsort(by_all, kind="stable"))]
    return np.argsort(np.lexsort([shuffled, by_features]))[groups]


def _signature(variables: np.ndarray) -> np.ndarray:
    """Return a number for each patient, made of inner products between the standardised patients."""
    z = Standardiser.learn(variables)(variables)
    squares = (z**2).sum(axis=0)
    # The last term tells apart two patients who are equally far from the mean.
    return 1 + squares + (z @ np.log1p(squares)) @ z / (math.pi * z.shape[1])
