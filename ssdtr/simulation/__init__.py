"""Simulation studies: bias, precision and coverage of each method, with their Monte Carlo errors."""

from ssdtr.datasets import Setting
from ssdtr.simulation.runner import load, run
from ssdtr.simulation.study import Study

__all__ = ["Setting", "Study", "load", "run"]
