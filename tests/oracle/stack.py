"""Solve stacked estimating equations, and find each unit's influence by numerical derivatives."""

import numpy as np
import pandas as pd

_STEP = 1e-30


class Stack:
    """Named blocks of equations Σ x · residual = 0, with as many coefficients as `sizes` says.

    `equations(parameters)` takes a dict of each block's coefficients, and returns a dict of (x, residual) on the
    rows; a block may have several residuals. It is differentiated by a complex step, so it compares only real parts.
    """

    def __init__(self, equations, sizes):
        self.equations = equations
        self.estimates = {name: np.zeros(size) for name, size in sizes.items()}

    def _sums(self, parameters, names):
        blocks = self.equations(parameters)
        return np.concatenate([np.ravel(blocks[name][1] @ blocks[name][0]) for name in names])

    def _jacobian(self, names):
        moved = (
            {**self.estimates, name: self.estimates[name] + 1j * _STEP * unit}
            for name in names
            for unit in np.eye(len(self.estimates[name]))
        )
        return np.column_stack([self._sums(parameters, names).imag / _STEP for parameters in moved])

    def solve(self, name, linear=False):
        """Solve one block by Newton's method, with the others held where they are."""
        for _ in range(30):
            move = np.linalg.solve(self._jacobian([name]), self._sums(self.estimates, [name]).real)
            self.estimates[name] = self.estimates[name] - move
            if linear or np.abs(move).max() < 1e-6:
                return
        raise AssertionError(f"The oracle's equations for {name} have no solution.")

    def influence(self, unit):
        """Return for each block an array with a row for each unit. Its cross product is the HC0 sandwich."""
        names, blocks = list(self.estimates), self.equations(self.estimates)
        parts = [blocks[name][0] * residual[:, None] for name in names for residual in np.atleast_2d(blocks[name][1])]
        scores = pd.DataFrame(np.hstack(parts))
        influence = -np.linalg.solve(self._jacobian(names), scores.groupby(unit).sum().to_numpy().T).T
        ends = np.cumsum([len(self.estimates[name]) for name in names])
        return dict(zip(names, np.split(influence, ends[:-1], axis=1), strict=True))
