"""Simulated studies that combine the features of a design at random, each written for ssdtr and for the oracle."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.special import expit

import ssdtr
from tests.oracle.censoring import pseudo_outcomes
from tests.oracle.oracle import Oracle
from tests.oracle.rows import Review, Reviewed, SurrogateAsItIs, weighted_rows
from tests.oracle.steps import Decision, Loss

N_PATIENTS = 500
FEATURES = {
    "dwols": [False, True],
    "method": ["augmented", "supervised"],
    "outcomes": ["numbers", "binary first", "last only", "mean_time", "survival"],
    "arms": ["two", "three", "closed"],
    "assignment": ["fitted", "known", "known for the arm received"],
    "skipping": ["nobody", "dead", "responders"],
    "loss": ["none", "reached", "completed", "both", "before any outcome"],
    "cox": [False, True],
    "review": ["simple", "column", "formula"],
    "partial": ["none", "first", "either"],
    "clusters": [False, True],
    "trim": [0.0, 0.3],
    "higher_is_better": [True, False],
}


def random_features(n_cases, seed=0):
    """Deal every feature's levels evenly, and independently of the other features, among the cases."""
    rng = np.random.default_rng(seed)
    dealt = {name: rng.permutation(n_cases) % len(levels) for name, levels in FEATURES.items()}
    return [{name: FEATURES[name][at[case]] for name, at in dealt.items()} for case in range(n_cases)]


@dataclass
class Case:
    """A study, for ssdtr (`stages`, `options`) and for the oracle (`steps`, `reviewed`).

    Until `hide` is called, `data` has every chart read. `censored` has the time, event, arm and Cox terms of each
    stage with a ``Surv``, whose horizon is 1.
    """

    data: pd.DataFrame
    stages: list
    steps: list
    reviewed: list
    regimes: list = field(default_factory=list)
    options: dict = field(default_factory=dict)
    censored: list = field(default_factory=list)
    dwols: bool = False
    method: str = "augmented"
    trim: float = 0.01

    def fit(self, **options):
        columns = {own.name: own.surrogate for own in self.reviewed if own.name in self.data}
        model = (ssdtr.DWOLS if self.dwols else ssdtr.QLearning)(self.stages, self.data, columns, **self.options)
        return model.fit(self.method, **{"imputer": SurrogateAsItIs(), "folds": 2, "cov_type": "HC0", **options})

    def oracle(self):
        probability, data = self.options.get("label_probability"), self.data.copy()
        for time, *_ in self.censored:
            data[f"alive_{time}"] = data[time]
        review = Review(data, self.reviewed, probability)
        for time, event, arm, terms in self.censored:
            group = next(own.group for own in self.reviewed if own.name == time)
            weight = review.inverse_chance(frozenset([group])) * data[time].notna().to_numpy()
            lived, alive, data[f"followed_{time}"] = pseudo_outcomes(data, time, event, arm, 1.0, weight, terms)
            data[time], data[f"alive_{time}"] = alive if self.stages[0].measure == "survival" else lived, alive
        sign, formula = 1 if self.options.get("higher_is_better", True) else -1, probability or ""
        rows, model = weighted_rows(review, self.method), formula if formula.startswith("~") else None
        return Oracle(self.steps, rows, self.dwols, sign, model, self.options.get("cluster"))

    def check(self):
        self.oracle().check(self.fit(), self.regimes, self.trim)


def draw_case(seed, **chosen):
    """Simulate a two-stage study. A feature that is not chosen gets its first level in `FEATURES`."""
    features, rng = {name: levels[0] for name, levels in FEATURES.items()} | chosen, np.random.default_rng(seed)
    case = _decisions(rng, features["arms"], features["assignment"])
    if features["outcomes"] in ("mean_time", "survival"):
        cox = features["cox"] and (features["review"], features["partial"]) == ("simple", "none")
        _times(case, rng, features["outcomes"], cox)
    else:
        _outcomes(case, rng, features["outcomes"])
        _skipping(case, rng, features["skipping"])
        _losses(case, rng, features["loss"])
    _hide(case, rng, features["review"], features["partial"])
    case.options |= {"higher_is_better": features["higher_is_better"]} | (
        {"cluster": "site"} if features["clusters"] else {}
    )
    return replace(case, dwols=features["dwols"], method=features["method"], trim=features["trim"])


def _restate(case, position, **changes):
    case.stages[position] = replace(case.stages[position], **changes)


