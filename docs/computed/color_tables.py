"""The tables of the page on colour, from the figures that its benchmarks recorded."""

from lensing import recorded
from sky_tables import side_by_side


def _bias(row, name):
    return f"{row[name] * 1e4:+.1f} ± {row[f'error {name}'] * 1e4:.1f}".replace("-", "−")


def shear():
    yield "Filter, galaxies", "Without", "With", "With: bluest third", "With: reddest third"
    for case, row in recorded("color_shear_model").items():
        if "equal" not in case:
            names = "without", "with", "with, bluest", "with, reddest"
            yield case, *(_bias(row, name) for name in names)


def equal():
    yield "Filter, galaxies", "Change of *m* / 1e-4", "Change of a pixel's noise"
    for case, row in recorded("color_shear_model").items():
        if "equal" in case:
            noise = f"{row['change of the noise']:+.2%}".replace("-", "−")
            yield (
                case.replace("equal colours, ", "").replace("equal colours", "bright"),
                _bias(row, "change"),
                noise,
            )


def photometry():
    yield "Fault, program, radius", "Worst colour / mmag", "Scatter of one star / mmag"
    for case, row in recorded("color_photometry").items():
        if "0.15" not in case and ("as given" not in case or "0.3" in case):
            yield case, f"{row['worst colour']:.1f}", f"{row['scatter']:.1f}"


def cost():
    rows = recorded("color_cost")
    return side_by_side({name: rows[name] for name in ("Plain", "Corrected", "Ratio")})
