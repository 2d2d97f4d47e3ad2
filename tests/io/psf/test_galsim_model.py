"""GalSim's model: its frame on each detector, its wings, and romanisim's copy of it."""

import galsim
import galsim.roman
import numpy as np
import pytest
from scenes import HALF_PIXEL_SQUARE, grid_of, moments, observe, offset, shared

from effortless_roman import EffortlessWarning, Exposure, Settings, read_psf, reconstruct
from effortless_roman._io.psf import Request, match_psf
from effortless_roman._io.psf.galsim_psf import _reversed_axes

LAST = 4087


def model(detector=1, band="F129", frame=None):
    return read_psf("galsim", detector=detector, band=band, galsim_frame=frame)


def shear(stamp):
    found = galsim.Image(np.array(stamp.data)).FindAdaptiveMom().observed_shape
    return np.array([found.g1, found.g2])


def test_the_level_2_frame_is_that_of_the_siaf():
    """In pysiaf 0.29, x is reversed against GalSim 2.8.5's on every third detector, else y."""
    for detector in (1, 2, 3, 9, 10, 18):
        assert _reversed_axes(detector) == (detector % 3 == 0, detector % 3 != 0)


@pytest.mark.slow
def test_the_model_changes_over_the_detector_as_webbpsfs_does():
    peer = read_psf(shared("psf/webbpsf_grid_F129_wfi01.fits"), stamp_scale=1)

    def change(psf):
        return shear(psf.at(2043.5, LAST)) - shear(psf.at(2043.5, 0))

    # That WebbPSF has the optical design of an earlier cycle, so only the direction is held.
    ours, theirs = change(model()), change(peer)
    assert ours @ theirs > 0.9 * np.hypot(*ours) * np.hypot(*theirs)
    np.testing.assert_allclose(change(model(frame="galsim")), -ours, atol=1e-5)


def test_the_wide_stamp_has_the_small_ones_middle_and_flux_scale():
    psf = read_psf("galsim", detector=7, band="F158", add_diffusion=True)
    wide, small = psf.wide_at(2043.5, 2043.5), psf.at(2043.5, 2043.5)
    assert (wide.radius, wide.diffusion) == (128, 0.3)
    np.testing.assert_allclose(wide.data[432:-432, 432:-432], small.data[16:-16, 16:-16], rtol=1e-9)
    # Beyond its core, a pupil with sharp edges leaves out light in inverse proportion to radius.
    assert (1 - wide.data.sum()) / (1 - small.data.sum()) == pytest.approx(24 / 128, rel=0.15)


@pytest.mark.slow
def test_the_wings_are_those_that_galsim_draws():
    bandpass = galsim.roman.getBandpass("H158", AB_zeropoint=False)
    waves = np.linspace(1440, 1710, 3)
    shares = bandpass(waves) / waves / np.sum(bandpass(waves) / waves)
    truth = sum(
        share
        * galsim.roman.getPSF(7, "H158", wavelength=float(wave), pupil_bin=2)
        .drawImage(nx=1024, ny=1024, scale=0.11 / 4, method="no_pixel")
        .array
        for wave, share in zip(waves, shares, strict=True)
    )
    ours = model(7, "F158").wide_at(2043.5, 2043.5).data
    ours, truth = (a.reshape(64, 16, 64, 16).sum(axis=(1, 3)) for a in (ours, truth))
    spikes = truth > 4e-6
    spikes[26:38, 26:38] = False
    assert spikes[:8].any()
    error = abs(ours - truth)[spikes].sum() / truth[spikes].sum()
    assert error < 0.05


@pytest.mark.parametrize(
    ("simulation", "frame", "ipc"),
    [
        ({"version": "0.16.0", "psftype": "galsim"}, "romanisim", True),
        ({"version": "0.15.0", "psftype": "galsim"}, "romanisim", False),
        ({"version": "0.16.0", "psftype": "stpsf"}, "level2", True),
    ],
)
def test_a_simulation_gets_its_own_frame_and_effects(simulation, frame, ipc):
    with pytest.warns(EffortlessWarning, match="no PSF was given"):
        psf = match_psf(read_psf(None), Request("a", "WFI01", "F158", {"romanisim": simulation}))
    stamp = psf.at(2043.5, 2043.5)
    assert psf.provenance["options"]["galsim_frame"] == frame
    assert (stamp.diffusion, stamp.ipc is not None) == (0, ipc)


def output_star(truth, stamp, fwhm):
    """Return the shear, the dT/T and the offset in mas of a star that is drawn through `truth`."""
    inputs = observe([offset(0, 0)], size=56, dithers=HALF_PIXEL_SQUARE, truth=truth)
    exposures = [Exposure(e.data, e.wcs, stamp) for e in inputs]
    result = reconstruct(exposures, grid_of(40), Settings(fwhm=fwhm))
    found, miss = moments(result.data, result.grid, offset(0, 0))
    size = (found.moments_sigma * 0.0390625 * 2.35482 / fwhm) ** 2 - 1
    return found.observed_shape.g, abs(size), miss * 39.0625


@pytest.mark.romancal
@pytest.mark.filterwarnings("ignore::galsim.GalSimWarning")
def test_romanisims_stars_come_out_round(figure):
    romanisim = pytest.importorskip("romanisim.psf")
    errors = []
    for detector, band, fwhm in ((1, "F184", 0.253), (3, "F158", 0.242), (9, "F106", 0.22)):
        theirs = romanisim.make_psf(detector, band, wcs=galsim.PixelScale(1), variable=True)
        for place in ((2043.5, 2043.5), (200, 3900)):
            truth = galsim.Convolve(theirs.at_position(*place), galsim.Pixel(1))
            errors.append(output_star(truth, model(detector, band, "romanisim").at(*place), fwhm))
    worst = np.max(errors, axis=0)
    text = "of romanisim's stars on three detectors, with its frame and without self-calibration"
    assert figure(f"Largest shear {text}", worst[0], within=1e-4) < 3e-3
    assert figure(f"Largest error of the size T {text}", worst[1], within=1e-4) < 3e-3
    assert worst[2] < 0.2
