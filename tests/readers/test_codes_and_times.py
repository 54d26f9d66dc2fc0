"""Labelled codes, events and times give the fit of their clean form. The patients are simulated."""

import datetime
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import ssdtr
from ssdtr.readers.times import as_time, tie_times
from ssdtr.readers.value_labels import declare_column

SIZE = 300
pytestmark = pytest.mark.filterwarnings("ignore:.*(few patients reach|flatters)")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    drug, age = rng.integers(0, 2, SIZE), rng.uniform(40, 90, SIZE)
    death, seen = np.ceil(rng.exponential(30 + 20 * drug)) * 7, rng.choice([91, 182, 364, 364, 500], SIZE)
    ok = (rng.random(SIZE) < 0.3 + 0.3 * drug) * 1
    columns = {"drug": drug, "age": age, "time": np.minimum(death, seen), "dead": (death <= seen) * 1, "ok": ok}
    return pd.DataFrame(columns).assign(drug2=rng.integers(0, 2, SIZE), y=rng.normal(size=SIZE) + ok)


def effect(data, left, imputation=None, **options):
    stage = ssdtr.Stage(f"{left} ~ drug", "drug ~ 1", **options)
    return ssdtr.QLearning([stage], data, imputation).fit().params.to_numpy()


def labelled(data, name, codes, labels):
    data = data.assign(**{name: codes})
    declare_column(data, name, labels)
    return data


def offered(message):
    return re.findall(r"I\([^()]*\)", str(message))


@pytest.mark.parametrize(("no", "yes"), [(1, 2), (2, 1), (0, 1), (1, 0), (5, 1)])
def test_a_labelled_outcome_is_compared_by_code_or_by_label(data, no, yes):
    coded = labelled(data, "ok", np.where(data.ok, yes, no), {no: "No", yes: "Yes"})
    for left in "ok", f"I(ok == {yes})", "I(ok == 'Yes')", f"I(ok != {no})", f"I(ok %in% c({yes}))":
        assert_allclose(effect(coded, left), effect(data, "ok"))
    assert_allclose(effect(coded, f"I(ok == {no})"), effect(data, "I(1 - ok)"))
    coded = labelled(data, "dead", np.where(data.dead, yes, no), {no: "No", yes: "Yes"})
    for event in "dead", f"dead == {yes}", "dead == 'Yes'":
        assert_allclose(
            effect(coded, f"Surv(time, {event})", horizon=364), effect(data, "Surv(time, dead)", horizon=364)
        )


def test_a_later_stage_compares_a_yes_no_outcome_by_its_label(data):
    def fit(table, condition):
        stages = [ssdtr.Stage("ok ~ drug", "drug ~ 1"), ssdtr.Stage("y ~ drug2", "drug2 ~ 1", eligible=condition)]
        return ssdtr.QLearning(stages, table).fit().params

    coded, expected = labelled(data, "ok", data.ok + 1, {1: "No", 2: "Yes"}), fit(data, "ok == 0")
    with pytest.raises(ssdtr.FormulaError, match=r"1 = 'No', 2 = 'Yes'.* Write ok == 'No' or ok == 'Yes'"):
        fit(coded, "ok == 1")
    assert_allclose(fit(coded, "ok == 'No'"), expected)
    assert_allclose(fit(data.assign(ok=np.where(data.ok, "yes", "no")), "ok %in% c('no')"), expected)
    assert_allclose(fit(labelled(data, "ok", 2 - data.ok, {1: "Yes", 2: "No"}), "ok != 1"), expected)


def test_a_regime_compares_by_code_or_by_label(data):
    def value(table, regime):
        stages = [ssdtr.Stage("ok ~ drug + I(dead == 1)", "drug ~ 1"), ssdtr.Stage("y ~ ok + drug2", "drug2 ~ 1")]
        return ssdtr.QLearning(stages, table).fit().value([0, regime]).estimate

    coded = labelled(labelled(data, "ok", data.ok + 1, {1: "No", 2: "Yes"}), "dead", 1 - data.dead, {0: "Yes", 1: "No"})
    for regime, clean in ("ok == 'No'", "ok == 0"), ("dead == 'Yes'", "dead == 1"), ("dead == 1", "dead == 0"):
        assert_allclose(value(coded, regime), value(data, clean))
    with pytest.raises(ssdtr.FormulaError, match="could mean either"):
        value(coded, "ok == 1")


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("words", [("Dead", "Alive"), ("Relapse", "No relapse"), ("Stroke", "Censored")])
def test_labels_that_contradict_the_usual_coding(data, first, words):
    expected = effect(data, "Surv(time, dead)", horizon=364)
    usual = labelled(data, "dead", data.dead + first, {first + 1: words[0], first: words[1]})
    assert_allclose(effect(usual, "Surv(time, dead)", horizon=364), expected)
    inverted = labelled(data, "dead", 1 - data.dead + first, {first: words[0], first + 1: words[1]})
    with pytest.raises(ssdtr.DataError, match=f"{first} = '{words[0]}'") as error:
        effect(inverted, "Surv(time, dead)", horizon=364)
    (event,) = (choice for choice in offered(error.value) if f"'{words[0]}'" in choice)
    assert_allclose(effect(inverted, f"Surv(time, {event})", horizon=364), expected)


