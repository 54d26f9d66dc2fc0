"""What cannot be imputed is refused, with the cause."""

import numpy as np
import pytest
from sklearn.base import BaseEstimator

import ssdtr
from ssdtr.errors import DataError, InputError, LimitError

STAGES = [ssdtr.Stage("Y ~ x * A", "A ~ x")]


@pytest.fixture(scope="module")
def data():
    return ssdtr.datasets.simulate("costs", 60, 60)


class NeverSure(BaseEstimator):
    def fit(self, x, y):
        return self

    def predict(self, x):
        return np.full(len(x), np.nan)


@pytest.mark.parametrize(
    ("imputer", "message"), [(NeverSure, "or a scikit-learn estimator such as"), (NeverSure(), "NaN or infinity for Y")]
)
def test_an_unusable_imputer_is_refused(data, imputer, message):
    with pytest.raises(InputError, match=message):
        ssdtr.QLearning(STAGES, data, "W").fit(imputer=imputer)


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ("log(W - 1)", DataError, r"imputation: log\(W - 1\) is not a finite number"),
        ("W + I(2)", InputError, "imputation: The term I.2. reads no column"),
    ],
)
def test_an_unusable_surrogate_is_named(data, terms, error, message):
    with pytest.raises(error, match=message):
        ssdtr.QLearning(STAGES, data, terms)


def test_too_many_features_are_refused(data, monkeypatch):
    monkeypatch.setattr("ssdtr.limits.IMPUTER_COLUMNS", 8)
    stages = [ssdtr.Stage("Y ~ x * A", "A ~ I(x ** 2) + I(x ** 3) + sin(x)")]
    with pytest.raises(LimitError, match="The imputer would get 9 columns"):
        ssdtr.QLearning(stages, data, "W + log(W) + sqrt(W)")


@pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")
def test_an_outcome_that_one_cluster_holds_cannot_be_cross_fitted():
    data = ssdtr.datasets.simulate("continuous", 200, 200)
    data["site"] = data.index % 4
    data.loc[data["site"] > 0, ["A2", "Y2"]] = np.nan
    second = ssdtr.Stage("Y2 ~ A2", "A2 ~ 1", eligible="site == 0", otherwise=0)
    model = ssdtr.QLearning([ssdtr.Stage("Y1 ~ A1", "A1 ~ 1"), second], data, "W1 + W2", cluster="site")
    with pytest.raises(DataError, match="Y2 lie in one fold"):
        model.fit()
