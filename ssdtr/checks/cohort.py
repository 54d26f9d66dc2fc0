"""The former name of `checklist.check_model`."""

from ssdtr.checks.checklist import check_model as notes_on_cohort

__all__ = ["notes_on_cohort"]
