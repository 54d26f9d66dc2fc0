"""What the R package can ask for. Each request returns tables, text and numbers, and computes no statistic itself."""

from __future__ import annotations

import copy
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ssdtr
from ssdtr.display.wording import capital
from ssdtr.errors import InputError
from ssdtr.evaluation.comparison import Comparison
from ssdtr.planning.selection import ChartSelection
from ssdtr.r import plot_data, predictions
from ssdtr.r.term_names import lm_names
from ssdtr.record.wording import outcome_name
from ssdtr.results.fit import QLearningResults
from ssdtr.rules.tree.tree import Tree


def _fit(estimator: str, stages: list[dict[str, Any]], model: dict[str, Any], options: dict[str, Any]) -> Any:
    built = getattr(ssdtr, estimator)([ssdtr.Stage(**stage) for stage in stages], **model)
    return _saveable(built.fit(**options))


def _saveable(found: QLearningResults | Tree) -> dict[str, Any]:
    """Return a fit or a tree with the text of its saved file, which R keeps so that `readRDS` can load it again."""
    with tempfile.TemporaryDirectory() as folder:
        found.save(path := Path(folder) / "saved.json")
        saved = path.read_text(encoding="utf-8")
    if isinstance(found, Tree):
        return {"python": found, "saved": saved, "table": found.table, "n_stages": found.n_stages}
    record, facts = found._record, found._record.facts
    decisions = [stage.rule.decision for stage in record.stages]
    effects = [at in own.effects for own in decisions for at in range(len(own.q.names))]
    terms = {"stage": record.index.get_level_values(0), "name": record.index.get_level_values(1)}
    counts = {"n_stages": found.n_stages, "n_labeled": facts.n_labeled, "n_unlabeled": facts.n_unlabeled}
    return {
        "python": found,
        "saved": saved,
        "terms": pd.DataFrame({**terms, "term": lm_names(record), "treatment_effect": effects}),
        "formulas": [own.q.formula.text for own in decisions],
        "treatments": [own.treatment for own in decisions],
        "nobs": facts.n_labeled + (facts.n_settled if facts.method == "supervised" else facts.n_unlabeled),
        "facts": {
            **{name: getattr(facts, name) for name in ("estimator", "method", "imputer", "cov_type")},
            **counts,
            "n_clusters": facts.n_clusters,
            "df": facts.df,
        },
    }


def _invoke(object: Any, method: str, arguments: Any = None) -> Any:
    """Call a method. A result that is an object comes with its text and its public attributes."""
    found = getattr(object, method)(**(arguments or {}))
    if isinstance(found, Tree):
        return _saveable(found)
    if isinstance(found, ChartSelection):
        table = pd.DataFrame(found).rename_axis("row")
        return {"table": table, "precision": _plain(found.precision), "text": found.summary().as_text()}
    if isinstance(found, pd.DataFrame | pd.Series | str):
        return _plain(found)
    public = {name: _plain(own) for name, own in vars(found).items() if not name.startswith("_")}
    if isinstance(found, Comparison):
        better = "higher" if found._facts.higher_is_better else "lower"
        public |= {"reference": found._reference, "outcome": capital(outcome_name(found._record)), "better": better}
        public["treatment"] = found._record.stages[0].rule.decision.treatment
    return {"python": found, "text": repr(found), **public}


def _plain(found: Any) -> Any:
    """Make a series a table, and give the row of the value, which stands among the coefficients, a term."""
    if isinstance(found, pd.Series):
        named = all(found.index.names)
        found = found.to_frame(found.name or "estimate") if named else found.to_frame().T.rename_axis("contrast")
    if isinstance(found, pd.DataFrame) and found.index.names == ["stage", "term"]:
        keys = [(None, "value") if stage == "value" else (stage, term) for stage, term in found.index]
        return pd.concat(
            [pd.DataFrame(keys, columns=["stage", "term"], dtype=object), found.reset_index(drop=True)], axis=1
        )
    if isinstance(found, dict):
        return {name: own.rename_axis("term") for name, own in found.items()}
    return found


