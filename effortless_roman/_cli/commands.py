"""What each command does with its parsed arguments."""

from __future__ import annotations

import sys
import textwrap
from argparse import Namespace
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from .._core import reconstruct as reconstruct_exposures
from .._io import check_output, locate, replacing
from .._io.catalogs import CANDIDATES, table_format, write_table
from .._io.product import (
    VERDICT_COLUMNS,
    as_yaml,
    history_of,
    left_out_line,
    product_format,
    read_provenance,
    verdict_rows,
    why_left_out,
    write_references,
)
from .._model import (
    Exposure,
    InputError,
    Reconstruction,
    band_path,
    has_band,
    missing_extra,
    target_fwhm,
)
from .._model.options import PathLike, StarOptions, SurveyOptions, as_plain, pick
from .._run import Job, LoadedJob, load_rerun, write_filters
from .._stages import Context, run_stages


def _say(args: Namespace, line: str) -> None:
    if not args.quiet:
        sys.stdout.write(line + "\n")


def _announce(args: Namespace, path: PathLike, result: Reconstruction) -> None:
    ny, nx = result.grid.shape
    fwhm = target_fwhm(result)
    _say(
        args,
        f'wrote {path}: {ny} x {nx} pixels of {result.grid.pixel_scale:.4g}", FWHM {fwhm:.4g}", '
        f"{np.count_nonzero(result.weight) / (ny * nx):.0%} usable, from "
        f"{np.count_nonzero(result.exposure_weights)} of {len(result.exposures)} exposures",
    )
    if "psf_check" in result.findings:
        _say(args, _check_line(result.findings))
    if "chromatic" in result.findings:
        _say(args, f"Colour: {result.findings['chromatic']['summary']}")
    _say_left_out(args, result.exposures)


def _say_left_out(args: Namespace, exposures: Sequence[Exposure]) -> None:
    if reasons := {e.name: why for e in exposures if (why := why_left_out(history_of(e)))}:
        _say(args, left_out_line(reasons, len(exposures)))


def _check_line(findings: Mapping[str, Any]) -> str:
    return f"PSF check: {findings.get('psf_check', {}).get('summary', 'None was made.')}"


def demo(args: Namespace) -> None:
    """Simulate a survey field, clean and reconstruct it, and draw that beside drizzle's image."""
    from .._simulate import demo as field

    folder = Path(args.folder)
    psf, _, *exposures = inputs = field.input_names(folder)
    product, picture = folder / "demo_coadd.asdf", folder / "demo.png"
    for path in (*inputs, product, picture):
        check_output(path, args.overwrite)
    _say(args, f"simulating {len(exposures)} exposures in {folder}")
    field.simulate(folder, args.overwrite)
    options = {"clean": True, "pixel_scale": 0.0390625, "rotation": 25}
    loaded = LoadedJob.of(Job.from_options(psf, options), exposures)
    result = loaded.write(product, args.overwrite, not args.quiet)
    _announce(args, product, result)
    if missing := missing_extra("demo", "drizzle"):
        _say(args, f"a picture beside drizzle's {missing}")
        other = "Without --clean", reconstruct_exposures(loaded.exposures, result.grid).data
    else:
        drizzled = field.drizzled(loaded.exposures, result.grid)
        other = "Drizzle of the exposures as they are", drizzled
    with replacing(picture, args.overwrite) as temporary:
        field.comparison(result, *other).savefig(temporary, dpi=90)
    _say(args, f"wrote {picture}")


def reconstruct(args: Namespace) -> None:
    """Combine exposures into a product for each filter."""
    output = args.output
    product_format(output if has_band(output) else check_output(output, args.overwrite))
    loaded = LoadedJob.of(Job.from_options(args.psf, vars(args)), args.inputs)
    for path, result in write_filters(loaded, output, args.overwrite, not args.quiet):
        _announce(args, path, result)


def mosaic(args: Namespace) -> int:
    """Make a region in blocks, or say what that would take."""
    from .._run.survey import manifest_name, run_survey

    job, options = Job.from_options(args.psf, vars(args)), pick(SurveyOptions, vars(args))
    flags = args.dry_run, args.overwrite, not args.quiet
    manifest = run_survey(args.inputs or None, job, args.output, options, None, None, *flags)
    if args.dry_run:
        for block in manifest.blocks:
            names = [Path(manifest.exposures[n]).name for n in block["exposures"]]
            listing = " ".join(names[:6]) + " ..." * (len(names) > 6)
            _say(args, f"{manifest_name(manifest, block)}: {len(names)} exposures: {listing}")
        seconds, memory, disk = manifest.estimate.values()
        time = (
            f"{seconds:.0f} core-seconds" if seconds < 3600 else f"{seconds / 3600:.1f} core-hours"
        )
        sys.stdout.write(
            f"{len(manifest.blocks)} blocks from {len(manifest.exposures)} exposures; estimated "
            f"time {time}, memory {memory / 1e9:.2g} GB for each worker, disk {disk / 1e9:.3g} GB\n"
        )
    else:
        for folder in dict.fromkeys(block["folder"] for block in manifest.blocks):
            counts = Counter(b["status"] for b in manifest.blocks if b["folder"] == folder)
            _say(args, f"{folder}: blocks " + ", ".join(f"{s} {n}" for s, n in counts.items()))
        if manifest.left_out:
            _say(args, left_out_line(manifest.left_out, len(manifest.exposures)))
    for line in manifest.errors:
        args.messages.error(line)
    return 1 if manifest.errors else 0


