"""Self-calibration from Python."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from astropy.table import Table

from .._io import files_of, protect_inputs
from .._io.product import history_of, verdict_of
from .._model import Exposure, as_exposures
from .._model.options import CalibrationOptions, PathLike, Settings
from .alignment import Alignment
from .psf_fit import PSFFit
from .sequence import run_stages
from .side_files import save_side_files
from .sky import Destriping, SkyMatching
from .stage import Context, History, StageOptions, latest
from .wings import WingFit

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

#: The figures of a verdict
_JUDGED = "flux_scale", "blur", "agreement"


def self_calibrate(
    exposures: Exposure | Iterable[Exposure],
    *,
    stars: PathLike | Table | SkyCoord | None = None,
    align_to: Literal["exposures", "catalog"] = "exposures",
    threads: int | None = None,
) -> list[Exposure]:
    """Fit each exposure's PSF and alignment, and judge it by the others.

    This is `fit_psfs` and `align`, which :doc:`/calibration` describes, and then the verdicts of
    :doc:`/verdicts`.

    Parameters
    ----------
    exposures : Exposure or iterable of them
        The exposures, each with a PSF model to start from.
    stars : path, Table or SkyCoord, optional
        A catalogue of stars. By default the stars are found in the exposures.
    align_to : {"exposures", "catalog"}
        Whether to align the exposures only with each other, or with the catalogue as well.
    threads : int, optional
        How many exposures to work on at once; by default one for each core.

    Returns
    -------
    list of Exposure
        Copies with the fitted PSF and WCS. An exposure with too few stars keeps its own, with a
        warning. One that is left out is wholly masked. `calibration_table` shows what was found.

    Raises
    ------
    InputError
        If the catalogue cannot be read or is needed and not given, or stars were subtracted.

    Examples
    --------
    >>> from effortless_roman import read_exposures, reconstruct, self_calibrate
    >>> exposures = self_calibrate(read_exposures(demo_files, demo_psf), stars=demo_stars)
    >>> reconstruct(exposures).settings.fwhm
    0.242
    """
    options = CalibrationOptions(self_calibrate=True, align_to=align_to)
    return _run(exposures, options, stars, threads)


def fit_psfs(
    exposures: Exposure | Iterable[Exposure],
    *,
    stars: PathLike | Table | SkyCoord | None = None,
    threads: int | None = None,
) -> list[Exposure]:
    """Correct each exposure's PSF model, and undo the brighter-fatter effect.

    The core is fitted to the exposure's own stars, and the :doc:`wings </wings>` to those of all
    the exposures of its detector and filter.

    Parameters
    ----------
    exposures : Exposure or iterable of them
        The exposures, each with a PSF model to start from.
    stars : path, Table or SkyCoord, optional
        A catalogue of stars. By default the stars are found in the exposures.
    threads : int, optional
        How many exposures to work on at once; by default one for each core.

    Returns
    -------
    list of Exposure
        Copies with the corrected PSF. An exposure with too few stars keeps its own, with a warning.

    Raises
    ------
    InputError
        If the catalogue cannot be read, or the exposures' stars were subtracted.

    Examples
    --------
    >>> from effortless_roman import fit_psfs, read_exposure
    >>> (exposure,) = fit_psfs(read_exposure(demo_files[0], demo_psf), stars=demo_stars)
    >>> exposure.psf.at(30, 40).oversample
    4.0
    """
    return _run(exposures, CalibrationOptions(fit_psfs=True), stars, threads)


def align(
    exposures: Exposure | Iterable[Exposure],
    *,
    stars: PathLike | Table | SkyCoord | None = None,
    align_to: Literal["exposures", "catalog"] = "exposures",
    threads: int | None = None,
) -> list[Exposure]:
    """Fit each exposure's shift, and its rotation and scale where the sources allow.

    Parameters
    ----------
    exposures : Exposure or iterable of them
        The exposures. Each WCS may be off by up to ten arcseconds.
    stars : path, Table or SkyCoord, optional
        A catalogue of stars. It is used only if `align_to` says so.
    align_to : {"exposures", "catalog"}
        With "exposures", they are made to agree with each other and do not move on average. With
        "catalog", they are also moved onto the places in `stars`.
    threads : int, optional
        How many exposures to work on at once; by default one for each core.

    Returns
    -------
    list of Exposure
        Copies with the corrected WCS, which is a gwcs. An exposure that shares too few sources
        with the others keeps its own, with a warning.

    Raises
    ------
    InputError
        If the catalogue cannot be read, or is needed and not given.

    Examples
    --------
    >>> from effortless_roman import align, calibration_table, read_exposures
    >>> exposures = read_exposures(demo_files, demo_psf)
    >>> aligned = align(exposures, stars=demo_stars, align_to="catalog")
    >>> print(calibration_table(aligned)["reference"][0])
    catalog
    """
    return _run(exposures, CalibrationOptions(align=True, align_to=align_to), stars, threads)


def _run(
    exposures: Any, calibration: CalibrationOptions, stars: Any, threads: int | None
) -> list[Exposure]:
    options = StageOptions(calibration=calibration, stars=stars)
    return run_stages(as_exposures(exposures), Context(options, Settings(threads=threads)))


def save_psfs(
    exposures: Exposure | Iterable[Exposure], folder: PathLike, *, overwrite: bool = False
) -> list[Path]:
    """Save each exposure's PSF in a folder, which `read_exposures` or ``--psf`` can then take.

    The files hold no alignment, so a run that takes them should still call `align`.

    Parameters
    ----------
    exposures : Exposure or iterable of them
        The exposures, as `fit_psfs` or `self_calibrate` returns them.
    folder : path
        Where to write a FITS file for each exposure. It is made if it does not exist.
    overwrite : bool
        Whether to replace a file that holds another PSF.

    Returns
    -------
    list of Path
        The files, in the order of the exposures.

    Raises
    ------
    InputError
        If two exposures have the same name, or a file is one that they were read from.
    OutputError
        If a file cannot be written, or holds another PSF and `overwrite` is not set.

    Examples
    --------
    >>> import tempfile
    >>> from effortless_roman import fit_psfs, read_exposures, save_psfs
    >>> exposures = fit_psfs(read_exposures(demo_files, demo_psf), stars=demo_stars)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     files = save_psfs(exposures, folder)
    ...     again = read_exposures(demo_files, folder)
    """
    listed = as_exposures(exposures)
    options = StageOptions(calibration=CalibrationOptions(fit_psfs=True, save_psfs=str(folder)))
    paths = PSFFit().files([exposure.name for exposure in listed], options, "")
    protect_inputs(paths, (file for exposure in listed for file in files_of(exposure)))
    save_side_files(listed, options, "", None, overwrite)
    return paths


def calibration_table(exposures: Exposure | Iterable[Exposure]) -> Table:
    """Return what self-calibration has fitted, with a row for each exposure.

    Parameters
    ----------
    exposures : Exposure or iterable of them
        The exposures, as `self_calibrate`, `fit_psfs`, `align` or `clean` returns them.

    Returns
    -------
    Table
        :doc:`/calibration` describes the columns. What was not fitted is NaN.

    Raises
    ------
    InputError
        If there are no exposures.

    Examples
    --------
    >>> from effortless_roman import calibration_table, read_exposures
    >>> print(calibration_table(read_exposures(demo_files, demo_psf))["psf_model"][0])
    none
    """
    units = dict.fromkeys(("east", "north", "shift_error", "held_out_rms"), "mas") | {
        "rotation": "arcsec"
    }
    return Table([_row(exposure) for exposure in as_exposures(exposures)], units=units)


def _row(exposure: Exposure) -> dict[str, Any]:
    stages = PSFFit, WingFit, Alignment, SkyMatching
    psf, wings, offsets, sky = (latest(history_of(exposure), stage.name) for stage in stages)
    change, judged = psf.get("change", {}), verdict_of(history_of(exposure))
    residuals, misses = psf.get("held_out") or {}, offsets.get("held_out") or {}
    names = [f"{name}{end}" for name in ("size", "e1", "e2") for end in ("", "_error")]
    return {
        "name": exposure.name,
        "psf_model": psf.get("model", "none"),
        "psf_stars": psf.get("stars", 0),
        **{f"change_{name}": change.get(name, np.nan) for name in ("size", "e1", "e2")},
        "held_out_stars": residuals.get("stars", 0),
        **{f"held_out_{name}": residuals.get(name, np.nan) for name in names},
        "brighter_fatter": psf.get("brighter_fatter", {}).get("per_electron", np.nan),
        "wing_stars": wings.get("stars", 0),
        "halo": wings.get("halo", np.nan),
        "alignment": offsets.get("model", "none"),
        "reference": offsets.get("reference", "none"),
        "alignment_stars": offsets.get("stars", 0),
        **{name: offsets.get(name, np.nan) for name in ("east", "north", "rotation", "scale")},
        "held_out_rms": misses.get("rms", np.nan),
        "shift_error": offsets.get("error") or np.nan,
        "catalog_stars": offsets.get("catalog_stars", 0),
        "sky_level": sky.get("level", np.nan),
        **dict(zip(("sky_tilt_x", "sky_tilt_y"), sky.get("tilt", [np.nan] * 2), strict=True)),
        **{
            f"{way}_stripes": _stripes(history_of(exposure), f"{way}s") for way in ("row", "column")
        },
        "verdict": judged.get("verdict", "unchecked"),
        **{name: np.nan if judged.get(name) is None else judged[name] for name in _JUDGED},
        "reason": judged.get("reason", ""),
    }


def _stripes(history: History, direction: str) -> float:
    if not any(step["name"] == Destriping.name for step in history):
        return np.nan
    return latest(history, Destriping.name).get(direction, {}).get("rms", 0.0)
