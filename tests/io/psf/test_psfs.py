import io
import pickle
import re

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from photutils.psf import GriddedPSFModel
from roman_datamodels.datamodels import EpsfRefModel
from scenes import (
    HALF_PIXEL_SQUARE,
    grid_of,
    lopsided,
    moments,
    observe,
    offset,
    pixelated,
    sampled,
    shared,
    simple_psf,
    star_model,
    write_psf,
)
from scipy.ndimage import convolve

from effortless_roman import (
    EffortlessWarning,
    Exposure,
    InputError,
    PSFProvider,
    PSFStamp,
    Settings,
    read_exposure,
    read_psf,
    reconstruct,
    save_psfs,
)

BOX = np.outer(*[np.array([1, 2, 2, 2, 1]) / 8] * 2)
IPC = np.array([[0.21, 1.66, 0.22], [1.88, 91.59, 1.87], [0.21, 1.62, 0.2]]) / 99.46
WFI = {"INSTRUME": "WFI", "DETECTOR": "SCA01", "FILTER": "F158"}
CORNERS = [(0.0, 0.0), (0.0, 4095.0), (4095.0, 0.0), (4095.0, 4095.0)]


def calc_psf(path, names=("OVERSAMP", "DET_SAMP")):
    hdus = fits.HDUList()
    for name in names:
        n = 4 if name.startswith("OVER") else 1
        # With OVERDIST in the file, OVERSAMP must not be the one that is read.
        width = 0.8 if name == "OVERSAMP" and "OVERDIST" in names else 1
        header = fits.Header(
            WFI | {"DET_SAMP": n, "OVERSAMP": 2, "PIXELSCL": 0.11 / n, "EXTNAME": name}
        )
        hdus.append(fits.ImageHDU(sampled(lopsided(width), n, 16 * n), header))
    hdus.writeto(path)
    return path


def psf_grid(path, planes, labels=CORNERS, **cards):
    header = (
        WFI
        | {"DET_SAMP": 4, "OVERSAMP": 4, "FOVPIXEL": 16, "FOV": 0.0275 * 65, "VERSION": "2.2.0"}
        | cards
    )
    header |= {f"DET_YX{n}": str((y, x)) for n, (x, y) in enumerate(labels)}
    fits.writeto(path, np.array(planes), fits.Header(header))
    return path


def epsf(path, plane, spectra=3):
    model = EpsfRefModel.create_fake_data()
    model.meta.instrument.detector, model.meta.instrument.optical_element = "WFI01", "F158"
    model.meta.pixel_x, model.meta.pixel_y = map(list, zip(*CORNERS, strict=True))
    model.meta["oversample"] = 4
    cube = np.tile(sampled(lopsided(1.5)), (2, spectra, 4, 1, 1)) * plane.sum()
    cube[0, min(1, spectra - 1)] = plane
    model["psf"] = cube.astype(np.float32)
    return model.save(path.with_suffix(".asdf"))


def legendre(path, coefficients):
    fits.HDUList(
        [fits.PrimaryHDU(), *(fits.ImageHDU(np.array(cube)) for cube in coefficients)]
    ).writeto(path)
    return path


def boxed():
    return 16 * convolve(sampled(lopsided()), BOX, mode="constant")


def effective():
    return 16 * sampled(pixelated(lopsided()))


class UsersOwn:
    def at(self, x, y):
        return PSFStamp(sampled(lopsided(), 3, 60)[:50, 4:], 3, center=(25.5, 29.5))


FORMATS = {
    "array": lambda p: read_psf(sampled(lopsided(), 5, 80), oversample=5),
    "protocol": lambda p: UsersOwn(),
    "OVERSAMP": calc_psf,
    "OVERDIST": lambda p: calc_psf(p, ("OVERSAMP", "DET_SAMP", "OVERDIST", "DET_DIST")),
    "psf_grid": lambda p: psf_grid(p, [boxed()] * 4),
    "old psf_grid": lambda p: psf_grid(p, [boxed()] * 4, VERSION="1.2.1"),
    "STIPS": lambda p: psf_grid(p, [sampled(lopsided())] * 4, DET_SAMP=1, OVERSAMP=1, FOVPIXEL=65),
    "older epsf": lambda p: epsf(p, sampled(lopsided())),
    "newer epsf": lambda p: epsf(p, boxed()),
    "empirical epsf": lambda p: epsf(p, effective(), spectra=1),
    "photutils": lambda p: GriddedPSFModel(
        NDData(np.array([effective()] * 4), meta={"grid_xypos": CORNERS, "oversampling": 4})
    ),
    "Legendre": lambda p: legendre(
        p, [np.multiply.outer([64, 0, 0, 0], sampled(lopsided(w), 8, 128)) for w in (1, 2)]
    ),
}


