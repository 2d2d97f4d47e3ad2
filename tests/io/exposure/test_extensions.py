"""What a FITS file or an NDData holds."""

import bz2
import gzip
import lzma
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import (
    CCDData,
    InverseVariance,
    NDDataRef,
    StdDevUncertainty,
    VarianceUncertainty,
)
from astropy.wcs import WCS
from fits_files import RAMP, SHAPE, plane, read, sky, write
from scenes import simple_psf

from effortless_roman import EffortlessWarning, InputError, OutputGrid, read_exposures
from effortless_roman._model import pixels_of, sky_of

BAD = RAMP % 7 == 0


@pytest.mark.parametrize(
    "names",
    [
        [("SCI", "ERR", "DQ", 1), ("SCI", "ERR", "DQ", 2)],
        [("SCI", "ERR", "DQ", None)] * 2,
        [(f"DET1{n}.SCI", f"DET1{n}.RMS", f"DET1{n}.FLG", None) for n in (1, 2)],
        [(f"SCI{n}", f"ERR{n}", f"MASK{n}", None) for n in (1, 2)],
        [(f"CCD{n}", f"CCD{n}_SIGMA", f"CCD{n}_BPM", None) for n in (1, 2)],
        [(f"CCD{n}", "ERR", "DQ", None) for n in (1, 2)],
        [(None, "ERR", "DQ", None)] * 2,
    ],
)
def test_every_chip_gets_its_own_errors_and_mask(tmp_path, names):
    hdus = []
    for n, (science, error, flags, ver) in enumerate(names, 1):
        mask = np.uint8(n == RAMP)
        hdus += [plane(science, 1.0 * n, sky(20 * n), ver), plane(error, 3.0 * n, ver=ver)]
        hdus += [plane(flags, mask, ver=ver)]
    path = write(tmp_path / "chips.fits", *hdus)
    chips = read_exposures(path, simple_psf())
    assert len({chip.name for chip in chips}) == 2
    for n, chip in enumerate(chips, 1):
        assert (chip.data[0, 0], chip.variances["variance"][0, 0]) == (n, 9 * n**2)
        assert np.flatnonzero(chip.mask).tolist() == [n]
        assert read(path, extension=n).name == chip.name
    with pytest.raises(InputError, match="set extension to one of 1, 2"):
        read(path)


def test_each_chip_can_have_its_own_psf(tmp_path):
    chips = [plane(f"CCD{n}", header=sky(20 * n, CCDCHIP=n)) for n in (1, 2)]
    found = read_exposures(write(tmp_path / "a.fits", *chips, DETECTOR="MOSAIC"), simple_psf())
    assert [(e.meta["detector"], e.meta["chip"]) for e in found] == [("CCD1", 1), ("CCD2", 2)]


def test_what_is_left_unused_is_named(tmp_path):
    others = [plane(name, header=sky()) for name in ("WHT", "RESIDUAL", "AREA")]
    path = write(tmp_path / "a.fits", plane("DATA", header=sky()), *others, TELESCOP="JWST")
    with pytest.warns(EffortlessWarning, match=r"extensions \[WHT,1\], \[RESIDUAL,1\] unused"):
        assert len(read_exposures(path, simple_psf())) == 1


def test_other_versions_of_an_image_are_not_exposures(tmp_path):
    preview = plane("PREVIEW", RAMP[::2, ::2], sky(-3))
    for first, other in [
        ("SCI", plane("SCI_ORIG", header=sky(1))),
        ("NEW_IMAGE", plane("OLD_IMAGE", header=sky())),
        ("CCD", preview),
    ]:
        path = write(tmp_path / "a.fits", plane(first, header=sky()), other)
        with pytest.warns(EffortlessWarning, match=other.name):
            assert len(read_exposures(path, simple_psf())) == 1


def test_chips_do_not_share_the_primary_headers_wcs(tmp_path):
    path = write(tmp_path / "a.fits", plane("SCI", ver=1), plane("SCI", ver=2), **sky())
    with pytest.raises(InputError, match="no celestial WCS"):
        read_exposures(path, simple_psf())


def constant(name, value):
    return fits.ImageHDU(
        header=fits.Header({"NPIX1": 16, "NPIX2": 12, "PIXVALUE": value}), name=name
    )


@pytest.mark.parametrize(
    "noise",
    [
        [constant("ERR", 2.0)],
        [plane("ERR", 2000.0, {"BUNIT": "kJy/sr"})],
        [plane("VAR", 4.0, {"BUNIT": "MJy/sr"})],
        [plane("IVAR", 0.25)],
        [plane("VAR_POISSON", 3.0), plane("VAR_RNOISE", 1.0)],
        [plane("VAR_POISSON", 3.0), plane("ERR", 2.0)],
    ],
)
def test_errors_in_each_form(tmp_path, noise):
    found = read(write(tmp_path / "a.fits", plane("SCI", header=sky()), *noise))
    pixels = pixels_of(found).read((slice(2, 9), slice(3, 5)))
    np.testing.assert_allclose(pixels.variances["variance"], np.full((7, 2), 4))
    assert pixels.typical_variance == pytest.approx(4)


