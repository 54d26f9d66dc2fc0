"""Simulated cohorts with known truths, and one real study."""

from ssdtr.datasets.catalogue import SETTINGS, load_ibd, setting, simulate
from ssdtr.datasets.settings import Setting, Truth
from ssdtr.datasets.star import load_star

__all__ = ["SETTINGS", "Setting", "Truth", "load_ibd", "load_star", "setting", "simulate"]
