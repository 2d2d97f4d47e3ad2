"""What a header says of its data."""

import io

import asdf
import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import FK4, BarycentricMeanEcliptic, Galactic, SkyCoord, Supergalactic
from astropy.io import fits
from fits_files import RAMP, SHAPE, plane, read, sky, write
from scenes import simple_psf

from effortless_roman import (
    EffortlessWarning,
    InputError,
    OutputGrid,
    mosaic,
    read_exposures,
    reconstruct,
    to_mosaic,
)
from effortless_roman._io.exposure import recorded_options
from effortless_roman._model import as_exposures, detector_name, sky_of, to_vectors


@pytest.fixture
def exposure(tmp_path):
    """Write a file with some primary cards and some cards of its own, and read it."""
    count = iter(range(99))

    def make(own=None, options=None, extra=(), **primary):
        science = plane("SCI", header=sky(**own or {}))
        path = write(tmp_path / f"{next(count)}.fits", science, *extra, **primary)
        return read(path, **options or {})

    return make


@pytest.mark.parametrize(
    ("spellings", "unit", "divisor"),
    [
        ("ELECTRONS, electron, e-, E, Electrons, [e-]", "electron/s", 50),
        ("ELECTRONS/S, e-/s, electron s-1, ELECTRONS PER SECOND, e- / sec", "electron/s", 1),
        ("COUNTS, ct, Count, cts", "ct/s", 50),
        ("COUNTS/S, cps, count s**-1, counts/second", "ct/s", 1),
        ("DN/S, dn/s, DN s^-1", "DN/s", 1),
        ("ADU, adu, ADU/pixel, adu pix-1", "adu/s", 50),
        ("photons, PHOTON", "ph/s", 50),
        ("electrons/arcsec2, ELECTRONS/ARCSEC**2", "electron/(s arcsec2)", 50),
        ("MJy/sr, MJY/SR, MJy sr-1, MJy/steradian, megajansky per steradian", "MJy/sr", 1),
        ("mJy/sr", "mJy/sr", 1),
        ("JY/PIXEL, Jy, Jansky", "Jy", 1),
        ("uJy, microJy, MICROJANSKY", "uJy", 1),
        ("10.0*nanoJansky", "10 nJy", 1),
        ("nanomaggy, nanomaggies, nmgy", "3.63078055e-6 Jy", 1),
    ],
)
def test_units_in_any_spelling(exposure, spellings, unit, divisor):
    for spelling in spellings.split(", "):
        found = exposure({"BUNIT": spelling}, TELESCOP="HST", EXPTIME=50.0)
        assert found.unit.to(unit) == pytest.approx(1), spelling
        np.testing.assert_allclose(found.data, RAMP / divisor, rtol=1e-6)


@pytest.mark.parametrize("spelling", ["MJY/PIXEL", "furlongs of light", "mag/arcsec2", "mag(AB)"])
def test_a_unit_that_is_not_understood_has_a_remedy(exposure, spelling):
    with pytest.raises(InputError, match="input_unit"):
        exposure({"BUNIT": spelling})
    assert exposure({"BUNIT": spelling}, {"input_unit": "mJy"}).unit == u.mJy


@pytest.mark.parametrize(
    "cards", [{"EXPTIME": "50.0"}, {"EFFEXPTM": 50}, {"XPOSURE": 50, "EXPTIME": None}]
)
def test_the_exposure_time_under_any_name(exposure, cards):
    assert exposure(**cards).exposure_time == 50