def output_star(psf, truth=None):
    star = offset(0, 0)
    exposures = [
        Exposure(e.data, e.wcs, psf)
        for e in observe([star], size=56, dithers=HALF_PIXEL_SQUARE, truth=truth)
    ]
    result = reconstruct(exposures, grid_of(40), Settings(fwhm=0.25))
    found, miss = moments(result.data, result.grid, star)
    return found.moments_sigma * 0.0390625 * 2.35482 / 0.25, found.moments_amp * 0.0390625**2, miss


@pytest.mark.parametrize("name", FORMATS)
def test_one_psf_in_every_format_gives_the_target(name, tmp_path):
    psf = read_psf(FORMATS[name](tmp_path / "psf.fits"), detector="wfi01", band="h158")
    assert isinstance(psf, PSFProvider)
    width, flux, miss = output_star(psf)
    print(f"figure: {name} width error {width - 1:.1e}")
    assert width == pytest.approx(1, abs=1e-4)
    assert flux == pytest.approx(1, abs=1e-3)
    assert miss < 1e-3


def test_diffusion_and_capacitance_are_added_once(tmp_path):
    coupling = galsim.Add(
        [galsim.DeltaFunction(flux=IPC[j, i]).shift(i - 1, j - 1) for j, i in np.ndindex(3, 3)]
    )
    truth = galsim.Convolve(pixelated(lopsided()), galsim.Gaussian(sigma=0.3), coupling)
    path = calc_psf(tmp_path / "a.fits")
    assert output_star(read_psf(path), truth)[0] > 1.05
    width, _, miss = output_star(read_psf(path, add_diffusion=True, add_ipc=True), truth)
    assert width == pytest.approx(1, abs=1e-4)
    assert miss < 2e-4
    path = calc_psf(tmp_path / "b.fits", ("OVERSAMP", "OVERDIST"))
    assert read_psf(path, add_diffusion=True).diffusion == 0
    assert read_psf(path, add_diffusion=True, has_diffusion=False).diffusion == 0.3
    assert read_psf(epsf(tmp_path / "c", boxed()), add_ipc=True).at(0, 0).ipc is None


def test_conventions_can_be_overridden_and_are_logged(tmp_path, caplog):
    caplog.set_level("INFO")
    fits.writeto(tmp_path / "bare.fits", 7 * effective()[2:])
    psf = read_psf(
        tmp_path / "bare.fits",
        oversample=4,
        pixel_response="exact",
        stamp_center=(32, 30),
        stamp_scale=1 / 112,
    )
    assert output_star(psf) == pytest.approx((1, 1, 0), abs=1e-3)
    assert "'pixel_response': 'exact'" in caplog.text


@pytest.mark.parametrize(
    ("version", "sort"), [("1.0.0", False), ("1.2.1", False), ("1.3.0", True), ("2.2.0", True)]
)
def test_each_node_gets_its_own_plane(version, sort, tmp_path):
    labels = [(x, y) for x in (4.0, 2048.0, 4091.0) for y in (4.0, 4091.0)]
    truth = {node: sampled(lopsided(1 + 0.05 * n)) for n, node in enumerate(labels)}
    order = sorted(labels, key=lambda node: node[::-1]) if sort else labels
    psf = read_psf(
        psf_grid(tmp_path / "g.fits", [16 * truth[node] for node in order], labels, VERSION=version)
    )
    for (x, y), plane in truth.items():
        np.testing.assert_allclose(psf.at(x - 4, y - 4).data, plane, atol=1e-12)
    np.testing.assert_allclose(
        psf.at(511, 0).data, 0.75 * truth[4, 4] + 0.25 * truth[2048, 4], atol=1e-12
    )


def test_legendre_coefficients_run_fastest_in_x(tmp_path):
    base = sampled(lopsided(), 8, 128)
    path = legendre(
        tmp_path / "p.fits", [np.multiply.outer([c, 1, 2, 0.5], base) for c in (50, 60)]
    )
    stamp = read_psf(path, detector="SCA02", oversample=8).at(2043.5 + 1022, 2043.5 - 2044 / 4)
    np.testing.assert_allclose(stamp.data, base * (60 + 0.5 - 2 / 4 - 0.5 / 8) / 64)


def test_the_real_stips_grid():
    path = shared("psf/webbpsf_grid_F129_wfi01.fits")
    with pytest.warns(EffortlessWarning, match="sums to 1 as if no light"):
        stamp = read_psf(path).at(-4, 2044)
    assert (stamp.oversample, stamp.pixel_response, stamp.center) == (4, "absent", (88, 88))
    np.testing.assert_allclose(stamp.data, fits.getdata(path)[1])


