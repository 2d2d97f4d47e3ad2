"""Examples that are run as the pages are built, and shown with what they print and draw."""

import base64
import contextlib
import gc
import io
import shlex
import shutil
from pathlib import Path

from docutils import nodes
from docutils.parsers.rst import Directive
from matplotlib import pyplot

#: Where the examples run. It holds the demo's folder, which all pages share.
WORKING = Path(__file__).parents[1] / "_build" / "examples"
_NAMES = {}


def command(line):
    """Run one of our commands in the working folder, and return what it prints."""
    from effortless_roman._cli import main

    program, *words = shlex.split(line, comments=True)
    assert program == "effortless-roman"
    with contextlib.chdir(WORKING):
        words = [str(p) for w in words for p in (sorted(Path().glob(w)) if "*" in w else [w])]
        with contextlib.redirect_stdout(said := io.StringIO()), contextlib.redirect_stderr(said):
            status = main(words)
    if status:
        raise RuntimeError(f"{line}: {said.getvalue()}")
    return said.getvalue().replace(f"{WORKING}/", "")


def demo():
    """Make the demo if it is not there, and return its folder and what the command printed."""
    log = WORKING / "demo.log"
    if not log.exists():
        WORKING.mkdir(parents=True, exist_ok=True)
        log.write_text(command("effortless-roman demo demo --overwrite"))
    return WORKING / "demo", log.read_text()


class Run(Directive):
    """Runs "console" commands or "python" code. The Python blocks of a page share their names."""

    required_arguments = 1
    has_content = True

    def run(self):
        code, (_, printed), pictures = "\n".join(self.content), demo(), []
        if self.arguments[0] == "python":
            printed, pictures = self._python(code)
        elif "effortless-roman demo" not in code:
            lines = code.replace("\\\n", " ").splitlines()
            printed = "".join(command(line.removeprefix("$ ")) for line in lines)
        shown = [nodes.literal_block(code, code, language=self.arguments[0])]
        if printed:
            shown.append(
                nodes.literal_block(printed, printed, language="none", classes=["printed"])
            )
        return shown + pictures

    def _python(self, code):
        names = _NAMES.setdefault(self.state.document.settings.env.docname, {})
        pyplot.close("all")
        with contextlib.chdir(WORKING), contextlib.redirect_stdout(said := io.StringIO()):
            exec(code, names)
        pictures = []
        for number in pyplot.get_fignums():
            pyplot.figure(number).savefig(stream := io.BytesIO(), format="png", dpi=90)
            address = "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
            pictures.append(nodes.raw("", f'<img alt="The figure" src="{address}">', format="html"))
        pyplot.close("all")
        return said.getvalue(), pictures


def _start_afresh(app, env, pages):
    if pages:  # The doctests of pages that were just built can use the same demo.
        shutil.rmtree(WORKING, ignore_errors=True)


def _let_go(app, error):
    """Free the examples' models now, since they cannot close once Python is shutting down."""
    for names in _NAMES.values():
        names.clear()
    gc.collect()


def setup(app):
    app.connect("build-finished", _let_go)
    app.add_directive("run", Run)
    app.connect("env-before-read-docs", _start_afresh)
