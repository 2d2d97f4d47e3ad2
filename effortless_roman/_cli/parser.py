"""The arguments of each command."""

from __future__ import annotations

import argparse
import dataclasses
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from .._model.options import (
    CalibrationOptions,
    CleaningOptions,
    ColorOptions,
    GridOptions,
    LayerOptions,
    LightCurveOptions,
    PSFOptions,
    ReadOptions,
    ReferenceOptions,
    Settings,
    SkyOptions,
    StarOptions,
    SubtractionOptions,
    SurveyOptions,
    WorkerOptions,
)

PROGRAM = "effortless-roman"
#: The title of each group of options that bears on an image, in the order of the help
_IMAGE_GROUPS = {
    CalibrationOptions: "self-calibration",
    CleaningOptions: "cleaning",
    SkyOptions: "sky",
    ColorOptions: "colour",
    GridOptions: "output grid",
    Settings: "method",
    ReadOptions: "reading exposures",
    PSFOptions: "reading PSFs",
    LayerOptions: "simulated layers",
}
_GROUPS = _IMAGE_GROUPS | {
    SurveyOptions: "blocks and workers",
    WorkerOptions: "workers",
    StarOptions: "stars",
    ReferenceOptions: "preparing exposures",
    SubtractionOptions: "subtraction",
    LightCurveOptions: "light curves",
}
#: Settings that bear only on stars, and only on whole images
_FOR_STARS = ("star_clearance", "feature_order")
_FOR_IMAGES = (
    "combine", "weight_type", "keep_individual", "renormalize", "subslice_size",
    "max_iterations", "tolerance", "tile_size", "fill", "check_psf",
)  # fmt: skip