def test_a_zeropoint_holds_for_one_exposure_time(tmp_path):
    files = [
        write(
            tmp_path / f"{time}.fits",
            plane("SCI", 2.0 * time, sky(time, BUNIT="ELECTRONS")),
            TELESCOP="HST",
            EXPTIME=time,
        )
        for time in (100, 400)
    ]
    with pytest.raises(InputError, match=r"100 s and 400 s.*zeropoint_time"):
        reconstruct(read_exposures(files, simple_psf(), zeropoint=25))
    with pytest.raises(InputError, match="zeropoint_time"):  # though no block has both
        mosaic(files, simple_psf(), tmp_path / "blocks", zeropoint=25, block=64, dry_run=True)
    expected = 2 * 3631 * 10 ** (-0.4 * 25) / 0.1**2
    own = [
        read(f, zeropoint=25 + 2.5 * np.log10(t)) for f, t in zip(files, (100, 400), strict=True)
    ]
    rates = read_exposures(files, simple_psf(), zeropoint=25, zeropoint_time=1)
    longer = read_exposures(files, simple_psf(), zeropoint=30, zeropoint_time=100)
    for each in (*as_exposures(own), *as_exposures(rates), *as_exposures(longer)):
        np.testing.assert_allclose(each.data * each.unit.to("Jy/arcsec2"), expected, rtol=1e-4)


def test_different_times_without_a_unit_are_warned_of(exposure):
    pair = [exposure({"BUNIT": None}, TELESCOP="HST", EXPTIME=time) for time in (100, 400)]
    with pytest.warns(EffortlessWarning, match="input_unit"):
        as_exposures(pair)


@pytest.mark.parametrize(
    ("primary", "own", "level"),
    [
        ({"TELESCOP": "JWST", "BKGLEVEL": 3.0, "BKGSUB": False}, {}, 3),
        ({"TELESCOP": "JWST", "BKGLEVEL": 3.0}, {}, 3),
        ({"TELESCOP": "JWST", "BKGLEVEL": 3.0, "BKGSUB": True}, {}, 0),
        ({"TELESCOP": "JWST", "BKGLEVEL": 3.0, "S_RESAMP": "COMPLETE"}, {}, 0),
        ({"TELESCOP": "HST", "MDRIZSKY": 9.0}, {"MDRIZSKY": 3.0}, 3),
        ({"TELESCOP": "HST", "NDRIZIM": 4}, {"MDRIZSKY": 3.0}, 0),
    ],
)
def test_the_matched_sky_level(exposure, primary, own, level):
    own = own | {"BUNIT": "ELECTRONS"}
    np.testing.assert_allclose(exposure(own, EXPTIME=2, **primary).data, (RAMP - level) / 2)
    np.testing.assert_allclose(exposure(own, {"subtract_sky": False}, **primary).data, RAMP)


def test_an_input_of_a_format_1_product_is_read_as_it_was_then(exposure):
    entry = {"options": {"zeropoint": None}, "conventions": {"format": "FITS"}}
    found = exposure({"MDRIZSKY": 3.0, "LTV1": -9}, recorded_options(entry, 1), TELESCOP="HST")
    np.testing.assert_array_equal(found.data, RAMP)
    assert found.meta["conventions"]["detector_origin"] == [0, 0]


@pytest.mark.parametrize(
    ("telescope", "wheels", "band"),
    [
        ("JWST", {"FILTER": "F444W", "PUPIL": "CLEAR"}, "F444W"),
        ("JWST", {"FILTER": "F444W", "PUPIL": "F405N"}, "F405N"),
        ("JWST", {"FILTER": "CLEAR", "PUPIL": "F090W"}, "F090W"),
        ("JWST", {"FILTER": "F277W", "PUPIL": "CLEARP"}, "F277W"),
        ("JWST", {"FILTER": "F770W"}, "F770W"),
        ("HST", {"FILTER1": "CLEAR1L", "FILTER2": "F814W"}, "F814W"),
        ("HST", {"FILTER1": "F555W", "FILTER2": "F814W"}, "F555W+F814W"),
        ("HST", {"FILTER1": 33, "FILTER2": 0, "FILTNAM1": "F673N", "FILTNAM2": ""}, "F673N"),
        ("OTHER", {"FILTER1": "Open", "FILTER2": "Ks"}, "KS"),
        ("OTHER", {}, None),
    ],
)
def test_the_filter_in_either_wheel(exposure, telescope, wheels, band):
    assert exposure(TELESCOP=telescope, **wheels).band == band


