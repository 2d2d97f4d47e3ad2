"""Matching sky levels and tilts."""

import functools
import json

import numpy as np
import pytest
import roman_datamodels as rdm
import skies
from astropy.io import fits
from astropy.table import Table
from pyimcom_peer import PRODUCTION, make_blocks
from sky_overlaps import Survey

import effortless_roman as er
from effortless_roman._io.product import history_of
from effortless_roman._simulate.mock_level2 import CONVERSION, level2_model, wfi_like_wcs
from effortless_roman._simulate.survey_field import DEC, ELECTRON, RA, SKY
from effortless_roman._stages import Context
from effortless_roman._stages.sky import SkyMatching

SIDE = 256
#: Three times the noise of the difference of two frames, over half of their pixels
PRECISION = 3 * skies.NOISE * 2 / SIDE
LEVELS = np.array([0.02, -0.01, -0.01])


@functools.cache
def visit(sky="deep"):
    crowd = np.random.default_rng(0).uniform((-25, -25, 0, 0), (25, 25, 0.3, 0), (4000, 4))
    choices = {
        "deep": {},
        "galaxy": {"diffuse": skies.big_galaxy},
        "nebula": {"diffuse": skies.nebula(50, 60)},
        "crowd": {"sources": crowd},
    }
    return skies.Visit.of(SIDE, rolls=(25, 25, 192, 70), **choices[sky])


def lost(before, after):
    return [a.data - b.data for a, b in zip(before, after, strict=True)]


@pytest.mark.kernels
@pytest.mark.parametrize("sky", ["deep", "galaxy", "nebula", "crowd"])
def test_the_planes_are_found_whatever_is_on_the_sky(sky):
    planes = visit(sky).planes(apart=0.5, tilt=0.5)
    planes = [plane * (n == 1) + plane.mean() * (n != 1) for n, plane in enumerate(planes)]
    exposures = visit(sky).exposures(planes)
    matched = er.match_sky(exposures)
    # A pixel's noise is 13 electrons, and the crowd's light varies by 150.
    limit = (4 if sky == "crowd" else 0.6) * ELECTRON
    np.testing.assert_allclose(lost(exposures, matched), planes, rtol=0, atol=limit)
    table = er.calibration_table(matched)
    assert table["sky_level"].mean() == pytest.approx(0, abs=1e-9)
    assert np.flatnonzero(table["sky_tilt_x"]).tolist() == [1]


@pytest.mark.parametrize("sky", ["deep", "galaxy", "nebula", "crowd"])
def test_skies_that_agree_are_left_alone(sky):
    exposures = visit(sky).exposures()
    assert not np.any(lost(exposures, er.match_sky(exposures)))


def test_a_thin_overlap_on_a_nebula_gives_no_wild_tilt():
    shape, diffuse, rng = (SIDE, SIDE), skies.nebula(50, 60), np.random.default_rng(0)
    wcss = [wfi_like_wcs(*skies.angles_of(west, 0), shape) for west in (-12.5, 12.5)]
    lights = [skies.draw(skies.deep_field(60), wcs, shape, diffuse) for wcs in wcss]
    pixels = [light + skies.NOISE * rng.normal(size=shape) for light in lights]
    exposures = skies.Visit(wcss, lights, pixels, [None] * 2).exposures([0.02, -0.02])
    found = lost(exposures, er.match_sky(exposures))
    np.testing.assert_allclose(found[0], 0.02, atol=0.3 * ELECTRON)


def test_units_and_pixel_areas_are_allowed_for():
    first, *others = visit().exposures(visit().planes(tilt=0))
    y, x = np.indices(first.shape)
    here, right, above = (
        skies.places_of(first.wcs, x + i, y + j) for i, j in ((0, 0), (1, 0), (0, 1))
    )
    area = abs(np.linalg.det(np.stack([right - here, above - here]).T)).T
    factor = area * 1e12 / 206264.806**2
    other = er.Exposure(
        first.data * factor,
        first.wcs,
        first.psf,
        mask=first.mask,
        unit="uJy",
        flux_per_pixel=True,
        band="F158",
    )
    (usual, *_), (found, *_) = er.match_sky([first, *others]), er.match_sky([other, *others])
    np.testing.assert_allclose(found.data / factor, usual.data, rtol=1e-4, atol=0.1 * ELECTRON)


def test_exposures_that_nothing_joins_are_warned_of():
    one, other = visit().exposures([0, 0.05, 0, 0])[:2]
    other = other.replace(wcs=wfi_like_wcs(RA, DEC + 0.1, other.shape))
    with pytest.warns(er.EffortlessWarning, match="exposure 1 has a brighter sky than exposure 0"):
        assert not np.any(lost([one, other], er.match_sky([one, other])))


