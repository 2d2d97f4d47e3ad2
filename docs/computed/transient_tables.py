"""The tables of the page on transients, from the figures that its benchmarks recorded."""

from lensing import recorded
from sky_tables import side_by_side


def _rows(benchmark, wanted):
    return {name: row for name, row in recorded(benchmark).items() if wanted in name}


def ours():
    rows = _rows("subtraction", ", ours")
    return side_by_side({name.removesuffix(", ours"): row for name, row in rows.items()})


def peers():
    figures, cases = recorded("subtraction"), {}
    for case in (name.removesuffix("ours") for name in _rows("subtraction", ", ours")):
        rows = {name.removeprefix(case): row for name, row in _rows("subtraction", case).items()}
        sfft, own = figures[f"{case}sfft"], rows["ours"]["CPU seconds, further detector, net"]
        cases[case[:-2]] = {
            f"False candidates, {k}": v["False candidates"] for k, v in rows.items()
        } | {
            "CPU seconds of sfft": sfft["CPU seconds"],
            "Ours for a further detector, over that": own / sfft["CPU seconds"],
            "Peak GB of sfft": sfft["Peak GB"],
        }
    return side_by_side(cases)


def photometry():
    return side_by_side(_rows("light_curves", "references"))


def costs():
    return side_by_side({k: v for k, v in recorded("light_curves").items() if "GB read" in v})
