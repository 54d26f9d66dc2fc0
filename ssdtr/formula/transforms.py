"""Functions that learn something from the data (a mean, knots) and apply it to any rows later.

Each is a pair: `learn` returns the state as plain numbers and lists, so that it can be saved, and
`apply` takes a flat array and that state, and returns an array of shape (columns, rows).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ssdtr import limits
from ssdtr.errors import FormulaError, LimitError

State = dict[str, Any]


def _learn_center(x: np.ndarray) -> State:
    return {"center": float(x.mean()), "scale": 1.0}


def _learn_standardize(x: np.ndarray, center: bool = True, rescale: bool = True, ddof: int = 0) -> State:
    return {"center": float(x.mean()) if center else 0.0, "scale": float(x.std(ddof=ddof) or 1) if rescale else 1.0}


def _learn_scale(x: np.ndarray, center: bool | float = True, scale: bool | float = True) -> State:
    shift = float(x.mean() if center is True else center)
    if scale is True:
        scale = float(np.sqrt(((x - shift) ** 2).sum() / max(len(x) - 1, 1)))
    return {"center": shift, "scale": float(scale or 1)}


def _apply_scale(x: np.ndarray, state: State) -> np.ndarray:
    return ((x - state["center"]) / state["scale"])[None]


def _whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | float) or value % 1 != 0 or value < least:
        raise FormulaError(f"{name} must be a whole number of at least {least}.")
    if value > limits.SPLINE_COLUMNS:
        raise LimitError(f"{name} is past the limit of {limits.SPLINE_COLUMNS}.")
    return int(value)


def _learn_poly(x: np.ndarray, degree: int = 1, raw: bool = False) -> State:
    degree = _whole("degree", degree, 1)
    if raw:
        return {"degree": degree}
    if degree >= len(np.unique(x)):
        raise FormulaError("the degree must be less than the number of distinct values.")
    # The three-term recurrence of the polynomials that are orthogonal on these rows.
    before, current = np.zeros_like(x), np.ones_like(x)
    centers, norms = [], [1.0, float(len(x))]
    for _ in range(degree):
        centers.append(float(x @ current**2 / norms[-1]))
        before, current = current, (x - centers[-1]) * current - norms[-1] / norms[-2] * before
        norms.append(float(current @ current))
    return {"degree": degree, "centers": centers, "norms": norms}


def _apply_poly(x: np.ndarray, state: State) -> np.ndarray:
    if "centers" not in state:
        return np.stack([x**power for power in range(1, state["degree"] + 1)])
    norms, columns = state["norms"], []
    before, current = np.zeros_like(x), np.ones_like(x)
    for k, center in enumerate(state["centers"]):
        before, current = current, (x - center) * current - norms[k + 1] / norms[k] * before
        columns.append(current / np.sqrt(norms[k + 2]))
    return np.stack(columns)


def _knots(x: np.ndarray, df: Any, knots: Any, free: int, lower: Any, upper: Any) -> State:
    """Place `df - free` inner knots at quantiles, unless they are given."""
    bounds = [float(x.min() if lower is None else lower), float(x.max() if upper is None else upper)]
    if knots is None:
        count = 0 if df is None else _whole("df", df, max(free, 1)) - free
        inside = x[(x >= bounds[0]) & (x <= bounds[1])]
        knots = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1])
    inner = sorted(float(knot) for knot in np.atleast_1d(knots))
    _whole("the number of knots", len(inner), 0)
    if bounds[0] >= bounds[1] or any(not bounds[0] < knot < bounds[1] for knot in inner):
        raise FormulaError(
            f"its knots must lie strictly between {bounds[0]:g} and {bounds[1]:g}, the boundary knots. "
            "With many tied values, lower df or give knots=."
        )
    return {"knots": inner, "bounds": bounds}


def _learn_bs(
    x: np.ndarray,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> State:
    degree = _whole("degree", degree, 0)
    state = _knots(x, df, knots, degree + bool(intercept), lower_bound, upper_bound)
    return {**state, "degree": degree, "intercept": bool(intercept)}


def _b_splines(state: State, degree: int) -> Any:
    from scipy.interpolate import BSpline

    lower, upper = state["bounds"]
    knots = [lower] * (degree + 1) + state["knots"] + [upper] * (degree + 1)
    return BSpline(knots, np.eye(len(knots) - degree - 1)[:, 0 if state["intercept"] else 1 :], degree)


def _apply_bs(x: np.ndarray, state: State) -> np.ndarray:
    # Past the boundary knots the outer polynomials go on, as in R.
    return _b_splines(state, state["degree"])(x).T


def learn_ns(
    x: np.ndarray,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> State:
    """Learn the knots of R's natural cubic spline."""
    return {**_knots(x, df, knots, 1 + bool(intercept), lower_bound, upper_bound), "intercept": bool(intercept)}


def apply_ns(x: np.ndarray, state: State) -> np.ndarray:
    """Evaluate R's natural cubic spline, which is linear past the boundary knots."""
    splines, bounds = _b_splines(state, 3), np.array(state["bounds"])
    straight = np.linalg.qr(splines(bounds, nu=2).T, mode="complete")[0][:, 2:]
    inside = np.clip(x, *bounds)
    slopes = splines(bounds, nu=1)[(x > inside).astype(int)]
    return ((splines(inside) + (x - inside)[:, None] * slopes) @ straight).T


def _mgcv_spline(name: str) -> Transform:
    def learn(
        x: np.ndarray,
        df: int | None = None,
        knots: Any = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: str | None = None,
    ) -> State:
        if constraints not in (None, "center") or (df is None and knots is None):
            raise FormulaError('it takes df= or knots=, and constraints="center" or none.')
        free = 2 - (name == "cc") - (constraints is not None)
        state = {**_knots(np.unique(x), df, knots, free, lower_bound, upper_bound), "means": None}
        return state if constraints is None else {**state, "means": apply(x, state).mean(axis=1).tolist()}

    def apply(x: np.ndarray, state: State) -> np.ndarray:
        import patsy

        (lower, upper), means = state["bounds"], state["means"]
        basis = getattr(patsy, name)(
            x,
            knots=state["knots"],
            lower_bound=lower,
            upper_bound=upper,
            constraints=None if means is None else np.array([means]),
        )
        return np.asarray(basis).T

    return Transform(learn, apply)


class Transform(NamedTuple):
    learn: Callable[..., State]
    apply: Callable[[np.ndarray, State], np.ndarray]


TRANSFORMS = {
    "center": Transform(_learn_center, _apply_scale),
    "standardize": Transform(_learn_standardize, _apply_scale),
    "scale": Transform(_learn_scale, _apply_scale),
    "poly": Transform(_learn_poly, _apply_poly),
    "bs": Transform(_learn_bs, _apply_bs),
    "ns": Transform(learn_ns, apply_ns),
    "cr": _mgcv_spline("cr"),
    "cc": _mgcv_spline("cc"),
}


def python_keywords(keywords: dict[str, Any]) -> dict[str, Any]:
    """Give R's and patsy's names for the same option one spelling."""
    keywords = dict(keywords)
    if "include_intercept" in keywords:
        keywords["intercept"] = keywords.pop("include_intercept")
    if "Boundary.knots" in keywords:
        keywords["lower_bound"], keywords["upper_bound"] = keywords.pop("Boundary.knots")
    return keywords
