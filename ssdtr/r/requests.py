"""What the R package can ask for. Each request returns tables, text and numbers, and computes no statistic itself."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import patsy

import ssdtr
from ssdtr.display.inference import critical_value
from ssdtr.evaluation.arithmetic import Contrasts
from ssdtr.r import kept, plot_data, predictions
from ssdtr.r.term_names import lm_names
from ssdtr.r.wording import in_r_words
from ssdtr.results.bootstrap import Bootstrap
from ssdtr.results.fit import QLearningResults, record_of


def _fit(estimator: str, stages: list[dict[str, Any]], model: dict[str, Any], options: dict[str, Any]) -> Any:
    built = getattr(ssdtr, estimator)([ssdtr.Stage(**stage) for stage in stages], **model)
    return kept.saveable(built.fit(**options))


def _invoke(object: Any, method: str, arguments: Any = None) -> Any:
    return kept.as_kept(getattr(object, method)(**(arguments or {})))


def _inference(fit: QLearningResults, stage: int | None, alpha: float) -> dict[str, Any]:
    shown = fit if stage is None else fit.stage(stage)
    table = np.column_stack([shown.params, shown.bse, shown.tvalues, shown.pvalues])
    return {"table": table, "covariance": shown.cov_params().to_numpy(), "limits": shown.conf_int(alpha).to_numpy()}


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
    shown = object if stage is None else object.stage(stage)
    summary = shown.summary() if alpha is None else shown.summary(alpha)
    return _text(summary) if form == "text" else str(summary.as_latex())


def _text(summary: Any) -> str:
    return in_r_words(summary.as_text())


def _limits(table: pd.DataFrame, df: int | None, alpha: float) -> np.ndarray:
    return table[["estimate"]].to_numpy() + np.outer(table["se"], [-1, 1]) * critical_value(alpha, df)


def _contrast(values: dict[str, Any], kind: str, first: str, second: str, alpha: float) -> Any:
    """Contrast two regimes from the numbers that R keeps of a comparison."""
    contrasts = Contrasts.from_numbers(**{**values, "alpha": alpha})
    return kept.as_kept(getattr(contrasts, kind)(first, second))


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
    "load": lambda path: kept.saveable(ssdtr.load(path)),
    "save": lambda object, path: object.save(path),
    "invoke": _invoke,
    "text": lambda object: in_r_words(repr(object)),
    "summary": _summary,
    "inference": _inference,
    "t_test": _t_test,
    "wald_test": _wald_test,
    "value": _value,
    "rule_params": lambda fit: kept.as_kept(fit.rule_params),
    "curves": kept.curves,
    "subgroups": kept.subgroups,
    "sensitivity": kept.sensitivity,
    "treatment_balance": kept.treatment_balance,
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