def subtract(args: Namespace) -> int:
    """Subtract references from new exposures."""
    from .._run.survey import run_subtraction

    given, flags = (args.inputs, args.reference, args.output), (args.overwrite, not args.quiet)
    table = run_subtraction(*given, args.psf, vars(args), None, *flags)
    record, believed = table.meta["effortless"], np.count_nonzero(table["flag"] == 0)
    counts = Counter(row["status"] for row in record["exposures"])
    _say(args, f"{args.output}: differences " + ", ".join(f"{s} {n}" for s, n in counts.items()))
    path = Path(args.output) / CANDIDATES
    _say(args, f"wrote {path}: {believed} candidates believed, {len(table) - believed} doubted")
    for line in record["errors"]:
        args.messages.error(line)
    return 1 if record["errors"] else 0


def lightcurve(args: Namespace) -> int:
    """Measure light curves, and plot them."""
    from .._diagnostics import plot_light_curves
    from .._run import measure_light_curves

    outputs = args.output, args.plot or Path(args.output).with_suffix(".png")
    table_format(check_output(args.output, args.overwrite))
    if check_output(outputs[1], args.overwrite).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{args.plot}: the name of a plot must end in .png, .pdf or .svg")
    given = args.inputs, args.targets, args.reference, args.psf
    table = measure_light_curves(*given, vars(args), not args.quiet, outputs)
    write_table(table, args.output, args.overwrite)
    with replacing(outputs[1], args.overwrite) as temporary:
        plot_light_curves(table).savefig(temporary, dpi=110)
    counts = len(table), len(set(table["id"])), np.count_nonzero(table["flag"])
    _say(args, "wrote {} and {}: {} points of {} targets, {} flagged".format(*outputs, *counts))
    _say(args, table.meta["zero"])
    return 1 if table.meta["effortless"]["errors"] else 0


def info(args: Namespace) -> None:
    """Print a product's provenance as YAML, under comments on its checks and its exposures."""
    record = read_provenance(args.product)
    lines = textwrap.wrap(_check_line(findings := record.get("findings", {})), 98)
    if "noise_check" in findings:
        lines += textwrap.wrap(f"Noise check: {findings['noise_check']['summary']}", 98)
    if "chromatic" in findings:
        lines += textwrap.wrap(f"Colour: {findings['chromatic']['summary']}", 98)
    if rows := verdict_rows(record):
        widths = [max(map(len, column)) for column in zip(VERDICT_COLUMNS, *rows, strict=True)]
        lines += [
            "  ".join(map(str.ljust, row, widths)).rstrip() for row in (VERDICT_COLUMNS, *rows)
        ]
    sys.stdout.write("".join(f"# {line}\n" for line in lines) + as_yaml(record, args.brief))


def report(args: Namespace) -> None:
    """Write a page about a product."""
    from .._diagnostics import write_report

    first, *others = args.product
    if not (output := args.output):  # beside a product on disk, or else in the working directory
        product = locate(first)
        output = Path(first if isinstance(product, Path) else product.name)
        output = (output / CANDIDATES if output.is_dir() else output).with_suffix(".html")
        if others or has_band(output):  # beside the filters' files, or beside their folders
            folders = takewhile(lambda part: not has_band(part), output.parent.parts)
            stem = (
                band_path(output.stem, "color") if has_band(output.stem) else f"{output.stem}_color"
            )
            output = Path(*folders, f"{stem}.html")
    products = args.product if others else first
    _say(args, f"wrote {write_report(products, output, overwrite=args.overwrite)}")


def measure(args: Namespace) -> None:
    """Measure and calibrate stars."""
    from .._stars import average_stars, measure_stars

    outputs, product = (
        [path for path in (args.output, args.averages) if path],
        Path(args.output).stem,
    )
    for path in outputs:
        table_format(check_output(path, args.overwrite))
    job = Job.from_options(args.psf, vars(args) | {"match_sky": False}).reading_from(args.inputs)
    exposures, _ = job.read(args.inputs)
    job.check_outputs(outputs, exposures, product, args.overwrite)
    exposures = run_stages(exposures, Context(job.stages, job.settings))
    options = as_plain(pick(StarOptions, vars(args)))
    kept = [each for each in exposures if not why_left_out(history_of(each))]
    table = measure_stars(kept, args.catalog, job.settings, progress=not args.quiet, **options)
    write_table(table, args.output, args.overwrite)
    counts = ", ".join(f"{n} {flag}" for flag, n in Counter(table["flag"].tolist()).most_common())
    _say(args, f"wrote {args.output}: {len(table)} rows, {counts}")
    if args.averages:
        write_table(average_stars(table), args.averages, args.overwrite)
        _say(args, f"wrote {args.averages}")
    job.save_side_files(exposures, product, args.overwrite)
    _say_left_out(args, exposures)


def rerun(args: Namespace) -> None:
    """Repeat a product's job."""
    product_format(check_output(args.output, args.overwrite))
    loaded = load_rerun(args.product, args.input_dir, args.allow_changed, args.threads)
    _announce(args, args.output, loaded.write(args.output, args.overwrite, not args.quiet))


def references(args: Namespace) -> None:
    """Write a product's references for romancal's source catalogue."""
    for path in write_references(args.product, args.output, overwrite=args.overwrite).values():
        _say(args, f"wrote {path}")
