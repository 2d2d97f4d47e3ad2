"""The stpipe step that takes the place of romancal's resample."""

from __future__ import annotations

import atexit
import dataclasses
import gc
import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stpipe import Step
from stpipe.config_parser import ConfigObj

from .._io import choose_grid, logs_without_credentials, lookup, skycell_of
from .._io.product import Origin, product_format, write_product
from .._model import Coverage, EffortlessError, InputError
from .._model.options import GridOptions, pick
from . import resample_options
from .job import GROUPS, Job, strip_suffix
from .loaded import LoadedJob
from .resample_options import ROMANCAL_NAMES

log = logging.getLogger(__name__)

_FIELDS = [field for group in GROUPS for field in dataclasses.fields(group)]
_LOG_FORMAT = logging.Formatter(
    "%(asctime)sZ :: %(name)s :: %(levelname)s :: %(message)s", "%Y-%m-%dT%H:%M:%S"
)
_LOG_FORMAT.converter = time.gmtime


def _spec_line(field: dataclasses.Field[Any]) -> str:
    kind, parts, text = (field.metadata[key] for key in ("kind", "parts", "help"))
    default = (
        f"default=list{field.default!r}"
        if isinstance(field.default, tuple)
        else f"default={field.default!r}"
    )
    if isinstance(kind, tuple):
        words = (*kind, None) if field.name == "weight_type" else kind  # None is romancal's uniform
        check = f"option({', '.join(map(repr, words))}, {default})"
    elif parts:
        check = f"{kind.__name__}_list(min={len(parts)}, max={len(parts)}, {default})"
    else:
        check = {bool: "boolean", int: "integer", float: "float", str: "string"}[
            kind
        ] + f"({default})"
    if field.name == "shape":
        text += ", as [nx, ny]"
    return f"{ROMANCAL_NAMES.get(field.name, field.name)} = {check}  # {text}"


def _in_strun() -> bool:
    return Path(sys.argv[0]).name == "strun"


@contextmanager
def one_line_errors_in_strun() -> Iterator[None]:
    """Make strun, which prints a traceback for any exception, exit with the message alone."""
    try:
        yield
    except EffortlessError as error:
        if _in_strun() and "--debug" not in sys.argv:
            raise SystemExit(f"effortless: error: {error}") from error
        raise


