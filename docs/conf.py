"""Sphinx's settings for the site that `make docs` builds from these pages and the docstrings."""

from importlib.metadata import version as installed_version

from pygments.lexers.special import TextLexer

project = "stlemq"
release = installed_version("stlemq-model")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.katex"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"  # docstrings put code in single backticks

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say it in words, with units
napoleon_use_ivar = True

# MathML needs no fonts or style sheet from another host, so the site works offline.
katex_options = 'output: "mathml",'
katex_css_path = "katex-math.css"

html_theme = "furo"
html_title = "stlemq"
html_show_copyright = False


def setup(app):
    app.add_lexer("csv", TextLexer)
