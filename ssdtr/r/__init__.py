"""Check ssdtr against SSOPRL, the R code of the paper's authors.

`crosscheck` runs your own copy of it through rpy2, which is imported only then. `replay` needs no R.
"""

from ssdtr.r.compare import crosscheck, replay
from ssdtr.r.report import Crosscheck

__all__ = ["Crosscheck", "crosscheck", "replay"]
