import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import asdf
import astropy.units as u
import numpy as np
import pytest
import roman_datamodels as rdm
from astropy.table import Table
from scenes import DEC, RA, grid_of, moments, shared, simple_psf, star_model

from effortless_roman import InputError, OutputGrid, read_exposure, reconstruct, to_mosaic
from effortless_roman._io.asdf_rows import find_images
from effortless_roman._io.exposure.level2_pixels import _widened
from effortless_roman._model import pixels_of, sky_of
from effortless_roman._simulate.drawing import Source, place
from effortless_roman._simulate.mock_level2 import CONVERSION, level2_model, wfi_like_wcs


def read(model, **options):
    return read_exposure(model, simple_psf(), **options)


def image(*models):
    return reconstruct([read(model) for model in models], grid_of(48))


@pytest.mark.parametrize(
    ("name", "pixels"),
    [("romanisim_F106", [(300, 300)]), ("romanisim_distorted_F106", [(80, 90), (170.3, 160.6)])],
)
def test_romanisim_stars_come_out_at_their_magnitude_and_place(name, pixels, cli):
    path = shared(f"l2/{name}_cal.asdf")
    cli("reconstruct", path, "--psf", "galsim", "-o", "out.asdf")
    stars = [Source(*read(path).wcs(*pixel)) for pixel in pixels]
    if len(stars) == 1:
        stars = [Source(*Table.read(shared("l2/romanisim_F106_stars.ecsv"))["ra", "dec"][0])]
    with rdm.open("out.asdf") as mosaic:
        grid, data = OutputGrid(mosaic.meta.wcs), mosaic.data - np.nanmedian(mosaic.data)
        for star in stars:
            x, y = place(grid.wcs, grid.shape, star.ra, star.dec)[0][0]
            aperture = np.hypot(*(np.indices(grid.shape).T - (y, x)).T) * grid.pixel_scale < 0.8
            magnitude = (
                (data[aperture].sum() * u.MJy / u.sr * (grid.pixel_scale * u.arcsec) ** 2)
                .to(u.Jy)
                .to_value(u.ABmag)
            )
            miss = moments(data, grid, star)[1] * grid.pixel_scale / 0.11
            print(f"figure: {name} AB {magnitude:.3f}, {miss:.3f} pixel off")
            assert magnitude == pytest.approx(19, abs=0.06)
            assert miss < 0.15


def test_units_and_variances():
    model = star_model()
    exposure = read(model)
    np.testing.assert_allclose(exposure.data, model.data * CONVERSION, rtol=1e-6)
    np.testing.assert_allclose(
        sum(exposure.variances.values()), (model.err.astype(float) * CONVERSION) ** 2, rtol=1e-5
    )
    assert np.median(exposure.variances["var_rnoise"]) == pytest.approx(
        (0.03 * CONVERSION) ** 2, rel=5e-3
    )


def calibrated(model):
    model.data, model.err = model.data * CONVERSION, model.err.astype(np.float32) * CONVERSION
    model.var_poisson = model.var_poisson.astype(np.float32) * CONVERSION**2
    model.meta.cal_step = {"flux": "COMPLETE"}


def calibrated_with_a_negative_factor(model):
    calibrated(model)
    model.data, model.err = -model.data, -model.err
    negative_factor(model)


def negative_factor(model):
    model.meta.photometry.conversion_megajanskys = -CONVERSION


def quantities(model):
    model["data"], model["err"] = model.data * u.DN / u.s, model.err.astype(np.float32) * u.DN / u.s
    model.meta.photometry["conversion_megajanskys"] = CONVERSION * u.MJy / u.sr


def big_endian_and_int64(model):
    model["data"], model["err"], model["dq"] = (
        model.data.astype(">f4"),
        model.err.astype(">f4"),
        model.dq.astype(">i8"),
    )


def with_read_variance(model):
    model["var_rnoise"] = np.full(model.data.shape, 0.03**2, np.float32)


def background_to_subtract(model):
    model.data += 5
    model.meta["background"] = {"level": 5.0, "subtracted": False, "method": "match"}


def background_subtracted(model):
    model.meta["background"] = {"level": 5.0, "subtracted": True, "method": "match"}


def harmless_flags(model):
    model.dq[:] = 4


@pytest.mark.parametrize(
    "change",
    [
        calibrated,
        calibrated_with_a_negative_factor,
        negative_factor,
        quantities,
        big_endian_and_int64,
        with_read_variance,
        background_to_subtract,
        background_subtracted,
        harmless_flags,
    ],
)
def test_other_forms_of_an_exposure_mix_with_the_plain_one(change):
    first, second = star_model(), star_model(2, (0.5, 0.5))
    del second.meta["cal_step"]
    assert not {"var_rnoise", "cal_step", "background"} & {*second, *second.meta}
    expected = image(first, second)
    change(second)
    found = image(first, second)
    # Float16 errors leave the derived read noise, and so the weights, uncertain by 0.2%.
    np.testing.assert_allclose(found.data, expected.data, atol=1e-4 * expected.data.max())
    np.testing.assert_allclose(found.err, expected.err, rtol=2e-3)


