"""How each kind of PSF says that it changes with colour, against GalSim's chromatic objects."""

import colored
import galsim.roman
import numpy as np
import pytest
import roman_datamodels as rdm
from scenes import DEC, RA

import effortless_roman as er
from effortless_roman._model import PASSBANDS, color_term, psf_slope

K = np.arange(-12, 13) / colored.GALAXY_SIDE
#: The frequencies that bear on a galaxy's shape
USED = (np.hypot(K, K[:, None]) > 0.04) & (np.hypot(K, K[:, None]) < 0.25)


def exposure(psf, band):
    wcs = er.OutputGrid.centered(RA, DEC, shape=(64, 64), pixel_scale=0.11).wcs
    return er.Exposure(np.ones((64, 64)), wcs, psf, band=band)


def error_of_term(psf, band, part=np.asarray):
    """Return the rms error of D over its rms."""
    blue, flat, red = (colored.stamp(slope, band).transfer(K, K) for slope in (-1, 0, 1))
    true = part((red - blue) / 2 / flat)[USED]
    found = color_term(exposure(psf, band), 30, 30, K, K)[USED]
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def test_the_passbands_are_galsims():
    for name, bandpass in galsim.roman.getBandpasses(AB_zeropoint=False).items():
        waves = np.linspace(bandpass.blue_limit, bandpass.red_limit, 3000)
        logs, photons = np.log(waves), bandpass(waves).clip(0) / waves
        own = (
            np.exp(np.average(logs, weights=photons)),
            np.sqrt(12 * np.cov(logs, aweights=photons)),
        )
        assert PASSBANDS[f"F{name[1:]}"] == pytest.approx(own, rel=1e-3)


@pytest.mark.slow
def test_galsims_model_knows_its_colour():
    psf = er.read_psf("galsim", detector=f"WFI{colored.DETECTOR:02d}", band="F158")

    class AtTheCenter:
        def at(self, x, y):
            return psf.at(2043.5, 2043.5)

        def slope_derivative(self, x, y):
            return psf.slope_derivative(2043.5, 2043.5)

    assert psf.slope == 0
    assert error_of_term(AtTheCenter(), "F158") < 0.06


@pytest.mark.parametrize("band", ["F106", "F158", "F184"])
def test_diffraction_stands_in_for_a_derivative(band, figure):
    """It knows nothing of the lopsided part, and must not take a further blur for the optics."""
    stamp = colored.stamp(0, band)
    errors = [
        error_of_term(er.PSFStamp(stamp.data, 4, diffusion=blur), band, np.real)
        for blur in (0, 0.5)
    ]
    assert psf_slope(exposure(stamp, band)) is None
    # The blur leaves a small constant in D, which bears on fluxes but not on shapes.
    assert errors[1] == pytest.approx(errors[0], abs=0.02)
    text = f"Error of the PSF's change with slope when it is estimated from diffraction, in {band}"
    assert figure(text, errors[0], within=0.02) < 0.2


def test_an_epsf_gives_the_change_between_its_spectral_types(tmp_path):
    """The three are drawn as powers of wavelength with the slopes of those types."""
    path = colored.write_epsf(tmp_path, "F129", (-1.57, -0.26, 0.69))
    psf = er.read_psf(path, add_diffusion=True)
    assert psf.slope == -0.26
    assert error_of_term(psf, "F129") < 0.01

    jitter = {"jitter_major": 30.0, "jitter_minor": 10.0, "jitter_position_angle": 20.0}
    (shot,) = colored.shots("F129", 64, 1)
    file = colored.save(colored.expose(shot, np.zeros((64, 64)), psf), 1, tmp_path)
    with rdm.open(file) as model:
        model.meta.guide_star.update(jitter)
        blurred = er.read_exposure(model, path).psf
    assert blurred.at(9, 9).data.max() < 0.97 * psf.at(9, 9).data.max()
    assert blurred.slope == -0.26
    assert error_of_term(blurred, "F129") < 0.01


def test_an_epsf_whose_types_are_all_alike_has_no_derivative(tmp_path):
    psf = er.read_psf(colored.write_epsf(tmp_path, "F129", (0, 0, 0)))
    assert psf.slope_derivative is None


def test_a_derivative_of_the_wrong_shape_is_refused():
    psf = colored.Model("F129")
    psf.slope_derivative = lambda x, y: np.zeros((3, 3))
    with pytest.raises(er.InputError, match=r"slope_derivative\(\) must return"):
        color_term(exposure(psf, "F129"), 30, 30, K, K)


@pytest.mark.parametrize("mirrored", [False, True])
def test_the_outputs_derivative_is_what_a_red_star_differs_by(mirrored):
    """The grid is turned, and half the exposures further, so the coma must be turned to match."""
    grid = er.OutputGrid.centered(
        RA, DEC, shape=(41, 41), pixel_scale=0.05, rotation=70, mirrored=mirrored
    )
    exposures = []
    for shot in colored.shots("F158", 96, 6):
        blue, red = (colored.observed([colored.Source((0, 0), 20, s)], shot, 48) for s in (-1, 1))
        flux = 10 ** (-0.4 * colored.color(1, "F158")), 10 ** (-0.4 * colored.color(-1, "F158"))
        layers = {"change": (red / flux[0] - blue / flux[1]) / 2}
        exposures.append(
            colored.expose(shot, red / flux[0], colored.Model("F158"), 0, 0, layers=layers)
        )
    result = er.reconstruct(exposures, grid, er.Settings(combine="joint"))  # which has no aliasing
    true = result.layers["change"] / (result.data - np.median(result.data)).sum()
    middle = (
        slice(len(result.psf_derivative) // 2 - 20, len(result.psf_derivative) // 2 + 21),
    ) * 2
    found = result.psf_derivative[middle]
    assert np.linalg.norm(found - true) < 0.05 * np.linalg.norm(true)
    assert np.linalg.norm(found[::-1, ::-1] - true) > 0.15 * np.linalg.norm(true)
