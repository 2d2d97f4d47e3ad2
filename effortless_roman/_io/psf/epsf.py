"""CRDS's ``epsf`` references, of which there are three kinds.

Older files hold the optical PSF, and sum to 1. Their ``psf`` had the capacitance applied between
samples instead of between pixels, so ``psf_noipc`` is read. Newer files hold the pixel and the
capacitance too, and sum to oversample squared. Empirical files are measured from stars, so they
hold everything; they have one spectral type. No flag tells the kinds apart, and romancal also
goes by the sum. Those that romancal fits to one exposure are empirical too, but lack the wings.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..._model import STELLAR_SLOPES, WFI_BORDER, InputError
from ..._model.options import PSFOptions
from ..disk import File, file_state, require_unchanged
from ..roman_file import lookup, open_roman
from .galsim_psf import MIDDLE, OVERSAMPLE, GalSimModel
from .jitter import USUAL_JITTER, jitter_in
from .providers import has_galsim_model
from .raw import RawPSF, light_outside, peak_offset

#: The share of its light that a unit of slope can move in a PSF. In F146 it moves 3%.
_MOST_CHANGE = 0.1


def from_epsf_file(path: File, options: PSFOptions) -> RawPSF:
    """Read a file; its large stamp stays on disk until it is needed."""
    with open_roman(path, "EpsfRef") as node:
        return from_epsf(node, options, partial(_file_array, path, file_state(path)), str(path))


def from_epsf(
    model: Any,
    options: PSFOptions,
    read_array: Callable[[str], Any] | None = None,
    name: str = "the epsf",
) -> RawPSF:
    """Take the PSFs of a G2V star in focus from an EpsfRefModel."""
    meta, index = model["meta"], _in_focus_g2v(model)
    stamps = {
        key: np.array(model[key][index], float)
        for key in ("psf", "psf_noipc")
        if key in model and model[key].shape == model["psf"].shape
    }
    older = not _is_effective(stamps["psf"])
    key = options.epsf_array or ("psf_noipc" if older and "psf_noipc" in stamps else "psf")
    if key not in stamps:
        raise InputError(f"{name}: has no array {key}; leave epsf_array unset")
    empirical = not older and model["psf"].shape[1] == 1
    effective = _is_effective(stamps[key])
    border = WFI_BORDER if options.node_border is None else options.node_border
    raw = RawPSF(
        format=f"CRDS epsf, {'older' if older else 'empirical' if empirical else 'newer'}",
        planes=stamps[key],
        positions=np.array([list(meta["pixel_x"]), list(meta["pixel_y"])], float).T - border,
        oversample=lookup(meta, "oversample"),
        pixel_response="absent" if not effective else "exact" if empirical else "box",
        has_diffusion=empirical,
        has_ipc=not older and key == "psf",
        ipc_kernel=_kernel_between(**stamps) if older and key == "psf_noipc" else None,
        wings=_wings(model, key, read_array),
        jitter=jitter_in(meta) or USUAL_JITTER,
        detector=lookup(meta, "instrument.detector"),
        band=lookup(meta, "instrument.optical_element"),
    )
    raw = _with_colors(raw, model[key], index, _spectral_types(model))
    if empirical and raw.wings is None and _is_rescaled(raw, meta):
        share = _share_in_stamp(raw)
        raw = replace(raw, whole=share and float(raw.planes[0].sum()) / share)
    taken_as_given = options.pixel_response is not None or options.stamp_center is not None
    if raw.pixel_response != "box" or not _has_lopsided_box(raw, stamps.get("psf_noipc")):
        return raw
    return replace(raw, pixel_response="exact") if taken_as_given else _centered(raw)


def _is_rescaled(raw: RawPSF, meta: Any) -> bool:
    """Tell whether the stamps are scaled as if they held all the light, as romancal's fits are."""
    sums = raw.planes.sum(axis=(1, 2))
    cut = lookup(meta, "author") == "make_epsf_reference" or light_outside(raw.planes[0] / sums[0])
    return bool(cut and raw.oversample and np.allclose(sums, raw.oversample**2, 2e-3))


def _share_in_stamp(raw: RawPSF) -> float | None:
    """Return how much of a star GalSim's model puts within a square as large as the stamps."""
    if not (raw.oversample and raw.band and has_galsim_model(raw.detector, raw.band)):
        return None
    model = GalSimModel(int(raw.detector[3:]), raw.band, "level2").samples(MIDDLE, MIDDLE)
    side, distances = (
        raw.planes.shape[-1] / raw.oversample,
        np.arange(n := len(model)) - (n - 1) / 2,
    )
    inside = np.clip(side * OVERSAMPLE / 2 - abs(distances) + 0.5, 0, 1)
    return round(float(inside @ model @ inside), 4) if inside[0] < 1 else None