def _decisions(rng, arms, assignment):
    n = N_PATIENTS
    data = pd.DataFrame({"X": rng.normal(size=n), "Z": rng.integers(2, size=n), "V": rng.normal(size=n)})
    data["site"], data["allergic"] = rng.integers(40, size=n), (rng.random(n) < 0.3) * 1
    data["A1"] = (rng.random(n) < expit(0.7 * data["X"])) * 1
    labels = [0, 1] if arms == "two" else ["a", "b", "c"]
    odds = np.exp(np.outer([0, 0.6, -0.5][: len(labels)], data["V"]))
    available = {"c": "allergic == 0"} if arms == "closed" else None
    odds[-1] *= 1 - data["allergic"].to_numpy() * bool(available)
    chances = odds / odds.sum(axis=0)
    drawn = (rng.random(n) > chances.cumsum(axis=0)).sum(axis=0)
    data["A2"], data["effect"], data["p_A2"] = np.array(labels)[drawn], drawn, chances[drawn, np.arange(n)]
    columns = {arm: f"p_{arm}" for arm in labels}
    data[list(columns.values())] = chances.T
    probability, propensity, known = {
        "fitted": (None, "V + A1", None),
        "known": (columns, list(columns.values()), None),
        # With two arms, that tells the other arm's chance too.
        "known for the arm received": ("p_A2", list(columns.values()) if arms == "two" else None, "p_A2"),
    }[assignment]
    stages = [
        ssdtr.Stage("~ Z + X * A1", "A1 ~ X"),
        ssdtr.Stage("~ A1 + V * A2", "A2 ~ V + A1", probability=probability, available=available),
    ]
    steps = [
        Decision("Z + X * A1", "A1", [0, 1], "X"),
        Decision("A1 + V * A2", "A2", labels, propensity, available=available, known=known),
    ]
    # One regime is given throughout, and one is learned at the first stage for a given second.
    regimes = [[1, lambda rows: np.where(rows["allergic"] == 1, labels[0], labels[-1])], [None, labels[1]]]
    return Case(data, stages, steps, [], regimes)


def _outcomes(case, rng, kind):
    data, (first, second), noise = case.data, case.steps, rng.normal(size=(4, N_PATIENTS))
    y1 = 0.5 * data["X"] ** 2 + data["A1"] * (0.3 - 0.6 * data["X"]) + noise[0]
    data["Y1"] = (y1 > 0.5) * 1.0 if kind == "binary first" else y1
    data["Y2"] = 1 + 0.5 * data["Y1"] + np.abs(data["V"]) + data["effect"] * (0.2 + 0.5 * data["V"]) + noise[1]
    data["W1"] = expit(3 * (y1 - 0.5) + noise[2]) if kind == "binary first" else y1 + 0.5 * noise[2]
    data["W2"], second.outcome = data["Y2"] + 0.5 * noise[3], "Y2"
    case.reviewed = [Reviewed("Y2", "W2", 2)]
    if kind != "last only":
        case.reviewed.insert(0, Reviewed("Y1", "W1", 1, branches=True))
        first.outcome, second.q = "Y1", "Y1 + " + second.q
        _restate(case, 0, q="Y1 ~ " + first.q)
        if isinstance(second.propensity, str):
            second.propensity += " + Y1"
            _restate(case, 1, propensity="A2 ~ " + second.propensity)
    _restate(case, 1, q="Y2 ~ " + second.q)


def _skipping(case, rng, who):
    if who == "nobody":
        return
    data, second = case.data, case.steps[1]
    by_outcome = who == "responders" and case.reviewed[0].name == "Y1" and data["Y1"].isin([0, 1]).all()
    data["skips"] = data["Y1"] if by_outcome else (rng.random(N_PATIENTS) < expit(-1.5 + data["X"])) * 1
    data["A2"] = data["A2"].where(data["skips"] == 0)
    condition = "Y1 == 0" if by_outcome else "skips == 0"
    second.faces = f"{condition} and A2.notna()"
    _restate(case, 1, eligible=condition)
    if by_outcome:
        # Y1 is 0 for all who face the decision.
        second.q = "A1 + V * A2"
        _restate(case, 1, q="Y2 ~ A1 + V * A2", propensity="A2 ~ V + A1")
        second.propensity = "V + A1" if isinstance(second.propensity, str) else second.propensity
    if who == "dead":
        data["Y2"], case.reviewed[-1].exists = data["Y2"].where(data["skips"] == 0), "skips == 0"
        _restate(case, 1, otherwise=0)


