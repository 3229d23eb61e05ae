"""The manual as a site: `sphinx-build -W docs site`.

Every example is run, and shown with its output.
"""

import os
import re
import shutil
import sys
from pathlib import Path

from sphinx.application import Sphinx

import mwlse_jax

sys.path.insert(0, str(Path(__file__).parent))

project, release = "mwlse-jax", mwlse_jax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
exclude_patterns = ["**/.ipynb_checkpoints"]
html_theme, html_title, html_show_copyright, html_copy_source = "furo", project, False, False
html_static_path, html_css_files = ["theme"], ["manual.css"]

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_custom_formats = {".md": "pages.page_as_notebook"}
nb_execution_mode, nb_execution_timeout = "force", 900
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True

autodoc_typehints, autodoc_member_order, default_role = "none", "bysource", "literal"
napoleon_use_ivar, add_module_names, toc_object_entries_show_parents = True, False, "hide"
smartquotes = False  # options in quotes can be copied
html_show_search_summary = False  # a browser cannot fetch the excerpts from a folder


def with_equations(*event: object) -> None:
    """Docstrings set off an equation by $$, which reads better in `help()` than a directive."""
    lines = event[-1]
    assert isinstance(lines, list)
    lines[:] = [re.sub(r"^\$\$(.*)\$\$$", r".. math:: \1", line) for line in lines]


def copy_notebooks(app: Sphinx, *_: object) -> None:
    """Sphinx reads only below its own folder."""
    shutil.rmtree(copies := app.srcdir / "notebooks", ignore_errors=True)
    copies.mkdir()
    for path in (app.srcdir.parent / "notebooks").glob("*.ipynb"):
        (copies / path.name).write_text(
            path.read_text("utf-8").replace("](../docs/", "](../"), "utf-8"
        )


def setup(app: Sphinx) -> None:
    os.environ["MWLSE_PROGRESS"] = "0"
    os.environ["PYTHONSTARTUP"] = str(Path(__file__).with_name("before_examples.py"))
    app.connect("autodoc-process-docstring", with_equations)
    app.connect("config-inited", copy_notebooks)
