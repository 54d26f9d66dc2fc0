"""Run the examples of a page when the site is built, and show what they print and draw.

The pages stay plain Markdown, which a code host shows well. Here their Python blocks become notebook cells for myst-nb,
and knitr runs their R blocks. An R block straight after a Python block is the same example, and the two become tabs.
A block that cannot run has the line ``<!-- not run: why -->`` above it.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from sphinx.errors import ExtensionError

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(<!-- not run: [^\n]*-->\s*)?^```(python|r|sh|\{code-cell\} ipython3)\n(.*?)^```\n", re.S | re.M)
QUICK_COMMAND = re.compile(r"^ssdtr ((?:fit|recommend|select) .*)", re.M)

_NOTEBOOK = "---\nfile_format: mystnb\nkernelspec:\n  name: python3\n---\n\n"
_IN_A_SCRATCH_FOLDER = f"""import contextlib, io, os, shlex, shutil, tempfile
from ssdtr.cli import main

def run_command(command):
    with contextlib.redirect_stderr(io.StringIO()) as said:
        status = main(shlex.split(command, comments=True))
    assert status == 0 and "warning:" not in said.getvalue(), said.getvalue()
    print(said.getvalue(), end="")

scratch = tempfile.TemporaryDirectory()
os.chdir(scratch.name)
shutil.copytree({str(ROOT / "data")!r}, "data")
"""
_CUT = "<!-- next example -->"
_KNIT = """options(width = 100)
knitr::opts_knit$set(upload.fun = knitr::image_uri)
knitr::opts_chunk$set(echo = FALSE, error = FALSE, comment = "", fig.width = 6.5, fig.height = 4, fig.cap = "")
invisible(knitr::knit("page.Rmd", quiet = TRUE))"""
_TABS = """<div class="tabs"><button class="python">Python</button><button class="r">R</button><div class="tab python">

{python}
</div><div class="tab r">

{r}
</div></div>
"""


def _cell(code, tag=None):
    return "```{code-cell} ipython3\n" + (f":tags: [{tag}]\n" if tag else "") + code + "```\n"


@cache
def _r_library():
    """Install the R package into a folder that lasts for this build. Return None if there is no R with its needs."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(knitr)"], capture_output=True).returncode
    ):
        return None
    folder = tempfile.TemporaryDirectory()
    command = ["R", "CMD", "INSTALL", "--no-byte-compile", "--no-docs", "-l", folder.name, ROOT / "r_compat" / "ssdtr"]
    return None if subprocess.run(command, capture_output=True).returncode else folder


def _r_outputs(page, examples):
    """Return what each of a page's R examples prints and draws, as Markdown."""
    if not examples:
        return []
    if (library := _r_library()) is None:
        if os.environ.get("SSDTR_REQUIRE_R"):
            raise ExtensionError("The R examples need R, knitr and the R package's own dependencies.")
        return [""] * len(examples)
    libraries = os.pathsep.join(filter(None, [library.name, os.environ.get("R_LIBS")]))
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "data", Path(folder, "data"))
        Path(folder, "page.Rmd").write_text(
            f"\n{_CUT}\n\n".join(f"```{{r}}\n{code}```\n" for code in examples), "utf-8"
        )
        settings = {**os.environ, "R_LIBS": libraries, "RETICULATE_PYTHON": sys.executable, "LC_ALL": "C.UTF-8"}
        done = subprocess.run(["Rscript", "-e", _KNIT], cwd=folder, env=settings, capture_output=True, text=True)
        if done.returncode:
            raise ExtensionError(f"An R example of {page} failed:\n{done.stderr}")
        # Sphinx would colour a block with no language as Python.
        text = re.sub(
            r"^```\n(.*?)^```", r"```text\n\1```", Path(folder, "page.md").read_text("utf-8"), flags=re.S | re.M
        )
    return text.split(_CUT)


def with_outputs(page, text):
    blocks = [block for block in BLOCK.finditer(text) if not block[1]]
    outputs = iter(_r_outputs(page, [block[3] for block in blocks if block[2] == "r"]))
    parts, end, last_is_python = [], 0, False
    for block in blocks:
        kind, code, gap = block[2], block[3], text[end : block.start()]
        end, shown = block.end(), _cell(code) if kind == "python" else block[0]
        if kind == "r":
            shown += f"\n{next(outputs)}\n"
            if last_is_python and not gap.strip():
                gap, shown = "", _TABS.format(python=parts.pop(), r=shown)
        elif kind == "sh" and (commands := QUICK_COMMAND.findall(code)):
            runs = (f"run_command({command!r})\n" for command in commands)
            shown += "\n" + _cell("".join(runs), "remove-input")
        parts += [gap, shown]
        last_is_python = kind not in ("r", "sh")
    text = "".join(parts) + text[end:]
    if text.startswith("---\n") or "{code-cell}" not in text:
        return text
    return _NOTEBOOK + _cell(_IN_A_SCRATCH_FOLDER, "remove-cell") + "\n" + text


def _rewrite(app, page, source):
    source[0] = with_outputs(page, source[0])


def setup(app):
    app.connect("source-read", _rewrite)
