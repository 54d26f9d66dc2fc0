"""The report's plots, as images within the page. None shows a single patient, and none can cost the report."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from html import escape
from typing import TYPE_CHECKING, Any

from ssdtr.display.axes import off_screen
from ssdtr.errors import DependencyError, SsdtrWarning, import_extra, warn
from ssdtr.report.analysis_results import if_possible

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def picture(figure: Any, form: str) -> bytes:
    """Return a figure as the content of a file."""
    content = io.BytesIO()
    figure.savefig(content, format=form, dpi=150)
    return content.getvalue()


def image(description: str, draw: Callable[[], Axes]) -> str:
    """Return a plot as HTML, or with a warning nothing."""
    try:
        import_extra("matplotlib", "plot", "Plotting")
    except DependencyError as error:
        warn(f"The report has no plots. {error}", SsdtrWarning)
        return ""
    with off_screen():
        # matplotlib fails in its own ways too, such as on a font or a label.
        content = if_possible(f"The plot “{description}”", lambda: picture(draw().figure, "png"), Exception)
    if content is None:
        return ""
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(content).decode()}">'


def side_by_side(images: list[str]) -> str:
    return f'<div class="plots">{"".join(images)}</div>' if any(images) else ""