#: What ``--help`` shows of every command that has many options
_COMMON = "inputs", "output", "overwrite", "psf", "self_calibrate"
#: What else it shows of each, and an example
_SHORT_HELP = {
    "reconstruct": (
        ("clean", "chromatic", "combine", "fwhm", "center", "shape", "pixel_scale", "threads"),
        "*_cal.asdf --self-calibrate --clean -o field.asdf",
    ),
    "mosaic": (
        ("clean", "combine", "pixel_scale", "skycells", "imcom_config", "workers", "dry_run"),
        "*_cal.asdf --self-calibrate --clean -o blocks",
    ),
    "subtract": (
        ("reference", "clean", "threshold", "format", "workers"),
        "new/*_cal.asdf --reference old/*_cal.asdf -o differences",
    ),
    "lightcurve": (
        ("targets", "reference", "refine", "plot", "clean"),
        "new/*_cal.asdf --targets supernovae.ecsv --reference old/*_cal.asdf -o curves.ecsv",
    ),
    "measure": (
        ("catalog", "averages", "calibration", "search_radius"),
        "*_cal.asdf --catalog stars.ecsv -o measured.ecsv",
    ),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        kwargs["allow_abbrev"] = False
        super().__init__(*args, **kwargs)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e-3 is not a flag
        self._brief: Sequence[str] = ()
        self._example = ""
        self.set_defaults(flags=self.flags)

    def flags(self) -> list[str]:
        """Return every flag of the command."""
        return [flag for action in self._actions for flag in action.option_strings]

    def shorten_help(self, shown: Sequence[str], example: str) -> None:
        """Make ``--help`` show only some options, and ``--help-all`` the rest too."""
        self._brief = *_COMMON, *shown, "help_all"
        self._example = f"\nexample:\n  {self.prog} {example}\n"
        self.add_argument(
            "--help-all",
            action=_HelpAll,
            nargs=0,
            default=argparse.SUPPRESS,
            help="show every option",
        )

    def format_help(self, everything: bool = False) -> str:
        if everything or not self._brief:
            return super().format_help() + self._example
        page = argparse.HelpFormatter(self.prog)
        page.add_usage(self.usage, [], [])
        page.add_text(self.description)
        page.start_section("the options that most people need")
        actions = {action.dest: action for action in self._actions}
        page.add_arguments(actions[name] for name in self._brief if name in actions)
        page.end_section()
        return page.format_help() + self._example

    def convert_arg_line_to_args(self, arg_line: str) -> list[str]:
        return [line] if (line := arg_line.lstrip("\ufeff").strip()) else []

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{PROGRAM}: error: {message} (see {self.prog} --help)\n")


class _HelpAll(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        sys.stdout.write(parser.format_help(everything=True))
        parser.exit()


def _add_options(parser: argparse.ArgumentParser, *groups: type, omit: Sequence[str] = ()) -> None:
    for group in groups:
        section = parser.add_argument_group(_GROUPS[group])
        for field in dataclasses.fields(group):
            if field.name in omit:
                continue
            kind, parts, text = (field.metadata[key] for key in ("kind", "parts", "help"))
            if isinstance(field.default, str | int | float) and kind is not bool:
                text += f" (default: {field.default:{'g' if kind is float else ''}})"
            keywords: dict[str, Any]
            if kind is bool:
                keywords = {
                    "action": "store_true"
                    if field.default is False
                    else argparse.BooleanOptionalAction
                }
            elif isinstance(kind, tuple):
                keywords = {"choices": kind, "type": str.lower}
            elif parts:
                keywords = {"type": kind, "nargs": len(parts), "metavar": parts}
            else:
                names = {int: "N", float: "VALUE", str: "TEXT"}
                keywords = {"type": kind, "metavar": field.metadata["unit"].upper() or names[kind]}
            if field.metadata["repeats"]:
                keywords["action"] = "append"
            section.add_argument(
                "--" + field.name.replace("_", "-"),
                help=text,
                default=argparse.SUPPRESS,
                **keywords,
            )


def _add_inputs(parser: argparse.ArgumentParser, needed: bool = True) -> None:
    parser.add_argument(
        "inputs",
        nargs="+" if needed else "*",
        metavar="INPUT",
        help="Level-2 ASDF files, FITS files or associations, as paths or URLs",
    )
    parser.add_argument(
        "--psf",
        help="a PSF file, a folder of them, or 'galsim'; by default the epsf that each Roman file "
        "names if it is in the CRDS cache, and otherwise GalSim's model",
    )
    parser.add_argument(
        "--stars",
        metavar="CATALOG",
        help="stars for --self-calibrate and --clean, in place of finding them",
    )


def _add_references(parser: argparse.ArgumentParser, needed: bool) -> None:
    parser.add_argument(
        "--reference",
        nargs="+",
        action="extend",
        required=needed,
        metavar="INPUT",
        help="exposures of the sky as it was" + "; by default all the inputs" * (not needed),
    )


def _add_image_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--target-psf", metavar="FILE", help="a FITS image to use in place of the Gaussian target"
    )
    _add_options(parser, *_IMAGE_GROUPS, omit=_FOR_STARS)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of every command."""
    top = _Parser(
        prog=PROGRAM,
        description="Reconstruct Roman images with a round, uniform PSF.",
        epilog="@FILE stands for the arguments in a file, one to a line.",
        fromfile_prefix_chars="@",
    )
    top.add_argument("--version", action="store_true", help="print the version")
    commands = top.add_subparsers(dest="command", metavar="COMMAND")

    def command(
        name: str, usage: str, summary: str, output: str | None = None, writes: bool = True
    ) -> argparse.ArgumentParser:
        parser = commands.add_parser(
            name,
            help=summary,
            description=summary,
            usage=f"{PROGRAM} {name} {usage} [options]",
            prog=f"{PROGRAM} {name}",
        )
        if name in _SHORT_HELP:
            parser.shorten_help(*_SHORT_HELP[name])
        if output:
            parser.add_argument("-o", "--output", required=True, help=output)
        if writes:
            parser.add_argument("--overwrite", action="store_true", help="replace existing output")
        parser.add_argument("-v", "--verbose", action="store_true", help="log what is assumed")
        parser.add_argument(
            "-q", "--quiet", action="store_true", help="show only warnings and errors"
        )
        parser.add_argument("--debug", action="store_true", help="show the traceback of an error")
        return parser

    parser = command("demo", "DIR", "simulate a small field, reconstruct it and draw the result")
    parser.add_argument("folder", metavar="DIR", help="where to write")

    parser = command(
        "reconstruct",
        "INPUT... [--psf PSF] -o OUT",
        "combine exposures into one image",
        "an .asdf or .fits file, with {band} in its name for several filters",
    )
    _add_inputs(parser)
    _add_image_options(parser)

    parser = command("mosaic", "INPUT... [--psf PSF] -o DIR", "make a large region in blocks")
    parser.add_argument(
        "-o",
        "--output",
        help="a folder, with {band} in its name for several filters; with --imcom-config, by "
        "default its own",
    )
    _add_inputs(parser, needed=False)
    parser.add_argument("--dry-run", action="store_true", help="print the plan and its cost")
    _add_options(parser, SurveyOptions)
    _add_image_options(parser)

    parser = command(
        "subtract",
        "INPUT... --reference INPUT... [--psf PSF] -o DIR",
        "subtract references from new exposures, and list what changed",
        "a folder",
    )
    _add_inputs(parser)
    _add_references(parser, needed=True)
    _add_options(
        parser, SubtractionOptions, ReferenceOptions, WorkerOptions, ReadOptions, PSFOptions
    )

    parser = command(
        "lightcurve",
        "INPUT... --targets CATALOG [--reference INPUT...] [--psf PSF] -o TABLE",
        "measure targets in each exposure, without their hosts and neighbours",
        "an .ecsv, .parquet or .fits file",
    )
    _add_inputs(parser)
    parser.add_argument(
        "--targets", required=True, metavar="CATALOG", help="a table with the columns ra and dec"
    )
    _add_references(parser, needed=False)
    parser.add_argument(
        "--plot", metavar="FILE", help="the plot; by default a PNG beside the table"
    )
    _add_options(parser, LightCurveOptions, ReferenceOptions, ReadOptions, PSFOptions)

    parser = command(
        "measure",
        "INPUT... [--psf PSF] --catalog STARS -o TABLE",
        "measure and calibrate stars in each exposure",
        "an .ecsv, .fits or .parquet file",
    )
    _add_inputs(parser)
    parser.add_argument(
        "--catalog", required=True, metavar="STARS", help="a table with the columns ra and dec"
    )
    parser.add_argument("--averages", metavar="TABLE", help="also write each star's mean here")
    _add_options(
        parser, StarOptions, CalibrationOptions, Settings, ReadOptions, PSFOptions, omit=_FOR_IMAGES
    )

    parser = command("report", "PRODUCT...", "write an HTML page about a product or a subtraction")
    parser.add_argument("product", nargs="+", metavar="PRODUCT", help="one, or one for each filter")
    parser.add_argument("-o", "--output", help="the page; by default beside the product")

    parser = command(
        "info", "PRODUCT", "print the check of a product's PSF, and how it was made", writes=False
    )
    parser.add_argument("product", metavar="PRODUCT")
    parser.add_argument(
        "--brief", action="store_true", help="print only the check, the grid and the exposures"
    )

    parser = command(
        "rerun", "PRODUCT -o OUT", "repeat the job that made a product", "the new product"
    )
    parser.add_argument("product", metavar="PRODUCT")
    parser.add_argument(
        "--input-dir",
        action="append",
        default=[],
        metavar="DIR",
        help="look here for inputs that have moved",
    )
    parser.add_argument(
        "--allow-changed", action="store_true", help="go on if an input's checksum differs"
    )
    parser.add_argument("--threads", type=int, metavar="N", help="threads to use")

    parser = command(
        "references",
        "PRODUCT -o DIR",
        "write a product's epsf and apcorr files for romancal",
        "a folder",
    )
    parser.add_argument("product", metavar="PRODUCT")
    return top
