"""The site's settings. `make docs` builds it."""

import sys
from pathlib import Path

import rmab_envs

sys.path.insert(0, str(Path(__file__).parent / "site"))

project, release = "rmab-envs", rmab_envs.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "generate"]
default_role = "literal"  # docstrings mark code as Markdown does
myst_heading_anchors = 3
autodoc_member_order, autodoc_preserve_defaults, autodoc_inherit_docstrings = "bysource", True, False
toc_object_entries_show_parents = "hide"

html_theme, html_title, html_show_copyright, html_copy_source = "furo", project, False, False
html_static_path, html_css_files = ["site/static", "generated/static"], ["site.css"]