@pytest.mark.parametrize("shared_tilt", [0, 0.01])
def test_a_survey_has_no_seam_and_no_drift(shared_tilt):
    """Adding up a tilt that all share would give a ramp of 10 electrons across this field."""
    field = Survey.of(3000, shared_tilt)
    findings = list(field.findings())
    seam, drift = field.score(SkyMatching().decide([""] * len(findings), findings, Context()))
    assert seam < 0.06
    assert drift < field.planes[:, 2].std()  # no more than one exposure's tilt
    assert min(field.score([{"level": 0, "tilt": (0, 0)}] * len(findings))) > 1.5


@pytest.fixture
def files(tmp_path):
    """Three Level-2 files whose skies differ by `LEVELS`, with their PSF beside them."""
    paths = [tmp_path / f"r{n}_cal.asdf" for n in range(3)]
    for n, path in enumerate(paths):
        image = visit().lights[n] + SKY + LEVELS[n]
        rng = np.random.default_rng(n)
        level2_model(image, visit().wcss[n], number=n + 1, rng=rng).save(path)
    fits.writeto(tmp_path / "psf.fits", skies.psf().data)
    return paths


def levels_of(product):
    inputs = er.read_provenance(product)["inputs"]
    return [own["record"]["level"] for entry in inputs for own in entry["stages"]]


PSF = "--psf", "psf.fits", "--oversample", 4, "--pixel-response", "exact", "--stamp-scale", 1
GRID = "--center", RA, DEC, "--shape", 60, 60, "--fwhm", 0.3


def test_the_commands_match_by_default_and_record_it(files, cli):
    cli("reconstruct", *files, *PSF, *GRID, "-o", "a.asdf")
    cli("mosaic", *files, *PSF, *GRID, "--workers", 1, "-o", "blocks")
    for product in ("a.asdf", "blocks/block_x000_y000_coadd.asdf"):
        assert levels_of(product) == pytest.approx(LEVELS, abs=PRECISION)
    cli("reconstruct", *files, *PSF, *GRID, "--no-match-sky", "-o", "b.asdf")
    assert not levels_of("b.asdf")


@pytest.mark.parametrize("asked", [None, True])
def test_pyimcoms_blocks_are_matched_only_if_asked(files, tmp_path, asked):
    config = PRODUCTION | {"OUTSIZE": [2, 20, 0.06], "PAD": 0, "EXTRASMOOTH": 1.2}
    make_blocks(files, skies.psf(), tmp_path / "out", config, match_sky=asked)
    assert len(levels_of(tmp_path / "out/ours1_00_00.fits")) == 3 * bool(asked)


def with_level(path, level):
    with rdm.open(path, lazy_load=False) as model:
        model.meta["background"] = {
            "level": level / CONVERSION,
            "subtracted": False,
            "method": "match",
        }
        model.meta.cal_step.skymatch = "COMPLETE"
        model.save(path)


def test_levels_that_a_pipeline_matched_are_kept_and_the_others_follow(files, cli):
    with_level(files[0], 0.05)
    cli("reconstruct", *files, *PSF, *GRID, "-o", "a.asdf")
    assert levels_of("a.asdf") == pytest.approx([0, 0.02, 0.02], abs=PRECISION)
    for path in files[1:]:
        with_level(path, 0.0)
    said = cli("reconstruct", *files, *PSF, *GRID, "-o", "b.asdf")
    assert levels_of("b.asdf") == [0, 0, 0]
    assert "though a pipeline has matched them" in said
    assert "pipeline" not in cli("reconstruct", *files, *PSF, *GRID, "--match-sky", "-o", "c.asdf")
    assert levels_of("c.asdf") == pytest.approx([-0.04 / 3, 0.02 / 3, 0.02 / 3], abs=PRECISION)


@pytest.fixture
def association(files, tmp_path):
    Table({"filename": ["r2", "r1_cal.asdf", "r0"], "level": [0.1, 0.1, 0.13]}).write(
        tmp_path / "offsets.parquet"
    )
    members = [{"expname": path.name, "exptype": "science"} for path in files]
    table = {"asn_id": "a1", "asn_pool": "none", "products": [{"name": "a", "members": members}]}
    (path := tmp_path / "asn.json").write_text(
        json.dumps(table | {"skymatch_offsets_file": "offsets.parquet"})
    )
    return path


def test_an_associations_offsets_are_subtracted(files, association, cli, tmp_path):
    given, matched = (er.read_exposures(each, skies.psf()) for each in (files, association))
    assert np.mean(lost(given, matched), axis=(1, 2)) == pytest.approx([0.13, 0.1, 0.1], rel=1e-4)
    cli("reconstruct", association, *PSF, *GRID, "-o", "a.asdf")
    cli("mosaic", association, *PSF, *GRID, "--workers", 1, "-o", "blocks")
    offsets = Table.read(tmp_path / "offsets.parquet")
    offsets[1:].write(tmp_path / "offsets.parquet", overwrite=True)
    cli("reconstruct", association, *PSF, "-o", "c.asdf", error="has no sky level for r2_cal.asdf")
    cli("rerun", "a.asdf", "-o", "b.asdf")
    for product in ("a.asdf", "b.asdf", "blocks/block_x000_y000_coadd.asdf"):
        with rdm.open(product) as model:
            assert np.nanmedian(model.data) == pytest.approx(SKY - 0.11, abs=0.002)
        assert levels_of(product) == [0, 0, 0]


