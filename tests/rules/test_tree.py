"""A tree is the best of its kind on the doubly robust scores, and can be judged, saved and applied."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import ssdtr
from ssdtr.rules.storage import write_document

pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.EstimationWarning")


def trial(size, seed=0, n_labeled=None):
    """Simulate a trial in which c is best if x > 0 and z > 2, b if x > 0 otherwise, and a for the rest."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=size).round(1), "z": rng.integers(6, size=size)})
    data["site"], data["arm"] = rng.choice(list("pqrs"), size), rng.choice(list("abc"), size)
    data["best"] = np.where(data.x > 0, np.where(data.z > 2, "c", "b"), "a")
    data["y"] = data.x + 2 * (data.arm == data.best) + rng.normal(size=size)
    data["w"] = data.y + 0.3 * rng.normal(size=size)
    return data.assign(y=data.y[:n_labeled])


def fitted(data, q="y ~ (x + z + site) * arm", **options):
    return ssdtr.QLearning([ssdtr.Stage(q, "arm ~ 1", probability=1 / 3)], data, "w", **options).fit(imputer="spline")


@pytest.fixture(scope="module")
def fit():
    return fitted(trial(2000, n_labeled=400))


@pytest.fixture(scope="module")
def two_stages():
    """The second treatment helps if y1 > 0.5, and the first if x > 0. Responders face no second decision."""
    rng, size = np.random.default_rng(1), 3000
    data = pd.DataFrame({"x": rng.normal(size=size), "later": rng.normal(size=size), "other": rng.normal(size=size)})
    data[["a1", "a2", "responded"]] = rng.integers(2, size=(size, 3))
    data["y1"] = np.sign(data.x) * (data.a1 - 0.5) + rng.normal(size=size)
    data["y2"] = 2 * np.sign(data.y1 - 0.5) * (data.a2 - 0.5) * (1 - data.responded) + rng.normal(size=size)
    data[["w1", "w2"]] = data[["y1", "y2"]].to_numpy() + 0.3 * rng.normal(size=(size, 2))
    data.loc[600:, ["y1", "y2"]] = np.nan
    stages = [
        ssdtr.Stage("y1 ~ x * a1", "a1 ~ 1"),
        ssdtr.Stage("y2 ~ later + y1 * a2", "a2 ~ 1", eligible="responded == 0"),
    ]
    return data, stages, ssdtr.QLearning(stages, data, "w1 + w2").fit(imputer="spline")


def best_reward(splits, scores, rows, depth, least):
    """Try every tree, one after another."""
    best = scores[rows].sum(axis=0).max()
    for first in splits if depth else ():
        sides = rows & first, rows & ~first
        if min(side.sum() for side in sides) >= least:
            best = max(best, sum(best_reward(splits, scores, side, depth - 1, least) for side in sides))
    return best


@pytest.mark.parametrize(("depth", "min_share", "sign"), [(1, 0, 1), (2, 0, 1), (2, 0.2, 1), (2, 0.1, -1)])
def test_no_tree_has_a_higher_doubly_robust_value(depth, min_share, sign):
    data = trial(90, seed=depth)
    data["gap"] = data.z.where(data.index % 4 > 0) % 3
    q = smf.ols("y ~ x * arm", data).fit()
    scores = np.column_stack([q.predict(data.assign(arm=a)) + 3 * (data.arm == a) * q.resid for a in "abc"])
    splits = [data.x <= value for value in data.x.unique()]
    splits += [data.site.isin(own) for size in (1, 2) for own in itertools.combinations("pqrs", size)]
    splits += [(data.gap <= value) | (data.gap.isna() & blank) for value in range(3) for blank in (False, True)]
    splits, least = [split.to_numpy() for split in splits], max(90 * min_share, 1)

    fit = fitted(data, "y ~ x * arm", higher_is_better=sign > 0)
    tree = fit.tree(depth, ["x", "site", "gap"], min_share=min_share)
    reached = scores[np.arange(90), tree.recommend(data).treatment.map("abc".index)].mean()
    assert reached == pytest.approx(sign * best_reward(splits, sign * scores, np.ones(90, bool), depth, least) / 90)
    assert fit.value(tree).estimate == pytest.approx(reached)
    assert tree.table.share.min() >= min_share - 1e-9


