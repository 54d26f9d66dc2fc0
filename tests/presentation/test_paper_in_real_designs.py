"""The rule's words, the tree, Table 1 and the methods, with closed arms, blanks, loss and dWOLS."""

import numpy as np
import pandas as pd
import pytest

import ssdtr
from benchmarks.untidy_cohorts import DESIGNS

pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")
SWITCH = {arm: f"first != '{arm}'" for arm in "abc"}


@pytest.fixture(scope="module")
def switching():
    """No drug is given twice. Drug a is best, and then b if x > 0, or else c."""
    rng, size = np.random.default_rng(0), 2400
    first = rng.integers(3, size=size)
    data = pd.DataFrame({"x": rng.normal(size=size), "z": rng.normal(size=size), "first": np.array(list("abc"))[first]})
    data["drug"] = np.array(list("abc"))[(first + rng.integers(1, 3, size)) % 3]
    data["y"] = 3 * (data.drug == "a") + (data.drug == "b") * np.sign(data.x) + rng.normal(size=size)
    data["w"] = data.y + 0.3 * rng.normal(size=size)
    return data.assign(y=data.y[:600])


def with_closed_arms(data, q, estimator=ssdtr.QLearning):
    return estimator([ssdtr.Stage(q, "drug ~ 1", available=SWITCH)], data, "w").fit(imputer="spline")


@pytest.mark.parametrize("estimator", [ssdtr.QLearning, ssdtr.DWOLS])
def test_a_tree_never_gives_a_closed_arm(switching, estimator, tmp_path):
    fit = with_closed_arms(switching, "y ~ x * drug", estimator)
    best = np.where(switching["first"] != "a", "a", np.where(switching.x > 0, "b", "c"))
    assert (fit.tree().recommend(switching).treatment == best).mean() > 0.95
    tree = fit.tree(1, [])
    tree.save(tmp_path / "tree.json")
    advice = ssdtr.load(tmp_path / "tree.json").recommend(switching)
    assert (advice.treatment != switching["first"]).all() and "first available of drug = a" in " ".join(
        str(tree).split()
    )
    assert advice.reason.str.endswith("a is not available").equals(switching["first"] == "a")
    by_hand = fit.value(lambda patients: tree.recommend(patients).treatment)
    assert fit.value(tree).estimate == pytest.approx(by_hand.estimate)
    assert (
        ("Wallace and Moodie" in fit.methods_text()) == (estimator is ssdtr.DWOLS) != ("Murphy" in fit.methods_text())
    )
    assert "a if first is not a" in fit.methods_text()


def test_the_words_respect_closed_arms(switching):
    table = with_closed_arms(switching, "y ~ x + drug").describe().table.set_index("patients").treatment
    assert table["first is b"] == table["first is c"] == "a" != table["first is a"]
    score = with_closed_arms(switching, "y ~ (x + z) * drug")
    assert "Choose among those that are open" in " ".join(str(score.describe()).split())
    shares = score.recommend(switching).treatment.value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(score.describe().shares.recommended, shares)
    data = switching.assign(drug=switching.drug.replace("c", "b").mask(switching["first"] == "a", "b"))
    stage = ssdtr.Stage("y ~ drug", "drug ~ 1", available={"a": SWITCH["a"]})
    assert "no other arm" in str(ssdtr.QLearning([stage], data, "w").fit(imputer="spline").describe())


def test_blank_covariates_are_shown_as_blanks(tmp_path):
    rng, size = np.random.default_rng(0), 2000
    data = pd.DataFrame({"x": rng.normal(size=size), "z": rng.normal(size=size), "a": rng.integers(2, size=size)})
    blank = data.index % 4 == 0
    data["y"] = data.a * np.where(blank, 2, -np.sign(data.x + 0.7)) + rng.normal(size=size)
    data = data.assign(w=data.y + 0.3 * rng.normal(size=size), y=data.y[:600], x=data.x.mask(blank))

    def fitted(q):
        return ssdtr.QLearning([ssdtr.Stage(q, "a ~ 1")], data, "w", missing="indicator").fit(imputer="spline")

    fit = fitted("y ~ x * a")
    assert fit.describe().table.iloc[-1].tolist() == [1, "x is blank", 1, pytest.approx(0.25)]
    tree = fit.tree(1)
    assert tree.table.patients[0].endswith("or blank") and (tree.recommend(data).treatment[blank] == 1).all()
    assert tree.table.share[0] == pytest.approx(tree.recommend(data).treatment.mean())
    np.testing.assert_allclose(fit.table_one().means["All"].iloc[1:], [data.x.mean(), 0.25])
    text = " ".join(str(fitted("y ~ (x + z) * a").describe()).split())
    assert "[x is blank]" in text and "If blank, take x as" in text
    ssdtr.write_report(fit, tmp_path / "r.html")
    assert "marked by indicators" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_a_tree_is_right_when_loss_would_mislead_it():
    """The treatment harms, but those whom it harms most leave the study."""
    rng, size = np.random.default_rng(0), 5000
    data = pd.DataFrame({"x": rng.normal(size=size), "a": rng.integers(2, size=size), "early": rng.normal(size=size)})
    y = 10 - 0.3 * data.a + 2 * data.early + 0.5 * rng.normal(size=size)
    data["seen"] = (rng.random(size) < 1 / (1 + np.exp(-1 - 1.2 * data.early * data.a))) * 1
    data["w"], data["y"] = (y + 0.3 * rng.normal(size=size)).where(data.seen == 1), y.where(data.seen == 1)[:2000]
    stage = ssdtr.Stage("y ~ x * a", "a ~ 1", probability=0.5, completed="seen ~ early * a")
    fit = ssdtr.QLearning([stage], data, "w").fit(imputer="spline")
    assert np.diff(data.groupby("a").y.mean()) > 0.1
    assert fit.tree(1, min_share=0.3).table.treatment.tolist() == [0]
    counts = fit.table_one().counts.iloc[0]
    assert counts[["All", "Reviewed"]].tolist() == [size, data.y.count()]
    assert counts["Not reviewed"] == (data.y.isna() & (data.seen == 1)).sum()
    assert f"{(data.seen == 0).sum():,} patients with nothing to review" in str(fit.table_one())
    assert "on early, a and early × a" in fit.methods_text() and "none that needed a review" in fit.methods_text()


def test_the_methods_name_an_outcome_that_took_no_review():
    design = DESIGNS["Deaths from a registry"]
    assert "No review was needed for Y1," in design.model(design.draw(150, 450, 0)).fit().methods_text()
