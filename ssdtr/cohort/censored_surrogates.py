"""The former place of `spell_out_censored`."""

from ssdtr.cohort.events import spell_out_censored

__all__ = ["spell_out_censored"]
