"""Sphinx's settings for the manual, which `make docs` builds into build/site."""

import importlib
import sys
from pathlib import Path

HERE = Path(__file__).parent
sys.path[:0] = [str(HERE.parent), str(HERE / "site")]

project = "torch_stiefel_log"
version = release = importlib.import_module(project).__version__
html_title = f"{project} {version}"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
    "formulas",
    "name_links",
    "zoom",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only, since quotes are often code
highlight_language = "python"

default_role = "literal"
add_module_names = False
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types, with shapes
autosummary_generate = False
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False  # which would repeat the text of "x, y" for each name
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

# A docstring's example is copied without its prompts and its output.
copybutton_exclude = ".linenos, .gp, .go"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["site/style.css"]
html_css_files = ["style.css"]
html_show_copyright = html_show_sphinx = html_show_sourcelink = False
html_theme_options = {"top_of_page_buttons": []}
