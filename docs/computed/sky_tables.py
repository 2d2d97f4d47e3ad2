"""The tables of the page on the sky, from the figures that its benchmark recorded."""

from directives import rounded
from lensing import recorded


def _columns(part):
    rows = {name: row for name, row in recorded("sky").items() if name.startswith(part)}
    return side_by_side({name.partition(", ")[2] or "Result": row for name, row in rows.items()})


def side_by_side(rows):
    """Yield a table with a column for each named set of figures."""
    yield "What was measured", *rows
    for quantity in next(iter(rows.values())):
        values = (row[quantity] for row in rows.values())
        yield quantity, *(f"{value:,.0f}" if value >= 1000 else rounded(value) for value in values)


def stripes():
    return _columns("stripes")


def levels():
    return _columns("levels")


def lensing():
    return _columns("lensing")


def survey():
    return _columns("survey")
