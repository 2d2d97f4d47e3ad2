"""The whole of the cleaning, on a survey field."""

import functools
import json

import galsim
import numpy as np
import pytest
import roman_datamodels as rdm
from astropy.io import fits
from astropy.table import Table
from scenes import DEC, RA, grid_of, moments
from survey_scenes import Field, aperture_flux, distances, false_peaks, survey_field

from effortless_roman import (
    InputError,
    OutputFlag,
    OutputGrid,
    Settings,
    clean,
    flag_outliers,
    flag_spikes,
    read_provenance,
    reconstruct,
    subtract_stars,
)
from effortless_roman._simulate.demo import write_psf
from effortless_roman._simulate.survey_field import SKY, as_level2, populate, source_at

pytestmark = pytest.mark.filterwarnings("ignore:the joint solution costs")
ONE_THREAD = Settings(threads=1)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@functools.cache
def cleaned(band):
    return clean(survey_field(band).exposures(), settings=ONE_THREAD)


@pytest.mark.parametrize(
    ("band", "combine"),
    [("F106", "mean"), slow("F158", "mean"), slow("F106", "joint"), slow("F158", "joint")],
)
def test_a_survey_field_has_no_false_sources(band, combine, figure):
    sources, grid = survey_field(band).sources, grid_of(727, 0.055)
    result = reconstruct(cleaned(band), grid, Settings(combine=combine, threads=1))
    case = f"a cleaned survey field of 40 arcseconds ({band}, {combine})"
    assert figure(f"False sources in {case}", false_peaks(result, sources).sum(), at_most=3) <= 3
    assert np.isfinite(result.data).all()
    error = abs(aperture_flux(result, sources[0]) / sources[0].flux - 1)
    text = f"Fractional error in the flux of a saturated star of magnitude 14, in {case}"
    assert figure(text, error) < 0.01
    assert (result.dq[distances(grid, sources[0]) < 0.3] & OutputFlag.SATURATED).all()
    assert (result.dq != 0).mean() < 0.02


@pytest.mark.slow
def test_without_cleaning_the_field_has_false_sources(figure):
    field = survey_field("F106")
    result = reconstruct(field.exposures(), grid_of(727, 0.055), ONE_THREAD)
    text = "False sources in the same survey field without cleaning (F106, mean)"
    assert figure(text, false_peaks(result, field.sources).sum()) > 50


@pytest.mark.slow
def test_spikes_beyond_a_small_psf_are_taken_from_another_roll_or_flagged(figure):
    field, grid = survey_field("F158"), grid_of(727, 0.055)
    noises = np.random.default_rng(0).normal(size=(6, 520, 520))
    exposures = [
        each.with_layers(noise=own * np.sqrt(sum(each.variances.values())))
        for each, own in zip(field.exposures(radius=24), noises, strict=True)
    ]
    before = flag_outliers(subtract_stars(exposures))
    kept, result = (reconstruct(each, grid, ONE_THREAD) for each in (before, flag_spikes(before)))
    peaks, flagged = false_peaks(result, field.sources), result.dq & OutputFlag.SPIKE > 0
    case = "if the PSF is only 48 pixels wide"
    assert (
        figure(
            f"Share of false sources that are flagged as spikes, {case}",
            flagged[peaks].mean(),
            0.05,
        )
        > 0.9
    )
    assert flagged.mean() < 0.3
    assert np.isfinite(result.data).all()
    # Where one roll is left of two, the error is √2 times as large, and the layers show it.
    halved = np.bitwise_count(result.context[0]) == 3
    assert halved.sum() > 3000
    earlier = false_peaks(kept, field.sources)
    figure(
        f"Share of the false sources that the other roll removes, {case}",
        1 - peaks.sum() / earlier.sum(),
    )
    assert (earlier & halved).sum() > 15
    # The rest are a fainter star's spikes in the roll that is left.
    assert (peaks & halved).sum() < (earlier & halved).sum() / 3
    assert np.median((result.err / kept.err)[halved]) == pytest.approx(2**0.5, rel=0.05)
    assert (result.layers["noise"] / result.err)[halved].std() == pytest.approx(1, abs=0.1)

    one_roll = flag_spikes(before[:3])
    assert all(
        (ours.mask == plain.mask).all() for ours, plain in zip(one_roll, before, strict=False)
    )


@pytest.mark.slow
@pytest.mark.parametrize("band", ["F106", "F158"])
def test_galaxies_are_left_alone(band, figure):
    rng = np.random.default_rng(5)
    galaxies = [
        source_at(
            2.5 * (np.array(node) - 3.5)[0],
            2.5 * (np.array(node) - 3.5)[1],
            rng.uniform(19, 23),
            galsim.Exponential(half_light_radius=rng.uniform(0.04, 0.25)).shear(
                g=0.3, beta=rng.uniform(0, 180) * galsim.degrees
            ),
        )
        for node in np.ndindex(8, 8)
    ]
    field, grid = Field.of(band, galaxies, side=256), grid_of(400, 0.055)
    exposures = field.exposures(field.frames(hit_share=0))

    def mean_shape(result):
        found = [moments(result.data - SKY, grid, each)[0] for each in galaxies]
        shapes = [(m.moments_sigma**2, m.observed_shape.e1, m.observed_shape.e2) for m in found]
        return np.mean(shapes, axis=0)

    cleaned_exposures = clean(exposures)
    for combine in ("mean", "joint"):
        settings = Settings(combine=combine, threads=1)
        before, after = (
            mean_shape(reconstruct(each, grid, settings)) for each in (exposures, cleaned_exposures)
        )
        change = abs((after - before) / (before[0], 1, 1)).max()
        text = f"Change in galaxies' mean size or ellipticity if nothing needs cleaning ({band}, {combine})"  # noqa: E501
        assert figure(text, change, at_most=1e-5) < 1e-4


