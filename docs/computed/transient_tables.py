"""The tables of the page on transients, from the figures that its benchmarks recorded."""

from lensing import recorded
from sky_tables import side_by_side


def _rows(benchmark, wanted):
    return {name: row for name, row in recorded(benchmark).items() if wanted in name}


def ours():
    rows = _rows("subtraction", ", ours")
    return side_by_side({name.removesuffix(", ours"): row for name, row in rows.items()})


def peers():
    cases = {}
    for name, row in recorded("subtraction").items():
        case, method = name.split(" references, ")
        cases.setdefault(f"{case} references", {})[f"False, {method}"] = row["False candidates"]
    return side_by_side(cases)


def time():
    rows = recorded("subtraction_cost")
    ratio = rows.pop("Ratio")
    return side_by_side(rows | {"Ratio": ratio})


def photometry():
    return side_by_side(_rows("light_curves", "references"))


def costs():
    return side_by_side({k: v for k, v in recorded("light_curves").items() if "GB read" in v})
