"""One self-contained HTML page about a product."""

from __future__ import annotations

import io
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import AsinhNorm, ListedColormap, LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from .._io import File, check_output, existing_file, is_file_source, locate, protect_inputs
from .._io.product import (
    VERDICT_COLUMNS,
    as_yaml,
    is_difference,
    noise_correlation_of,
    open_arrays,
    read_provenance,
    recorded_files,
    stage_names,
    unpack,
    verdict_rows,
)
from .._model import InputError, OutputFlag, has_band
from .._model.options import PathLike
from .candidate_report import write_candidate_report
from .color_picture import color_figure, filter_products
from .pages import html_image, html_table, save_page
from .plots import show

#: The most pixels along a side that are shown. A larger image is subsampled.
_MOST_PIXELS = 1200


def write_report(
    product: PathLike | Iterable[PathLike], path: PathLike, *, overwrite: bool = False
) -> Path:
    """Write a page with a product's image, coverage, leakage, noise, flags, stars and provenance.

    Parameters
    ----------
    product : path or list of paths
        An ASDF or FITS product. For the folder of a subtraction, or one difference in it, the page
        shows the stamps of the candidates. For several filters' products, or a name with ``{band}``
        in it, the page shows a colour picture.
    path : path
        The HTML page to write.
    overwrite : bool
        Whether to replace a file of that name.

    Returns
    -------
    pathlib.Path
        The page.

    Raises
    ------
    InputError
        If the file is not one of our products.
    OutputError
        If the page exists and `overwrite` is false, or cannot be written.

    Examples
    --------
    >>> from effortless_roman import diagnostics
    >>> diagnostics.write_report(demo_product, "report.html").name
    'report.html'
    """
    output = check_output(path, overwrite)
    if not is_file_source(product) or has_band(product):  # type: ignore[arg-type]
        return _write_filters(filter_products(product), output, overwrite)
    if isinstance(place := locate(product), Path) and (place.is_dir() or place.suffix == ".ecsv"):
        return write_candidate_report(
            place if place.is_dir() else place.parent, None, path, overwrite
        )
    record = read_provenance(source := existing_file(product))
    protect_inputs([output], [source, *recorded_files(record)])
    if is_difference(record):
        if not isinstance(source, Path):
            raise InputError(f"{source}: is a difference, whose report needs its folder on disk")
        return write_candidate_report(source.parent, source.name, path, overwrite)
    maps, correlation, shape, step = _read_maps(source)
    inputs = [
        [entry[key] for key in ("name", "detector", "band")] + [f"{entry['weight']:.4g}"]
        for entry in record["inputs"]
    ]
    rows = verdict_rows(record)
    verdicts = f"<h2>Verdicts</h2>\n{html_table(list(VERDICT_COLUMNS), rows)}\n" if rows else ""
    body = f"""{html_table([], _summary(record, maps, shape, step))}
<div class="maps">{"".join(_pictures(maps, correlation, step) + _stack(record))}</div>
<h2>Inputs</h2>
{html_table(["Exposure", "Detector", "Filter", "Weight"], inputs)}
{verdicts}<h2>Provenance</h2>
<pre>{escape(as_yaml(record))}</pre>
"""
    return save_page(source.name, body, path, overwrite)


def _write_filters(products: dict[str, File], path: Path, overwrite: bool) -> Path:
    """Write a page with a colour picture, and the summary of each filter."""
    images, sections = {}, []
    for band, source in products.items():
        record = read_provenance(source)
        protect_inputs([path], [source, *recorded_files(record)])
        maps, _, shape, step = _read_maps(source)
        images[band], rows = maps["data"], _summary(record, maps, shape, step)
        sections.append(f"<h2>{escape(band)}</h2>{html_table([], [['File', source.name], *rows])}")
    body = _embedded(*color_figure(images, step)) + "\n".join(sections)
    return save_page(", ".join(products), body, path, overwrite)


