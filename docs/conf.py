"""Sphinx configuration. The build needs no network."""

import sys
from importlib.metadata import version as installed
from pathlib import Path

from sphinx_astropy.conf.v2 import *  # noqa: F403
from sphinx_astropy.conf.v2 import extensions

# The pages' figures and tables come from ``computed``, which draws the scenes of the tests.
sys.path += [str(Path(__file__).parent / folder) for folder in ("computed", "../tests")]

project = "effortless_roman"
author = "The effortless_roman developers"
copyright = f"2026, {author}"
release = installed(project)

_unwanted = ("intersphinx", "mathjax", "doctestplus", "inheritance_diagram", "generate_config")
extensions = [name for name in extensions if not any(word in name for word in _unwanted)]
extensions += ["sphinx.ext.doctest", "directives", "examples"]
html_title = project
html_theme_options = {
    "navbar_center": [],
    "show_prev_next": True,
    "navigation_depth": 1,
    "secondary_sidebar_items": [],  # code and tables need the room
}
html_sidebars = {"**": ["contents.html"]}
templates_path = ["_templates"]
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
exclude_patterns = ["_build", "_templates"]
automodsumm_inherited_members = False
plot_formats = [("png", 100)]
plot_html_show_formats = plot_html_show_source_link = False

html_static_path = ["_static"]
html_css_files = ["manual.css"]

# Each doctest runs in a folder of its own, and all share the files of one demo.
doctest_global_setup = plot_pre_code = """
import os, tempfile
import examples as _examples
from directives import show
_demo = _examples.demo()[0]
demo_files = sorted(_demo.glob("*_cal.asdf"))
demo_psf, demo_stars = _demo / "demo_psf.fits", _demo / "demo_stars.ecsv"
demo_product = _demo / "demo_coadd.asdf"
"""
doctest_global_setup += "_home = os.getcwd(); os.chdir(tempfile.mkdtemp(dir=_demo.parent))"
doctest_global_cleanup = "os.chdir(_home)"


def _skip_fields(app, what, name, member, skip, options):
    """A named tuple's fields have docstrings that say nothing."""
    return skip or (member.__doc__ or "").startswith("Alias for field") or None


def setup(app):
    app.connect("autodoc-skip-member", _skip_fields)