def _in_focus_g2v(model: Any) -> tuple[int, int]:
    foci, spectra = model["psf"].shape[:2]
    defocus = list(lookup(model["meta"], "defocus") or [])
    types = _spectral_types(model)
    focus = defocus.index(0) if len(defocus) == foci and 0 in defocus else 0
    return focus, types.index("G2V") if "G2V" in types else min(1, spectra - 1)


def _spectral_types(model: Any) -> list[str]:
    """Return the name of each spectral type, or nothing if the file does not name them all."""
    types = [str(name).upper() for name in lookup(model["meta"], "spectral_type") or []]
    return types if len(types) == model["psf"].shape[1] else []


def _with_colors(raw: RawPSF, array: Any, index: tuple[int, int], types: list[str]) -> RawPSF:
    """Add the stamps' slope, and their derivative from the bluest and the reddest type."""
    known = {n: STELLAR_SLOPES.get(name, {}).get(raw.band or "") for n, name in enumerate(types)}
    slopes = {n: slope for n, slope in known.items() if slope is not None}
    if len({*slopes.values()}) < 2:  # One type is that of an empirical file, whatever its name.
        return raw
    blue, *_, red = sorted(slopes, key=slopes.__getitem__)
    change = np.subtract(array[index[0], red], array[index[0], blue], dtype=float)
    derivatives = change / (slopes[red] - slopes[blue])
    # A placeholder differs from the PSF by nothing, or by all of it.
    is_real = 0 < abs(derivatives).sum() < _MOST_CHANGE * abs(raw.planes).sum()
    return replace(raw, slope=slopes.get(index[1]), derivatives=derivatives if is_real else None)


def _is_effective(planes: NDArray[np.float64]) -> bool:
    return bool(np.median(planes.sum(axis=(1, 2))) > 2)


def _kernel_between(psf: NDArray[Any], psf_noipc: NDArray[Any]) -> NDArray[np.float64] | None:
    """Return the detector's capacitance, as the 3 x 3 kernel that made one array from the other."""
    impulses = np.eye(9).reshape(9, 3, 3)
    shifted = np.stack([ndimage.convolve(psf_noipc[0], k)[1:-1, 1:-1].ravel() for k in impulses], 1)
    wanted = psf[0, 1:-1, 1:-1].ravel()
    kernel = np.linalg.lstsq(shifted, wanted, rcond=None)[0]
    exact = abs(shifted @ kernel - wanted).max() < 1e-5 * wanted.max()
    plausible = 0.8 < kernel[4] < 0.99 and kernel.min() > -1e-3 and abs(kernel.sum() - 1) < 0.01
    return kernel.reshape(3, 3) / kernel.sum() if exact and plausible else None


def _has_lopsided_box(raw: RawPSF, optical: NDArray[np.float64] | None) -> bool:
    """Tell whether the pixel was applied as a plain sum over an even number of samples.

    STScI's generator of these files does that, which moves the star by half a sample to lower
    x and y. The optical stamps show the move best, if the file has them.
    """
    if not raw.oversample or raw.oversample % 2:
        return False
    offset = np.mean([peak_offset(plane) for plane in raw.planes], axis=0)
    if optical is not None and not _is_effective(optical):
        offset = np.subtract(*(ndimage.center_of_mass(p[0]) for p in (raw.planes, optical)))
    return bool(abs(offset + 0.5).max() < 0.25)


def _centered(raw: RawPSF) -> RawPSF:
    return replace(
        raw,
        format=f"{raw.format}, moved back by half a sample",
        planes=_half_a_sample_on(raw.planes),
        derivatives=None if raw.derivatives is None else _half_a_sample_on(raw.derivatives),
        wings=raw.wings and partial(_centered_wings, raw.wings),
    )


def _centered_wings(read: Callable[[], NDArray[Any]]) -> NDArray[Any]:
    return _half_a_sample_on(read())


def _half_a_sample_on(stamps: NDArray[Any]) -> NDArray[Any]:
    """Average neighbours, which turns a lopsided box into a centred one with half-weight ends."""
    for axis in (-1, -2):
        stamps = ndimage.correlate1d(stamps, [0.5, 0.5, 0], axis, mode="constant")
    return stamps


def _wings(
    model: Any, key: str, read_array: Callable[[str], Any] | None
) -> Callable[[], NDArray[Any]] | None:
    """Return a way to read the large stamp that goes with an array, if the file has one."""
    for name in (f"extended_{key}", "extended_psf"):
        if name in model and len(model[name].shape) == 2:
            margins = np.subtract(model[name].shape, model["psf"].shape[-2:])
            if (margins > 0).all() and not (margins % 2).any():
                if read_array is None:
                    return partial(np.asarray, np.array(model[name]))
                return partial(read_array, name)
    return None


@lru_cache(maxsize=4)  # each is about 50 MB
def _file_array(path: File, state: Any, name: str) -> NDArray[np.float32]:
    require_unchanged(path, state)
    with open_roman(path, "EpsfRef") as node:
        return np.array(node[name], np.float32)
