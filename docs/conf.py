"""Sphinx settings for the site. Its source is the repository's root, so that links also work on a code host."""

import os
import sys
from pathlib import Path

import ssdtr

project = "ssdtr"
author = copyright = "The ssdtr developers"
release = ssdtr.__version__

sys.path.append(str(Path(__file__).parent))
extensions = ["examples", "myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
root_doc = "docs/index"
include_patterns = ["docs/*.md", "vignettes/*.md"]
# Pruning these saves a walk through every installed package.
exclude_patterns = [".*", "build", "site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_show_tb = True
# A cell has no time limit and draws no progress bar, so that a busy machine builds the same site.
nb_execution_timeout = -1
os.environ["TQDM_DISABLE"] = "1"
nb_merge_streams = True
nb_render_markdown_format = "myst"
# A warning that a vignette does not expect is logged, and so fails the build.
nb_output_stderr = "warn"

add_module_names = False
autodoc_default_options = {"members": True, "inherited-members": "BaseException, ValueError, ImportError"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "code"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"ssdtr {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_js_files = ["tabs.js"]
templates_path = ["_templates"]
html_additional_pages = {"index": "start.html"}


def keep_outputs_in_the_site(app):
    # myst-nb would write the executed notebooks beside the site, which is the repository's root.
    app.env.mystnb_config = app.env.mystnb_config.copy(output_folder=str(Path(app.doctreedir) / "executed"))


def setup(app):
    app.connect("builder-inited", keep_outputs_in_the_site, priority=900)