@pytest.mark.parametrize(
    ("telescope", "masks", "bad"),
    [
        ("HST", [constant("DQ", 4)], np.ones(SHAPE)),
        ("HST", [constant("DQ", 0), constant("ERR", 0.0)], np.zeros(SHAPE)),
        ("HST", [plane("DQ", np.int16(BAD) << 15)], BAD),
        ("JWST", [plane("DQ", np.uint32(np.where(BAD, 512, 4 + 2**31)))], BAD),
        ("JWST", [plane("DQ", np.where(BAD, np.nan, 4.0))], BAD),
        (
            "JWST",
            [plane("DQ", np.uint8(RAMP < 9)), plane("MASK", np.uint8(BAD) * 4)],
            BAD | (RAMP < 9),
        ),
        ("LSST", [plane("MASK", np.where(BAD, 2, 32), {"MP_SAT": 1, "MP_DETEC": 5})], BAD),
    ],
)
def test_masks_in_each_form(tmp_path, telescope, masks, bad):
    found = read(write(tmp_path / "a.fits", plane("SCI", header=sky()), *masks, TELESCOP=telescope))
    np.testing.assert_array_equal(found.mask, bad)
    assert not found.variances


@pytest.mark.parametrize(
    ("telescope", "name", "bit"), [("HST", "SATURATED", 256), ("JWST", "CHARGELOSS", 128)]
)
def test_flags_go_by_their_own_telescopes_names(tmp_path, telescope, name, bit):
    flags = plane("DQ", np.where(BAD, bit, 2))
    path = write(tmp_path / "a.fits", plane("SCI", header=sky()), flags, TELESCOP=telescope)
    np.testing.assert_array_equal(read(path, good_bits=f"~{name}").mask, BAD)
    saturated = pixels_of(read(path)).read(np.s_[0:12, 0:16]).saturated
    np.testing.assert_array_equal(saturated, BAD if telescope == "HST" else ~BAD)


@pytest.mark.parametrize(
    ("kind", "value"), [(StdDevUncertainty, 2), (VarianceUncertainty, 4), (InverseVariance, 0.25)]
)
def test_a_saved_ccddata(tmp_path, kind, value):
    image = CCDData(RAMP, kind(np.full(SHAPE, value * 1.0)), BAD, WCS(sky()), unit="MJy/sr")
    image.write(tmp_path / "a.fits")
    found = read(tmp_path / "a.fits")
    np.testing.assert_array_equal(found.mask, BAD)
    np.testing.assert_allclose(found.variances["variance"], 4)


@pytest.mark.parametrize("kind", ["i2", "u2"])
def test_blank_integers_are_bad(tmp_path, kind):
    blank = -32768  # as it is stored, which for unsigned integers stands for 0
    data = np.where(BAD, blank if kind == "i2" else 0, 5).astype(kind)
    found = read(write(tmp_path / "a.fits", plane("SCI", data, sky(BLANK=blank))))
    np.testing.assert_array_equal(found.mask, BAD)
    assert (found.data[~BAD] == 5).all()


def test_reads_are_not_exposures(tmp_path):
    hdus = []
    for ver, time in enumerate((400, 300, 200), 1):
        header = sky(BUNIT="ELECTRONS", SAMPNUM=4 - ver, SAMPTIME=time)
        hdus += [plane("SCI", 2.0 * time, header, ver), plane("ERR", time**0.5, ver=ver)]
        hdus += [plane("TIME", 1.0 * time, ver=ver)]
    path = write(tmp_path / "a_ima.fits", *hdus, TELESCOP="HST", EXPTIME=400)
    with pytest.warns(EffortlessWarning, match="only the last read"):
        (last,) = read_exposures(path, simple_psf())
    assert last.variances["variance"] == pytest.approx(1 / 400)
    assert read(path, extension=3).data == pytest.approx(2)


@pytest.mark.parametrize("index", [np.s_[None], np.s_[None, None], np.s_[:, :, None]])
def test_axes_of_length_1(tmp_path, index):
    header = sky(CTYPE3="FREQ", CD3_3=1.0)
    if RAMP[index].shape[-1] == 1:  # so the sky is on axes 2 and 3
        moved = str.maketrans("123", "231")
        header = fits.Header({key.translate(moved): header[key] for key in header})
    hdus = plane("SCI", RAMP[index], header), plane("DQ", np.uint8(BAD)[index]), plane("ERR", 2.0)
    found = read(write(tmp_path / "a.fits", *hdus))
    np.testing.assert_array_equal(found.data, RAMP)
    np.testing.assert_array_equal(found.mask, BAD)
    assert found.wcs.pixel_to_world_values(7, 5) == pytest.approx((150, 2), abs=1e-9)


