"""Each kind of PSF file, built as the program that makes it does, against stars of the same optics.

The recipes are those of STPSF 2.2 and 2.3.1 (``calc_psf``, ``psf_grid``), and of the generator in
STScI's pipeline for Roman's reference files. Stars have the pixel, diffusion and capacitance.
"""

import functools

import astropy.convolution
import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from galsim_drawing import ACCURATE
from photutils.psf import GriddedPSFModel
from roman_datamodels.datamodels import EpsfRefModel
from scenes import (
    HALF_PIXEL_SQUARE,
    grid_of,
    lopsided,
    moments,
    observe,
    offset,
    roman_psf,
    sampled,
    star_model,
)
from scipy import ndimage

from effortless_roman import (
    EffortlessWarning,
    Exposure,
    InputError,
    Settings,
    read_exposure,
    read_exposures,
    read_psf,
    reconstruct,
)
from effortless_roman._io.psf import Request, match_psf, read_recorded_psf

# The stars here are drawn with a stamp that is cut off, so it does hold all of their light.
pytestmark = pytest.mark.filterwarnings("ignore:.*sums to 1 as if no light")

IPC = np.array([[0.21, 1.66, 0.22], [1.88, 91.59, 1.87], [0.21, 1.62, 0.2]]) / 99.46
NODES = [(x, y) for y in (4.0, 4091.0) for x in (4.0, 4091.0)]
README_FLAGS = {"add_diffusion": True, "add_ipc": True}


@functools.cache
def optics(size=97):
    """The middle of GalSim's F158 PSF on WFI01, at four samples a pixel."""
    whole = read_psf("galsim", detector=1, band="F158").at(2043.5, 2043.5).data
    stamp = sampled(as_profile(whole), size=size)
    return stamp / stamp.sum()


def as_profile(samples):
    image = galsim.Image(np.array(samples), scale=0.25)
    return galsim.InterpolatedImage(image, x_interpolant="lanczos9", gsparams=ACCURATE)


def response(kernel=IPC):
    points = [galsim.DeltaFunction(kernel[j, i]).shift(i - 1, j - 1) for j, i in np.ndindex(3, 3)]
    detector = galsim.Pixel(1), galsim.Gaussian(sigma=0.3), galsim.Add(points)
    return galsim.Convolve(as_profile(optics()), *detector)


@functools.cache
def exposures():
    """One star, at two opposite rolls so that a shift of the PSF shows as a size."""
    dithers = [(x, y, 180 * (n % 2)) for n, (x, y) in enumerate(HALF_PIXEL_SQUARE * 2)]
    dithers[4:] = [(x, y, 180 - roll) for x, y, roll in dithers[:4]]
    return observe([offset(0, 0)], size=56, dithers=dithers, truth=response())


def size_error(psf):
    """Return the output star's dT/T."""
    inputs = [Exposure(e.data, e.wcs, psf) for e in exposures()]
    result = reconstruct(inputs, grid_of(40), Settings(fwhm=0.242))
    found, _ = moments(result.data, result.grid, offset(0, 0))
    return (found.moments_sigma * 0.0390625 * 2.35482 / 0.242) ** 2 - 1


def diffused(stamp):
    return ndimage.gaussian_filter(stamp, 0.033 / 0.0275)


def coupled(stamp):
    between_pixels = np.zeros((9, 9))
    between_pixels[::4, ::4] = IPC
    return ndimage.convolve(stamp, between_pixels, mode="constant")


def boxed(stamp):
    return 16 * astropy.convolution.convolve(stamp, astropy.convolution.Box2DKernel(4))


def summed(stamp):
    return ndimage.convolve(stamp, np.ones((4, 4)), mode="constant")


WFI = {"INSTRUME": "WFI", "DETECTOR": "WFI01", "FILTER": "F158", "OVERSAMP": 4, "DET_SAMP": 4}
DIFFUSION = {"CHDFTYPE": "gaussian", "CHDFSIGM": 0.033}
CAPACITANCE = {"IPCINST": "WFI", "IPCFILE": "ipc_kernel_by_det.fits"}
NO_CAPACITANCE = {"IPCINST": "WFI"}


def calc_psf(path, version, overdist=None, cards=None):
    header = WFI | {"PIXELSCL": 0.0275, "VERSION": version}
    hdus = [fits.PrimaryHDU(optics(), fits.Header(header | {"EXTNAME": "OVERSAMP"}))]
    if overdist is not None:
        hdus.append(fits.ImageHDU(overdist, fits.Header(header | (cards or {})), name="OVERDIST"))
    fits.HDUList(hdus).writeto(path)
    return path


def psf_grid(path, version, plane, cards):
    header = WFI | {"FOV": 0.0275 * len(plane), "VERSION": version} | cards
    header |= {f"DET_YX{n}": str((y, x)) for n, (x, y) in enumerate(NODES)}
    fits.writeto(path, np.array([plane] * 4), fits.Header(header))
    return path