@pytest.mark.parametrize("err", [1e-4, 300])
def test_float16_errors_at_the_ends_of_their_range(err):
    model, unit = star_model(), star_model()
    unit.err[:], unit.var_poisson[:] = 1, 0.9
    with np.errstate(over="ignore"):
        model.err[:], model.var_poisson[:] = err, np.float16(0.9 * err**2)
    np.testing.assert_allclose(image(model).err, image(unit).err * err, rtol=1e-3)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("array", ["data", "err"])
def test_a_non_finite_pixel_is_a_bad_pixel(value, array):
    flagged, unflagged = star_model(), star_model()
    flagged.dq[28, 36] = 1
    unflagged[array][28, 36] = value
    found = image(unflagged).data
    assert not np.array_equal(found, image(star_model()).data)
    np.testing.assert_array_equal(found, image(flagged).data)


@pytest.mark.parametrize(
    ("good_bits", "bad"),
    [
        (None, [1, 3]),
        ("~do_not_use+SATURATED", [1, 2, 3]),
        (0, [1, 2, 3, 4]),
        ("4,2", [1, 3]),
        ("None", []),
    ],
)
def test_good_bits(good_bits, bad):
    model = star_model()
    model.dq[0, :5] = range(5)
    assert np.flatnonzero(read(model, good_bits=good_bits).mask).tolist() == bad


def test_what_cannot_be_read_right_is_refused():
    model = star_model()
    with pytest.raises(InputError, match="good_bits"):
        read(model, good_bits="~NOT_A_FLAG")
    model.meta.photometry.conversion_megajanskys = -999999
    with pytest.raises(InputError, match="photom step"):
        read(model)


def test_a_file_that_changes_is_not_mixed_with_its_old_wcs(tmp_path):
    exposure = read(star_model().save(tmp_path / "a.asdf"))
    star_model(2, (5, 5)).save(tmp_path / "a.asdf")
    with pytest.raises(InputError, match="has changed"):
        reconstruct(exposure)


