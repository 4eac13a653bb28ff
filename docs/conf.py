"""The site's settings. `make docs` builds it."""

import sys
from pathlib import Path

import rmab_envs
from baselines.compare.description import HEADINGS

sys.path.insert(0, str(Path(__file__).parent / "site"))

project = "rmab-envs"
release = rmab_envs.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "reference", "generate"]
default_role = "literal"  # docstrings mark code as Markdown does
smartquotes = False  # a curly quote or a dash in place of `--` would break what a reader copies
myst_heading_anchors = 3
toc_object_entries_show_parents = "hide"

autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
maximum_signature_line_length = 100  # a longer signature gets a line for each argument

# Types stand in the signature, so a section is a plain list of names and meanings.
napoleon_numpy_docstring = False
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style"), ("Raises", "params_style"), *HEADINGS]

html_theme = "furo"
html_title = project
html_show_copyright = False
html_copy_source = False
html_static_path = ["site/static", "generated/static"]
html_css_files = ["site.css"]