@pytest.mark.parametrize(
    ("telescope", "key", "value"),
    [
        ("JWST", "PUPIL", "GRISMR"),
        ("JWST", "FILTER", "GR150C"),
        ("JWST", "FILTER", "P750L"),
        ("JWST", "EXP_TYPE", "NRC_DARK"),
        ("JWST", "EXP_TYPE", "MIR_MRS"),
        ("HST", "FILTER", "G141"),
        ("HST", "FILTER1", "G800L"),
        ("HST", "OBSTYPE", "SPECTROSCOPIC"),
        ("ROMAN", "FILTER", "PRISM"),
    ],
)
def test_spectra_and_darks_are_refused(exposure, telescope, key, value):
    with pytest.raises(InputError, match=f"{value}.*not an image"):
        exposure(TELESCOP=telescope, **{key: value})


def test_a_lens_in_a_wheel_is_not_the_filter(exposure):
    with pytest.warns(EffortlessWarning, match="WLP8"):
        assert exposure(TELESCOP="JWST", FILTER="F212N", PUPIL="WLP8").band == "F212N"


@pytest.mark.parametrize(
    ("cards", "names"),
    [
        ({"TELESCOP": "JWST", "DETECTOR": "NRCALONG", "SCA_NUM": 485}, ["NRCA5", "nrcalong", 485]),
        ({"TELESCOP": "JWST", "SCA_NUM": 486}, ["NRCB1"]),
        ({"TELESCOP": "JWST", "DETECTOR": "MIRIMAGE"}, ["MIRIM"]),
        ({"TELESCOP": "Roman", "SCA_NUM": 9}, ["SCA09", "WFI09", 9]),
        ({"TELESCOP": "Roman", "SCA": 9}, ["WFI09"]),
        ({"DET_NAME": "R22_S11"}, ["r22_s11"]),
    ],
)
def test_the_detector_under_any_name(exposure, cards, names):
    assert {exposure(**cards).meta["detector"]} == set(map(detector_name, names))


def test_only_openuniverse_counts_are_per_pixel(exposure):
    assert not exposure({"BUNIT": "DN/s"}, TELESCOP="JWST", SCA_NUM=481).flux_per_pixel
    found = exposure({"BUNIT": None}, extra=[plane("ERR", 81.0)], SCA_NUM=4, EXPTIME=3)
    assert found.flux_per_pixel
    assert found.variances["variance"] == pytest.approx(81 / 3**2)


@pytest.mark.parametrize(
    ("cards", "start", "end"),
    [
        ({"EXPSTART": 59777.5, "EXPEND": 59777.75}, "2022-07-17T12:00", "2022-07-17T18:00"),
        ({"MJD-OBS": 59777.5, "EXPTIME": 60}, "2022-07-17T12:00", "2022-07-17T12:01"),
        ({"EXPSTART": 2459778.0}, "2022-07-17T12:00", "2022-07-17T12:00"),
        (
            {"DATE-OBS": "2005-03-07", "TIME-OBS": "06:51:00"},
            "2005-03-07T06:51",
            "2005-03-07T06:51",
        ),
        ({"DATE-OBS": "some night"}, "1858-11-17T00:00", "1858-11-17T00:00"),
    ],
)
def test_the_time_reaches_the_product_without_a_warning(tmp_path, cards, start, end):
    ones = np.ones((24, 24))
    path = write(tmp_path / "a.fits", plane("SCI", ones, sky()), plane("ERR", ones), **cards)
    model = to_mosaic(reconstruct(read(path)))
    times = model.meta.coadd_info
    assert [times.time_first.isot, times.time_last.isot] == [f"{t}:00.000" for t in (start, end)]
    if "1858" in start:
        model.save(tmp_path / "out.asdf")