@pytest.mark.romancal
def test_the_step_changes_nothing_after_romancals_skymatch(files, association):
    pytest.importorskip("romancal")
    from romancal.datamodels import ModelLibrary
    from romancal.skymatch import SkyMatchStep

    given, listed = (er.read_exposures(e, skies.psf()) for e in (files, ModelLibrary(association)))
    assert np.mean(lost(given, listed), axis=(1, 2)) == pytest.approx([0.13, 0.1, 0.1], rel=1e-4)
    library = SkyMatchStep().run(ModelLibrary(association))
    options = {"crval": (RA, DEC), "output_shape": (60, 60), "fwhm": 0.3, "configure_log": False}
    on, off = (
        er.EffortlessStep.call(library, psf=skies.psf(), match_sky=asked, **options)
        for asked in (None, False)
    )
    np.testing.assert_array_equal(on.data, off.data)
    assert np.nanmedian(on.data) == pytest.approx(SKY + LEVELS.min(), abs=0.003)


def test_a_damaged_file_fails_only_the_blocks_that_it_reaches(files, tmp_path):
    """Its header is whole, and it lies 20 arcseconds to the side."""
    wcs = wfi_like_wcs(*skies.angles_of(20, 0), (SIDE, SIDE))
    model = level2_model(np.ones((SIDE, SIDE)), wcs, number=4, rng=np.random.default_rng(0))
    content = model.save(damaged := tmp_path / "r3_cal.asdf").read_bytes()
    start = content.index(b"\xd3BLK") + 100
    damaged.write_bytes(content[:start] + bytes(5000) + content[start + 5000 :])
    grid = er.OutputGrid.centered(*skies.angles_of(5, 0), shape=(20, 140), pixel_scale=0.1)
    with pytest.warns(er.EffortlessWarning, match="r3_cal.asdf"):
        manifest = er.mosaic(
            [*files, damaged], skies.psf(), tmp_path / "out", grid, block=70, workers=1, fwhm=0.3
        )
    assert [block["status"] for block in manifest.blocks] == ["made", "failed"]
    assert levels_of(tmp_path / "out" / manifest.blocks[0]["file"]) == pytest.approx(
        LEVELS, abs=PRECISION
    )


def test_a_deep_stack_is_joined_by_a_few_overlaps_of_each_exposure():
    field = skies.Visit.of(128, rolls=(25,) * 45, sources=np.empty((0, 4)))
    levels = np.linspace(-0.02, 0.02, 45)
    matched = er.match_sky(field.exposures(levels))
    assert er.calibration_table(matched)["sky_level"].value == pytest.approx(
        levels, abs=2 * PRECISION
    )
    assert (
        sum(history_of(each)[0]["record"]["overlaps"] for each in matched) / 2 < 16 * 45 < 45 * 22
    )


@pytest.mark.parametrize("shape", [(1, 1), (3, 90), (90, 3), (40, 40), (70, 150)])
@pytest.mark.parametrize("value", [0, 1, np.nan, 1e-20, 1e15])
def test_odd_exposures_pass_through(shape, value):
    rng = np.random.default_rng(0)
    exposures = [
        er.Exposure(
            value * (1 + noise * rng.normal(size=shape)),
            wfi_like_wcs(RA, DEC + n / 9e3, shape),
            skies.psf(),
        )
        for n, noise in enumerate((0, 0.01, 0.01))
    ]
    for before, after in zip(exposures, er.match_sky(er.destripe(exposures)), strict=True):
        np.testing.assert_array_equal(after.data, before.data)


def test_an_exposure_whose_corners_are_not_on_the_sky(cli):
    cards = {"CTYPE1": "RA---AIT", "CTYPE2": "DEC--AIT", "CDELT1": -1.3, "CDELT2": 1.3}
    header = fits.Header(cards | {"CRPIX1": 150, "CRPIX2": 150, "BUNIT": "MJy/sr"})
    fits.writeto("a.fits", np.ones((300, 300)), header)
    fits.writeto("psf.fits", skies.psf().data)
    grid = "--center", 0, 0, "--shape", 20, 20, "--pixel-scale", 3000, "--fwhm", 12000
    cli("reconstruct", "a.fits", *PSF, *grid, "-o", "b.fits", error="the WCS is undefined on part")
