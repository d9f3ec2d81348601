"""The site, built by `make site`. Its source is the whole checkout, so that links work in both."""

from pathlib import Path

from sphinx.application import Sphinx

import statera

project, author, release = "statera", "the statera developers", statera.__version__
copyright = f"2026, {author}"

root_doc = "docs/index"
include_patterns = ["docs/*.md", "docs/api/*.rst", "vignettes/*.py", "pkg/**/CREDITS.md"]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False  # so that prices stay text
myst_heading_anchors = 3

nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "force", 300, True
nb_execution_in_temp = nb_merge_streams = True

default_role = "code"
autodoc_typehints, autodoc_member_order = "none", "alphabetical"
autodoc_default_options = {"members": True, "inherited-members": "tuple, BaseException"}
napoleon_use_rtype = napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
add_module_names = False

html_theme, html_title = "furo", f"statera {release}"
html_static_path, html_css_files = ["style"], ["site.css"]
html_copy_source = False


def _lead_to_first_page(app: Sphinx, error: Exception | None) -> None:
    refresh = f'<meta http-equiv="refresh" content="0; url={root_doc}.html">'
    (Path(app.outdir) / "index.html").write_text(f"<!doctype html>{refresh}\n")


def setup(app: Sphinx) -> None:
    app.connect("build-finished", _lead_to_first_page)