def test_a_cube_is_refused_with_a_remedy_that_works(tmp_path):
    cube, header = np.array([RAMP, 2 * RAMP]), sky(CTYPE3="FREQ", CD3_3=1.0)
    with pytest.raises(InputError, match="one plane as an NDData"):
        read(write(tmp_path / "a.fits", plane("SCI", cube, header)))
    whole = NDDataRef(cube, wcs=WCS(header), unit="MJy/sr")
    expected = sky_of(read(write(tmp_path / "b.fits"))).outline()
    for found in (read(whole[1]), read(whole[1:])):
        np.testing.assert_array_equal(found.data, 2 * RAMP)
        np.testing.assert_allclose(sky_of(found).outline(), expected, atol=1e-12)


@pytest.mark.parametrize("kind", ["fits", "galactic", "gwcs"])
def test_a_sliced_nddata(kind):
    wcs = {
        "fits": WCS(
            sky(CTYPE1="RA---TAN-SIP", CTYPE2="DEC--TAN-SIP", A_ORDER=2, B_ORDER=2, A_2_0=1e-3)
        ),
        "galactic": WCS(sky(CTYPE1="GLON-TAN", CTYPE2="GLAT-TAN")),
        "gwcs": OutputGrid.centered(150, 2, shape=SHAPE, pixel_scale=0.1).wcs,
    }[kind]
    whole = NDDataRef(RAMP, StdDevUncertainty(RAMP), BAD, wcs, unit="MJy/sr")
    part = read(whole[1:, 2:][1:9, 3:])
    np.testing.assert_array_equal(part.mask, BAD[2:10, 5:])
    np.testing.assert_array_equal(part.variances["variance"], RAMP[2:10, 5:] ** 2)
    assert part.meta["conventions"]["detector_origin"] == [5, 2]
    expected = sky_of(read(whole)).vectors([5, 15], [2, 9])
    np.testing.assert_allclose(sky_of(part).vectors([0, 10], [0, 7]), expected, atol=1e-12)


def zipped(content, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.fits", content)
    return path.read_bytes()


@pytest.fixture
def content(tmp_path):
    hdus = plane("SCI", header=sky()), plane("DQ", np.int16(BAD))
    return write(tmp_path / "whole.fits", *hdus, OBJECT="A CLUSTER").read_bytes()


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("card.fits", lambda data, _: data.replace(b"'A CLUSTER'", b"A CLUSTER  ")),
        ("unit.fits", lambda data, _: data.replace(b"'MJy/sr  '", b"MJy.sr-1  ")),
        ("accent.fits", lambda data, _: data.replace(b"CLUSTER", b"CLUST\xc9R")),
        ("byte.fits", lambda data, _: data + b"\n"),
        ("zeros.fits", lambda data, _: data + bytes(5000)),
        ("padding.fits", lambda data, _: data[:-2000]),
        ("a.fits.gz", lambda data, _: gzip.compress(data)),
        ("a.fits.bz2", lambda data, _: bz2.compress(data)),
        ("a.fits.xz", lambda data, _: lzma.compress(data)),
        ("a.zip", zipped),
    ],
)
def test_what_astropy_opens(tmp_path, content, name, change):
    (tmp_path / name).write_bytes(change(content, tmp_path / name))
    found = read(tmp_path / name)
    np.testing.assert_array_equal(found.data, RAMP)
    np.testing.assert_array_equal(found.mask, BAD)


def test_tile_compression(tmp_path):
    hdus = [
        fits.CompImageHDU(np.int32(RAMP), sky(), name="SCI"),
        fits.CompImageHDU(np.int16(BAD), name="DQ"),
    ]
    pixels = pixels_of(read(write(tmp_path / "a.fits.fz", *hdus))).read(np.s_[2:9, 3:5])
    np.testing.assert_array_equal(pixels.data, RAMP[2:9, 3:5])
    np.testing.assert_array_equal(pixels.mask, BAD[2:9, 3:5])


@pytest.mark.parametrize("size", [100, 5800, 8640 + 3, 8640 + 1000, 11520 + 100])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_that_has_lost_pixels_or_its_mask_is_refused(tmp_path, content, size, pack):
    (tmp_path / "cut.fits").write_bytes(pack(content[:size]))
    with pytest.raises(InputError, match=r"cut\.fits.*truncated"):
        read(tmp_path / "cut.fits")


def test_threads_leave_the_warning_filters_as_they_were(tmp_path):
    source, before = pixels_of(read(write(tmp_path / "a.fits"))), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        for pixels in pool.map(source.read, [np.s_[0:12, 0:16]] * 100):
            np.testing.assert_array_equal(pixels.data, RAMP)
    assert warnings.filters == before
