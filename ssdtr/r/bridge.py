"""What the R package calls: `request` since release 0.2.0, and `call` in 0.1.0, which users still have installed."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ssdtr.errors import SsdtrError, SsdtrWarning
from ssdtr.model import QLearning
from ssdtr.r.requests import REQUESTS
from ssdtr.r.transfer import from_r, to_r
from ssdtr.r.wording import in_r_words
from ssdtr.results.fit import QLearningResults
from ssdtr.stage import Stage

# The R package of release 0.3.0 looks for this name, to tell an older Python package from one that can serve it.
SERVES_0_3 = True


def request(name: str, arguments: Any) -> dict[str, Any]:
    """Run one of the `REQUESTS`, with its arguments and its result in the forms of `ssdtr.r.transfer`."""
    return _with_conditions(lambda: to_r(REQUESTS[name](**from_r(arguments or {}))))


def _with_conditions(work: Callable[[], Any]) -> dict[str, Any]:
    """Hand back the result, the error and the warnings, for R to raise."""
    answer: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SsdtrWarning)
        try:
            answer["result"] = work()
        except SsdtrError as error:
            answer["error"] = _condition(error)
        except Exception as error:
            if os.environ.get("SSDTR_DEBUG"):
                raise
            message = f"ssdtr failed unexpectedly, perhaps for an argument of the wrong type: {error}"
            answer["error"] = {"kind": "UnexpectedError", "message": in_r_words(message)}
    return {**answer, "warnings": [_condition(warning.message) for warning in caught]}


def _condition(raised: object) -> dict[str, str]:
    return {"kind": type(raised).__name__, "message": in_r_words(str(raised))}


def call(name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """Serve the R package of release 0.1.0, which sends only numbers, text and lists. All below is for it alone."""
    return _with_conditions(lambda: _FUNCTIONS[name](**arguments))


def _table(sent: dict[str, Any]) -> pd.DataFrame:
    """Build a frame from columns of numbers, or of codes from 1 with their levels; NaN is a blank in both."""
    columns: dict[int, Any] = {}
    for at, column in enumerate(sent["columns"]):
        values = np.array(column["values"], dtype=float)
        if column["kind"] == "number":
            columns[at] = values
        elif column["kind"] == "other":
            columns[at] = pd.Series([[]] * len(sent["index"])).to_numpy()
        else:
            labels = pd.Categorical.from_codes(np.nan_to_num(values).astype(int) - 1, column["levels"])
            columns[at] = labels if column["kind"] == "factor" else labels.astype(object)
    return pd.DataFrame(columns, index=sent["index"]).set_axis(sent["names"], axis=1)


def _whole(value: Any) -> Any:
    """R writes 5 as a double."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _fit(
    stages: list[dict[str, Any]], data: Any, unlabeled: Any, model: dict[str, Any], options: dict[str, Any]
) -> Any:
    more = _table(unlabeled) if isinstance(unlabeled, dict) else unlabeled
    built = QLearning([Stage(**stage) for stage in stages], _table(data), unlabeled=more, **model)
    fit = built.fit(**{name: _whole(value) for name, value in options.items()})
    return {"fit": fit, "treatments": [fit.stage(number).treatment for number in range(1, fit.n_stages + 1)]}


def _inference(fit: QLearningResults, stage: Any, alpha: float) -> dict[str, Any]:
    results = fit if stage is None else fit.stage(_whole(stage))
    return {
        "names": [f"stage{key[0]}.{key[1]}" if stage is None else key for key in results.params.index],
        "table": np.concatenate([results.params, results.bse, results.tvalues, results.pvalues]).tolist(),
        "covariance": results.cov_params().to_numpy().ravel().tolist(),
        "limits": results.conf_int(alpha).to_numpy().ravel(order="F").tolist(),
    }


def _summary(fit: QLearningResults, stage: Any, alpha: float) -> str:
    return str((fit if stage is None else fit.stage(_whole(stage))).summary(alpha).as_text())


def _predict(fit: QLearningResults, new: Any, stage: Any) -> dict[str, Any]:
    q = fit.predict(_table(new), _whole(stage))
    return {"arms": q.columns.tolist(), "values": q.to_numpy().ravel(order="F").tolist()}


def _recommend(fit: QLearningResults, new: Any, stage: Any, alpha: float) -> dict[str, Any]:
    advice = fit.recommend(_table(new), _whole(stage), alpha=alpha)
    arms = list(fit.stage(_whole(stage) or 1).arms)
    for name in ("treatment", "runner_up"):
        advice[name] = [np.nan if pd.isna(arm) else arms.index(arm) + 1 for arm in advice[name]]
    return {"arms": arms, "names": advice.columns.tolist(), "values": advice.to_numpy(float).ravel(order="F").tolist()}


def _value(fit: QLearningResults, regime: Any, estimator: str, trim: float, cv: Any, alpha: float) -> dict[str, Any]:
    regime = [_whole(rule) for rule in regime] if isinstance(regime, list) else regime
    value = fit.value(regime, estimator, trim, _whole(cv))
    limits, text = [float(limit) for limit in value.conf_int(alpha)], value.summary(alpha).as_text()
    return {"estimate": value.estimate, "se": value.se, "conf.int": limits, "trimmed": value.n_trimmed, "text": text}


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "fit": _fit,
    "inference": _inference,
    "summary": _summary,
    "predict": _predict,
    "recommend": _recommend,
    "value": _value,
}
