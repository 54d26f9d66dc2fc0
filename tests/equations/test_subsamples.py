"""Gram matrices that are found for many subsamples at once must be those of each on its own."""

from dataclasses import replace

import numpy as np
import pytest

import ssdtr
from ssdtr.equations import solver
from ssdtr.equations.arrays import cross, crosses
from ssdtr.evaluation.folds import Folds
from ssdtr.results.fit import analysis_of


@pytest.mark.parametrize("points", [(1, 1), (1, 3), (3, 1), (3, 3)])
def test_many_crosses_are_each_a_cross(points):
    rng = np.random.default_rng(0)
    x, z = (rng.normal(size=(4, own, 30)) for own in points)
    weight, counts = rng.normal(size=(3, 30)), rng.integers(3, size=(5, 30)) * 1.0
    for other in (x, z):
        expected = [cross(x, other, weight * row) for row in counts]
        np.testing.assert_allclose(crosses(x, other, weight, counts), expected, atol=1e-12)


@pytest.mark.parametrize("estimator", [ssdtr.QLearning, ssdtr.DWOLS])
@pytest.mark.parametrize("cells", [1, 1e7])
def test_a_training_fold_is_solved_as_if_on_its_own(estimator, cells, monkeypatch):
    monkeypatch.setattr(solver, "_GRAM_CELLS", cells)
    setting = ssdtr.datasets.setting("three_arms", estimator=estimator)
    analysis = analysis_of(setting.model(setting.simulate(150, 300, 0)).fit(), "This test")
    folds = Folds.deal(analysis.cohort, analysis.sample, 50)
    samples = list(folds.training(folds.thin(analysis.sample), analysis.regime()))
    assert len(samples) == 100
    for sample in samples[::33]:
        assert sample.grams and not replace(sample).grams
        ready, alone = (analysis.solve(own, analysis.regime(), True) for own in (sample, replace(sample)))
        np.testing.assert_allclose(np.concatenate(ready.coefficients), np.concatenate(alone.coefficients), atol=1e-10)
