"""GalSim's model of the Roman PSF, drawn node by node and kept on disk."""

from __future__ import annotations

import datetime
import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from importlib.metadata import version
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._model import (
    ARCSEC_PER_RADIAN,
    LETTER_NAMES,
    PASSBANDS,
    WFI_PIXEL_SCALE,
    WFI_SIZE,
    hat_weights,
)
from ..disk import replacing

OVERSAMPLE = 4
MIDDLE = (WFI_SIZE - 1) / 2
_SAMPLES = 48 * OVERSAMPLE
_WING_SAMPLES = 256 * OVERSAMPLE
#: Raise this when the stamps change, so that old ones in users' caches are passed over.
_RECIPE = 3
#: Pixels across the FFT.
_PERIOD = 160


@dataclass(frozen=True)
class GalSimModel:
    """The optical PSF of a detector in a filter, for a source that is flat in f_nu.

    `frame` is a value of the option ``galsim_frame``.
    """

    detector: int
    band: str
    frame: str

    @property
    def as_romanisim(self) -> bool:
        """Whether the model is romanisim's copy of GalSim's."""
        return self.frame.startswith("romanisim")

    @property
    def nodes(self) -> NDArray[np.float64]:
        """The pixels along each axis at which stamps are drawn."""
        if self.as_romanisim:  # it draws four corners, and interpolates between them
            return np.array([49.0, WFI_SIZE - 49.0])
        # GalSim's aberrations are bilinear over a detector, so few nodes follow them.
        return np.linspace(0, WFI_SIZE - 1, 3)

    def samples(self, x: float, y: float) -> NDArray[np.float64]:
        """Return the stamp at a pixel."""
        return self._between_nodes(0, x, y)

    def derivative(self, x: float, y: float) -> NDArray[np.float64]:
        """Return the stamp's change for each unit of spectral slope."""
        return self._between_nodes(1, x, y)

    def _between_nodes(self, plane: int, x: float, y: float) -> NDArray[np.float64]:
        shares = np.outer(hat_weights(self.nodes, y), hat_weights(self.nodes, x))
        stamps = [_node(self, int(j), int(i))[plane] for j, i in np.argwhere(shares > 0)]
        return np.tensordot(shares[shares > 0], stamps, 1)

    def wings(self) -> NDArray[np.float32]:
        """Return a stamp of 256 pixels for the middle of the detector."""
        return _wings(self)


def cache_folder() -> Path:
    """Return where drawn PSFs are kept."""
    base = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser()
    return Path(os.environ.get("EFFORTLESS_ROMAN_CACHE") or base / "effortless_roman")


@cache
def _node(model: GalSimModel, row: int, column: int) -> NDArray[np.float32]:
    draw = partial(_draw_core, model, model.nodes[column], model.nodes[row])
    return _kept(model, f"{row}{column}", (2, _SAMPLES, _SAMPLES), draw)


@lru_cache(maxsize=18)
def _wings(model: GalSimModel) -> NDArray[np.float32]:
    return _kept(model, "wings", (_WING_SAMPLES,) * 2, partial(_draw_wings, model))


def _kept(
    model: GalSimModel, label: str, shape: tuple[int, ...], draw: Callable[[], NDArray[Any]]
) -> NDArray[np.float32]:
    """Return a stamp from the cache on disk, or draw it and put it there."""
    folder = cache_folder() / f"galsim-{version('galsim')}-{_RECIPE}"
    path = folder / f"{model.frame}-{model.band}-{model.detector}-{label}.npy"
    with suppress(OSError, ValueError, EOFError):
        stamp = np.load(path)
        if stamp.shape == shape:
            return stamp
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Input pupil plane image may not be sampled"
        )  # romanisim's
        stamp = draw().astype(np.float32)
    with suppress(OSError), replacing(path, overwrite=True) as temporary:  # the cache is optional
        np.save(temporary, stamp)
    return stamp