def _read_maps(source: File) -> tuple[dict[str, Any], Any, tuple[int, int], int]:
    """Return a product's maps at every few pixels, noise correlation and shape, and that step."""
    with open_arrays(source) as arrays:
        if "leakage" not in arrays:
            raise InputError(
                f"{source}: is a block in pyimcom's format, which lacks the maps of a report; "
                "rerun makes it again as an ordinary product"
            )
        shape = arrays["data"].shape  # which is not the recorded one in a cut-out
        step = -(-max(shape) // _MOST_PIXELS)
        maps = {
            name: np.array(arrays[name][..., ::step, ::step])
            for name in ("data", "err", "leakage", "context", "filled", "dq", "slope")
            if name in arrays
        }
        correlation = noise_correlation_of(arrays)
    maps["coverage"] = np.bitwise_count(maps["context"]).sum(axis=0)
    return maps, correlation, shape, step


def _known(image: NDArray[Any] | None) -> NDArray[Any]:
    return np.empty(0) if image is None else image[np.isfinite(image)]


def _summary(
    record: dict[str, Any], maps: dict[str, Any], shape: Any, step: int
) -> list[list[Any]]:
    def median(name: str) -> str:
        values = _known(maps.get(name))
        return f"{np.median(values):.3g}" if values.size else "unknown"

    grid, settings = record["grid"], record["settings"]
    rows = [
        ["Size", f'{shape[0]} × {shape[1]} pixels of {grid["pixel_scale"]:.4g}"'],
        ["Method", f"{settings['combine']}, {settings['engine']} engine"],
        ["Target PSF", f'{record["target"]["kind"]}, FWHM {record["target"]["fwhm"]:.4g}"'],
        ["Unit", record["unit"] or "none"],
        ["Usable", f"{np.isfinite(maps['data']).mean():.1%}"],
        ["Median leakage", median("leakage")],
        ["Median error", median("err")],
        *(
            [title, record.get("findings", {}).get(key, {}).get("summary", "None was made.")]
            for key, title in (("psf_check", "PSF check"), ("noise_check", "Noise check"))
        ),
        ["Stages", ", ".join(stage_names(record)) or "none"],
    ]
    if corrected := record.get("findings", {}).get("chromatic"):
        rows.append(["Colour", corrected["summary"]])
    for flag in OutputFlag if "dq" in maps else ():
        if share := np.mean(maps["dq"] & flag.value > 0):
            rows.append([f"Flagged {flag.name}", f"{share:.2%}"])
    return rows + [["Shown", f"one pixel in {step} along each axis"]] * (step > 1)


def _pictures(maps: dict[str, Any], correlation: Any, step: int) -> list[str]:
    y, x = (np.arange(size) * step for size in maps["data"].shape)
    pictures = []
    if (values := _known(maps["data"])).size:
        low, level, high = np.percentile(values, [16, 50, 99.95])
        noise = max(level - low, 1e-4 * (high - level), 1e-30)
        top = max(high - level, 5 * noise)
        norm = AsinhNorm(3 * noise, vmin=-2 * noise, vmax=top)
        title = f"Image, less its median of {level:.3g}"
        decades = 10 ** np.arange(np.ceil(np.log10(3 * noise)), np.log10(top))
        ticks = {tick: f"{tick:g}" for tick in (0, *decades)}
        pictures.append(_picture(maps["data"] - level, x, y, title, ticks, cmap="magma", norm=norm))
    title = "Coverage: exposures used"
    pictures.append(_picture(maps["coverage"], x, y, title, vmin=0, interpolation="nearest"))
    for name, title in (("leakage", "Expected PSF leakage"), ("err", "Noise: err")):
        values = _known(maps.get(name))
        if (values > 0).any():
            low, high = np.percentile(values[values > 0], [0.5, 99.9])
            pictures.append(_picture(maps[name], x, y, title, norm=LogNorm(low / 1.1, high * 1.1)))
    if "dq" in maps:
        pictures.append(_picture(maps["filled"], x, y, "Share that rests on filled pixels", vmin=0))
        pictures.append(_flags(maps["dq"], x, y))
    if (values := _known(maps.get("slope"))).size:
        style = {"vmin": np.median(values) - 3, "vmax": np.median(values) + 3, "cmap": "RdBu_r"}
        pictures.append(_picture(maps["slope"], x, y, "Spectral slope", None, **style))
    if correlation is None:
        return pictures
    middle = len(correlation) // 2
    near = np.arange(-min(middle, 12), min(middle, 12) + 1)
    image = correlation[np.ix_(near + middle, near + middle)]
    title = "Noise: correlation against offset"
    return [*pictures, _picture(image, near, near, title, cmap="RdBu_r", vmin=-1, vmax=1)]


def _stack(record: dict[str, Any]) -> list[str]:
    """Draw the stack of the stars that the check made, if it made one."""
    if not (profile := record.get("findings", {}).get("psf_check", {}).get("profile")):
        return []
    residual = unpack(profile["residual"]).astype(float)
    offsets = profile["step"] * (np.arange(len(residual)) - len(residual) // 2)
    noise = max(1.5 * float(np.median(abs(residual))), 1e-6)
    title, figure = "Stacked stars less the target, over its peak", _figure()
    limit = max(abs(residual).max(), 10 * noise)
    norm = AsinhNorm(3 * noise, vmin=-limit, vmax=limit)
    show(figure.subplots(), residual, offsets, offsets, title, "arcsec", cmap="RdBu_r", norm=norm)
    image = _embedded(figure, title)
    title, radii = "Stacked stars: radial profile", offsets[len(offsets) // 2 :]
    axes = (figure := _figure()).subplots()
    axes.plot(radii, profile["target"], color="0.4", label="target")
    axes.errorbar(radii, profile["stars"], profile["error"], fmt=".", label="stars")
    axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(noise * profile["target"][0])))
    axes.set(title=title, xlabel="arcsec", ylabel="share of the light per square arcsec")
    axes.legend()
    return [image, _embedded(figure, title)]


def _flags(dq: NDArray[Any], x: Any, y: Any) -> str:
    """Draw each flag in a colour of its own. A pixel with several shows the first."""
    first = np.select([dq & flag.value > 0 for flag in OutputFlag], range(len(OutputFlag)), np.nan)
    names = dict(enumerate(str(flag.name) for flag in OutputFlag))
    colours = ListedColormap(["0.8", *(f"C{n}" for n in range(len(names) - 1))])
    style = {"cmap": colours, "vmin": -0.5, "vmax": len(names) - 0.5, "interpolation": "nearest"}
    return _picture(first, x, y, "Flags: dq", names, **style)


def _picture(
    image: Any, x: Any, y: Any, title: str, ticks: dict[Any, str] | None = None, **style: Any
) -> str:
    figure = _figure()
    bar = show(figure.subplots(), image, x, y, title, "output pixels", **style)
    if ticks:
        bar.set_ticks(list(ticks), labels=list(ticks.values()))
        bar.minorticks_off()
    return _embedded(figure, title)


def _figure() -> Figure:
    return Figure(figsize=(6, 5), layout="compressed")


def _embedded(figure: Figure, title: str) -> str:
    figure.savefig(stream := io.BytesIO(), format="png", dpi=110, metadata={"Software": None})
    return html_image(stream.getvalue(), title)
