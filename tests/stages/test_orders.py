"""Any order of the public functions, and any ``replace``, gives the right image or a refusal."""

import functools
import gc
import itertools
import pickle
import weakref

import astropy.units as u
import numpy as np
import pytest
from scenes import catalog, grid_of, moments, true_image
from staged_field import GALAXY, SATURATED, STARS, exposures
from survey_scenes import aperture_flux, stamp_of

import effortless_roman as er
from effortless_roman._model import pixels_of, whole
from effortless_roman._simulate.mock_level2 import wfi_like_wcs
from effortless_roman._simulate.survey_field import SKY

GRID, SETTINGS = grid_of(190, 0.06), er.Settings(threads=1)
STEPS = er.fit_psfs, er.align, er.subtract_stars, er.flag_outliers, er.flag_spikes
ORDERS = list(itertools.permutations(STEPS))


def image_of(chosen):
    return er.reconstruct(chosen, GRID, SETTINGS)


@functools.cache
def cleaned():
    return er.clean(exposures(), settings=SETTINGS)


@pytest.mark.filterwarnings("ignore:.*shares fewer than 3 usable sources")
@pytest.mark.parametrize(
    "order",
    [
        pytest.param(o, marks=[pytest.mark.slow] * (n > 1) + [pytest.mark.exhaustive] * (n > 6))
        for n, o in enumerate(ORDERS[4::9])
    ],
    ids=lambda order: " ".join(step.__name__ for step in order),
)
def test_the_functions_in_any_order(order):
    def run():
        return functools.reduce(lambda chosen, step: step(chosen), order, exposures())

    if order.index(er.subtract_stars) < order.index(er.fit_psfs):
        with pytest.raises(er.InputError, match="fit the PSFs first"):
            run()
        return
    result = image_of(run())
    truth = true_image(GRID, [GALAXY, *STARS], result.settings.fwhm)
    for source in (GALAXY, STARS[0], STARS[9], STARS[-1]):
        ours, theirs = (moments(image, GRID, source)[0] for image in (result.data - SKY, truth))
        # Without the fit of the PSF, a star's T is 6% too large.
        assert ours.moments_sigma**2 == pytest.approx(theirs.moments_sigma**2, rel=0.02)
        assert aperture_flux(result, source) == pytest.approx(source.flux, rel=0.02)
    assert aperture_flux(result, SATURATED) == pytest.approx(SATURATED.flux, rel=0.03)


def moved(exposure):
    """Return an exposure whose WCS lies five output pixels further north."""
    middle, turn = exposure.wcs(74.5, 74.5), 25 if int(exposure.name[-1]) < 3 else 192
    return exposure.replace(
        wcs=wfi_like_wcs(middle[0], middle[1] + 0.3 / 3600, (150, 150), roll=turn)
    )


CHANGES = {
    "sky": (lambda e: e.replace(data=e.data + 3), lambda image: image + 3),
    "mask": (lambda e: e.replace(mask=e.mask), lambda image: image),
    "variance": (
        lambda e: e.replace(variance={k: 2 * v for k, v in e.variances.items()}),
        lambda image: image,
    ),
    "unit": (lambda e: e.replace(unit=u.Jy / u.sr), lambda image: image),
    "pickle": (lambda e: pickle.loads(pickle.dumps(e)), lambda image: image),
    "WCS": (moved, lambda image: np.roll(image, 5, axis=0)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_after_cleaning_reaches_the_subtracted_stars_too(name):
    change, expected = CHANGES[name]
    result, inner = image_of(list(map(change, cleaned()))), np.s_[10:-10, 10:-10]
    wanted = expected(image_of(cleaned()).data)
    np.testing.assert_allclose(result.data[inner], wanted[inner], atol=2e-4 * wanted.max())


def test_stripes_can_be_removed_after_cleaning():
    exposure, stripes = cleaned()[0], np.random.default_rng(0).normal(0, 0.02, 150)
    exposure.replace(data=exposure.data - stripes - stripes[:, None])
    with pytest.raises(er.InputError, match="replace the data first"):
        exposure.replace(data=exposure.data * (1 + stripes))


def test_a_unit_that_is_changed_in_one_exposure_is_converted():
    plain = [each.replace(unit=u.Jy / u.sr) for each in cleaned()]
    mixed = [plain[0], *(each.replace(unit=u.Unit("2 Jy/sr")) for each in plain[1:])]
    uniform = SETTINGS.replace(weight_type="uniform")
    before, after = (er.reconstruct(each, GRID, uniform).data.sum() for each in (plain, mixed))
    assert after / before == pytest.approx(9 / 5, rel=0.01)


def test_what_would_spoil_the_subtracted_stars_is_refused():
    raw, exposure = exposures()[0], cleaned()[0]
    for data in (1.01 * exposure.data, raw.data, exposure.data[::-1]):
        with pytest.raises(er.InputError, match="replace the data first"):
            exposure.replace(data=data)
    with pytest.raises(er.InputError, match="replace the PSF first"):
        exposure.replace(psf=stamp_of("F158", 16))
    with pytest.raises(er.InputError, match="cut it first"):
        exposure.replace(data=exposure.data[:99], mask=None, variance=None)
    with pytest.raises(er.InputError, match="measure them before cleaning"):
        er.measure_stars(exposure, catalog(STARS))
    with pytest.raises(er.InputError, match="clean all the exposures in one call"):
        er.flag_outliers([*er.subtract_stars(exposures()[:2]), *exposures()[2:]])


def test_exposures_that_were_rescaled_are_judged_anew():
    flagged = er.flag_spikes(exposures())
    scaled = [
        e.replace(data=1e3 * e.data, variance=1e6 * sum(e.variances.values())) for e in flagged
    ]
    for ours, plain in zip(*map(er.flag_outliers, (scaled, exposures())), strict=True):
        assert (ours.mask != plain.mask).sum() <= 1


def test_a_new_mask_keeps_the_saturation_flags(staged_files):
    exposure = er.read_exposure(staged_files[0], "galsim")
    before, after = (
        pixels_of(each).read(whole(each.shape)).saturated
        for each in (exposure, exposure.replace(mask=exposure.mask))
    )
    assert before.any()
    np.testing.assert_array_equal(after, before)


class Focus:
    nodes = [0], [0]

    def __init__(self, stamp):
        self.stamp = stamp

    def at(self, x, y):
        return self.stamp


def test_a_psf_is_asked_again_in_each_call_and_then_let_go():
    def without_stars(psf):
        return er.subtract_stars(exposures()[0].replace(psf=psf))[0].data

    psf = Focus(stamp_of("F106", 24))
    without_stars(psf)
    psf.stamp = stamp_of("F158", 24)
    np.testing.assert_array_equal(without_stars(psf), without_stars(Focus(psf.stamp)))
    alive = weakref.ref(psf)
    del psf
    gc.collect()
    assert alive() is None
