"""Simulated Level-2 exposures, with a WCS that is distorted like the WFI's."""

from __future__ import annotations

import datetime
from functools import cache
from typing import Any

import numpy as np
from astropy.modeling import fitting, models
from astropy.time import Time
from numpy.typing import NDArray

from .._model import WFI_SIZE, image_wcs

#: MJy/sr for each DN/s, about that of the WFI's wide filters
CONVERSION = 0.75
EXPOSURE_TIME = 140.0
#: romancal refuses a file that does not say which of these steps it has been through.
_STEPS = (
    "assign_wcs", "dark", "dark_decay", "dq_init", "flat_field", "flux", "linearity",
    "outlier_detection", "photom", "ramp_fit", "refpix", "saturation", "skymatch",
    "source_catalog", "tweakreg", "wfi18_transient",
)  # fmt: skip


@cache
def _distortion() -> Any:
    """Return arcseconds from pixels about the detector's centre, with a rough inverse."""
    across = models.Polynomial2D(
        4,
        c1_0=0.1102,
        c0_1=1.2e-3,
        c2_0=-1.6e-7,
        c1_1=1.1e-7,
        c0_2=-5e-8,
        c3_0=-6e-12,
        c1_2=-7e-12,
        c4_0=3e-16,
    )
    up = models.Polynomial2D(
        4,
        c0_1=0.1058,
        c1_0=1.3e-3,
        c0_2=1.9e-7,
        c1_1=-1e-7,
        c2_0=5e-8,
        c0_3=-8e-12,
        c2_1=-6e-12,
        c0_4=-2e-16,
    )
    forward = models.Mapping((0, 1, 0, 1)) | across & up
    pixels = np.mgrid[-2100:2101:300, -2100:2101:300].reshape(2, -1)
    inverse = [
        fitting.LinearLSQFitter()(models.Polynomial2D(3), *forward(*pixels), axis)
        for axis in pixels
    ]
    forward.inverse = models.Mapping((0, 1, 0, 1)) | inverse[0] & inverse[1]
    return forward


def wfi_like_wcs(
    ra: float,
    dec: float,
    shape: tuple[int, int],
    *,
    roll: float = 0.0,
    corner: tuple[float, float] | None = None,
    mirrored: bool = False,
) -> Any:
    """Return the gwcs of part of a detector, with its centre at (ra, dec).

    `corner` is the detector (x, y) of its first pixel; by default the part is central. As on
    the WFI, the axes' scales differ by 4% and the pixel area varies by 3% over the detector.
    """
    ny, nx = shape
    x0, y0 = (
        (0.0, 0.0) if corner is None else np.add(corner, ((nx - WFI_SIZE) / 2, (ny - WFI_SIZE) / 2))
    )
    distortion = _distortion()
    u0, v0 = distortion(x0, y0)
    transform = (
        models.Shift(x0 - (nx - 1) / 2) & models.Shift(y0 - (ny - 1) / 2)
        | distortion.copy()
        | models.Shift(-u0) & models.Shift(-v0)
        | models.Scale((1 if mirrored else -1) / 3600) & models.Scale(1 / 3600)
        | models.Rotation2D(-roll)
        | models.Pix2Sky_TAN()
        | models.RotateNative2Celestial(ra, dec, 180)
    )
    return image_wcs(transform, shape)


def level2_model(
    brightness: NDArray[Any],
    wcs: Any,
    *,
    band: str = "F158",
    detector: str = "WFI01",
    number: int = 1,
    read_noise: float = 0.03,
    seconds: float = EXPOSURE_TIME,
    bad: NDArray[np.bool_] | None = None,
    rng: np.random.Generator | None = None,
) -> Any:
    """Return an ImageModel in DN/s of an image in MJy/sr, with noise if `rng` is given."""
    from roman_datamodels.datamodels import ImageModel

    rate = brightness / CONVERSION
    poisson = np.maximum(rate, 0) / seconds
    err = np.sqrt(poisson + read_noise**2)
    if rng is not None:
        rate = rate + rng.normal(size=rate.shape) * err
    model = ImageModel.create_fake_data(shape=(8, 8))
    model.data = rate.astype(np.float32)
    model.err, model.var_poisson = err.astype(np.float16), poisson.astype(np.float16)
    model.dq = np.zeros(rate.shape, np.uint32) if bad is None else bad.astype(np.uint32)
    start = datetime.datetime(2027, 6, 1) + datetime.timedelta(minutes=3 * number)
    end = start + datetime.timedelta(seconds=seconds)
    meta = model.meta
    meta.wcs = wcs
    meta["cal_step"] = dict.fromkeys(_STEPS, "INCOMPLETE")
    meta.instrument.detector, meta.instrument.optical_element = detector, band
    meta.exposure.type = "WFI_IMAGE"
    meta.exposure.start_time, meta.exposure.end_time = (
        Time(start.isoformat()),
        Time(end.isoformat()),
    )
    meta.exposure.exposure_time = meta.exposure.effective_exposure_time = seconds
    meta.photometry.conversion_megajanskys = CONVERSION
    meta.photometry.pixel_area = (0.108 / 206265) ** 2
    for key in ("program", "execution_plan", "pass", "segment", "observation", "visit"):
        meta.observation[key] = 1
    meta.observation.exposure = number
    meta.observation.observation_id = f"000010100100100100101101{number:04d}"
    corners = np.ravel(wcs.footprint())
    meta.wcsinfo.s_region = "POLYGON ICRS " + " ".join(f"{angle:.9f}" for angle in corners)
    meta.wcsinfo.ra_ref, meta.wcsinfo.dec_ref = wcs(
        (rate.shape[1] - 1) / 2, (rate.shape[0] - 1) / 2
    )
    meta.wcsinfo.roll_ref = meta.wcsinfo.v3yangle = meta.wcsinfo.v2_ref = meta.wcsinfo.v3_ref = 0.0
    meta.wcsinfo.vparity = -1
    return model