def miss(exposure, x, y, place):
    """Return how many pixels an exposure's pixel lies from a place."""
    wanted = to_vectors(place.icrs.ra.deg, place.icrs.dec.deg)
    return np.linalg.norm(sky_of(exposure).vectors(x, y) - wanted) * 206265 / 0.1


@pytest.mark.parametrize(
    ("own", "primary", "frame"),
    [
        ({"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN", "RADESYS": "ICRS"}, {}, Galactic()),
        ({"CTYPE1": "ELON-TAN", "CTYPE2": "ELAT-TAN"}, {}, BarycentricMeanEcliptic()),
        ({"CTYPE1": "SLON-TAN", "CTYPE2": "SLAT-TAN"}, {}, Supergalactic()),
        ({"EQUINOX": 1950.0}, {}, FK4()),
        ({}, {"RADESYS": "FK4", "EQUINOX": 1950.0}, FK4()),
        ({"EQUINOX": 2000.0}, {}, "fk5"),
        ({"EQUINOX": 2000.0}, {"TELESCOP": "Roman", "SCA_NUM": 1}, "icrs"),
    ],
)
def test_any_celestial_frame(exposure, own, primary, frame):
    assert miss(exposure(own, **primary), 7, 5, SkyCoord(150, 2, unit="deg", frame=frame)) < 1e-4


def test_a_frame_that_moves_is_refused(exposure):
    with pytest.raises(InputError, match="not fixed on the sky"):
        exposure({"CTYPE1": "HPLN-TAN", "CTYPE2": "HPLT-TAN"})


def test_a_wcs_in_the_primary_header_or_under_a_letter(tmp_path):
    lettered = {f"{key}A": value for key, value in sky(BUNIT=None).items()}
    for path in [
        write(tmp_path / "a.fits", plane("SCI"), **sky()),
        write(tmp_path / "b.fits", plane("SCI", header=lettered), BUNIT="MJy/sr"),
    ]:
        assert miss(read(path), 7, 5, SkyCoord(150, 2, unit="deg")) < 1e-4


def embedded(content=None):
    """JWST's ASDF extension, with a gwcs that has (150, 2) at the pixel (7.5, 5.5)."""
    wcs = OutputGrid.centered(150, 2, shape=SHAPE, pixel_scale=0.1).wcs
    asdf.AsdfFile({"meta": {"wcs": wcs}}).write_to(stream := io.BytesIO())
    raw = np.frombuffer((content or bytes)(stream.getvalue()), np.uint8)
    column = fits.Column("ASDF_METADATA", f"{raw.size}B", array=raw[None])
    return [fits.BinTableHDU.from_columns([column], name="ASDF")]


def test_the_exact_wcs_beside_a_sip_approximation(exposure):
    place, fitted = SkyCoord(150, 2, unit="deg"), {"dx": 0.64, "CRPIX2": 6.5, "SIPMXERR": 0.14}
    assert miss(exposure(fitted, extra=embedded()), 7.5, 5.5, place) < 1e-4
    assert miss(exposure(fitted, {"wcs_source": "header"}, embedded()), 7.64, 5.5, place) < 1e-4
    unknown = embedded(lambda text: text.replace(b"transform/shift-", b"transform/shaft-"))
    for extra in (unknown, ()):
        with pytest.warns(EffortlessWarning, match="SIP WCS is wrong by up to 0.14"):
            assert miss(exposure(fitted, extra=extra), 7.64, 5.5, place) < 1e-4


def test_a_gwcs_that_a_cut_has_left_behind(exposure):
    place, cut = SkyCoord(150, 2, unit="deg"), {"dx": -2.5, "CRPIX2": 6.5, "SIPMXERR": 0.01}
    with pytest.warns(EffortlessWarning, match="differ by 3 pixels"):
        assert miss(exposure(cut, extra=embedded()), 4.5, 5.5, place) < 1e-4
    assert miss(exposure(cut, {"wcs_source": "gwcs"}, embedded()), 7.5, 5.5, place) < 1e-4
