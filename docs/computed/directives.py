"""Tables that are made by running code."""

import dataclasses
from importlib import import_module

from docutils.parsers.rst import Directive
from matplotlib import pyplot

from effortless_roman._values import options, settings


def show(figure):
    """Hand a figure to pyplot, where the plot directive looks for it."""
    manager = pyplot.figure().canvas.manager
    manager.canvas.figure = figure
    figure.set_canvas(manager.canvas)


def _short(number):
    """With a true minus sign, at which no browser breaks the line."""
    digits, power = f"{number:.1e}".split("e")
    return f"{digits}e{int(power)}".replace("-", "−").removesuffix("e0")


class Table(Directive):
    """The table whose rows, header first, are returned by ``module.function``."""

    required_arguments = 1

    def rows(self):
        module, function = self.arguments[0].split(".")
        return getattr(import_module(module), function)()

    def run(self):
        lines = [".. list-table::", "   :header-rows: 1", ""]
        for row in self.rows():
            cells = [_short(cell) if isinstance(cell, float) else cell for cell in row]
            lines += [f"   {' ' if n else '*'} - {cell}" for n, cell in enumerate(cells)]
        self.state_machine.insert_input([*lines, ""], self.arguments[0])
        return []


class OptionTable(Table):
    """One group of options, from their declarations."""

    def rows(self):
        group = getattr(options, self.arguments[0], None) or getattr(settings, self.arguments[0])
        yield "Name", "Default", "Meaning"
        for field in dataclasses.fields(group):
            kind, default = field.metadata["kind"], field.default
            words = f" ({', '.join(kind)})" if isinstance(kind, tuple) else ""
            default = "" if default is None or isinstance(default, tuple) else default
            shown = f"{default:.3g}" if isinstance(default, float) else default
            yield f"``{field.name}``", shown, field.metadata["help"] + words


def setup(app):
    app.add_directive("computed-table", Table)
    app.add_directive("option-table", OptionTable)