def test_a_true_tree_is_found_and_beats_the_linear_rule(fit):
    tree, new = fit.tree(), trial(3000, seed=5)
    assert (tree.recommend(new).treatment == new.best).mean() > 0.93
    assert {"x > 0, z ≤ 2": "b", "x > 0, z > 2": "c"}.items() <= dict(
        tree.table[["patients", "treatment"]].values
    ).items()
    assert tree.comparison.difference("tree", "learned")["lower"] > 0
    assert "The linear rule" in str(tree) and f"{tree.comparison.table.estimate['tree']:.2f}"[:-1] in str(tree)
    own = tree.recommend(trial(2000)).reason.value_counts(normalize=True)
    np.testing.assert_allclose(tree.table.share, own[tree.table.patients])


def test_cross_validation_grows_the_tree_again():
    data = trial(400).assign(y=np.random.default_rng(9).normal(size=400))
    fit = fitted(data)
    tree = fit.tree()
    plain, honest = fit.value(tree), fit.value(tree, cv=5)
    assert plain.estimate > 3 * plain.se and abs(honest.estimate) < 2 * honest.se


def test_each_stage_has_its_tree_and_may_read_an_unreviewed_outcome(two_stages):
    data, _, fit = two_stages
    tree = fit.tree(1)
    assert tree.table.treatment.tolist() == [0, 1, 0, 1]
    cuts = [float(words.split()[-1]) for words in tree.table.patients[::2]]
    assert abs(cuts[0]) < 0.25 and abs(cuts[1] - 0.5) < 0.25
    rules = [f"x > {cuts[0]}", f"y1 > {cuts[1]}"]
    assert fit.value(tree).estimate == pytest.approx(fit.value(rules).estimate)
    assert tree.recommend(data[:600], 2).treatment.isna().equals(data.responded[:600] == 1)


def test_a_feature_serves_from_the_stage_that_first_reads_it(two_stages):
    table = two_stages[2].tree(1, ["later", "y1"]).table
    assert table.patients[0] == "everyone" and table.patients[1].startswith("y1")


def test_streamed_patients_give_the_same_tree(two_stages, tmp_path):
    data, stages, fit = two_stages
    for number, first in enumerate(range(600, 3000, 800)):
        data[first : first + 800].drop(columns=["y1", "y2"]).to_parquet(tmp_path / f"{number}.parquet")
    streamed = ssdtr.QLearning(stages, data[:600], "w1 + w2", unlabeled=tmp_path).fit(imputer="spline")
    features = {1: ["x", "other"], 2: ["y1", "other"]}
    ours, theirs = streamed.tree(2, features), fit.tree(2, features)
    pd.testing.assert_frame_equal(ours.table, theirs.table)
    assert "other" in str(ours.table.patients.tolist())
    assert streamed.value(ours).estimate == pytest.approx(fit.value(theirs).estimate)


def test_units_and_the_outcomes_zero_change_nothing(fit):
    data = trial(2000, n_labeled=400)
    moved = data.assign(x=data.x * 1000 + 5e4, y=data.y * 50 + 1e4)
    assert fitted(moved).tree().recommend(moved).treatment.equals(fit.tree().recommend(data).treatment)


def test_many_values_are_cut_at_quantiles_with_little_loss():
    data, rng = trial(3000), np.random.default_rng(0)
    noise = {f"n{at}": rng.normal(size=3000) for at in range(8)}
    data = data.assign(
        **noise, fine=data.x - 0.05 + rng.uniform(-0.05, 0.05, 3000), many=data.index.astype(str).str[-2:]
    )
    tree = fitted(data).tree(2, ["fine", "z", "many", *noise], min_share=0.1)
    assert (tree.recommend(data).treatment == data.best).mean() > 0.98


