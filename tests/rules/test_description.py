"""Whoever follows the rule's words gives the treatments that `recommend` gives."""

import re

import numpy as np
import pandas as pd
import pytest

import ssdtr


@pytest.fixture(scope="module")
def data():
    rng, size = np.random.default_rng(0), 1500
    data = pd.DataFrame({"age": rng.integers(20, 80, size), "crp": rng.lognormal(size=size)})
    data["year"], data["male"] = rng.uniform(2010, 2020, size), rng.integers(2, size=size)
    data["site"], data["grade"] = rng.choice(["north", "south", "west"], size), rng.integers(1, 4, size)
    data["drug"], data["dose"] = rng.choice(["new", "old"], size), rng.choice([0, 10, 20], size)
    data["packs"] = rng.uniform(0, 4, size)
    gain = (data.age - 50) / 20 + np.log(data.crp) + 2 * data.male - 1 + (data.site == "west") + (data.year - 2015) / 5
    data["y"] = gain * ((data.drug == "new") + data.dose / 20) - (data.dose == 20) / 2 + rng.normal(size=size)
    data["w"] = data.y + rng.normal(size=size)
    return data.assign(y=data.y[:500], packs=data.packs.where(data.index % 5 > 0))


def fitted(data, q, **options):
    stage = ssdtr.Stage(f"y ~ {q}", "dose ~ 1" if "dose" in q else "drug ~ 1")
    return ssdtr.QLearning([stage], data, "w", **options).fit(imputer="spline")


def matching(data, words):
    """Read a case as a clinician would."""
    words = re.sub(r"(\w+) is blank", r"\1 != \1", re.sub(r"any (\w+)", r"\1 == \1", words))
    words = re.sub(r" is ([a-z]+)", r" == '\1'", words).replace(" is ", " == ")
    return data.eval(words.replace("≤", "<=").replace("≥", ">=").replace(", ", " and "), engine="python")


@pytest.mark.parametrize(
    "q",
    [
        "(site + male) * drug",
        "C(grade) * C(dose)",
        "age * drug",
        "log(crp) * drug",
        "(year + male) * C(dose)",
        "(I(age >= 50) + site) * drug",
        "bs(age, df=5) * C(dose)",
        "(is.na(packs) + ifelse(is.na(packs), 0, packs) + male) * drug",
    ],
)
@pytest.mark.parametrize("higher", [True, False])
def test_the_cases_are_the_rule(data, q, higher):
    fit = fitted(data, q, higher_is_better=higher)
    description, advice = fit.describe(), fit.recommend(data).treatment
    members = pd.concat([matching(data, words) for words in description.table.patients], axis=1)
    assert not description.scores and (members.sum(axis=1) == 1).all()
    assert (description.table.treatment.to_numpy()[members.to_numpy().argmax(axis=1)] == advice).mean() > 0.997
    np.testing.assert_allclose(description.table.share, members.mean())
    given, shares = data[fit.stage(1).treatment], description.shares.loc[1]
    np.testing.assert_allclose(
        shares, [[(own == arm).mean() for own in (advice, given)] for arm in shares.index], atol=1e-12
    )
    assert description.changed[1] == pytest.approx((advice != given).mean())
    assert f"For {(advice != given).mean():.0%} of them, this is not the treatment" in " ".join(
        str(description).split()
    )


@pytest.mark.parametrize(
    "q",
    [
        "(age + year + site) * drug",
        "(scale(age) + center(year) * C(site, Sum) + I(crp > 1)) * drug",
        "(age + log(crp)) * C(dose, Treatment(10))",
        "(age + year) * dose + I(dose**2)",
    ],
)
@pytest.mark.parametrize("higher", [True, False])
def test_the_printed_score_is_the_gain_over_the_first_arm(data, q, higher):
    fit = fitted(data, q, higher_is_better=higher)
    q_values = fit.predict(data).to_numpy()
    printed = [" ".join(part.split()) for part in str(fit.describe()).split("\n\n") if part.startswith("  Score")]
    assert len(printed) == q_values.shape[1] - 1
    for arm, line in enumerate(printed, 1):
        text = re.split("Score = |: ", line)[1].replace("−", "-").replace("×", "*")
        text = re.sub(r" is (\w+)", r" == '\1'", text).replace("[", "(").replace("]", ")")
        gain = (q_values[:, arm] - q_values[:, 0]) * (1 if higher else -1)
        np.testing.assert_allclose(eval(text, {"log": np.log}, dict(data.items())), gain, atol=0.04 * gain.std())


def test_a_stated_threshold_is_kept_and_a_loaded_fit_needs_no_patients(data, tmp_path):
    fit = fitted(data, "I(crp > 1.0625) * drug")
    fit.save(tmp_path / "fit.json")
    loaded = ssdtr.load(tmp_path / "fit.json").describe()
    assert fit.describe().table.patients.tolist() == loaded.table.patients.tolist() == ["crp ≤ 1.0625", "crp > 1.0625"]
    assert loaded.shares.empty and "care given" not in str(loaded)


def test_rules_that_give_everyone_one_arm_or_rest_on_curves(data):
    assert "Give new to everyone. Its advantage" in str(fitted(data, "age + drug").describe())
    better = data.assign(y=data.y + 20 * (data.drug == "old"))
    for q in ("age * drug", "site * drug"):
        assert "Give old to everyone, whatever their" in str(fitted(better, q).describe())
    assert "by hand" in " ".join(str(fitted(data, "(bs(age, df=4) + year) * drug").describe()).split())


def test_a_value_that_only_the_unreviewed_have_is_covered(data):
    counts = data.assign(male=data.male.mask(data.index > 1400, 5))
    table = fitted(counts, "male * drug").describe().table
    assert sum(matching(counts, words).sum() for words in table.patients) == len(data)


def test_shares_by_an_unreviewed_outcome_are_those_of_the_whole_cohort(tmp_path):
    rng, size = np.random.default_rng(0), 6000
    data = pd.DataFrame(rng.integers(2, size=(size, 3)), columns=["a1", "a2", "stays"]).assign(y1=rng.normal(size=size))
    data["y2"], data["w"] = (data.y1 - 1) * data.a2 + rng.normal(size=size), data.y1 + 0.3 * rng.normal(size=size)
    data["chance"] = np.where(data.w > 0, 0.3, 0.05)
    hidden = data.assign(**data[["y1", "y2"]].where(data.chance > rng.random(size), axis=0))
    stages = [ssdtr.Stage("y1 ~ a1", "a1 ~ 1"), ssdtr.Stage("y2 ~ y1 * a2", "a2 ~ 1", eligible="stays == 1")]
    hidden[hidden.y1.isna()].to_parquet(tmp_path / "rest.parquet")
    fit = ssdtr.QLearning(
        stages, hidden.dropna(), "w", unlabeled=tmp_path / "rest.parquet", label_probability="chance"
    ).fit()
    truth = fit.recommend(data, 2).treatment.dropna().mean()
    assert fit.describe().shares.recommended[2, 1] == pytest.approx(truth, abs=0.025)
    assert "if stays is 1" in str(fit.describe())
