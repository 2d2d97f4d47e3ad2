"""Our blocks beside pyimcom's, with the lensing survey's settings for F158. It needs Python 3.12.

Quality is compared on one small field, which both make from the same files and configuration.
pyimcom's speed is that of the stamps inside this field, which reuse their neighbours' matrices. It
is charged nothing for reading, for drawing layers or for writing. Our speed is that of a whole
block of 2108 x 2108 pixels, from whole Level-2 files to the saved block, with all of these.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import scipy.signal
from astropy.io import fits
from reporting import record
from whole_detectors import NOISE_LABELS, measured_mosaic, write_exposures

# isort: split
from pyimcom_peer import FWHM, PRODUCTION, SharedField, output_map
from scenes import leakage

SCALE = PRODUCTION["OUTSIZE"][2]
SHEARS = ("", ",shear=0.02:0", ",shear=-0.02:0", ",shear=0:0.02", ",shear=0:-0.02")
SIZES = ("", ",hlr=0.1", ",n=0.5,hlr=0.3")
LAYERS = [
    "truth,0.0049",
    "gsstar14",
    "nstar14,2e5,86,3",
    *(f"gsext14,seed=100{size}{shear}" for size in SIZES for shear in SHEARS),
    "whitenoise10",
    *(f"noise,{label}" for label in NOISE_LABELS),
]


def depth(noise, psf):
    """Return a faint star's S/N in images of unit white noise, over the best that the inputs allow.

    The star is measured with the best filter for the power spectrum of the noise.
    """
    side = noise.shape[-1]
    window = np.outer(*[scipy.signal.windows.hann(side, sym=False)] * 2)
    power = np.mean(abs(np.fft.fft2(noise * window)) ** 2, axis=0) / np.sum(window**2)
    k = np.fft.fftfreq(side, SCALE)
    target = np.exp(-((2 * np.pi * FWHM / 2.35482) ** 2) * (k**2 + k[:, None] ** 2))
    # The window blurs the noise's spectrum, so the star's is blurred alike.
    blur = np.fft.ifft2(abs(np.fft.fft2(window)) ** 2) / np.sum(window**2)
    signal = np.fft.fft2(np.fft.ifft2(target) * blur).real * (0.11 / SCALE) ** 4
    found = np.mean(signal / power * (target > 1e-7)) * (1 - 1 / len(noise))
    steps = np.arange(-64, 64) / 32
    return np.sqrt(found / (6 * 0.983 * np.sum(abs(psf.transfer(steps, steps)) ** 2) / 32**2))


def quality(stamps, keep):
    """Record how good each block is, and return pyimcom's CPU seconds for a square arcsecond."""
    with tempfile.TemporaryDirectory() as folder:
        field = SharedField(folder, stamps, [f"whitenoise{n}" for n in range(len(LAYERS))])
        theirs, seconds = field.theirs()
        truth = field.truth(theirs)
        for name in ("pyimcom", "mean", "joint"):
            path = theirs if name == "pyimcom" else field.ours(name)
            image, *noise = fits.getdata(path)[0].astype(float)
            figures = {
                "flux over the truth": (image * truth).sum() / (truth**2).sum(),
                "leakage": leakage(image, truth),
                "variance": np.var(noise),
                "variance by the SIGMA map": output_map(path, "SIGMA").mean(),
                "S/N over the best possible": depth(np.array(noise), field.psf),
            }
            record("imcom", name, figures, keep)
    inner = [each for place, each in seconds.items() if min(place) >= 2]
    return np.mean(inner) / (PRODUCTION["OUTSIZE"][1] * SCALE) ** 2


def speed(theirs, combinations, keep):
    """Record the cost of a whole block, with all the layers and with none."""
    area = (62 * 34 * SCALE) ** 2
    record("imcom", "pyimcom, 28 layers", {"CPU seconds": theirs * area}, keep)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = write_exposures(folder)
        for combine, count in (each.split(":") for each in combinations):
            config = {key: PRODUCTION[key] for key in list(PRODUCTION)[:10]}
            path = folder / f"{combine}{count}.json"
            path.write_text(json.dumps(config | {"EXTRAINPUT": LAYERS[: int(count) - 1]}))
            seconds, drawing, peak, estimate = measured_mosaic(
                files, folder / path.stem, imcom_config=path, combine=combine
            )
            figures = {
                "CPU seconds": seconds,
                "of which drawing layers": drawing,
                "pyimcom's time over ours": theirs * area / seconds,
                "peak GB": peak / 1e9,
                "CPU seconds by the dry run": estimate["core_seconds"],
                "GB by the dry run": estimate["memory_bytes"] / 1e9,
            }
            record("imcom", f"{combine}, {count} layer{'s' * (count != '1')}", figures, keep)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stamps", type=int, default=4, help="the small field's side: 4, 6 or 8")
    parser.add_argument(
        "--blocks",
        nargs="*",
        default=["mean:28", "mean:1", "joint:1"],
        help="the whole blocks to time, as the combination and the number of layers",
    )
    parser.add_argument("--record", action="store_true", help="write the figures to docs/figures")
    args = parser.parse_args()
    theirs = quality(args.stamps, args.record)
    if args.blocks:
        speed(theirs, args.blocks, args.record)


if __name__ == "__main__":
    main()