def test_a_saved_tree_recommends_plots_and_is_judged_on_other_patients(fit, tmp_path):
    tree, new = fit.tree(features=["x", "site", "z"]), trial(300, seed=3)
    tree.save(tmp_path / "tree.json")
    loaded = ssdtr.load(tmp_path / "tree.json")
    pd.testing.assert_frame_equal(loaded.recommend(new), tree.recommend(new))
    assert str(tree).startswith(str(loaded))
    drawn = [text.get_text() for text in loaded.plot(1).texts]
    assert {"x > 0", "z ≤ 2"} <= set(drawn) and sum("of patients" in text for text in drawn) == len(tree.table)
    other = fitted(new.assign(arm=pd.Categorical(new.arm, list("cba"))))
    as_function = other.value(lambda patients: loaded.recommend(patients).treatment)
    assert other.value(loaded, cv=5).estimate == pytest.approx(as_function.estimate)
    with pytest.raises(ssdtr.NeedsDataError, match="no patients"):
        _ = loaded.comparison
    content = json.loads((tmp_path / "tree.json").read_text())["tree"]
    write_document("tree", {**content, "columns": {}}, tmp_path / "tree.json")
    with pytest.raises(ssdtr.FileError, match="no longer a valid tree"):
        ssdtr.load(tmp_path / "tree.json")


def test_a_patient_needs_only_the_answers_on_their_path():
    data = trial(1500).assign(level=lambda d: np.where(d.z > 2, "high", "low"))
    tree = fitted(data).tree(2, ["x", "level"], min_share=0.2)
    new = pd.DataFrame({"x": [None, 1, 1, 1], "level": ["low", None, "mid", "high"]})
    with pytest.warns(ssdtr.DataWarning, match="'x' is blank.*'level' is blank.*none of 'high', 'low'"):
        assert tree.recommend(new).treatment.fillna("").tolist() == ["", "", "", "c"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"depth": 3}, "1 or 2"),
        ({"min_share": 0.7}, "from 0 to 0.5"),
        ({"features": ["xx"]}, "Did you mean 'x'"),
        ({"features": [1]}, "list of column names"),
        ({"features": {3: ["x"]}}, "stages 1 to 2"),
        ({"features": {1: ["y1"]}}, "not yet known"),
        ({"features": ["other"]}, "by stage"),
    ],
)
def test_refusals(two_stages, options, message):
    with pytest.raises(ssdtr.InputError, match=message):
        two_stages[2].tree(**options)


def test_what_a_tree_cannot_serve(fit, two_stages):
    data, stages, _ = two_stages
    with pytest.warns(ssdtr.DataWarning, match="surrogates 'w'"):
        fit.tree(1, ["w"])
    with pytest.raises(ssdtr.InputError, match="this fit's treatments are 'a1', 'a2'"):
        two_stages[2].value(fit.tree())
    fewer = trial(300).query("arm != 'c'")
    with pytest.raises(ssdtr.InputError, match="'c', which is no arm"):
        ssdtr.QLearning([ssdtr.Stage("y ~ x * arm", "arm ~ 1")], fewer).fit().value(fit.tree())
    wide = trial(200).join(pd.DataFrame(np.zeros((200, 51))).add_prefix("n"))
    with pytest.raises(ssdtr.LimitError, match="limit is 50"):
        fitted(wide).tree(features=[f"n{at}" for at in range(51)])
    plain = [stages[0], ssdtr.Stage("y2 ~ y1 + x * a2", "a2 ~ 1")]
    refit = ssdtr.QLearning(plain, data, "w1 + w2").fit("refit", imputer="spline")
    for call in (refit.tree, lambda: refit.value(two_stages[2].tree())):
        with pytest.raises(ssdtr.InputError, match="has no trees"):
            call()
    transformed = [ssdtr.Stage("exp(y1) ~ x * a1", "a1 ~ 1"), ssdtr.Stage("y2 ~ x * a2", "a2 ~ 1")]
    with pytest.raises(ssdtr.InputError, match="modelled as exp"):
        ssdtr.QLearning(transformed, data[:600]).fit().tree(features={2: ["y1"]})
