"""A patient whom the rule cannot serve gets a blank row, and costs the others nothing."""

import numpy as np
import pandas as pd
import pytest

import ssdtr


@pytest.fixture(scope="module")
def cohort():
    rng, size = np.random.default_rng(0), 500
    data = pd.DataFrame({"x": rng.uniform(1, 3, size), "site": rng.choice(["a", "b"], size)})
    data[["A1", "A2"]] = rng.integers(2, size=(size, 2))
    data["Y1"] = data.A1 * (data.x - 2) + rng.normal(size=size)
    data["Y2"] = data.A2 * data.Y1 + rng.normal(size=size)
    data["W"] = data.Y1 + data.Y2 + rng.normal(size=size)
    data.loc[200:, ["Y1", "Y2"]] = np.nan
    return data


def fitted(data, eligible=None, **options):
    stages = [
        ssdtr.Stage("Y1 ~ (log(x) + site) * A1", "A1 ~ 1"),
        ssdtr.Stage("Y2 ~ x + Y1 * A2", "A2 ~ 1", eligible=eligible),
    ]
    return ssdtr.QLearning(stages, data, "W", **options).fit(imputer="spline")


@pytest.mark.parametrize("method", ["predict", "recommend"])
def test_every_fault_is_named_in_one_warning(cohort, method):
    apply = getattr(fitted(cohort), method)
    new = pd.DataFrame({"x": [1.5, None, -1, 2, 2, 2.9], "site": ["a", "a", "b", "c", None, "b"]}, list("uvwxyy"))
    with pytest.warns(ssdtr.DataWarning) as caught:
        found = apply(new, 1)
    (message,) = (str(warning.message) for warning in caught)
    for cause in ("'x' is blank in 1 row", "'site' is blank", "log(x) is not a finite number", "site is 'c'", "'v'"):
        assert cause in message
    assert found.index.equals(new.index) and found.iloc[1:5].isna().all(axis=None)
    pd.testing.assert_frame_equal(found.iloc[[0, 5]], apply(new.iloc[[0, 5]], 1), check_dtype=False)


@pytest.mark.parametrize("method", ["predict", "recommend"])
def test_a_table_of_which_nobody_can_be_served(cohort, method):
    with pytest.warns(ssdtr.DataWarning, match="left blank"):
        found = getattr(fitted(cohort), method)({"x": None, "site": None}, 1)
    assert len(found) == 1 and found.isna().all(axis=None)


@pytest.mark.filterwarnings("ignore::ssdtr.DataWarning")
@pytest.mark.parametrize("eligible", [None, "Y1 < 1"])
def test_a_fit_applies_to_its_own_data(cohort, eligible):
    data = cohort.assign(x=cohort.x.mask(cohort.index % 50 == 0))
    data.loc[450, "site"] = "only among the dropped"
    fit = fitted(data, eligible, missing="drop")
    assert fit.recommend(data, 1).treatment.isna().equals(data.x.isna())
    unserved = data.Y1.isna() if eligible is None else ~(data.Y1 < 1)
    with pytest.warns(ssdtr.DataWarning, match="'Y1'.* in 300 rows"):
        assert fit.recommend(data, 2).treatment.isna().equals(unserved)
    assert fit.predict(data, 2)[0].isna().equals(unserved | data.x.isna())


def test_an_effect_cannot_be_plotted_where_it_is_undefined(cohort):
    with pytest.raises(ssdtr.DataError, match="undefined there: site is 'c'"):
        fitted(cohort).plot_effect("x", 1, at={"site": "c"})


def test_without_the_conditions_columns_everyone_is_served(cohort):
    fit = fitted(cohort, eligible="site == 'a'")
    with pytest.warns(ssdtr.DataWarning, match="without 'site', all new patients are taken to meet site == 'a'"):
        found = fit.recommend(pd.DataFrame({"Y1": [-2.0, 2.0]}), 2)
    assert found["treatment"].tolist() == [0, 1]
