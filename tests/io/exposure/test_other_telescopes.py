import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance
from astropy.wcs import WCS
from galsim_drawing import draw
from scenes import HALF_PIXEL_SQUARE, lopsided, moments, pixelated, shared, simple_psf, write_psf

from effortless_roman import (
    EffortlessWarning,
    InputError,
    OutputGrid,
    Settings,
    read_exposure,
    read_exposures,
    reconstruct,
    to_mosaic,
)
from effortless_roman._simulate.drawing import Source

STAR = Source(150.0, 2.0, 1.0)
SHAPE = (60, 70)


def sip_header(scale, dx=0, dy=0):
    cards = {
        "CTYPE1": "RA---TAN-SIP",
        "CTYPE2": "DEC--TAN-SIP",
        "CRVAL1": 150.0,
        "CRVAL2": 2.0,
        "CRPIX1": 35 + dx,
        "CRPIX2": 30 + dy,
    }
    cards |= {"CD1_1": -scale / 3600, "CD2_2": 1.05 * scale / 3600, "CD1_2": 0.1 * scale / 3600}
    return fits.Header(cards | {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 2e-6, "B_1_1": -1e-6})


def star_image(header, per_area=True, star=STAR, shape=SHAPE):
    return draw(
        WCS(header), shape, [star], lambda x, y: pixelated(lopsided()), radius=12, per_area=per_area
    )


def extensions(data, header, ver=1, dq=0):
    planes = {"SCI": data, "ERR": np.ones(data.shape), "DQ": np.full(data.shape, dq, np.int16)}
    return [fits.ImageHDU(plane, header, name=name, ver=ver) for name, plane in planes.items()]


@pytest.mark.parametrize("scale", [0.031, 2.5])
def test_jwst_style_files_at_any_pixel_scale(scale, cli):
    for n, dither in enumerate(HALF_PIXEL_SQUARE):
        header = sip_header(scale, *dither)
        header["BUNIT"] = "MJy/sr"
        primary = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "JWST", "FILTER": "F090W"}))
        fits.HDUList([primary, *extensions(star_image(header), header, dq=4)]).writeto(f"{n}.fits")
    write_psf("psf.fits", INSTRUME="NIRCam", DETECTOR=None, FILTER="F090W")
    cli("reconstruct", *(f"{n}.fits" for n in range(4)), "--psf", "psf.fits", "-o", "out.fits")
    with fits.open("out.fits", memmap=False) as hdus:
        data, grid, fwhm = (
            hdus["SCI"].data,
            OutputGrid(WCS(hdus["SCI"].header)),
            hdus[0].header["PSF_FWHM"],
        )
        assert u.Unit(hdus["SCI"].header["BUNIT"]) == u.MJy / u.sr
    found, miss = moments(data, grid, STAR)
    assert 2 < fwhm / scale < 2.5
    assert found.moments_sigma * grid.pixel_scale * 2.35482 == pytest.approx(fwhm, rel=1e-3)
    assert found.moments_amp * grid.pixel_scale**2 == pytest.approx(1, rel=1e-3)
    assert max(miss, found.observed_shape.g) < 1e-3
    cli("reconstruct", "out.fits", "--psf", "psf.fits", "-o", "b.fits", error="is a mosaic")


@pytest.mark.filterwarnings("default::effortless_roman.EffortlessWarning")
@pytest.mark.parametrize(
    ("unit", "option", "flux"),
    [
        ("e-/s", [], 1 / 0.0105),  # flat-fielded, in pixels of 0.0105 square arcseconds
        ("e-/s", ["--flux-per-pixel"], 1),
        (None, ["--flux-per-pixel"], 1),
        ("MJy/sr", [], (u.MJy / u.sr * u.arcsec**2).to(u.Jy)),
    ],
)
def test_a_fits_product_says_how_to_get_a_flux(unit, option, flux, cli):
    for n, dither in enumerate([*HALF_PIXEL_SQUARE, (2, 2)]):
        header = sip_header(0.1, *dither)
        header.update({"BUNIT": unit} if unit else {})
        fits.writeto(f"{n}.fits", star_image(header, per_area=not option), header)
    psf = "--psf", write_psf("psf.fits", INSTRUME=None, DETECTOR=None, FILTER=None)
    said = cli("reconstruct", *(f"{n}.fits" for n in range(5)), *psf, *option, "-o", "out.fits")
    data, header = fits.getdata("out.fits", "SCI", header=True)
    assert np.nansum(data) * header["TO_FLUX"] == pytest.approx(flux, rel=2e-3)
    if unit == "e-/s" and not option:
        assert said.count("set --flux-per-pixel") == 3
        assert "2 more warnings" in said


