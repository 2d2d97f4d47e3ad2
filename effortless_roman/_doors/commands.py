"""What each command does with its parsed arguments."""

from __future__ import annotations

import sys
from argparse import Namespace
from pathlib import Path

import numpy as np
import yaml

from .._files.disk import check_output, replacing
from .._files.product import product_format
from .._files.provenance import read_provenance
from .._files.references import write_references
from .._values.options import GridOptions
from .._values.result import Reconstruction
from .job import Job
from .rerun import prepare_rerun


def _say(args: Namespace, line: str) -> None:
    if not args.quiet:
        sys.stdout.write(line + "\n")


def _announce(args: Namespace, path: str | Path, result: Reconstruction) -> None:
    ny, nx = result.grid.shape
    fwhm = result.target.fwhm if result.target else result.settings.fwhm
    _say(
        args,
        f'wrote {path}: {ny} x {nx} pixels of {result.grid.pixel_scale:.4g}", FWHM {fwhm:.4g}", '
        f"{np.count_nonzero(result.weight) / (ny * nx):.0%} usable, from "
        f"{np.count_nonzero(result.exposure_weights)} of {len(result.exposures)} exposures",
    )


def demo(args: Namespace) -> None:
    """Simulate a field, reconstruct it, and draw the two side by side."""
    from .._science import demo as field

    folder = Path(args.folder)
    psf, _, *exposures = inputs = field.input_names(folder)
    product, picture = folder / "demo_coadd.asdf", folder / "demo.png"
    for path in (*inputs, product, picture):
        check_output(path, args.overwrite)
    _say(args, f"simulating {len(exposures)} exposures in {folder}")
    field.simulate(folder, args.overwrite)
    job = Job(psf=psf, grid_options=GridOptions(pixel_scale=0.0390625, rotation=25))
    result = job.prepare(exposures).write(product, args.overwrite, not args.quiet)
    _announce(args, product, result)
    with replacing(picture, args.overwrite) as temporary:
        field.comparison(result).savefig(temporary, dpi=90)
    _say(args, f"wrote {picture}")


def reconstruct(args: Namespace) -> None:
    """Combine exposures into one product."""
    product_format(check_output(args.output, args.overwrite))
    prepared = Job.from_options(args.psf, vars(args)).prepare(args.inputs)
    _announce(args, args.output, prepared.write(args.output, args.overwrite, not args.quiet))


def info(args: Namespace) -> None:
    """Print a product's provenance as YAML."""
    record = read_provenance(args.product)
    first = ["format_version", "target", "grid", "unit", "settings", "inputs", "psfs"]
    ordered = dict.fromkeys(first) | record
    yaml.safe_dump(
        ordered, sys.stdout, sort_keys=False, allow_unicode=True, default_flow_style=None
    )


def rerun(args: Namespace) -> None:
    """Repeat a product's job."""
    product_format(check_output(args.output, args.overwrite))
    prepared = prepare_rerun(args.product, args.input_dir, args.allow_changed, args.threads)
    _announce(args, args.output, prepared.write(args.output, args.overwrite, not args.quiet))


def references(args: Namespace) -> None:
    """Write a product's references for romancal's source catalogue."""
    for path in write_references(args.product, args.output, overwrite=args.overwrite).values():
        _say(args, f"wrote {path}")
