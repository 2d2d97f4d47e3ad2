"""Reconstruct undersampled exposures into an image with a round, uniform PSF."""

from importlib import import_module as _import_module
from typing import Any as _Any

# Each public name is imported on first use: astropy, numba and stpipe take seconds to load.
_HOMES = {
    "EffortlessError": "_values.errors",
    "EffortlessWarning": "_values.errors",
    "Exposure": "_values.exposure",
    "InputError": "_values.errors",
    "OutputGrid": "_values.grid",
    "PSFGrid": "_values.psf",
    "PSFProvider": "_values.psf",
    "PSFStamp": "_values.psf",
    "Reconstruction": "_values.result",
    "Settings": "_values.settings",
    "TargetPSF": "_values.target",
    "EffortlessStep": "_doors.step",
    "Manifest": "_doors.manifest",
    "mosaic": "_doors.survey",
    "read_exposure": "_files.exposures",
    "read_exposures": "_files.exposures",
    "read_provenance": "_files.provenance",
    "read_psf": "_files.psfs",
    "read_skycell": "_files.grids",
    "to_mosaic": "_files.product",
    "write_product": "_files.product",
    "write_references": "_files.references",
    "reconstruct": "_core.reconstruct",
    "add_layers": "_science.layers",
    "aperture_error": "_science.apertures",
    "average_stars": "_science.stars",
    "injected_sources": "_science.layers",
    "measure_stars": "_science.stars",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> _Any:
    if name == "__version__":
        return _import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
