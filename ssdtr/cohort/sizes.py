"""Refuse identifiers and continuous columns where a few labels belong."""

from __future__ import annotations

from ssdtr import limits
from ssdtr.cohort.spec import Spec
from ssdtr.errors import DataError, LimitError
from ssdtr.formula.columns import Coded, as_coded
from ssdtr.formula.design import check_levels
from ssdtr.formula.terms import Formula
from ssdtr.formula.uses import AS_LABELS
from ssdtr.readers.table import Table

_SAMPLE = 2_000


def check_arms(place: str, treatment: str, count: int) -> None:
    if count > limits.ARMS:
        raise LimitError(
            f"{place}: the treatment {treatment!r} has at least {count:,} different values; the limit is "
            f"{limits.ARMS} arms. Is it a continuous column? Group it into arms."
        )


def check_clusters(cluster: str | None, count: int) -> None:
    if count > limits.CLUSTERS:
        raise LimitError(
            f"cluster: {cluster!r} has at least {count:,} values; the limit is {limits.CLUSTERS:,}. "
            "Is it a patient identifier? Patients are taken as independent without cluster=."
        )


def refuse_early(spec: Spec, table: Table) -> None:
    """Look at a sample of a large table, since coding a million different labels takes seconds."""
    frame = table.frame
    if len(frame) <= 10 * _SAMPLE:
        return
    sample = Table(frame.iloc[:: len(frame) // _SAMPLE], table.name, uses=table.uses)

    def count(name: str, even_numbers: bool) -> int:
        try:
            column = sample.read(name, None, "")
        except DataError:
            return 0  # Reading the whole table reports it, with the right rows.
        return len(as_coded(column).levels) if even_numbers or isinstance(column, Coded) else 0

    formulas = [("imputation", formula) for formula in spec.imputation.values()]
    formulas += [("label_probability", spec.review)] if isinstance(spec.review, Formula) else []
    for number, stage in enumerate(spec.stages, 1):
        formulas += [(f"Stage {number}", formula) for formula in stage.formulas]
        # The ineligible may have labels of their own, so only a count far past the limit settles it.
        if (arms := count(stage.treatment, True)) > limits.FACTOR_LEVELS:
            check_arms(f"Stage {number}", stage.treatment, arms)
    for node, place in {node: place for place, formula in formulas[::-1] for node in formula.factors}.items():
        wrapped = node.kind == "call" and node.value in AS_LABELS and bool(node.args)
        if (inner := node.args[0] if wrapped else node).kind == "column":
            try:
                check_levels(node, count(inner.value, wrapped))
            except LimitError as error:
                raise LimitError(f"{place}: {error}") from None
    if spec.cluster and len(frame) > limits.CLUSTERS and count(spec.cluster, True) > _SAMPLE / 2:
        check_clusters(spec.cluster, frame[spec.cluster].iloc[: 3 * limits.CLUSTERS // 2].nunique())