@functools.cache
def small_field():
    """Larger than one cell of the outlier search, with a saturated star near the blocks' corner."""
    sources = populate(24, [14.5, 18, 19, 20.5], 10, np.random.default_rng(3))
    field = Field.of("F106", sources, side=290, count=4)
    return field, field.frames(hit_share=3e-4)


@pytest.mark.slow
def test_blocks_and_a_rerun_agree_with_a_single_run(cli, tmp_path):
    field, frames = small_field()
    files = [f"r_{n}_cal.asdf" for n in range(1, len(frames) + 1)]
    for number, (name, frame) in enumerate(zip(files, frames, strict=True), 1):
        as_level2(frame, "F106", number).save(name)
    write_psf(tmp_path / "psf.fits", "F106", 64)
    place = "--center", RA + 2e-4, DEC, "--shape", 400, 400, "--pixel-scale", 0.055
    common = *files, "--psf", "psf.fits", "--clean", "--threads", 1, *place
    cli("reconstruct", *common, "--save-masks", "masks", "-o", "one.asdf")
    cli("rerun", "one.asdf", "-o", "again.asdf")
    cli("mosaic", *common, "--block", 200, "--workers", 1, "-o", "blocks")

    def planes(path):
        with rdm.open(path) as model:
            own = OutputFlag.SATURATED | OutputFlag.SPIKE | OutputFlag.VARIABLE
            return np.array(model.data), np.array(model.err), np.array(model["dq"]) & own

    (data, err, flags), again = planes("one.asdf"), planes("again.asdf")
    np.testing.assert_array_equal(again[0], data)
    np.testing.assert_array_equal(again[2], flags)
    assert (flags & OutputFlag.SPIKE).any()
    for j, i in np.ndindex(2, 2):
        block = planes(f"blocks/block_x{i:03d}_y{j:03d}_coadd.asdf")
        part = np.s_[200 * j : 200 * j + 200, 200 * i : 200 * i + 200]
        assert (abs(block[0] - data[part]) / err[part]).max() < 0.02
        np.testing.assert_array_equal(block[2], flags[part])

    findings = read_provenance("one.asdf")["findings"]
    json.dumps(findings)
    brightest = max(findings["bright_stars"]["stars"], key=lambda star: star["flux"])
    assert brightest["flux"] == pytest.approx(field.sources[0].flux, rel=0.01)
    with fits.open("masks/r_outliers.fits") as masks:
        for hdu, name, frame in zip(masks[1:], files, frames, strict=True):
            assert hdu.header["EXPOSURE"].endswith(name)
            assert hdu.data[(frame.hits > 2) & ~frame.bad].mean() > 0.9
            assert hdu.data.mean() < 0.005


def test_a_part_of_the_grid_agrees_with_the_whole():
    field, frames = small_field()
    exposures, grid = field.exposures(frames), grid_of(200, 0.055)
    part = OutputGrid.centered(
        RA, DEC, shape=(60, 90), pixel_scale=0.055, reference_pixel=(-4.5, 99.5)
    )
    whole, piece = (reconstruct(clean(exposures, g), g, ONE_THREAD) for g in (grid, part))
    assert (abs(piece.data - whole.data[:60, 104:194]) / piece.err).max() < 0.02
    with pytest.raises(InputError, match="outliers were sought only near"):
        reconstruct(clean(exposures, part), grid, ONE_THREAD)


def test_layers_get_the_masks_but_not_the_stars():
    field, frames = small_field()
    exposures = [
        each.with_layers(hits=np.where(frame.saturated, np.nan, frame.hits * (frame.hits > 2)))
        for each, frame in zip(field.exposures(frames), frames, strict=True)
    ]
    grid = grid_of(300, 0.055)
    assert np.nanmax(reconstruct(exposures, grid, ONE_THREAD).layers["hits"]) > 1
    layer = reconstruct(clean(exposures), grid, ONE_THREAD).layers["hits"]
    assert abs(layer[distances(grid, field.sources[0]) > 1.5]).max() < 0.01


def test_misuse_is_refused(cli):
    field, frames = small_field()
    exposures, grid = field.exposures(frames), grid_of(20, 0.055)
    without_stars = subtract_stars(exposures)
    with pytest.raises(InputError, match="already"):
        clean(without_stars)
    with pytest.raises(InputError, match="clean all the exposures in one call"):
        reconstruct([*without_stars[:2], *exposures[2:]], grid)
    with pytest.raises(InputError, match="clean all the exposures in one call"):
        reconstruct(subtract_stars(exposures[:1]) + without_stars[1:], grid)
    with pytest.raises(InputError, match="neither noise nor a variance"):
        flag_outliers(exposures[0].replace(data=np.ones(exposures[0].shape), variance=None))
    with pytest.raises(InputError, match="needs columns ra and dec"):
        clean(exposures, stars=Table({"x": [1.0]}))
    cli("reconstruct", "a.asdf", "--save-masks", "m", "-o", "b.asdf", error="nothing to save")
