"""Sphinx's settings. ``python scripts/dev.py docs`` builds the site in build/site."""

import sys
from pathlib import Path

import napari_cqm

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "napari-cqm"
release = napari_cqm.__version__
copyright = "The napari-cqm developers"

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "front_page",
    "api_reference",
]
myst_heading_anchors = 4
# Only dashes are typeset: in a formula or a dict's key, quotes must stay as they were typed.
smartquotes_action = "D"

default_role = "literal"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
# These attributes of Cube are the engine's own.
autodoc_default_options = {
    "exclude-members": "parent, previous, range_origin, guessed_range, inputs"
}
autosummary_generate = False
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_attr_annotations = False
napoleon_use_param = False
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"{project} {release}"
html_copy_source = False
html_theme_options = {"top_of_page_buttons": []}
html_static_path = ["_site/style.css"]
html_css_files = ["style.css"]