def _inference(fit: QLearningResults, stage: int | None, alpha: float) -> dict[str, Any]:
    own = fit if stage is None else fit.stage(stage)
    table = np.column_stack([own.params, own.bse, own.tvalues, own.pvalues])
    return {"table": table, "covariance": own.cov_params().to_numpy(), "limits": own.conf_int(alpha).to_numpy()}


def _constrained(fit: QLearningResults, stage: int | None, hypotheses: Any, test: str) -> Any:
    """Run a test whose hypotheses use either the names of `coef`, or those of `lm`."""
    spellings = []
    for at in [stage, *[1] * (stage is None and fit.n_stages == 1)]:
        own, pairs = fit if at is None else fit.stage(at), zip(fit._index, lm_names(fit._record), strict=True)
        renamed = copy.copy(own)
        renamed._index = pd.Index([name if at else f"stage{n}.{name}" for (n, _), name in pairs if at in (None, n)])
        spellings += [own, renamed]
    for own in spellings[1:]:
        with suppress(InputError):
            return getattr(own, test)(hypotheses)
    return getattr(spellings[0], test)(hypotheses)


def _t_test(fit: QLearningResults, stage: int | None, hypotheses: Any, alpha: float) -> pd.DataFrame:
    found = _constrained(fit, stage, hypotheses, "t_test")
    columns = [found.effect, found.sd, found.statistic, np.atleast_1d(found.pvalue), found.conf_int(alpha)]
    names = ["estimate", "std.error", "statistic", "p.value", "conf.low", "conf.high"]
    return pd.DataFrame(np.column_stack(columns), columns=names)


def _wald_test(fit: QLearningResults, stage: int | None, hypotheses: Any) -> dict[str, Any]:
    found = _constrained(fit, stage, hypotheses, "wald_test")
    by_f = fit._df is not None
    degrees = {"num df": found.df_num, "denom df": found.df_denom} if by_f else {"df": found.df_denom}
    statistic = {"F" if by_f else "X-squared": float(found.statistic)}
    return {"statistic": statistic, "parameter": degrees, "p.value": float(found.pvalue)}


def _summary(object: Any, form: str, stage: int | None = None, alpha: float | None = None) -> str:
    own = object if stage is None else object.stage(stage)
    return str(getattr(own.summary() if alpha is None else own.summary(alpha), f"as_{form}")())


def _value(fit: QLearningResults, options: dict[str, Any], alpha: float) -> dict[str, Any]:
    value = fit.value(**options)
    limits, text = value.conf_int(alpha), value.summary(alpha).as_text()
    return {"estimate": value.estimate, "se": value.se, "conf.int": limits, "trimmed": value.n_trimmed, "text": text}


def _methods_text(fit: QLearningResults, results: Sequence[Any]) -> str:
    """R keeps a value as the arguments that made it."""
    return fit.methods_text(*(fit.value(**own) if isinstance(own, dict) else own for own in results))


def _reviews_needed(plan: Any, arguments: dict[str, Any]) -> dict[str, float]:
    needed = plan.reviews_needed(**arguments)
    return {"reviews": float(needed), "lower": float(needed.lower), "upper": float(needed.upper)}


REQUESTS: dict[str, Callable[..., Any]] = {
    "fit": _fit,
    "load": lambda path: _saveable(ssdtr.load(path)),
    "save": lambda object, path: object.save(path),
    "invoke": _invoke,
    "text": lambda object: repr(object),
    "summary": _summary,
    "inference": _inference,
    "t_test": _t_test,
    "wald_test": _wald_test,
    "value": _value,
    "methods_text": _methods_text,
    "reviews_needed": _reviews_needed,
    "write_report": lambda **arguments: ssdtr.write_report(**arguments),
    "load_ibd": lambda: ssdtr.datasets.load_ibd(),
    "predict": predictions.predict,
    "recommend": predictions.recommend,
    "fitted": predictions.fitted,
    "residuals": predictions.residuals,
    "plot_coefficients": plot_data.coefficients,
    "plot_effect": plot_data.effect,
    "plot_overlap": plot_data.overlap,
    "plot_calibration": plot_data.calibration,
    "plot_tree": plot_data.tree,
}