def test_only_the_needed_part_is_held(tmp_path):
    shape = (3000, 3000)
    path = tmp_path / "large.asdf"
    level2_model(np.ones(shape, np.float32), wfi_like_wcs(RA, DEC, shape)).save(
        path, all_array_compression=None
    )
    image(star_model())  # compile first
    tracemalloc.start()
    result = image(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(result.data, 1, rtol=1e-4)
    assert peak < 4 * np.prod(shape) / 2


def test_a_file_from_a_newer_roman_datamodels(field, tmp_path, cli):
    content = (field / "r1_1_cal.asdf").read_bytes()
    at = content.index(b"tags/wfi_image-") + len(b"tags/wfi_image-")
    (tmp_path / "new.asdf").write_bytes(content[:at] + b"9" + content[at + 1 :])
    cli(
        "reconstruct",
        "new.asdf",
        "--psf",
        "galsim",
        "-o",
        "o.asdf",
        error="upgrade roman_datamodels",
    )


def test_an_asdf_file_that_is_not_romans(cli):
    asdf.AsdfFile({"data": np.ones((3, 3))}).write_to("other.asdf")
    cli(
        "reconstruct",
        "other.asdf",
        "--psf",
        "galsim",
        "-o",
        "o.asdf",
        error="other.asdf: is an ASDF file but not a Roman one",
    )


def test_romanisim_is_recognised(tmp_path):
    model = star_model()
    assert "romanisim" not in read(model).meta
    model.meta.filename = "a.asdf"
    record = {"version": "0.16", "psftype": "galsim", "catalog": "stars.ecsv"}
    asdf.AsdfFile({"roman": model._instance, "romanisim": record}).write_to(tmp_path / "a.asdf")
    with rdm.open(tmp_path / "a.asdf") as opened:
        for source in (tmp_path / "a.asdf", opened):
            assert read(source).meta["romanisim"] == {"version": "0.16", "psftype": "galsim"}


def test_nulls_in_the_photometry():
    model = star_model()
    expected, area = read(model).data, sky_of(read(model)).pixel_scale ** 2
    for key in model.meta.photometry:
        model.meta.photometry[key] = None
    with pytest.raises(InputError, match="photom step on it, or give zeropoint"):
        read(model)
    one = (CONVERSION * u.MJy / u.sr * area * u.arcsec**2).to(u.ABmag).value
    np.testing.assert_allclose(read(model, zeropoint=one).data, expected, rtol=1e-6)
    model.meta.cal_step.flux = "COMPLETE"
    table = to_mosaic(image(model)).meta.individual_image_meta["photometry"]
    assert np.isnan(table["pixel_area"]).all()
    model.meta.cal_step.flux, model.meta.instrument.optical_element = "SKIPPED", "PRISM"
    with pytest.raises(InputError, match="is a PRISM exposure"):
        read(model)


@pytest.fixture(scope="module")
def noisy():
    rng, shape = np.random.default_rng(0), (410, 130)
    bad, wcs = rng.random(shape) < 0.1, wfi_like_wcs(RA, DEC, shape)
    return level2_model(rng.uniform(0, 9, shape), wcs, bad=bad, rng=rng)


def in_fortran_order(model):
    model.data = np.asfortranarray(model.data)


@pytest.mark.parametrize(
    ("saving", "change", "direct"),
    [
        ({"all_array_compression": "lz4"}, None, True),
        # The chunks end in the middle of rows.
        ({"compression_kwargs": {"compression_block_size": 7000}}, None, True),
        ({"all_array_compression": None, "pad_blocks": True}, None, True),
        ({}, big_endian_and_int64, True),
        ({}, quantities, True),
        ({"all_array_compression": "zlib"}, None, False),
        ({}, in_fortran_order, False),
    ],
)
def test_rows_from_a_file_equal_those_that_asdf_reads(noisy, tmp_path, saving, change, direct):
    model, path = noisy.copy(), tmp_path / "a.asdf"
    if change:
        change(model)
    with pytest.MonkeyPatch.context() as patch:  # of the older forms, which the schema refuses
        patch.setattr(asdf.schema, "validate", lambda *args, **keywords: None)
        file = asdf.AsdfFile({"roman": model._instance})
        file.write_to(path, **{"all_array_compression": "lz4"} | saving)
    with path.open("rb") as stream:
        assert (find_images(stream, "roman", ["data", "err"]) is not None) == direct
    boxes = [np.s_[0:410, 0:130], np.s_[13:14, 0:130], np.s_[100:391, 7:99], np.s_[5:5, 0:9]]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(pixels_of(read(path)).read, boxes))
    variance = np.asarray(model["err"], float) ** 2 * CONVERSION**2
    for box, pixels in zip(boxes, found, strict=True):
        np.testing.assert_allclose(pixels.data, noisy.data[box] * CONVERSION, rtol=1e-6)
        np.testing.assert_array_equal(pixels.mask, noisy.dq[box])
        np.testing.assert_allclose(sum(pixels.variances.values()), variance[box], rtol=1e-6)
        assert pixels.typical_variance == pytest.approx((0.03 * CONVERSION) ** 2, rel=0.02)


def test_a_file_that_ends_within_its_pixels_is_refused(noisy, tmp_path):
    content = noisy.save(tmp_path / "a.asdf").read_bytes()
    (tmp_path / "a.asdf").write_bytes(content[: len(content) * 2 // 3])
    with pytest.raises(InputError, match=r"a\.asdf.*truncated"):
        read(tmp_path / "a.asdf").data  # noqa: B018


@pytest.mark.kernels
def test_every_float16_is_widened_exactly():
    halves = np.arange(1 << 16, dtype=np.uint16).view(np.float16).reshape(256, 256)[:, ::-1]
    np.testing.assert_array_equal(_widened(halves), halves.astype(np.float32))


def test_saturated_pixels_are_told_though_they_are_not_masked():
    model = star_model()
    model.dq[0, :4] = range(4)
    pixels = pixels_of(read(model)).read(np.s_[0:64, 0:64])
    assert np.flatnonzero(pixels.saturated).tolist() == [2, 3]
    assert np.flatnonzero(pixels.mask).tolist() == [1, 3]


def test_a_saturated_pixel_that_was_never_read_is_masked():
    """romanisim flags it only as saturated, with a value and an error of zero."""
    model = star_model()
    model.dq[30, 30:32] = 2
    for name in ("data", "err", "var_poisson"):
        model[name][30, 30] = model[name][5, 5] = 0
    assert np.argwhere(read(model).mask).tolist() == [[30, 30]]


@pytest.mark.parametrize("change", [lambda model: None, calibrated])
def test_dumo_is_added_when_asked_for(change, tmp_path):
    """romancal's flux step converts the data, and leaves dumo in DN/s."""
    model = star_model()
    model["dumo"] = np.full(model.data.shape, 0.25, np.float16)
    model.save(path := tmp_path / "a_cal.asdf")
    change(model)
    for source in (model, path):
        added = read(source, add_dumo=True).data - read(source).data
        np.testing.assert_allclose(added, 0.25 * CONVERSION, rtol=1e-3)
    del model._instance["dumo"]
    with pytest.raises(InputError, match="has no array dumo"):
        read(model, add_dumo=True)
