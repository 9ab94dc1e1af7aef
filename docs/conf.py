"""Sphinx's settings. ``scripts/run scripts/make-site`` builds the site."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).with_name("site")))

project = html_title = "fem-control"
extensions = ["myst_parser", "sphinx.ext.autodoc", "literate", "mathml", "reference"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
highlight_language = "none"

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"
maximum_signature_line_length = 100

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["site/style.css"]
html_css_files = ["style.css"]
html_show_copyright = html_copy_source = False
