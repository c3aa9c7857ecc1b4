"""The manual's site. Build it with `make docs`."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import bayes_dr

project = "bayes_dr"
release = bayes_dr.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "docs.extensions.pages"]

myst_heading_anchors = 4
default_role = "code"
highlight_language = "text"
smartquotes = False  # which would turn the -- of a flag into a dash

autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"bayes_dr {release}"
html_static_path = ["static"]
html_css_files = ["outputs.css"]
html_show_copyright = False
html_copy_source = False
