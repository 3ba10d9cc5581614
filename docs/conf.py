"""The site's configuration. `make docs` builds it.

The sources are read from the repository's root, so that every link is the one that works there.
"""

import os
import shutil
from pathlib import Path

import torch_lsuq

project, release = "torch_lsuq", torch_lsuq.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]

root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**", "examples/*.ipynb"]

myst_heading_anchors = 4

nb_execution_mode, nb_execution_timeout = "force", 300
nb_execution_raise_on_error = nb_execution_in_temp = nb_merge_streams = True
os.environ["PYTHONWARNINGS"] = "ignore:IProgress not found"  # tqdm's, in the notebook's kernel

autodoc_member_order = "bysource"
napoleon_use_ivar = python_use_unqualified_type_names = True
add_module_names = False
maximum_signature_line_length = 88
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", f"{project} {release}"
html_static_path, html_css_files = ["site.css"], ["site.css"]
smartquotes = False  # options are copied with their quotes
html_show_copyright = html_copy_source = False


def add_navigation(app, name, source):
    """The README is the home page, and must also read well without Sphinx."""
    if name == root_doc:
        source[0] += "\n\n" + Path(app.confdir, "navigation.txt").read_text("utf-8")


def add_index(app, error):
    if error is None and app.builder.name == "html":
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_index)