def test_labels_in_another_language_are_quoted(data):
    coded = labelled(data, "dead", 2 - data.dead, {1: "tot", 2: "lebend"})
    with pytest.warns(ssdtr.DataWarning, match="1 = 'tot', 2 = 'lebend'") as caught:
        effect(coded, "Surv(time, dead)", horizon=364)
    alive, dead = offered(caught[0].message)
    assert "lebend" in alive
    assert_allclose(effect(coded, f"Surv(time, {dead})", horizon=364), effect(data, "Surv(time, dead)", horizon=364))


@pytest.mark.parametrize(
    ("left", "options", "clean"),
    [
        ("Surv(time, {})", {"horizon": 364}, "dead"),
        ("{}", {}, "ok"),
        ("y", {"completed": "{} ~ 1"}, "ok"),
    ],
)
@pytest.mark.parametrize("words", [("Alive", "Dead"), ("success", "failure")])
def test_words_are_all_offered(data, left, options, clean, words):
    def fit(text):
        given = {name: value.format(text) if isinstance(value, str) else value for name, value in options.items()}
        return effect(data.assign(word=np.array(words)[data[clean]]), left.format(text), **given)

    with pytest.raises(ssdtr.DataError, match=r"1 is the event.*who stayed.*aims for") as error:
        fit("word")
    assert offered(error.value) == [f"I(word == {word!r})" for word in sorted(words)]
    assert_allclose(fit(f"I(word == {words[1]!r})"), fit(clean))


def test_a_censoring_flag_is_offered_both_ways(data):
    expected = effect(data, "Surv(time, dead)", horizon=364)
    reasons = data.assign(CNSR=(1 - data.dead) * (1 + data.ok), cause=data.dead * (1 + data.ok))
    for name, choice in ("cause", 0), ("CNSR", 1):
        with pytest.raises(ssdtr.DataError, match=r"If 0 is censored.*If 0 is the event") as error:
            effect(reasons, f"Surv(time, {name})", horizon=364)
        assert_allclose(effect(reasons, f"Surv(time, {offered(error.value)[choice]})", horizon=364), expected)
    flag = data.assign(CNSR=1 - data.dead)
    for table in (
        flag,
        labelled(data, "CNSR", 1 + data.dead, {1: "Yes", 2: "No"}),
        flag.replace({"CNSR": {0: "N", 1: "Y"}}),
    ):
        with pytest.warns(ssdtr.DataWarning, match="suggests the opposite") as caught:
            effect(table, "Surv(time, CNSR)", horizon=364)
        assert_allclose(effect(table, f"Surv(time, {offered(caught[0].message)[0]})", horizon=364), expected)


def with_dates(data):
    start = pd.Timestamp("2019-01-01") + pd.to_timedelta(np.arange(len(data)), "D")
    span = pd.to_timedelta(data.time, "D")
    return data.assign(start=start, end=start + span, span=span)


def each_date(change):
    return lambda data: data.assign(start=change(data.start), end=change(data.end))


