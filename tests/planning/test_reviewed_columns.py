"""Values, plans and selections when the review reveals a covariate, a treatment, or who belongs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssdtr
from benchmarks import reviewed_cohorts

pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")


@pytest.mark.parametrize("name", ["treatment", "membership", "grade"])
def test_a_second_wave_is_as_precise_as_the_pilot_expects(name):
    rng = np.random.default_rng(0)
    study = getattr(reviewed_cohorts, name)(rng, 3000)
    data, options = study.hidden(400, rng)
    pilot = ssdtr.QLearning(study.stages, data, study.imputation, **options).fit()
    selection = pilot.select_charts(400, (1, "A"))
    read = data[study.blank[0]].notna() | selection["review"]
    data = study.data.assign(p=selection["probability"], **{name: study.data[name].where(read) for name in study.blank})
    selected = ssdtr.QLearning(study.stages, data, study.imputation, label_probability="p", **options).fit()
    at_random = study.model(800, rng).fit()
    for expected, fit in ((selection.precision["se"], selected), (pilot.plan().standard_errors(800), at_random)):
        assert_allclose([expected[1, "A"], expected["value", ""]], [fit.bse[1, "A"], fit.value().se], rtol=0.2)


def test_no_charts_are_spent_on_those_who_surely_do_not_belong():
    rng = np.random.default_rng(0)
    study = reviewed_cohorts.membership(rng, 3000, separation=5.0)
    selection = study.model(300, rng).fit().select_charts(300)
    shares = selection["review"].groupby(study.data["confirmed"]).mean()
    assert shares[0] < 0.4 * shares[1]


@pytest.mark.parametrize(("name", "by"), [("confounder", "smoker"), ("treatment", "A"), ("membership", "x > 0")])
def test_groups_and_bounds_agree_with_reading_every_chart(name, by):
    rng = np.random.default_rng(0)
    study = getattr(reviewed_cohorts, name)(rng, 4000)
    full, part = (study.model(n, rng).fit().compare([1, 0], cv=None) for n in (4000, 600))
    every_chart, some = (comparison.subgroups("1", "0", by=by) for comparison in (full, part))
    assert (np.abs(some.table["estimate"] - every_chart.table["estimate"]) < 3 * some.table["se"]).all()
    assert some.table["se"].between(every_chart.table["se"], 3 * every_chart.table["se"]).all()
    assert_allclose(some.counts["patients"], every_chart.counts["patients"], rtol=0.1)
    widths = [np.ptp(own.sensitivity("1", "0").bounds(0.2, 0.2)[["lower", "upper"]]) for own in (full, part)]
    assert_allclose(*widths, rtol=0.1)
