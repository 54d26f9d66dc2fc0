"""What the R package can ask for. Each request returns tables, text and numbers, and computes no statistic itself."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import patsy

import ssdtr
from ssdtr.checks.diagnostics import Diagnostics
from ssdtr.display.inference import critical_value
from ssdtr.display.printable import Tabular
from ssdtr.display.wording import capital, treatment_name
from ssdtr.evaluation.arithmetic import Contrasts
from ssdtr.evaluation.comparison import Comparison, origin_of
from ssdtr.planning.selection import ChartSelection
from ssdtr.r import plot_data, predictions
from ssdtr.r.term_names import lm_names
from ssdtr.r.wording import in_r_words
from ssdtr.record.wording import outcome_name, regime_name
from ssdtr.results.bootstrap import Bootstrap
from ssdtr.results.fit import QLearningResults, record_of
from ssdtr.rules.tree.tree import Tree


def _fit(estimator: str, stages: list[dict[str, Any]], model: dict[str, Any], options: dict[str, Any]) -> Any:
    built = getattr(ssdtr, estimator)([ssdtr.Stage(**stage) for stage in stages], **model)
    return _saveable(built.fit(**options))


def _saveable(result: QLearningResults | Tree) -> dict[str, Any]:
    """Return a fit or a tree with the text of its saved file, which R keeps so that `readRDS` can load it again."""
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder) / "saved.json")
        saved = path.read_text(encoding="utf-8")
    if isinstance(result, Tree):
        return {"python": result, "saved": saved, "table": result.table, "n_stages": result.n_stages}
    record = record_of(result)
    facts = record.facts
    decisions = [stage.rule.decision for stage in record.stages]
    effects = [at in decision.effects for decision in decisions for at in range(len(decision.q.names))]
    terms = {"stage": record.index.get_level_values(0), "name": record.index.get_level_values(1)}
    counts = {"n_stages": result.n_stages, "n_labeled": facts.n_labeled, "n_unlabeled": facts.n_unlabeled}
    return {
        "python": result,
        "saved": saved,
        "terms": pd.DataFrame({**terms, "term": lm_names(record), "treatment_effect": effects}),
        "formulas": [decision.q.formula.text for decision in decisions],
        "treatments": [decision.treatment for decision in decisions],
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
    result = getattr(object, method)(**(arguments or {}))
    if isinstance(result, Tree):
        return _saveable(result)
    if isinstance(result, ChartSelection):
        table = pd.DataFrame(result).rename_axis("row")
        return {"table": table, "precision": _plain(result.precision), "text": _text(result.summary())}
    if isinstance(result, pd.DataFrame | pd.Series | str):
        return _plain(result)
    parts = {name: _plain(part) for name, part in vars(result).items() if not name.startswith("_")}
    if isinstance(result, Comparison):
        parts |= _kept_of(result)
    if isinstance(result, Tabular | Diagnostics):
        parts["latex"] = result.summary().as_latex()
    return {"python": result, "text": in_r_words(repr(result)), **parts}


def _kept_of(comparison: Comparison) -> dict[str, Any]:
    """Return the numbers and the words from which R contrasts and plots the regimes, also in a later session."""
    origin = origin_of(comparison)
    record = origin.record
    return {
        "values": origin.contrasts.numbers(),
        "reference": origin.reference,
        "labels": np.array([regime_name(record, name) for name in origin.names]),
        "outcome": capital(outcome_name(record)),
        "among": origin.subset and record.names.expression(origin.subset),
        "better": "higher" if record.facts.higher_is_better else "lower",
        "treatment": treatment_name(record.stages[0].rule.decision),
    }


def _plain(result: Any) -> Any:
    """Make a series a table, and give the row of the value, which stands among the coefficients, a term."""
    if isinstance(result, pd.Series):
        named = all(result.index.names)
        result = result.to_frame(result.name or "estimate") if named else result.to_frame().T.rename_axis("contrast")
    if isinstance(result, pd.DataFrame) and result.index.names == ["stage", "term"]:
        keys = [(None, "value") if stage == "value" else (stage, term) for stage, term in result.index]
        return pd.concat(
            [pd.DataFrame(keys, columns=["stage", "term"], dtype=object), result.reset_index(drop=True)], axis=1
        )
    if isinstance(result, list) and all(isinstance(text, str) for text in result):
        return [in_r_words(text) for text in result]
    if isinstance(result, dict):
        return {name: part.rename_axis("term") for name, part in result.items()}
    return result


def _inference(fit: QLearningResults, stage: int | None, alpha: float) -> dict[str, Any]:
    results = fit if stage is None else fit.stage(stage)
    table = np.column_stack([results.params, results.bse, results.tvalues, results.pvalues])
    return {"table": table, "covariance": results.cov_params().to_numpy(), "limits": results.conf_int(alpha).to_numpy()}


def _constrained(fit: QLearningResults, stage: int | None, hypotheses: Any, terms: Sequence[str] | None) -> Any:
    """Read hypotheses in the names of `coef` or of `lm`. What neither fits is left for the test to refuse."""
    index = fit.params.index
    for names in (index.get_level_values("term"), terms or lm_names(record_of(fit))):
        pairs = [(number, name) for (number, _), name in zip(index, names, strict=True) if stage in (None, number)]
        spellings = [[f"stage{number}.{name}" for number, name in pairs]]
        if stage is not None or fit.n_stages == 1:
            spellings.append([name for _, name in pairs])
        for spelling in spellings:
            with suppress(patsy.PatsyError, ValueError, TypeError):
                constraint = patsy.DesignInfo(spelling).linear_constraint(hypotheses)
                return constraint.coefs, constraint.constants
    return hypotheses


def _t_test(
    fit: QLearningResults, stage: int | None, hypotheses: Any, alpha: float, terms: Sequence[str] | None = None
) -> pd.DataFrame:
    test = (fit if stage is None else fit.stage(stage)).t_test(_constrained(fit, stage, hypotheses, terms))
    columns = [test.effect, test.sd, test.statistic, np.atleast_1d(test.pvalue), test.conf_int(alpha)]
    names = ["estimate", "std.error", "statistic", "p.value", "conf.low", "conf.high"]
    return pd.DataFrame(np.column_stack(columns), columns=names)


def _wald_test(
    fit: QLearningResults, stage: int | None, hypotheses: Any, terms: Sequence[str] | None = None
) -> dict[str, Any]:
    test = (fit if stage is None else fit.stage(stage)).wald_test(_constrained(fit, stage, hypotheses, terms))
    by_f = record_of(fit).facts.df is not None
    degrees = {"num df": test.df_num, "denom df": test.df_denom} if by_f else {"df": test.df_denom}
    statistic = {"F" if by_f else "X-squared": float(test.statistic)}
    return {"statistic": statistic, "parameter": degrees, "p.value": float(test.pvalue)}


def _summary(object: Any, form: str, stage: int | None = None, alpha: float | None = None) -> str:
    results = object if stage is None else object.stage(stage)
    summary = results.summary() if alpha is None else results.summary(alpha)
    return _text(summary) if form == "text" else str(summary.as_latex())


def _text(summary: Any) -> str:
    return in_r_words(summary.as_text())


def _limits(table: pd.DataFrame, df: int | None, alpha: float) -> np.ndarray:
    return table[["estimate"]].to_numpy() + np.outer(table["se"], [-1, 1]) * critical_value(alpha, df)


def _contrast(values: dict[str, Any], kind: str, first: str, second: str, alpha: float) -> Any:
    """Contrast two regimes from the numbers that R keeps of a comparison."""
    contrasts = Contrasts.from_numbers(**{**values, "alpha": alpha})
    return _plain(getattr(contrasts, kind)(first, second))


def _percentiles(estimates: list[float], draws: pd.DataFrame, alpha: float) -> np.ndarray:
    return Bootstrap(pd.Series(estimates, dtype=float), draws.to_numpy(), 0, 0).conf_int(alpha).to_numpy()


def _value(fit: QLearningResults, options: dict[str, Any], alpha: float) -> dict[str, Any]:
    value = fit.value(**options)
    limits, text = value.conf_int(alpha), _text(value.summary(alpha))
    return {"estimate": value.estimate, "se": value.se, "conf.int": limits, "trimmed": value.n_trimmed, "text": text}


def _methods_text(fit: QLearningResults, results: Sequence[Any]) -> str:
    """R keeps a value as the arguments that made it."""
    return fit.methods_text(*(fit.value(**given) if isinstance(given, dict) else given for given in results))


def _reviews_needed(plan: Any, arguments: dict[str, Any]) -> dict[str, float]:
    needed = plan.reviews_needed(**arguments)
    return {"reviews": float(needed), "lower": float(needed.lower), "upper": float(needed.upper)}


REQUESTS: dict[str, Callable[..., Any]] = {
    "fit": _fit,
    "load": lambda path: _saveable(ssdtr.load(path)),
    "save": lambda object, path: object.save(path),
    "invoke": _invoke,
    "text": lambda object: in_r_words(repr(object)),
    "summary": _summary,
    "inference": _inference,
    "t_test": _t_test,
    "wald_test": _wald_test,
    "value": _value,
    "limits": _limits,
    "contrast": _contrast,
    "percentiles": _percentiles,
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