@pytest.mark.parametrize("half", [10, 16])
def test_a_cut_stamp_that_was_scaled_to_1_is_warned_of(half):
    cut = slice(96 - 4 * half, 97 + 4 * half)
    stamp = read_psf("galsim", detector=7, band="F158").at(2043.5, 2043.5).data[cut, cut]
    with pytest.warns(EffortlessWarning, match="set stamp_scale") as caught:
        read_psf(stamp / stamp.sum(), oversample=4)
    said = float(re.search(r"about (\d+)%", str(caught[0].message))[1])
    assert said / 100 == pytest.approx(1 - stamp.sum(), rel=0.3)
    for silent in ({"source": stamp}, {"source": stamp / stamp.sum(), "stamp_scale": stamp.sum()}):
        assert read_psf(**silent, oversample=4).data.sum() == pytest.approx(stamp.sum())


def test_an_option_of_the_psf_is_sent_to_its_reader():
    with pytest.raises(InputError, match=r"give read_psf\(psf, oversample=...\)"):
        read_exposure(star_model(), np.ones((9, 9)), oversample=4)


def test_a_psf_at_native_sampling_is_refused():
    with pytest.raises(InputError, match=r"native_sampling_F158.fits.*oversampled"):
        read_psf(shared("psf/native_sampling_F158.fits"))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda p: calc_psf(p, ("DET_SAMP",)), "aliased"),
        (lambda p: write_psf(p, DET_SAMP=1, PIXELSCL=0.11), "oversampled at least twice"),
        (lambda p: write_psf(p, PIXELSCL=0.055), "disagrees on the sampling"),
        (lambda p: write_psf(p, lopsided() * 3), "sums to 3"),
        (
            lambda p: write_psf(p, FILTER="Y106"),
            "is for filter F106, but .* F158; give a PSF for F158",
        ),
        (lambda p: write_psf(p, DETECTOR="sca02"), "is for detector WFI02"),
        (lambda p: psf_grid(p, [boxed()] * 4, VERSION="unknown"), "set plane_order"),
        (lambda p: psf_grid(p, [boxed()] * 3, CORNERS[:3]), "rectangular"),
    ],
)
def test_a_wrong_psf_is_refused_by_name(make, message, tmp_path):
    with pytest.raises(InputError, match=f"wrong.fits: .*{message}"):
        read_exposure(star_model(), make(tmp_path / "wrong.fits"))


def test_folders_and_mappings_are_matched(tmp_path):
    files = {
        ("SCA01", "H158"): write_psf(tmp_path / "a.FITS", lopsided(1.0)),
        ("f158", "wfi02"): write_psf(
            tmp_path / "psf_sca02_h158.fits", lopsided(1.1), DETECTOR=None, FILTER=None
        ),
        "F106": write_psf(tmp_path / "c.fits", lopsided(1.2), FILTER="F106", DETECTOR=None),
    }
    for source in (tmp_path, files):
        for detector, band, width in (
            ("WFI01", "F158", 1),
            ("WFI02", "F158", 1.1),
            ("WFI09", "F106", 1.2),
        ):
            psf = read_exposure(star_model(detector=detector, band=band), source).psf
            np.testing.assert_allclose(psf.data, sampled(lopsided(width)))
        with pytest.raises(InputError, match="no PSF for detector WFI03 in filter F158"):
            read_exposure(star_model(detector="WFI03"), source)
    write_psf(tmp_path / "twin.fits")
    with pytest.raises(InputError, match=r"both a\.FITS and twin\.fits"):
        read_exposure(star_model(), tmp_path)


def test_a_psf_can_be_given_for_each_exposure(tmp_path):
    models = {number: star_model(number) for number in (1, 2, 3)}
    for number, model in models.items():
        model.meta.filename = f"r{number}_cal.asdf"
    first, second, third = (read_exposure(model, simple_psf()) for model in models.values())
    wider = PSFStamp(sampled(lopsided(1.2)), 4, diffusion=0.1)
    save_psfs([first.replace(psf=wider), second], tmp_path)
    folder = pickle.loads(pickle.dumps(read_psf(tmp_path, add_diffusion=True)))
    for source in (folder, {first.name: wider, second.name: simple_psf()}):
        for number, given in ((1, wider), (2, simple_psf())):
            stamp = read_exposure(models[number], source).psf.at(0, 0)
            np.testing.assert_allclose(stamp.data, given.data, atol=1e-8)
            assert stamp.diffusion == given.diffusion
        with pytest.raises(InputError, match=f"{third.name}: .* has no PSF for this exposure"):
            read_exposure(models[3], source)
    others = write_psf(tmp_path / "model.fits")
    assert read_exposure(models[3], tmp_path).psf.provenance["source"] == str(others)


def test_a_psf_is_read_from_an_open_file(tmp_path):
    pytest.importorskip("fsspec")
    stream = io.BytesIO(write_psf(tmp_path / "psf.fits").read_bytes())
    np.testing.assert_array_equal(read_psf(stream).data, sampled(lopsided()))
