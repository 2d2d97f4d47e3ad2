"""Tables that are made by running code."""

import dataclasses
import json
import re
from importlib import import_module
from pathlib import Path

from docutils.parsers.rst import Directive
from matplotlib import pyplot

from effortless_roman._model import options
from effortless_roman._model.options.choices import as_sentence

FIGURES = Path(__file__).parents[1] / "figures"


def show(figure):
    """Hand a figure to pyplot, where the plot directive looks for it."""
    manager = pyplot.figure().canvas.manager
    manager.canvas.figure = figure
    figure.set_canvas(manager.canvas)


def _short(number):
    """With a true minus sign, at which no browser breaks the line."""
    digits, power = f"{number:.1e}".split("e")
    return f"{digits}e{int(power)}".replace("-", "−").removesuffix("e0")


def rounded(number):
    """Return a recorded figure, or the bound that stands for it, as text."""
    if isinstance(number, dict):
        return f"≤ {rounded(number['at_most'])}"
    return f"{number:.3g}" if 0.01 <= abs(number) < 1000 or not number else _short(number)


def _split(text):
    """Return the quantity and the case of "quantity (case)" or of "F106, mean, quantity"."""
    if found := re.fullmatch(r"(.*) \(([^()]*)\)", text):
        return found.groups()
    if found := re.fullmatch(r"(F\d+(?:, mean|, joint)?), (.*)", text):
        return as_sentence(found[2])[:-1], found[1]
    return text, "Result"


def recorded(name):
    return json.loads((FIGURES / f"{name}.json").read_text("utf-8"))


def _list_table(rows):
    lines = [".. list-table::", "   :header-rows: 1", ""]
    for row in rows:
        cells = [_short(cell) if isinstance(cell, float) else cell for cell in row]
        lines += [f"   {' ' if n else '*'} - {cell}" for n, cell in enumerate(cells)]
    return [*lines, ""]


class Table(Directive):
    """The table whose rows, header first, are returned by ``module.function``."""

    required_arguments = 1

    def rows(self):
        module, function = self.arguments[0].split(".")
        return getattr(import_module(module), function)()

    def run(self):
        self.insert(_list_table(self.rows()))
        return []

    def insert(self, lines):
        self.state_machine.insert_input(lines, self.arguments[0])


class OptionTable(Table):
    """One group of options, from their declarations."""

    def rows(self):
        group = getattr(options, self.arguments[0])
        yield "Name", "Default", "Meaning"
        for field in dataclasses.fields(group):
            kind, default = field.metadata["kind"], field.default
            words = f" One of: {', '.join(kind)}." if isinstance(kind, tuple) else ""
            default = "" if default is None or isinstance(default, tuple) else default
            shown = f"{float(f'{default:.3g}'):g}" if isinstance(default, float) else default
            yield f"``{field.name}``", shown, as_sentence(field.metadata["help"]) + words


class FigureTables(Table):
    """The figures that some test modules recorded. Those named "quantity (case)" share a row."""

    final_argument_whitespace = True

    def run(self):
        quantities = {}
        for name in self.arguments[0].split():
            self.state.document.settings.env.note_dependency(str(FIGURES / f"{name}.json"))
            for text, value in recorded(name).items():
                quantity, case = _split(text)
                quantities.setdefault(quantity, {})[case] = rounded(value)
        tables = {}
        for quantity, cases in quantities.items():
            rows = tables.setdefault(frozenset(cases), [["What was measured", *cases]])
            rows.append([quantity, *(cases[case] for case in rows[0][1:])])
        self.insert([line for rows in tables.values() for line in _list_table(rows)])
        return []


class BenchmarkTables(Table):
    """What a benchmark recorded: its runs as the rows of one table, and its ratios in another."""

    def run(self):
        name = f"benchmarks/{self.arguments[0]}"
        self.state.document.settings.env.note_dependency(str(FIGURES / f"{name}.json"))
        runs = recorded(name)
        tables, ratios = [], runs.pop("Ratios", {})
        if len(runs) == 1:
            ((title, figures),) = runs.items()
            tables.append([("", title), *((k, rounded(v)) for k, v in figures.items())])
        else:
            rows = [(run, *map(rounded, figures.values())) for run, figures in runs.items()]
            tables.append([("Run", *next(iter(runs.values()))), *rows])
        if ratios:
            rows = [(text, rounded(value)) for text, value in ratios.items()]
            tables.append([("What was measured", "Result"), *rows])
        self.insert([line for rows in tables for line in _list_table(rows)])
        return []


def setup(app):
    app.add_directive("benchmark-table", BenchmarkTables)
    app.add_directive("figure-table", FigureTables)
    app.add_directive("computed-table", Table)
    app.add_directive("option-table", OptionTable)
