"""A methods paragraph that is made from what the fit did, with its references."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ssdtr import __version__
from ssdtr.display.names import Names
from ssdtr.display.small_counts import hide_in_text
from ssdtr.display.wording import arm_name, in_words, treatment_name
from ssdtr.equations.value import DEFAULT_TRIM
from ssdtr.errors import InputError
from ssdtr.evaluation.comparison import DEFAULT_FOLDS, Comparison, Value, origin_of
from ssdtr.evaluation.sensitivity import Sensitivity
from ssdtr.evaluation.subgroups import Subgroups
from ssdtr.evaluation.survival_curves import why_no_curves
from ssdtr.formula.syntax import parse_sides
from ssdtr.record.record import FitInfo, Record, StageRecord
from ssdtr.record.wording import event_name, is_randomised, outcome_name, time_words
from ssdtr.rules.tree.tree import Tree, depth_searched

# A reference is listed if its key stands in the paragraph.
_REFERENCES = {
    "Aalen and Johansen, 1978": "Aalen OO, Johansen S (1978). An empirical transition matrix for non-homogeneous "
    "Markov chains based on censored observations. Scandinavian Journal of Statistics 5(3), 141-150.",
    "Angelopoulos et al., 2023": "Angelopoulos AN, Bates S, Fannjiang C, Jordan MI, Zrnic T (2023). "
    "Prediction-powered inference. Science 382(6671), 669-674.",
    "Chernozhukov et al., 2018": "Chernozhukov V, Chetverikov D, Demirer M, Duflo E, Hansen C, Newey W, Robins J "
    "(2018). Double/debiased machine learning for treatment and structural parameters. The Econometrics Journal 21(1), "
    "C1-C68.",
    "Chernozhukov et al., 2022": "Chernozhukov V, Cinelli C, Newey W, Sharma A, Syrgkanis V (2022). Long story short: "
    "omitted variable bias in causal machine learning. NBER Working Paper 30302.",
    "Fay and Herriot, 1979": "Fay RE, Herriot RA (1979). Estimates of income for small places: an application of "
    "James-Stein procedures to census data. Journal of the American Statistical Association 74(366), 269-277.",
    "Hansen, 2008": "Hansen BB (2008). The prognostic analogue of the propensity score. Biometrika 95(2), 481-488.",
    "MacKinnon and White, 1985": "MacKinnon JG, White H (1985). Some heteroskedasticity-consistent covariance matrix "
    "estimators with improved finite sample properties. Journal of Econometrics 29(3), 305-325.",
    "Murphy, 2005": "Murphy SA (2005). A generalization error for Q-learning. Journal of Machine Learning Research 6, "
    "1073-1097.",
    "Robins, Rotnitzky and Zhao, 1994": "Robins JM, Rotnitzky A, Zhao LP (1994). Estimation of regression coefficients "
    "when some regressors are not always observed. Journal of the American Statistical Association 89(427), 846-866.",
    "Sonabend-W et al., 2023": "Sonabend-W A, Laha N, Ananthakrishnan AN, Cai T, Mukherjee R (2023). Semi-supervised "
    "off-policy reinforcement learning and value estimation for dynamic treatment regimes. Journal of Machine Learning "
    "Research 24(323), 1-86.",
    "VanderWeele and Ding, 2017": "VanderWeele TJ, Ding P (2017). Sensitivity analysis in observational research: "
    "introducing the E-value. Annals of Internal Medicine 167(4), 268-274.",
    "Wallace and Moodie, 2015": "Wallace MP, Moodie EEM (2015). Doubly-robust dynamic treatment regimen estimation via "
    "weighted least squares. Biometrics 71(3), 636-644.",
    "Zhang et al., 2013": "Zhang B, Tsiatis AA, Laber EB, Davidian M (2013). Robust estimation of optimal dynamic "
    "treatment regimes for sequential treatment decisions. Biometrika 100(3), 681-694.",
    "Zhou, Athey and Wager, 2023": "Zhou Z, Athey S, Wager S (2023). Offline multi-action policy learning: "
    "generalization and optimization. Operations Research 71(1), 148-183.",
    "Zrnic and Candès, 2024": "Zrnic T, Candès EJ (2024). Cross-prediction-powered inference. Proceedings of the "
    "National Academy of Sciences 121(15), e2322083121.",
}
_IMPUTERS = {
    "auto": "penalised regression with a search for non-linear terms, blended with least squares",
    "spline": "ridge regression on natural cubic splines",
    "forest": "random forests",
}
_ADJUSTERS = {
    "linear": "penalised regression",
    "auto": "penalised regression, splines or boosted trees, chosen by held-out loss",
}
_ESTIMATORS = {
    "dr": "the doubly robust (augmented inverse probability weighted) estimator (Zhang et al., 2013)",
    "ipw": "inverse probability weighting",
    "plugin": "the mean of the first stage's fitted Q function",
}
_MOST_LISTED = 12
REFERENCES_HEADING = "\n\nReferences\n"


def methods_text(
    record: Record, results: Sequence[Any], min_count: int = 1, between: str = " ", names: Names | None = None
) -> str:
    """`between` joins the parts on the rule, on the review and on the values.

    `names` may know columns that the model does not read, such as a subset's.
    """
    for result in results:
        if not isinstance(result, Value | Comparison | Tree | Subgroups | Sensitivity):
            raise InputError(
                f"methods_text takes results of value(), compare(), tree(), subgroups() and sensitivity(), "
                f"not {result!r}."
            )
    facts, names = record.facts, names or record.names
    on_rule = [*_rule(record), *(text for stage in record.stages for text in _stage(record, stage)), *_blanks(facts)]
    on_review = [
        *(hide_in_text(sentence, min_count) for sentence in _review(facts, names)),
        *_surrogates(facts, names),
        *_covariance(facts, names),
    ]
    on_values = [
        *_values([result for result in results if isinstance(result, Value | Comparison)], names),
        *(_tree(record, result) for result in results if isinstance(result, Tree)),
        *_subgroups([result.by for result in results if isinstance(result, Subgroups)], names),
        *_assumptions(record),
        *(text for result in results if isinstance(result, Sensitivity) for text in _sensitivity(result)),
        f"The analysis used ssdtr {__version__}, with seed {facts.seed}.",
    ]
    paragraph = between.join(
        " ".join(" ".join(dict.fromkeys(part)).split()) for part in (on_rule, on_review, on_values)
    )
    return paragraph + REFERENCES_HEADING + "\n".join(full for key, full in _REFERENCES.items() if key in paragraph)


def _rule(record: Record) -> Iterator[str]:
    treatments = [treatment_name(stage.rule.decision) for stage in record.stages]
    kind = "a dynamic treatment regime" if len(treatments) > 1 else "an individualised treatment rule"
    aim = "maximise" if record.facts.higher_is_better else "minimise"
    how = "Q-learning with linear Q functions (Murphy, 2005)"
    if record.facts.estimator == "dwols":
        how = (
            "dynamic weighted ordinary least squares (dWOLS; Wallace and Moodie, 2015), whose treatment effects are "
            "consistent if their own model is right, and either the propensities or the main effects are"
        )
    yield f"We estimated {kind} for {in_words(treatments)}, to {aim} the {outcome_name(record)}, by {how}."
    if shrunk := [stage.rule.shrinkage for stage in record.stages if stage.rule.shrinkage]:
        borrowing = " that borrowed from the treatment's effects on an index of the surrogates in all patients"
        borrowing *= any(stage.borrowed > 0 for stage in shrunk)
        yield (
            f"The rule used treatment effects shrunk by a hierarchical Bayesian model{borrowing} "
            "(Fay and Herriot, 1979); the coefficients that we report with intervals were not shrunk."
        )


def _listed(names: Names, columns: Iterable[str]) -> str:
    return _shortened([names.column(name) for name in dict.fromkeys(columns)])


def _shortened(items: list[str]) -> str:
    return in_words(items if len(items) <= _MOST_LISTED else [*items[:5], f"{len(items) - 5} more"])


def _on(names: Names, formula: str, further: Sequence[str] = ()) -> str:
    """Say what a regression is on."""
    terms = [*names.terms(formula), *further]
    return f"on {_shortened(terms)}" if terms else "with an intercept alone"


def _stage(record: Record, stage: StageRecord) -> Iterator[str]:
    decision, names, several = stage.rule.decision, record.names, len(record.stages) > 1
    start = f"At stage {stage.rule.number} the" if several else "The"
    yield f"{start} arms were {in_words(arm_name(decision, arm) for arm in range(len(decision.arms)))}."
    terms: dict[bool, list[str]] = {True: [], False: []}
    for term in decision.q.formula.terms:
        others = [names.expression(node) for node in term if node.columns != (decision.treatment,)]
        terms[any(decision.treatment in node.columns for node in term)] += [" × ".join(others)] if others else []
    adjusted = f"adjusted for {_shortened(terms[False])}" if terms[False] else "had no further covariates"
    tailored = f"depend on {_shortened(terms[True])}" if terms[True] else "be the same for all"
    model = f"{'logistic' if len(decision.arms) == 2 else 'multinomial logistic'} regression"
    confounders = record.facts.confounders[stage.rule.number - 1] if record.facts.confounders else None
    assignment = "were known by design"
    if not is_randomised(stage):
        assignment = f"came from {model} {_on(names, stage.assignment, ['the confounders'] * bool(confounders))}"
    yield (
        f"The Q function {adjusted}, and let the effect of treatment {tailored}. "
        f"The probabilities of treatment {assignment}."
    )
    if confounders:
        yield _confounders(record, confounders)
    if (start_at := stage.follow_up.get("start")) is not None:
        yield (
            f"That decision came at each patient's own time ({names.term(str(start_at))}), on the outcome's clock. "
            "Censoring before and after it was modelled apart, with delayed entry into the second part."
        )
    if decision.eligible:
        otherwise = stage.follow_up.get("otherwise")
        rest = "kept their own outcomes" if otherwise is None else f"had an outcome of {otherwise:g} at that stage"
        yield f"Patients faced that decision only if {names.expression(decision.eligible)}; the others {rest}."
    conditions = zip(decision.arms, decision.available, strict=False)
    if open_if := [f"{arm} if {names.expression(node)}" for arm, node in conditions if node]:
        yield f"Some arms were available only under a condition: {'; '.join(open_if)}."
    yield from _follow_up(record, stage.follow_up, f" at stage {stage.rule.number}" * several)


def _confounders(record: Record, formula: str) -> str:
    learner = _ADJUSTERS.get(str(record.facts.adjuster), f"scikit-learn's {record.facts.adjuster}")
    return (
        f"The confounders ({_listed(record.names, parse_sides(formula)[1].columns)}) entered both models through the "
        "log odds of each arm and a prognostic score (Hansen, 2008), which were cross-fitted on the whole cohort "
        f"(Chernozhukov et al., 2018) by {learner}."
    )


def _follow_up(record: Record, given: dict[str, Any], where: str) -> Iterator[str]:
    for argument, moment in (("reached", "before the decision"), ("completed", "before the outcome")):
        if argument in given:
            yield (
                f"Loss to follow-up {moment}{where} was allowed for by augmented inverse probability weighting, with "
                f"a logistic model {_on(record.names, given[argument])}, which takes loss to be at random "
                "given the past."
            )
    if "cause" in given:
        yield (
            f"Other events were taken as competing with {event_name(record)}, and not as censoring, so that risks are "
            "cumulative incidences (Aalen and Johansen, 1978)."
        )
    if "horizon" in given:
        span = "" if "start" in given else where
        yield (
            f"Follow-up{span} was restricted to {time_words(record, given['horizon'])}, and times were "
            "replaced by pseudo-outcomes through augmented inverse probability of censoring weighting."
        )
    if "censoring" in given:
        censoring = given["censoring"]
        how = "the Kaplan-Meier estimator" if censoring is None else f"a Cox model {_on(record.names, censoring)}"
        yield (
            f"Censoring{where} was modelled within each arm by {how}, and taken to be independent of the event given "
            f"the arm{' and those terms' * (censoring is not None)}."
        )


def _blanks(facts: FitInfo) -> Iterator[str]:
    if facts.missing == "drop":
        yield "Any patient with a missing covariate or treatment was left out."
    elif facts.missing == "indicator":
        yield (
            "Missing covariates were filled with a typical value and, where possible, marked by indicators, which "
            "assumes that a value that was not recorded did not influence the treatment."
        )


def _review(facts: FitInfo, names: Names) -> Iterator[str]:
    if facts.population is not None:
        yield f"Patients belonged in the study if {names.expression(facts.population)}."
    if facts.n_members is not None:
        yield "Only the review could tell that, so each patient's equations were multiplied by their membership."
    if facts.reviewed:
        yield f"The review revealed {_listed(names, facts.reviewed)}."
    total, unreviewed = facts.n_labeled + facts.n_unlabeled, facts.n_unlabeled - facts.n_settled
    if not facts.n_unlabeled:
        yield f"The outcomes were known for all {total:,} patients, as far as they were followed."
    else:
        counts = [
            f"{facts.n_labeled:,} had {'a whole chart review' if facts.reviewed else 'all their outcomes reviewed'}"
        ]
        counts += [f"{facts.n_partly_reviewed:,} had a partial review"] * bool(facts.n_partly_reviewed)
        counts += [f"{facts.n_settled:,} had none that needed a review"] * bool(facts.n_settled)
        yield f"Of {total:,} patients, {in_words(counts)}."
        if facts.recorded:
            yield f"No review was needed for {_listed(names, facts.recorded)}, which the records gave for everyone."
    if facts.label_probability is None and unreviewed:
        yield "We took the reviewed patients to be a simple random sample."
    elif facts.label_probability and facts.label_probability_estimated and unreviewed:
        yield (
            f"The probability of review was estimated by logistic regression "
            f"{_on(names, facts.label_probability)}, "
            "which assumes that outcomes are missing at random given those terms."
        )
    elif facts.label_probability is not None and not facts.label_probability_estimated:
        yield f"Each patient's probability of review was given by the design ({names.column(facts.label_probability)})."


def _surrogates(facts: FitInfo, names: Names) -> Iterator[str]:
    if facts.imputer is None:
        if facts.n_unlabeled > facts.n_settled:
            weighted = ", weighted by the inverse of that probability" * (facts.label_probability is not None)
            yield f"The models were fitted to the patients with all their outcomes alone{weighted}; none was imputed."
        return
    surrogates = [name for formula in facts.imputation.values() for name in parse_sides(formula)[1].columns]
    sources = f"the surrogates ({_listed(names, surrogates)}) and " if surrogates else ""
    sources += "the models' covariates and treatments"
    learner = _IMPUTERS.get(facts.imputer, f"scikit-learn's {facts.imputer}")
    predicted = "what the review reveals" if facts.reviewed else "the outcomes"
    yield f"We predicted {predicted} from {sources} by {learner}, cross-fitted in {facts.folds} folds."
    if facts.method == "refit":
        yield (
            "Following the semi-supervised estimator of Sonabend-W et al., 2023, the predictions were refitted to "
            "remove their bias, and the Q functions were then projected on the patients without outcomes."
        )
    else:
        yield (
            "The predictions entered augmented inverse probability weighted estimating equations (Robins, Rotnitzky "
            "and Zhao, 1994), as in prediction-powered inference with cross-fitting (Angelopoulos et al., 2023; Zrnic "
            "and Candès, 2024): the reviewed values correct them, so that the estimates are consistent even if the "
            "predictions are wrong. The aim is that of semi-supervised Q-learning (Sonabend-W et al., 2023), but the "
            "estimator is not that paper's."
        )


def _covariance(facts: FitInfo, names: Names) -> Iterator[str]:
    detail = {
        "HC3": ", with small-sample corrections of the jackknife, or HC3, type (MacKinnon and White, 1985)",
        "paper": ", taking the patients without outcomes to be infinitely many" * (facts.imputer is not None),
    }
    yield f"Standard errors came from the sandwich estimator{detail.get(facts.cov_type, '')}."
    if facts.cluster is not None:
        yield (
            f"They allowed for clustering by {names.column(facts.cluster)}, and intervals used a t distribution "
            f"with {facts.df} degrees of freedom."
        )


def _values(results: Sequence[Value | Comparison], names: Names) -> Iterator[str]:
    origins = list(map(origin_of, results))
    used = [(origin.settings.estimator, origin.settings.trim, origin.settings.cv) for origin in origins]
    for estimator, trim, cv in used or [("dr", DEFAULT_TRIM, DEFAULT_FOLDS)]:
        trimmed = f", with probabilities of treatment below {trim:g} raised to that"
        trimmed *= bool(trim) and estimator != "plugin"
        yield f"The value of a regime was estimated by {_ESTIMATORS[estimator]}{trimmed}."
        if cv is None:
            yield "A learned rule was judged on the patients from whom it was learned, which is optimistic."
        else:
            yield f"A learned rule was judged by {cv}-fold cross-validation, being learned again for each fold."
    for origin in origins:
        if origin.values.n_repeats > 1:
            yield f"The cross-validation was repeated {origin.values.n_repeats} times."
        if origin.values.best_fixed is not None:
            yield "The best fixed regime was likewise chosen again for each fold."
        if not why_no_curves(origin.record) and len(origin.names) > 1:
            yield "Curves were estimated likewise at each time, and made monotone, with pointwise intervals."
        if origin.subset is not None:
            yield f"The same regimes were judged in the subset where {names.expression(origin.subset)}."


def _tree(record: Record, tree: Tree) -> str:
    depth = f" of depth at most {most}" if (most := depth_searched(tree)) else ""
    scores = "shrunk effects" if any(stage.rule.shrinkage for stage in record.stages) else "doubly robust scores"
    return (
        f"A simpler rule was found by searching the decision trees{depth} for the highest sum of {scores} "
        f"(Zhou, Athey and Wager, 2023){', from the last stage back' * (tree.n_stages > 1)}."
    )


def _subgroups(groupings: list[str], names: Names) -> Iterator[str]:
    if groupings:
        yield (
            f"The same regimes were compared within baseline groups by {in_words(map(names.expression, groupings))}, "
            "with a Wald test that the differences are equal and no adjustment for multiple tests."
        )


def _sensitivity(result: Sensitivity) -> Iterator[str]:
    tools = ["the E-value (VanderWeele and Ding, 2017)"] * (result.e_value is not None)
    tools += ["bounds on the omitted variable bias (Chernozhukov et al., 2022)"] * (result.robustness_value is not None)
    yield f"Sensitivity to unmeasured confounding was assessed by {in_words(tools)}."


def _assumptions(record: Record) -> Iterator[str]:
    if record.facts.n_unlabeled > record.facts.n_settled:
        yield "We took the review to be correct."
    if not all(map(is_randomised, record.stages)):
        yield (
            "A causal reading assumes that there is no unmeasured confounding (exchangeability), and that every "
            "patient could have received each arm that was open to them (positivity)."
        )