def gridded_model(plane, cards):
    meta = {key.lower(): (value, "comment") for key, value in (WFI | cards).items()}
    meta |= {"grid_xypos": NODES, "oversampling": 4}
    return GriddedPSFModel(NDData(np.array([plane] * 4), meta=meta))


def epsf(path, spectra=3, **arrays):
    model = EpsfRefModel.create_fake_data()
    model.meta.instrument.detector, model.meta.instrument.optical_element = "WFI01", "F158"
    model.meta.pixel_x, model.meta.pixel_y = map(list, zip(*NODES, strict=True))
    model.meta["oversample"] = 4
    for name, plane in arrays.items():
        shape = () if name.startswith("extended") else (1, spectra, 4)
        model[name] = np.tile(plane, (*shape, 1, 1)).astype(np.float32)
    return model.save(path.with_suffix(".asdf"))


def older_epsf(path, kernel=IPC, **more):
    return epsf(path, psf=ndimage.convolve(optics(), kernel), psf_noipc=optics(), **more)


def measured():
    return 16 * sampled(response(), size=97)


ROWS = {
    "STPSF calc_psf, OVERSAMP": lambda p: calc_psf(p, "2.3.1"),
    "WebbPSF 1.5 calc_psf, OVERDIST": lambda p: calc_psf(p, "1.5.0", optics()),
    "STPSF 2.2 calc_psf, OVERDIST": lambda p: calc_psf(p, "2.2.0", diffused(optics()), DIFFUSION),
    "STPSF 2.3 calc_psf, OVERDIST": lambda p: calc_psf(
        p, "2.3.1", coupled(diffused(optics())), DIFFUSION | CAPACITANCE
    ),
    "WebbPSF 1.5 psf_grid": lambda p: psf_grid(p, "1.5.0", boxed(optics()), NO_CAPACITANCE),
    "STPSF 2.3 psf_grid": lambda p: psf_grid(
        p, "2.3.1", coupled(boxed(diffused(optics()))), DIFFUSION | CAPACITANCE
    ),
    "STPSF 2.3 psf_grid in memory": lambda p: gridded_model(
        coupled(boxed(diffused(optics()))), DIFFUSION | CAPACITANCE
    ),
    "an older CRDS epsf": older_epsf,
    "a newer CRDS epsf": lambda p: epsf(p, psf=coupled(summed(optics())), psf_noipc=optics()),
    "a newer CRDS epsf without psf_noipc": lambda p: epsf(p, psf=coupled(summed(optics()))),
    "a newer CRDS epsf with a centred box": lambda p: epsf(p, psf=coupled(boxed(optics()))),
    "an empirical CRDS epsf": lambda p: epsf(p, spectra=1, psf=measured()),
}


def test_every_kind_of_file_gives_the_targets_size(tmp_path, figure):
    errors = {
        name: size_error(read_psf(make(tmp_path / f"{n}.fits"), **README_FLAGS))
        for n, (name, make) in enumerate(ROWS.items())
    }
    print(*(f"{error:+.1e} {name}" for name, error in errors.items()), sep="\n")
    worst = max(map(abs, errors.values()))
    text = "Largest error of a star's size T over 12 kinds of STPSF and CRDS PSF file"
    assert figure(text, worst, within=5e-4) < 3e-3, errors


def test_an_older_epsf_gives_the_detectors_own_capacitance(tmp_path):
    kernel = np.array([[0.1, 2.0, 0.2], [2.3, 90.7, 2.4], [0.3, 1.9, 0.1]]) / 100
    path = older_epsf(tmp_path / "a", kernel)
    np.testing.assert_allclose(read_psf(path, add_ipc=True).at(0, 0).ipc, kernel, atol=2e-5)
    assert read_psf(path).at(0, 0).ipc is None
    given = read_psf(path, add_ipc=True, ipc_kernel=IPC.T.ravel())
    np.testing.assert_allclose(given.at(0, 0).ipc, IPC.T)
    assert list(given.nodes[0]) == [0, 4087]


@pytest.mark.parametrize("newer", [False, True])
def test_an_epsfs_wide_stamp_continues_its_small_one(newer, tmp_path):
    whole = optics(161)
    small = whole[32:-32, 32:-32]
    if newer:
        path = epsf(tmp_path / "a", psf=summed(small), psf_noipc=small, extended_psf=summed(whole))
    else:
        arrays = {"psf_noipc": small, "extended_psf_noipc": whole, "extended_psf": whole[::-1]}
        path = epsf(tmp_path / "a", psf=ndimage.convolve(small, IPC), **arrays)
    psf = read_psf(path, **README_FLAGS)
    wide, core = psf.wide_at(100, 200), psf.at(100, 200)
    assert (wide.center, wide.diffusion) == ((80, 80), 0.3)
    assert wide.pixel_response == core.pixel_response
    truth = boxed(whole) / 16 if newer else whole
    np.testing.assert_allclose(wide.data[4:-4, 4:-4], truth[4:-4, 4:-4], rtol=2e-3, atol=2e-7)
    assert not hasattr(read_psf(older_epsf(tmp_path / "b")), "wide_at")


