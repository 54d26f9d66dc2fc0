"""Earlier homes of names that are now in `recursion.py`."""

from ssdtr.equations.recursion import CENSORED, COMPLETED, REACHED
from ssdtr.equations.recursion import Recursion as Choices

__all__ = ["CENSORED", "COMPLETED", "REACHED", "Choices"]