def _losses(case, rng, kind):
    data, (first, second), last = case.data, case.steps, case.reviewed[-1]
    has_first, everyone = first.outcome == "Y1", pd.Series(True, data.index)
    # The dead have nothing more to come, and so cannot be lost.
    alive, followed = (everyone if last.exists is True else data.eval(last.exists)), everyone

    def lose(name, at_risk, log_odds, *blanks):
        data[name] = (~at_risk | (rng.random(N_PATIENTS) < expit(log_odds))) * 1
        data[f"at_risk_{name}"] = at_risk
        data[list(blanks)] = data[list(blanks)].where(data[name] == 1)
        return followed & (data[name] == 1)

    if kind == "before any outcome" and has_first:
        followed = lose("came_back", everyone, 1.5 + 0.7 * data["X"], "Y1", "A2", "Y2")
        _restate(case, 0, completed="came_back ~ X + A1")
        case.steps.insert(1, Loss("came_back", first.q, "X + A1", "Y1"))
        first.outcome, case.reviewed[0].exists = 0.0, "came_back == 1"
    if kind in ("reached", "both", "before any outcome"):
        model = "Y1 + A1" if has_first else "X + A1"
        # So steep that some chances of staying fall below their floor.
        log_odds = 1.5 - 0.5 * data["A1"] + 1.5 * data["Y1" if has_first else "X"].fillna(0)
        followed = lose("stayed", followed & alive, log_odds, "A2", "Y2")
        _restate(case, 1, reached=f"stayed ~ {model}")
        floor = "0.1 - 0.09 * real" if has_first else 0.01
        case.steps.insert(-1, Loss("stayed", f"{first.q} + {model}", model, 0.0, "at_risk_stayed", floor=floor))
    if kind in ("completed", "both"):
        # The Q function's terms are 0 for those who face no decision, where their treatment is blank.
        skips = (
            f" + I(A2_given * ({case.stages[1].eligible}))" if last.exists is True and second.faces is not True else ""
        )
        data["A2_given"] = data["A2"].notna() * 1
        followed = lose("seen", followed & alive, 1.5 + 0.8 * data["V"], "Y2")
        _restate(case, 1, completed="seen ~ V + A2")
        case.steps.append(Loss("seen", second.q + skips, "V + A2" + skips, "Y2", "at_risk_seen"))
        second.outcome = 0.0
    if kind != "none":
        data["has_Y2"], last.exists = followed & alive, "has_Y2"
        second.faces = "A2.notna()" if second.faces is True else second.faces


def _times(case, rng, measure, cox):
    data, (first, second), at_risk = case.data, case.steps, True
    rates = [0.4 * np.exp(0.6 * data["X"] * (1 - 2 * data["A1"])), 0.6 * np.exp(0.5 * data["V"] * (1 - data["effect"]))]
    for stage, (rate, term) in enumerate(zip(rates, ["X", "V"], strict=True), 1):
        death, censoring = rng.exponential(1 / rate), rng.exponential(3 * np.exp(0.4 * data[term]))
        time = pd.Series(np.minimum(np.minimum(death, censoring), 1.0))
        data[f"T{stage}"], data[f"E{stage}"] = (
            time.where(at_risk & (time > 0)),
            ((time == death) * 1.0).where(at_risk & (time > 0)),
        )
        data[f"W{stage}"] = 0.8 * np.minimum(death, 1) + rng.normal(0, 0.1, N_PATIENTS)
        q, terms = f"Surv(T{stage}, E{stage}) ~ {case.steps[stage - 1].q}", [term] * cox
        _restate(case, stage - 1, q=q, horizon=1.0, measure=measure, censoring=f"~ {term}" if cox else None)
        case.censored.append((f"T{stage}", f"E{stage}", f"A{stage}", terms))
        at_risk = data["T1"] == 1
    data["A2"], second.faces, second.outcome = data["A2"].where(at_risk), "A2.notna()", "T2"
    first.outcome = "T1" if measure == "mean_time" else 0.0
    of_first = ["T1", "alive_T1"] if measure == "mean_time" else ["T1"]
    case.steps.insert(1, Loss("A2.notna()", first.q, known="followed_T1", alive=of_first[-1]))
    case.reviewed = [*(Reviewed(name, "W1", 1) for name in of_first), Reviewed("T2", "W2", 2, exists="A2.notna()")]


def _hide(case, rng, review, partial):
    """Blank the charts that were not read, whole or in part."""
    data = case.data
    data["chance"] = 0.45 if review == "simple" else expit(-0.3 + 0.6 * data["Z"] - 0.3 * data["X"])
    whole, part = rng.random(N_PATIENTS) < data["chance"], rng.integers(6, size=N_PATIENTS)
    two = len({own.group for own in case.reviewed}) > 1
    for group, kept in ((1, partial != "none"), (2, partial == "either")):
        columns = [name for name in (f"Y{group}", f"T{group}", f"E{group}") if name in data]
        data[columns] = data[columns].where(whole | (kept & two & (part == group)))
    if review != "simple":
        case.options["label_probability"] = "chance" if review == "column" else "~ Z + X"