@pytest.mark.parametrize("kind", ["older", "newer"])
def test_a_product_of_format_1_keeps_its_conventions_through_two_reruns(kind, tmp_path):
    plane = coupled(summed(optics())) if kind == "newer" else ndimage.convolve(optics(), IPC)
    path = epsf(tmp_path / "a", psf=plane, psf_noipc=optics())
    response = "box" if kind == "newer" else "absent"
    conventions = {"center": [48, 48], "pixel_response": response, "has_ipc": True}
    entry = {
        "source": str(path),
        "format": f"CRDS epsf, {kind}",
        "options": README_FLAGS,
        "conventions": conventions | {"has_diffusion": kind == "newer"},
    }
    first = read_recorded_psf(path, entry, 1)
    for psf in (first, read_recorded_psf(path, first.provenance, 2)):
        stamp = psf.at(0, 0)
        np.testing.assert_allclose(stamp.data * (16 if kind == "newer" else 1), plane, rtol=1e-6)
        assert (stamp.pixel_response, stamp.ipc) == (response, None)
        assert stamp.diffusion == (0.3 if kind == "older" else 0)
        assert list(psf.nodes[0]) == [4, 4091]


@pytest.mark.parametrize("layout", ["references/roman/wfi", "references/roman"])
def test_without_a_psf_the_named_epsf_is_taken_from_the_cache(layout, tmp_path, monkeypatch):
    (tmp_path / layout).mkdir(parents=True)
    path = epsf(tmp_path / layout / "roman_wfi_epsf_0182", psf=coupled(summed(optics())))
    monkeypatch.setenv("CRDS_PATH", str(tmp_path))
    model = star_model()
    model.meta["ref_file"] = {"epsf": "crds://roman_wfi_epsf_0182.asdf"}
    psf = read_exposure(model).psf
    assert psf.provenance["source"] == str(path)
    assert abs(size_error(psf)) < 1e-3
    monkeypatch.delenv("CRDS_PATH")
    monkeypatch.setattr("effortless_roman._io.psf.automatic._CRDS_DEFAULT_CACHE", str(tmp_path))
    assert read_exposure(model).psf.provenance["source"] == str(path)
    assert read_exposure(model, read_psf(None, add_diffusion=False)).psf.at(0, 0).diffusion == 0

    # The pipeline measures positions with the samples as they stand, so its WCS needs them so.
    model.meta["cal_step"] = {"tweakreg": "COMPLETE"}
    aligned = read_exposure(model).psf
    for psf in (aligned, read_recorded_psf(path, aligned.provenance, 2)):
        np.testing.assert_allclose(psf.at(0, 0).data * 16, coupled(summed(optics())), rtol=1e-6)


def test_without_a_psf_or_its_epsf_galsims_model_is_taken_with_one_warning(tmp_path, monkeypatch):
    monkeypatch.setenv("CRDS_PATH", str(tmp_path))
    models = [star_model(number) for number in (1, 2)]
    for number, model in enumerate(models):
        model.meta["ref_file"] = {"epsf": f"crds://roman_wfi_epsf_000{number}.asdf"}
    with pytest.warns(EffortlessWarning, match="0000.asdf, which is not in the CRDS") as caught:
        first, second = read_exposures(models)
    assert len(caught) == 1
    assert first.psf is second.psf
    stamp = first.psf.at(2043.5, 2043.5)
    assert (first.psf.provenance["source"], stamp.diffusion) == ("galsim", 0.3)
    np.testing.assert_allclose(stamp.ipc, IPC)
    with pytest.raises(InputError, match=r"a_flt\.fits: a PSF is needed"):
        match_psf(read_psf(None), Request("a_flt.fits", "IR", "F160W"))


def test_a_bare_effective_psf_gets_the_pixel_once():
    assert abs(size_error(read_psf(measured(), oversample=4))) < 1e-3
    with pytest.warns(EffortlessWarning, match="set has_ipc"):
        read_psf(measured(), oversample=4, add_ipc=True)
    assert read_psf(measured(), oversample=4, add_ipc=True, has_ipc=True).ipc is None


SHARP = galsim.Airy(lam_over_diam=0.6)


