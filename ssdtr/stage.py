"""One treatment decision, as a user writes it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from datetime import timedelta
from typing import Any


@dataclass(frozen=True)
class Stage:
    """One treatment decision.

    Parameters
    ----------
    q : str
        Formula of the Q function. Its left side is the outcome that follows this decision;
        ``"~ x * A1"`` is a stage with no outcome of its own, and ``"Surv(time, event) ~ ..."`` has a
        censored time. The time may be a number, a duration or a difference such as ``end - start``.
    propensity : str
        Formula of the logistic model for the treatment, which its left side names.
    confounders : str, optional
        Columns, however many, that everyone who faces the decision has, such as ``"age + creatinine + site"``.
        They reach the propensity and the main effects through scores that are learned from all the patients, so
        they need not be estimable from the reviewed charts. The rule does not read them.
    probability : float, dict or str, optional
        Known randomisation probabilities, used in place of the propensity model. A number is the
        probability of arm 1 (or of every arm, if they are equally likely). A dict has a number or a
        column for each arm. A column holds the probability of the arm that each patient received.
    eligible : str, optional
        A condition for facing this decision, such as ``"responded == 0"``. The other patients are
        left out of this stage's regression, and earlier stages use the outcomes that they actually had.
    otherwise : float, optional
        What a blank outcome counts as for those who face no decision, such as 0 for the dead.
    available : dict, optional
        By arm, a condition for who can get it, such as ``{"a": "drug1 != 'a'"}``. An arm that is not
        named is open to all.
    reached : str, optional
        Loss to follow-up before this decision, as a formula such as ``"stayed ~ Y1 + A1"``. The left
        side is 1 for those still followed, and is known for everyone. All that comes later may be
        blank for the lost.
    completed : str, optional
        The same, for loss between this decision and its outcome.
    horizon : float, timedelta or str, optional
        For a censored time, the time up to which survival counts: a number in the unit of the times, or
        a duration such as ``"52 weeks"``. A next decision without `start` comes at the horizon, and its
        time starts there.
    start : str, float or timedelta, optional
        When this decision comes, on the clock of the last stage's ``Surv``, which then runs from the first
        decision: a column or a difference such as ``"date2 - date1"``, blank for those who never faced it.
    measure : {"mean_time", "survival", "risk", "time_lost"}, optional
        For a censored time, the outcome: the time free of the event up to the horizon (the default), being
        free of it at the horizon, having had it by then (the default with `cause`), or the time from the event
        to the horizon. With the last two, the model must be told `higher_is_better`.
    cause : int or str, optional
        For competing risks, the code or the label of the event of interest. In the event column 0 is
        censored, and any other value is a competing event.
    censoring : str, optional
        The terms of a Cox model of censoring, such as ``"~ age"``, with a baseline for each arm. By
        default censoring is estimated by Kaplan-Meier within each arm. With `start`, each stage's model holds
        from its decision until the next.

    Examples
    --------
    >>> stage = Stage("Y1 ~ O1 * A1", propensity="A1 ~ O1")
    """

    q: str
    propensity: str | None = None
    _: KW_ONLY
    confounders: str | None = None
    probability: float | Mapping[Any, float | str] | str | None = None
    eligible: str | None = None
    otherwise: float | None = None
    available: Mapping[Any, str] | None = None
    reached: str | None = None
    completed: str | None = None
    horizon: float | timedelta | str | None = None
    start: str | float | timedelta | None = None
    measure: str | None = None
    cause: int | str | None = None
    censoring: str | None = None