def _wavelengths(model: GalSimModel, count: int) -> NDArray[np.float64]:
    """Return wavelengths in nm that each stand for an equal share of the detected photons."""
    import galsim.roman

    bandpass = galsim.roman.getBandpass(LETTER_NAMES[model.band], AB_zeropoint=False)
    if model.frame == "romanisim":
        return np.array([bandpass.effective_wavelength])
    waves = np.linspace(bandpass.blue_limit, bandpass.red_limit, 2000)
    photons = bandpass(waves) / waves
    share = np.minimum(np.cumsum(photons) / photons.sum() * count, count - 1).astype(int)
    return np.bincount(share, photons * waves) / np.bincount(share, photons)


@cache
def _reversed_axes(detector: int) -> tuple[bool, bool]:
    """Return whether GalSim's x and y on a detector run against those of a Level-2 file.

    That depends on GalSim's version, so its own WCS is asked. With the focal plane at a position
    angle of 0, x runs east and y runs south in every Level-2 file.
    """
    import galsim.roman

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", galsim.GalSimWarning)  # the roll does not suit the date
        wcs = galsim.roman.getWCS(
            galsim.CelestialCoord(90 * galsim.degrees, -66 * galsim.degrees),
            PA=0 * galsim.degrees,
            PA_is_FPA=True,
            SCAs=detector,
            date=datetime.datetime(2027, 1, 1),
        )[detector]
    local = wcs.local(galsim.PositionD(MIDDLE, MIDDLE))
    return local.dudx > 0, local.dvdy > 0  # GalSim's u runs west, and its v north


def _optics(model: GalSimModel, x: float, y: float, wavelength: float, pupil_bin: int) -> Any:
    """Return GalSim's OpticalPSF at a pixel of the model's frame.

    Only the place is turned into GalSim's frame. Its stamps lie along the focal plane's axes on
    every detector, as Level-2 files do.
    """
    import galsim.roman

    if model.frame == "level2":
        turned = zip((x, y), _reversed_axes(model.detector), strict=True)
        x, y = (WFI_SIZE - 1 - value if reverse else value for value, reverse in turned)
    band = LETTER_NAMES[model.band]
    if model.frame == "romanisim":
        band = "short"  # at one wavelength, it takes the blue filters' pupil for every filter
    position = galsim.PositionD(x, y) if model.as_romanisim else galsim.PositionD(x + 1, y + 1)
    psf = galsim.roman.getPSF(
        model.detector, band, position, wavelength=float(wavelength), pupil_bin=pupil_bin
    )
    if not model.as_romanisim:
        return psf
    size = {"lam": wavelength, "diam": galsim.roman.diameter}
    pupil = _pupil_as_filed(model.detector, band in galsim.roman.longwave_bands, pupil_bin)
    aperture = galsim.Aperture(obscuration=galsim.roman.obscuration, pupil_plane_im=pupil, **size)
    aberrations = _pupil_and_wavefront(psf)[1].aberrations
    return galsim.OpticalPSF(aberrations=aberrations, aper=aperture, **size)


#: The Aperture and the OpticalScreen of an OpticalPSF, to which GalSim gives no public access
_pupil_and_wavefront = attrgetter("_aper", "_screen")


@lru_cache(maxsize=2)
def _pupil_as_filed(detector: int, long_wave: bool, pupil_bin: int) -> Any:
    """Return the image of a pupil as romanisim takes it from the same file as GalSim.

    GalSim flips the image, and then infers its scale from the telescope's diameter.
    """
    import galsim

    name = f"RST_WIM_Filter_{'F184' if long_wave else 'skinny'}_SCA_{detector}.fits.gz"
    image = galsim.fits.read(name, dir=f"{galsim.meta_data.share_dir}/roman", read_header=True)
    image.scale *= image.header["HIERARCH PUPIL SCALE FACTOR"] * 1e-6  # microns at the exit pupil
    return image.bin(pupil_bin, pupil_bin)


def _cycles_per_meter(wavelength: float) -> float:
    """Return the cycles per pixel that two points of the pupil make for each metre between them."""
    return WFI_PIXEL_SCALE / ARCSEC_PER_RADIAN / (wavelength * 1e-9)