@pytest.mark.parametrize(
    ("array", "message", "pixel_response"),
    [
        (16 * sampled(SHARP), "too sharp to hold the pixel response", "absent"),
        (sampled(galsim.Convolve(SHARP, galsim.Pixel(1))), "already holds the pixel", "exact"),
        (sampled(galsim.Convolve(lopsided(), galsim.Pixel(1)), 1, 17), "is aliased", "absent"),
        (sampled(lopsided())[:-1, :-1], r"light is centred at \(32\.5, 31\.8\)", "absent"),
        (sampled(lopsided())[9:], "set stamp_center", "absent"),
    ],
)
def test_an_array_that_cannot_be_what_it_seems_is_doubted(array, message, pixel_response):
    with pytest.warns(EffortlessWarning) as caught:
        psf = read_psf(array, oversample=4)
    with pytest.raises(EffortlessWarning, match=message):
        raise caught[0].message
    assert psf.pixel_response == pixel_response


@pytest.mark.parametrize("band", ["F106", "F129", "F158"])
@pytest.mark.parametrize("cut", [1, 40, 48])
def test_romans_own_psf_is_not_doubted(band, cut):
    optical = roman_psf(band).data[cut:-cut, cut:-cut]
    assert read_psf(optical, oversample=4).pixel_response == "absent"
    assert read_psf(boxed(optical), oversample=4).pixel_response == "exact"


ACS_ROWS = [*range(0, 2049, 512), *range(2048, 4097, 512)]


def stdpsf(path, x, y):
    widths = 1 + np.arange(len(x) * len(y)) / 200
    line = np.exp(-0.5 * (np.arange(-15, 16) / 3 / widths[:, None]) ** 2)
    line *= 4 / line.sum(axis=1, keepdims=True)
    cards = {"NXPSFS": len(x), "NYPSFS": len(y)}
    for key, nodes in (("IPSFX", x), ("JPSFY", y)):
        cards |= {f"{key}{n + 1:02d}": node for n, node in enumerate([*nodes, *[9999] * 10][:10])}
    fits.writeto(path, line[:, None] * line[:, :, None], fits.Header(cards))
    return path


@pytest.mark.parametrize(
    ("name", "x", "y", "chip"),
    [
        ("WFC3IR_F160W", [0, 507, 1014], [0, 507, 1014], None),
        ("ACSWFC_F814W", range(0, 4097, 512), ACS_ROWS, 1),
        ("ACSWFC_F814W", range(0, 4097, 512), ACS_ROWS, 2),
    ],
)
def test_a_stdpsf_library_is_read_as_photutils_reads_it(name, x, y, chip, tmp_path):
    path = stdpsf(tmp_path / f"STDPSF_{name}.fits", x, y)
    # photutils counts chips by their SCI extension, and ACS has CCDCHIP 2 in the first.
    peer = GriddedPSFModel.read(str(path), format="stdpsf", detector_id=chip and 3 - chip)
    library = read_psf(path, **README_FLAGS)
    psf = match_psf(library, Request("a_flt.fits", None, name[-5:], {"chip": chip}))
    again = read_recorded_psf(path, psf.provenance, 2)
    for (column, row), plane in zip(peer.grid_xypos, peer.data, strict=True):
        np.testing.assert_allclose(psf.at(column, row).data * 16, plane)
        np.testing.assert_allclose(again.at(column, row).data * 16, plane)
    stamp = psf.at(0, 0)
    assert (stamp.pixel_response, stamp.diffusion, stamp.ipc) == ("exact", 0, None)
    with pytest.raises(InputError, match=f"is for filter {name[-5:]}"):
        match_psf(library, Request("a_flt.fits", None, "F125W", {"chip": chip}))
    if chip:
        with pytest.raises(InputError, match="set psf_chip"):
            match_psf(library, Request("a_flt.fits", None, name[-5:]))


def test_a_library_that_is_scaled_within_an_aperture_holds_no_more_than_all_the_light(tmp_path):
    path = stdpsf(tmp_path / "STDPSF_WFC3IR_F160W.fits", [0, 1014], [0, 1014])
    with fits.open(path, "update") as hdus:
        hdus[0].data *= 1.08
    assert read_psf(path).at(500, 500).data.sum() == pytest.approx(1)


@pytest.mark.parametrize(("samples", "is_warned_of"), [(0, False), (2, True), (12, True)])
def test_a_file_whose_light_is_off_its_centre(samples, is_warned_of, tmp_path, recwarn):
    header = fits.Header({"INSTRUME": "WFI", "DET_SAMP": 4})
    fits.writeto(path := tmp_path / "psf.fits", np.roll(optics(), samples, axis=1), header)
    read_psf(path, stamp_center=(48 + samples, 48), stamp_scale=1)
    assert not recwarn
    read_psf(path, stamp_scale=1)
    assert any("light is centred at" in str(each.message) for each in recwarn) == is_warned_of
