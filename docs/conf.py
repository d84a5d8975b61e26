"""The manual as a site: `python -m sphinx docs docs/_build`. Neither building nor reading it needs a network."""

from importlib.metadata import version as installed_version

project = "acqlive"
release = installed_version("acqlive")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "code"
myst_heading_anchors = 4
autodoc_typehints = "none"  # the docstrings give the types
autodoc_member_order = "bysource"
autodoc_default_options = {"exclude-members": "model_config, model_post_init"}
napoleon_use_ivar = True
html_title = "acqlive"
html_show_copyright = False
html_show_sourcelink = False
html_theme_options = {"page_width": "1200px", "body_max_width": "none"}