def _draw_core(model: GalSimModel, x: float, y: float) -> NDArray[np.float64]:
    """Return the stamp and its derivative with slope.

    The colours are summed in Fourier space, each cut off where the pupil ends. GalSim's
    interpolation leaves ghosts of 1e-3 beyond that, which would alias.
    """
    import galsim.roman

    size = _PERIOD * OVERSAMPLE
    spectrum = np.zeros((2, size, size), complex)
    wavelengths = _wavelengths(model, 9 if model.band == "F146" else 5)
    # So few wavelengths have a little less spread than the filter.
    tilts = np.log(wavelengths) - np.log(wavelengths).mean()
    tilts *= PASSBANDS[model.band][1] ** 2 / 12 / (tilts.var() or 1)
    for wavelength, tilt in zip(wavelengths, tilts, strict=True):
        psf = _optics(model, x, y, wavelength, pupil_bin=8 if model.as_romanisim else 4)
        # romanisim's pupils are up to 4% wider than the nominal diameter.
        width = galsim.roman.diameter * (1.05 if model.as_romanisim else 1)
        cutoff = width * _cycles_per_meter(wavelength) * _PERIOD
        half = min(int(cutoff), size // 2 - 1)
        modes = np.arange(-half, half + 1)
        image = psf.drawKImage(
            nx=len(modes), ny=len(modes), scale=2 * np.pi / (_PERIOD * WFI_PIXEL_SCALE)
        )
        to_corner = np.exp(-1j * np.pi * modes * (_SAMPLES - 1) / size)
        inside = np.hypot(modes, modes[:, None]) < cutoff
        own = image.array * inside * np.outer(to_corner, to_corner)
        spectrum[:, modes[:, None], modes] += own, tilt * own
    return np.fft.ifft2(spectrum).real[:, :_SAMPLES, :_SAMPLES] / len(wavelengths)


def _draw_wings(model: GalSimModel) -> NDArray[np.float64]:
    """Draw one colour, and magnify it for each of many others.

    Far from the core the pattern comes from the pupil's edges, so it scales with wavelength. A
    few colours would leave rings there that a real spectrum washes out.
    """
    import galsim.roman
    from scipy.interpolate import RectBivariateSpline

    wavelengths = _wavelengths(model, 48)
    central = wavelengths.mean()
    pixels = (np.arange(_WING_SAMPLES) - (_WING_SAMPLES - 1) / 2) / OVERSAMPLE
    psf = _optics(model, MIDDLE, MIDDLE, central, pupil_bin=2)
    step = 1 / (3.5 * galsim.roman.diameter * _cycles_per_meter(central))
    count = int(pixels[-1] * central / wavelengths.min() / step) + 3
    fine = np.arange(-count, count + 1) * step
    pattern = RectBivariateSpline(fine, fine, _diffraction(psf, central, fine))
    total: Any = sum(pattern(pixels * s, pixels * s) * s**2 for s in central / wavelengths)
    return total / len(wavelengths) / OVERSAMPLE**2


def _diffraction(psf: Any, wavelength: float, pixels: NDArray[np.float64]) -> NDArray[Any]:
    """Return an OpticalPSF's light per square pixel at some offsets along both axes.

    The pupil is transformed by matrices, since an FFT of this width would fold the spikes.
    """
    aperture, screen = _pupil_and_wavefront(psf)
    lit = aperture.illuminated
    used = np.flatnonzero(lit.any(axis=0) | lit.any(axis=1))
    lit = lit[np.ix_(used, used)]
    meters = (used - aperture.npix // 2) * aperture.pupil_plane_scale
    v, u = (meters[index] for index in np.nonzero(lit))
    field = np.zeros(lit.shape, np.complex64)
    field[lit] = np.exp(2j * np.pi * screen.wavefront(u, v) / wavelength)
    cycles = _cycles_per_meter(wavelength)
    waves = np.exp(2j * np.pi * cycles * np.outer(pixels, meters)).astype(np.complex64)
    per_pixel = (aperture.pupil_plane_scale * cycles) ** 2 / lit.sum()
    return abs(waves @ field @ waves.T) ** 2 * per_pixel
