"""Weighted sums over (points, patients), which never expand an axis that they can sum first."""

from __future__ import annotations

import math

import numpy as np

# Columns are scaled to unit length first, so this leaves room for a covariate of 1e9 plus a little.
_RANK_TOLERANCE = 1e-12


def _fitted_to(weight: np.ndarray, points: int) -> np.ndarray:
    return weight.sum(axis=0, keepdims=True) if points == 1 and len(weight) > 1 else weight


def _spread_to(weight: np.ndarray, x: np.ndarray) -> np.ndarray:
    return weight if weight.shape == x.shape[1:] else np.broadcast_to(weight, x.shape[1:])


def dot(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Contract the coefficients' last axis with the columns of `x`."""
    return (coefficients @ x.reshape(len(x), -1)).reshape(coefficients.shape[:-1] + x.shape[1:])


def by_patient(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return Σ_points weight · x, with shape (columns, patients)."""
    if x.shape[1] == 1:
        return x[:, 0] * weight.sum(axis=0)
    return np.einsum("cji,ji->ci", x, _spread_to(weight, x))


def total(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return Σ weight · x, with shape (columns,)."""
    return x.reshape(len(x), -1) @ _spread_to(_fitted_to(weight, x.shape[1]), x).ravel()


def cross(x: np.ndarray, z: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return Σ weight · x z'."""
    if x.shape[1] == 1:
        return x[:, 0] @ by_patient(z, weight).T
    if z.shape[1] == 1:
        return by_patient(x, weight) @ z[:, 0].T
    return (x * weight).reshape(len(x), -1) @ z.reshape(len(z), -1).T


def crosses(x: np.ndarray, z: np.ndarray, weight: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return `cross` for each row of `counts` (samples, patients). Each patient's products are formed only once."""
    sums = np.empty((len(counts), len(x), len(z)))
    for row, column in enumerate(x):
        first = row if x is z else 0
        sums[:, row, first:] = counts @ by_patient(z[first:], column * weight).T
        sums[:, row, :first] = sums[:, :first, row]
    return sums


def pick(by_arm: np.ndarray, arm: np.ndarray) -> np.ndarray:
    """Take each row's own arm from an array whose first axis is the arms."""
    if arm.size == 1 and arm.ndim < by_arm.ndim:
        return by_arm[max(arm.item(), 0)]
    picked = by_arm[0]
    for other in range(1, len(by_arm)):
        picked = choose(arm == other, by_arm[other], picked)
    return picked


def best_arm(merit: np.ndarray, available: np.ndarray, sign: int = 1) -> np.ndarray:
    """Return the available arm with the highest sign · merit, both with the arms first. A tie goes to the first."""
    merit = merit if sign > 0 else -merit
    merit = merit if available.all() else np.where(available, merit, -np.inf)
    arm, best = np.zeros(merit.shape[1:], dtype=np.int8), merit[0]
    for other in range(1, len(merit)):
        best = np.maximum(best, merit[other - 1]) if other > 1 else best
        np.maximum(arm, (merit[other] > best) * np.int8(other), out=arm)
    return arm


def times(factor: np.ndarray | float, x: np.ndarray) -> np.ndarray:
    """Multiply, unless the factor is a lone 1, as most are."""
    return x if np.size(factor) == 1 and factor == 1 else factor * x


def choose(where: np.ndarray, chosen: np.ndarray, otherwise: np.ndarray | None = None) -> np.ndarray:
    """Return ``np.where(where, chosen, otherwise)``, with 0 for None.

    Masking the numbers' bits is several times quicker, since the processor has no branches to guess.
    """
    bits = np.dtype(f"i{chosen.itemsize}")
    mask = np.negative(where, dtype=bits)
    if otherwise is None:
        return (chosen.view(bits) & mask).view(chosen.dtype)
    mixed = (chosen.view(bits) ^ otherwise.view(bits)) & mask
    mixed ^= otherwise.view(bits)
    return mixed.view(chosen.dtype)


def all_finite(x: np.ndarray) -> bool:
    """Test by the sum of squares, which is the quickest. Numbers past 1e150 may fail too."""
    return math.isfinite(np.vdot(x, x))


def is_positive_definite(matrix: np.ndarray) -> bool:
    if not np.isfinite(matrix).all():
        return False
    # With instruments a Gram matrix is not symmetric.
    eigenvalues = np.sort(np.linalg.eigvals(matrix).real)
    return bool(eigenvalues[0] > 1e-11 * eigenvalues[-1])


def orthonormal_basis(x: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Find coordinates in which the columns of `x` (columns, rows) are orthonormal on average.

    Sums of squares are safe there, whatever the covariates' units. Coefficients come back as
    ``basis @ orthonormal``.

    Returns
    -------
    basis : (columns, columns)
    collinear : list of int
        Columns that take part in a linear dependence. If there are any, the basis is of no use.
    """
    lengths = np.sqrt((x * x).mean(axis=1))
    if not lengths.all():
        return np.eye(len(x)), np.flatnonzero(lengths == 0).tolist()
    _, singular, directions = np.linalg.svd((x / lengths[:, None]).T, full_matrices=x.shape[1] < len(x))
    null = directions[np.count_nonzero(singular > _RANK_TOLERANCE * singular[0]) :]
    if len(null):
        return np.eye(len(x)), np.flatnonzero(np.abs(null).max(axis=0) > 1e-5).tolist()
    return directions.T / singular / lengths[:, None] * np.sqrt(x.shape[1]), []


def spanning_basis(x: np.ndarray) -> np.ndarray:
    """Like `orthonormal_basis`, for a design whose coefficients are never shown: collinear columns just merge."""
    lengths = np.sqrt((x * x).mean(axis=1))
    lengths[lengths == 0] = 1
    _, singular, directions = np.linalg.svd((x / lengths[:, None]).T, full_matrices=False)
    kept = singular > _RANK_TOLERANCE * singular[0]
    return directions[kept].T / singular[kept] / lengths[:, None] * np.sqrt(x.shape[1])


def in_units(basis: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Map coefficients out of orthonormal coordinates. What is only rounding error becomes exactly 0."""
    values = basis @ coefficients
    rounding = 1e-13 * np.linalg.norm(basis, axis=1) * np.linalg.norm(coefficients)
    return np.where(np.abs(values) < rounding, 0.0, values)


def matrix_root(covariance: np.ndarray) -> np.ndarray:
    """Return R with R R' equal to a positive semi-definite matrix."""
    scale = np.sqrt(np.diag(covariance))
    scale[scale == 0] = 1
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * vectors * np.sqrt(np.clip(eigenvalues, 0, None))
