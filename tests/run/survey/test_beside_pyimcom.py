"""Our blocks and layers beside those that pyimcom makes from the same inputs."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from pyimcom_peer import SharedField, output_map
from scenes import DEC, RA, leakage, lopsided, pixelated, sampled

from effortless_roman import Exposure, PSFStamp, add_layers, injected_sources

pytestmark = [pytest.mark.pyimcom, pytest.mark.filterwarnings("ignore")]
pytest.importorskip("pyimcom")


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    field = SharedField(tmp_path_factory.mktemp("shared"), 2, ["gsext17,hlr=0.15", "whitenoise1"])
    return field, field.theirs()[0]


@pytest.mark.parametrize("combine", ["mean", "joint"])
def test_a_block_is_pyimcoms_within_their_leakages(shared, figure, combine):
    field, theirs = shared
    ours = field.ours(combine)
    with fits.open(ours) as first, fits.open(theirs) as second:
        for hdu in second:
            own = first[hdu.name]
            assert (own.data.dtype, own.data.ndim) == (hdu.data.dtype, hdu.data.ndim)
            keys = (
                {key for key in hdu.header if key[0] != "V"}
                - {"NAXIS2"}
                - {"TUNIT3", "TUNIT4", "TUNIT5"}
            )
            assert {key: own.header[key] for key in keys} == {key: hdu.header[key] for key in keys}
        (image, galaxies, noise), (reference, their_galaxies, their_noise) = (
            first[0].data[0],
            second[0].data[0],
        )
    ratio = (galaxies * their_galaxies).sum() / (their_galaxies**2).sum()
    text = f"Flux of galaxies in a block from {combine}, over that in pyimcom's own block"
    assert figure(text, ratio, within=5e-4) == pytest.approx(1, abs=1e-3)
    allowed = sum(output_map(path, "FIDELITY").mean() ** 0.5 for path in (ours, theirs)) ** 2
    text = f"Squared difference between those blocks over what their leakage maps allow, {combine}"
    assert figure(text, leakage(image, reference) / allowed, within=0.4) < 1
    # The noise is the same realisation, so the maps must explain the ratio of the variances.
    expected = output_map(ours, "SIGMA").mean() / output_map(theirs, "SIGMA").mean()
    assert noise.var() / their_noise.var() == pytest.approx(expected, rel=0.15)
    assert output_map(ours, "INWTSUM") == pytest.approx(0.11**2 / (0.1102 * 0.1058), rel=1e-4)
    for name, within in (("INWTSUM", 0.02), ("EFFCOVER", 0.2)):
        expected = np.median(output_map(theirs, name))
        assert np.median(output_map(ours, name)) == pytest.approx(expected, rel=within)


@pytest.mark.parametrize(
    "name", ["gsext14", "gsext14,seed=100,rot=30,shear=0.1:-0.05", "gsext14,n=2,hlr=.2,shape=.2:.1"]
)
def test_the_galaxies_are_those_that_pyimcom_draws(name):
    from pyimcom.layer import GalSimInject

    wcs, size = WCS(naxis=2), 128
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [RA, DEC], [60, 70]
    wcs.wcs.cd = np.array([[-0.08, 0.07], [0.075, 0.078]]) / 3600
    samples = sampled(pixelated(lopsided()), size=64)
    theirs = GalSimInject.galsim_extobj_grid(
        14, wcs, lambda at: samples, size, 4, name.split(",")[1:]
    )
    psf = PSFStamp(samples, 4, pixel_response="exact")
    blank = Exposure(np.zeros((size, size)), wcs, psf, flux_per_pixel=True)
    assert len(injected_sources(blank, inject=name)) > 0
    ours = add_layers(blank, inject=name)[0].layers[name][:, :]
    assert abs(ours - theirs).max() < 3e-4 * theirs.max()