def test_an_hdulist_is_read_with_its_edits():
    header = sip_header(0.1)
    header["BUNIT"] = "MJy/sr"
    hdus = fits.HDUList([fits.PrimaryHDU(), *extensions(np.ones(SHAPE), header)])
    hdus["SCI"].data[3, 4] = 7
    for exposure in (read_exposure(hdus, simple_psf()), *read_exposures([hdus], simple_psf())):
        np.testing.assert_array_equal(exposure.data, hdus["SCI"].data)


def test_openuniverse_counts_per_pixel(tmp_path):
    header = fits.Header.fromtextfile(shared("wcs/ou2024_1510_9_sip.hdr"))
    header.update(SCA_NUM=9, FILTER="H158", EXPTIME=139.8)
    star = Source(*WCS(header).pixel_to_world_values(30.2, 31.7), 1000)
    path = tmp_path / "ou.fits"
    fits.HDUList([fits.PrimaryHDU(), *extensions(star_image(header, False, star), header)]).writeto(
        path
    )
    exposure = read_exposure(path, simple_psf(), zeropoint=26.5)
    assert (exposure.band, exposure.meta["detector"]) == ("F158", "WFI09")
    mosaic = to_mosaic(reconstruct(exposure))
    flux = np.nansum(mosaic.data) * u.MJy / u.sr * (mosaic.meta.wcsinfo.pixel_scale * u.deg) ** 2
    assert flux.to(u.Jy).to_value(u.ABmag) == pytest.approx(19, abs=1e-3)
    with pytest.raises(InputError, match="zeropoint"):
        to_mosaic(reconstruct(read_exposure(path, simple_psf())))


def test_hst_style_chips_flags_and_exposure_times(tmp_path):
    header = sip_header(0.05)
    header["BUNIT"] = "ELECTRONS"
    for seconds in (100, 300):
        primary = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "HST", "EXPTIME": seconds}))
        chips = [
            *extensions(np.full(SHAPE, 2.0 * seconds), header),
            *extensions(np.zeros(SHAPE), header, 2, dq=4),
        ]
        fits.HDUList([primary, *chips]).writeto(tmp_path / f"{seconds}.fits")
    result = reconstruct(read_exposures(sorted(tmp_path.iterdir()), simple_psf()))
    assert (result.unit, result.context.max()) == (u.electron / u.s, 0b0101)
    assert np.nanmax(abs(result.data - 2)) < 1e-3
    with pytest.raises(InputError, match="2 SCI extensions"):
        read_exposure(tmp_path / "100.fits", simple_psf())
    (tmp_path / "cut.fits").write_bytes((tmp_path / "100.fits").read_bytes()[:20000])
    with pytest.raises(InputError, match=r"cut\.fits.*truncated"):
        read_exposure(tmp_path / "cut.fits", simple_psf())


def test_nddata_in_flux_or_brightness():
    header, mask = sip_header(0.2), np.zeros(SHAPE, bool)
    mask[20, 20] = True
    area = 0.2**2 * 1.05
    images = [
        CCDData(
            star_image(header),
            InverseVariance(np.ones(SHAPE)),
            mask,
            WCS(header),
            unit="Jy/arcsec2",
        ),
        CCDData(
            1e3 * star_image(header, False),
            InverseVariance(np.full(SHAPE, (1e3 * area) ** -2)),
            mask,
            WCS(header),
            unit="mJy",
        ),
    ]
    a, b = (
        reconstruct(read_exposure(image, simple_psf()), settings=Settings(fwhm=0.5))
        for image in images
    )
    np.testing.assert_allclose(b.data / 1e3, a.data, atol=1e-4 * np.nanmax(a.data))
    np.testing.assert_allclose(b.err / 1e3, a.err, rtol=1e-3)
    with pytest.warns(EffortlessWarning, match="flux_per_pixel"):
        counts = read_exposure(CCDData(np.ones(SHAPE), wcs=WCS(header), unit="adu"), simple_psf())
    with pytest.raises(InputError, match="cannot be converted"):
        reconstruct([counts, read_exposure(images[0], simple_psf())])
