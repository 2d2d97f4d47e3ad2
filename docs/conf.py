"""Sphinx configuration. The build needs no network."""

import dataclasses
import tempfile
from importlib.metadata import version as installed

from docutils.parsers.rst import Directive

project = "effortless_roman"
author = "The effortless_roman developers"
copyright = f"2026, {author}"
release = installed(project)

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "numpydoc",
    "matplotlib.sphinxext.plot_directive",
]
exclude_patterns = ["_build"]
default_role = "py:obj"
html_theme = "furo"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
plot_formats = [("png", 100)]
plot_html_show_formats = plot_html_show_source_link = False

# Each example runs in a folder of its own, and all share the files of one demo.
_scratch = tempfile.TemporaryDirectory()
doctest_global_setup = f"""
import os, pathlib, tempfile
from effortless_roman._doors.cli import main as _main
_demo = pathlib.Path({_scratch.name!r})
if not (_demo / "demo.png").exists():
    _main(["demo", str(_demo), "--quiet"])
demo_files = sorted(_demo.glob("*_cal.asdf"))
demo_psf, demo_stars = _demo / "demo_psf.fits", _demo / "demo_stars.ecsv"
demo_product = _demo / "demo_coadd.asdf"
_home = os.getcwd()
os.chdir(tempfile.mkdtemp(dir=_demo))
"""
doctest_global_cleanup = "os.chdir(_home)"


class OptionTable(Directive):
    """A table of one group of options, from their declarations."""

    required_arguments = 1

    def run(self):
        from effortless_roman._values import options, settings

        group = getattr(options, self.arguments[0], None) or getattr(settings, self.arguments[0])
        lines = [
            ".. list-table::",
            "   :header-rows: 1",
            "",
            "   * - Name",
            "     - Default",
            "     - Meaning",
        ]
        for field in dataclasses.fields(group):
            kind, default = field.metadata["kind"], field.default
            words = f" ({', '.join(kind)})" if isinstance(kind, tuple) else ""
            shown = (
                f"{default:.3g}"
                if isinstance(default, float)
                else ""
                if default is None or isinstance(default, tuple)
                else default
            )
            lines += [
                f"   * - ``{field.name}``",
                f"     - {shown}",
                f"     - {field.metadata['help']}{words}",
            ]
        self.state_machine.insert_input([*lines, ""], "options")
        return []


def setup(app):
    app.add_directive("option-table", OptionTable)