class EffortlessStep(Step):
    """Reconstruct exposures into a ``MosaicModel`` with a round, uniform PSF.

    The input is a file, a model, a list of them, an association or a ``ModelLibrary``. The
    options are ``psf``, which is anything that `read_psf` takes, ``target_psf``, ``overwrite``,
    those of :doc:`/settings`, and those of romancal's resample; :doc:`/romancal` says what each
    of these does here. The step needs neither romancal nor CRDS.

    Examples
    --------
    >>> from effortless_roman import EffortlessStep
    >>> mosaic = EffortlessStep.call(demo_files, psf="galsim", fwhm=0.25, configure_log=False)
    >>> mosaic.meta.filename
    'demo_coadd.asdf'
    """

    __module__ = "effortless_roman"  # stpipe writes this into parameter files
    class_alias = "effortless"
    spec = "\n".join(
        [
            "psf = string(default=None)  # a PSF file, a folder, or galsim; by default chosen",
            "target_psf = string(default=None)  # a FITS image to use in place of the Gaussian",
            "stars = string(default=None)  # a catalogue of stars for the stages",
            "overwrite = boolean(default=False)  # replace an existing product",
            "suffix = string(default='coadd')  # the end of the product's name",
            "output_ext = string(default='.asdf')  # the type of the product",
            *map(_spec_line, _FIELDS),
            *resample_options.SPEC,
        ]
    )
    prefetch_references = False
    _log_records_formatter = _LOG_FORMAT

    def __init__(self, *args: Any, **options: Any) -> None:
        """Take stpipe's arguments; ``psf`` may be any object, not only text."""
        psf = options.pop("psf", None)
        super().__init__(*args, **options)
        self.psf = os.fspath(psf) if isinstance(psf, os.PathLike) else psf

    def process(self, dataset: Any = None) -> Any:
        """Return the mosaic."""
        loaded, paths = self._load(dataset), []
        if self.save_results or getattr(self.parent, "save_results", False):
            paths = [self._output_path(f"{loaded.product_name}.asdf")]
            paths += getattr(self.parent, "_later_products", lambda mosaic: [])(paths[0])
        mosaic = loaded.mosaic(paths, self.overwrite)
        if summary := lookup(mosaic.meta, "effortless.findings.psf_check.summary"):
            log.info("PSF check: %s", summary)
        return mosaic

    def _load(self, dataset: Any) -> LoadedJob:
        """Open the inputs and choose the grid, with romancal's options turned into ours."""
        values = {f.name: getattr(self, ROMANCAL_NAMES.get(f.name, f.name)) for f in _FIELDS}
        values["shape"] = values["shape"] and values["shape"][::-1]
        if values["weight_type"] in (None, "None"):
            values["weight_type"] = "uniform"
        values["output_wcs"] = values["output_wcs"] or None  # "" in romancal
        values |= {"target_psf": self.target_psf, "stars": self.stars}
        unused = {n: getattr(self, n) for n in resample_options.UNUSED}
        unused = {name: value for name, value in unused.items() if value is not None}
        resample_options.log_unused(unused)

        fill = resample_options.fill_value(self.fillval)
        job = Job.from_options(self.psf, values)
        exposures, association = job.read(dataset)
        prefer_skycell = bool(unused) if self.prefer_skycell is None else self.prefer_skycell
        resample_options.in_romancals_order(values, bool(skycell_of(association)), prefer_skycell)
        job = dataclasses.replace(job, grid_options=pick(GridOptions, values))
        grid, skycell = choose_grid(Coverage.of(exposures), job.grid_options, association)
        origin = Origin(association, skycell, fill_value=fill)
        return LoadedJob(job.reading_from(dataset), exposures, grid, origin)

    def run(self, *args: Any) -> Any:
        """Run the step with its hooks, and save the mosaic if ``save_results`` is set."""
        remembered = self._input_dir, self._input_filename  # type: ignore[has-type]
        if _in_strun():  # Spare the garbage collector its passes over all that has been imported.
            gc.freeze()
            atexit.register(gc.freeze)
        try:
            with one_line_errors_in_strun(), logs_without_credentials():
                return super().run(*args)
        finally:  # stpipe would carry the first input's folder over to later runs
            self._input_dir, self._input_filename = remembered

    def _output_path(
        self, default: str, output_file: str | None = None, suffix: str | None = None
    ) -> str:
        name = output_file or self.search_attr("output_file") or default
        stem = name if name.endswith((".asdf", ".fits")) else f"{name}.asdf"
        path = self.make_output_path(basepath=stem, suffix=suffix)
        if product_format(path) != "asdf" or product_format(stem) != "asdf":
            raise InputError("the step writes ASDF; for FITS use 'effortless-roman reconstruct'")
        # stpipe drops the folder of output_file, though nobody who gives one means that.
        return path if self.search_attr("output_dir") else os.path.join(os.path.dirname(name), path)

    def save_model(
        self,
        model: Any,
        suffix: str | None = None,
        idx: Any = None,
        output_file: str | None = None,
        force: bool = False,
    ) -> Path | None:
        """Save the mosaic as ``<product name>_coadd.asdf``, whole or not at all."""
        if not (force or output_file or self.save_results):
            return None
        path = self._output_path(model.meta.filename, output_file, suffix)
        log.info("Saving %s", path)
        return write_product(model, path, overwrite=self.overwrite)

    def finalize_result(self, result: Any, reference_files_used: Any) -> None:
        """Keep the log in the mosaic."""
        if not self.skip:
            result.meta["cal_logs"] = list(self.log_records)

    @staticmethod
    def remove_suffix(name: str) -> tuple[str, str]:
        """Return a name without its Roman suffix, and the separator for the next."""
        return strip_suffix(name), "_"

    @staticmethod
    def get_stpipe_loggers() -> tuple[str, ...]:
        """Return the loggers that stpipe is to configure."""
        return "effortless_roman", "stpipe", "py.warnings"

    # stpipe's configuration holds only text, so a PSF in memory is carried around it.

    def get_pars(self, full_spec: bool = True) -> dict[str, Any]:
        """Return the options; a PSF in memory is shown by its type."""
        psf = self.psf
        self.psf = psf if psf is None or isinstance(psf, str) else f"<{type(psf).__name__}>"
        try:
            return super().get_pars(full_spec)
        finally:
            self.psf = psf

    @classmethod
    def build_config(cls, input: Any, **options: Any) -> tuple[Any, Any]:
        """Merge a parameter file and keywords, as `call` does."""
        psf = options.pop("psf", None)
        plain = {
            key: os.fspath(value) if isinstance(value, os.PathLike) else value
            for key, value in options.items()
        }
        config, config_file = super().build_config(None, **plain)
        config.held_psf = psf
        return config, config_file

    @classmethod
    def from_config_section(cls, config: Any, *args: Any, **options: Any) -> EffortlessStep:
        """Make a step from a configuration."""
        step = super().from_config_section(config, *args, **options)
        if (psf := getattr(config, "held_psf", None)) is not None:
            step.psf = os.fspath(psf) if isinstance(psf, os.PathLike) else psf
        return step

    # CRDS has no parameters for this step, and asking it needs a network.

    @classmethod
    def get_config_from_reference(cls, *args: Any, **options: Any) -> Any:
        """Return no parameters."""
        return ConfigObj()

    @classmethod
    def _get_config_from_parameters(cls, *args: Any) -> Any:
        return ConfigObj()

    @classmethod
    def _datamodels_open(cls, init: Any, **options: Any) -> Any:
        import roman_datamodels

        return roman_datamodels.open(init)


#: doctest would pass the class over, since it names another module as its own.
__test__ = {"EffortlessStep": EffortlessStep.__doc__}