DATED = {
    "pandas": lambda data: data,
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "objects": lambda data: data.astype({"span": object, "end": object}),
    "dates": each_date(lambda column: column.dt.date),
    "text": each_date(lambda column: column.dt.strftime("%Y-%m-%d")),
    **{
        form: each_date(lambda column, form=form: column.dt.strftime(form))
        for form in ("%Y/%m/%d", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y")
    },
    "summer time": each_date(lambda column: column.dt.tz_localize("Europe/London")),
    "arrow types": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
}


@pytest.mark.parametrize("form", DATED)
def test_durations_and_differences_of_dates(data, form):
    data = data.assign(code=data.time + 3 * data.ok, has=data.dead)
    data.loc[200:, ["time", "dead"]] = np.nan
    expected = effect(data, "Surv(time, dead)", "Surv(code, has)", horizon=364)
    dated = with_dates(data).assign(code=pd.to_timedelta(data.code, "D"))
    dated = DATED[form](dated.assign(coded=dated.start + dated.code))
    for time, code, horizon in ("span", "code", pd.Timedelta(weeks=52)), ("end - start", "coded-start", 364):
        assert_allclose(effect(dated, f"Surv({time}, dead)", f"Surv({code},has)", horizon=horizon), expected)


@pytest.mark.parametrize(
    "given", [364, "52 weeks", "8736hours", datetime.timedelta(364), pd.Timedelta(weeks=52), np.timedelta64(52, "W")]
)
def test_a_horizon_in_any_unit(given):
    assert as_time(given, "day", "horizon") == 364
    assert as_time(given, "week", "horizon") == (364 if isinstance(given, int) else 52)


@pytest.mark.parametrize(
    ("left", "change", "horizon", "message"),
    [
        ("Surv(end, dead)", {}, 364, "no time between two"),
        ("Surv(end - age, dead)", {}, 364, "no time between two"),
        ("Surv(end - start, dead)", {"end": "03/04/2020"}, 364, "year first"),
        ("Surv(end - start, dead)", {"end": ["2022-01-01"] * 299 + ["soon"]}, 364, "but not in 1 row"),
        ("Surv(end - start, dead)", {"end": ["01 Jan 2022"] * 299 + ["03/04/2022"]}, 364, "but not in 1 row"),
        ("Surv(time, dead)", {"time": ["long", "short"] * 150}, 364, "A time is a number"),
        ("Surv(end - begin, dead)", {}, 364, "'begin' is not in the data"),
        ("Surv(time / ok, dead)", {}, 364, "not a finite number"),
        ("Surv(span, dead)", {}, "a year", "a duration such as"),
        ("Surv(start, end, dead)", {}, 364, r"Surv\(end - start, event\)"),
    ],
)
def test_times_that_cannot_be_read(data, left, change, horizon, message):
    with pytest.raises(ssdtr.InputError, match=message):
        effect(with_dates(data).assign(**change), left, horizon=horizon)


@pytest.mark.parametrize("measure", ["mean_time", "survival"])
@pytest.mark.parametrize("dtype", [float, "float32"])
def test_times_that_differ_by_rounding_are_tied(data, measure, dtype):
    data = data.assign(dead=data.dead * (data.time <= 364), time=np.minimum(data.time, 364))
    entry, leave = data.age.astype(dtype), (data.age + data.time / 365.25).astype(dtype)
    ages = data.assign(entry=entry, leave=leave, years=leave - entry, wide=(leave - entry).astype(float))
    scale = 365.25 if measure == "mean_time" else 1
    expected = effect(data, "Surv(time, dead)", horizon=364, measure=measure) / scale
    for time in "leave - entry", "years", "wide":
        rounded = effect(ages, f"Surv({time}, dead)", horizon=364 / 365.25, measure=measure)
        assert_allclose(rounded, expected, atol=1e-5 if dtype == "float32" else 1e-12)


def test_a_time_of_a_curve_is_tied_too(data):
    stage = ssdtr.Stage("Surv(time, dead) ~ drug", "drug ~ 1", horizon=364)
    comparison = ssdtr.QLearning([stage], data).fit().compare(cv=None)
    assert_allclose(comparison.survival(times=[70 - 1e-12]).estimate, comparison.survival(times=[70]).estimate)


@pytest.mark.parametrize("tolerance", [1e-9, 1e-2, 0.2])
@pytest.mark.parametrize("size", [0, 1, 30, 3000])
def test_tying_moves_no_time_far_and_keeps_the_order(size, tolerance):
    times = np.append(np.sort(np.random.default_rng(size).uniform(0, 3, size)), [np.nan] * (size // 10))
    tied = tie_times(times, 2.0, tolerance)
    assert_allclose(tied, times, atol=3 * tolerance)
    assert not (np.diff(tied) < 0).any()


def test_a_duration_among_the_covariates_counts_in_days(data):
    def fit(table):
        return ssdtr.QLearning([ssdtr.Stage("y ~ time * drug", "drug ~ 1")], table).fit()

    durations = data.assign(time=pd.to_timedelta(data.time * 24, "h"))
    assert "The durations in 'time' count in days." in fit(durations).summary().notes
    assert_allclose(fit(durations).predict(durations), fit(data).predict(data))
