import functools

import astropy.units as u
import numpy as np
import pytest
from scenes import grid_of
from survey_scenes import Field, blurred, misplaced, narrower, score_masks, stamp_of, survey_field

from effortless_roman import EffortlessWarning, Exposure, Settings, flag_outliers, reconstruct
from effortless_roman._simulate.survey_field import populate
from effortless_roman._stages.prediction import cells

ONE_THREAD = Settings(threads=1)
BANDS = ["F106", pytest.param("F158", marks=pytest.mark.slow)]


def masks_of(exposures):
    return [each.mask for each in flag_outliers(exposures, settings=ONE_THREAD)]


@pytest.mark.parametrize("band", BANDS)
@pytest.mark.parametrize(
    ("case", "numbers", "least"),
    [
        ("three exposures", (0, 1, 3), 0.95),
        pytest.param("six exposures", range(6), 0.99, marks=pytest.mark.slow),
        ("six exposures with a PSF 2% too narrow and WCS errors of 2 mas", range(6), 0.99),
    ],
)
def test_hits_are_caught_and_sources_are_not(band, case, numbers, least, figure):
    field, psf = survey_field(band), stamp_of(band, 128)
    frames = field.frames(hit_share=5e-4)  # five times the usual, for the statistics
    if "narrow" in case:
        frames, psf = misplaced(frames, 2), narrower(psf, 0.02)
    frames, lights = ([each[n] for n in numbers] for each in (frames, field.lights))
    caught, lost = score_masks(frames, lights, masks_of(field.exposures(frames, psf=psf)))
    text = f"Share of hits above 10 sigma that are masked, in {case} ({band})"
    assert figure(text, caught, within=0.002) > least
    text = f"Share of the sources' light that is masked for no hit, in {case} ({band})"
    assert figure(text, lost, at_most=1e-5) < 1e-3


@functools.cache
def crowded(blur=0.0):
    sources = populate(14, np.linspace(18, 23, 16), 10, np.random.default_rng(4))
    field = Field.of("F106", blurred(sources, blur) if blur else sources, side=160, count=4)
    return field, field.frames(hit_share=1e-3)


def test_stars_as_wide_as_in_flight_are_not_masked():
    field, frames = crowded(0.42 * 0.11)
    caught, lost = score_masks(frames, field.lights, masks_of(field.exposures(frames)))
    assert caught > 0.95
    assert lost < 1e-3


@pytest.mark.parametrize("count", [1, 2])
def test_with_few_exposures_only_the_impossible_is_masked(count):
    field, frames = crowded()
    with pytest.warns(EffortlessWarning, match="fewer than three exposures"):
        masks = masks_of(field.exposures(frames[:count]))
    caught, lost = score_masks(frames[:count], field.lights[:count], masks)
    assert caught > 0.75
    assert lost == 0


@pytest.mark.kernels
def test_a_trail_and_a_pit_are_masked_despite_other_skies():
    field, frames = crowded()
    exposures = field.exposures(frames)
    data = exposures[0].data + np.linspace(1, 1.05, 160, dtype=np.float32)
    data[20:22, 20:140] += 1
    data[135, 50] -= 1
    before = masks_of(exposures)[0]
    mask = masks_of([exposures[0].replace(data=data), *exposures[1:]])[0]
    assert mask[20:22, 20:140].mean() > 0.95
    assert mask[135, 50]
    assert (mask & ~before)[24:].sum() < 10


def changed_sources(exposures):
    result = reconstruct(exposures, grid_of(20, 0.055), ONE_THREAD)
    return [each["changed_sources"] for each in result.findings["outliers"]]


def test_units_do_not_matter_and_variances_are_not_needed():
    field, frames = crowded()
    plain = [
        Exposure(each.data * 1e-9, each.wcs, each.psf, mask=each.mask, unit=u.MJy / u.arcsec**2)
        for each in field.exposures(frames)
    ]
    area, mixed = 0.1102 * 0.1058 - 1.2e-3 * 1.3e-3, plain.copy()
    mixed[1] = mixed[1].replace(data=mixed[1].data * area * 1e6, unit=u.Jy, flux_per_pixel=True)
    plain, mixed = (flag_outliers(each, settings=ONE_THREAD) for each in (plain, mixed))
    caught, lost = score_masks(frames, field.lights, [each.mask for each in mixed])
    assert caught > 0.95
    assert lost < 1e-3
    assert changed_sources(mixed) == changed_sources(plain)


def test_a_noisier_exposure_shows_the_same_sources():
    field, _ = crowded()
    first, *others = field.exposures(field.frames(hit_share=0))
    variance = 25 * np.median(sum(first.variances.values()))
    noise = np.random.default_rng(0).normal(0, variance**0.5, first.shape)
    noisy = first.replace(
        data=first.data + noise,
        variance=first.variances | {"var_rnoise": first.variances["var_rnoise"] + variance},
    )
    flagged = flag_outliers([noisy, *others], settings=ONE_THREAD)
    assert changed_sources(flagged) == [0] * 4
    assert (flagged[0].mask & ~noisy.mask).sum() == 0


def test_reading_in_batches_changes_nothing(monkeypatch):
    field, frames = crowded()
    at_once = masks_of(field.exposures(frames))
    monkeypatch.setattr(cells, "_MOST_PIXELS", 1)
    np.testing.assert_array_equal(masks_of(field.exposures(frames)), at_once)


def test_an_exposure_that_disagrees_everywhere_is_warned_of():
    field, frames = crowded()
    exposures = field.exposures(frames)
    data = exposures[2].data.copy()
    data[:, ::16] += 2
    exposures[2] = exposures[2].replace(data=data)
    with pytest.warns(EffortlessWarning, match="exposure 2: ..?% of its pixels disagree"):
        masks_of(exposures)
