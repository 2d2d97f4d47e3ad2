import json
import shutil
from pathlib import Path

import asdf
import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from galsim_drawing import draw
from scenes import DEC, RA, leakage, observe, offset, six_dithers, true_image, write_psf

from effortless_roman import EffortlessWarning, InputError, OutputGrid, mosaic, read_provenance
from effortless_roman._simulate.drawing import Source
from effortless_roman._simulate.mock_level2 import CONVERSION, level2_model

STARS = [offset(*place, 5) for place in np.random.default_rng(0).uniform(-3.5, 3.5, (25, 2))]
FWHM, SCALE, SIZE = 0.24, 0.05, 150
CONFIG = {
    "FILTER": 2,
    "CTR": [RA, DEC],
    "BLOCK": 2,
    "OUTSIZE": [4, 16, SCALE],
    "PAD": 1,
    "OUT": "/somewhere/else/H1",
    "OUTPSF": "GAUSSIAN",
    "EXTRASMOOTH": FWHM / 0.11 / np.sqrt(8 * np.log(2)),
    "EXTRAINPUT": ["gsstar16", "whitenoise1", "noise,RS2C1", "truth,0.5"],
}
ONE_BLOCK = {"BLOCK": 1, "EXTRAINPUT": []}


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """Six exposures as the lensing survey keeps them. The noise and the truth copy the data."""
    folder, rng = tmp_path_factory.mktemp("imcom"), np.random.default_rng(1)
    (folder / "truth").mkdir()
    for n, e in enumerate(observe(STARS, size=SIZE, dithers=six_dithers())):
        model = level2_model(e.data, e.wcs, number=n + 1, bad=rng.random(e.shape) < 0.002)
        model.save(folder / f"sim_L2_H158_{n}_1.asdf")
        noise = {
            "config": {"NOISE": {"LAYER": ["R", "RS2C1"]}},
            "noise": model.data * [[[0]], [[3]]],
        }
        asdf.AsdfFile(noise).write_to(folder / f"sim_L2_H158_{n}_1_noise.asdf")
        fits.writeto(folder / f"truth/Roman_WAS_truth_H158_{n}_1.fits", model.data[::-1])
    return sorted(folder.glob("*_1.asdf")), write_psf(folder / "psf.fits")


def run(survey, folder, changes=None, **options):
    config = Path(folder, "config.json")
    config.write_text(json.dumps(CONFIG | (changes or {})))
    return mosaic(*survey, folder, imcom_config=config, workers=1, threads=1, **options)


@pytest.fixture(scope="module")
def blocks(survey, tmp_path_factory):
    folder = tmp_path_factory.mktemp("blocks")
    assert [block["status"] for block in run(survey, folder).blocks] == ["made"] * 4
    return folder


def grid_in(path):
    header = fits.getheader(path)
    return OutputGrid(WCS(header, naxis=2), (header["NAXIS2"], header["NAXIS1"]))


def decoded(hdu):
    return 10 ** (hdu.data[0] / float(hdu.header.comments["UNIT"].partition("*")[0]))


def test_a_block_holds_each_layer_in_pyimcoms_unit(blocks):
    path = blocks / "H1_01_00.fits"
    grid, (science, stars, _, noise, truth) = grid_in(path), fits.getdata(path)[0]
    assert grid.wcs.world_to_pixel_values(RA, DEC) == pytest.approx((15.5, 79.5))
    assert leakage(science, true_image(grid, STARS, FWHM) / CONVERSION) < 2e-3
    np.testing.assert_allclose([noise / 3, truth / 0.5], [science] * 2, atol=1e-5 * science.max())
    table = fits.getdata(path, "TRUTH")
    nodes = true_image(grid, [Source(row["ra"], row["dec"]) for row in table], FWHM) * 0.11**2
    assert leakage(stars[8:-8, 8:-8], nodes[8:-8, 8:-8]) < 3e-3
    record = read_provenance(path)
    assert record["inputs"][0]["path"].endswith("sim_L2_H158_0_1.asdf")
    assert len(record["layers"]["noise,RS2C1"]["sha256"]) == 6


def test_the_maps_describe_the_block_and_the_padding_is_the_neighbours(blocks):
    pulls = []
    for path in blocks.glob("*.fits"):
        with fits.open(path) as hdus:
            pulls.append(hdus[0].data[0, 2] ** 2 / decoded(hdus["SIGMA"]))
            assert decoded(hdus["EFFCOVER"]) == pytest.approx(6, rel=1e-3)
            assert hdus["INWEIGHT"].data == pytest.approx(np.full((1, 6, 6, 6), 1 / 6), rel=1e-3)
            assert hdus["INDATA"].data["obsid"].tolist() == list(range(6))
    assert np.mean(pulls) == pytest.approx(1, abs=0.07)  # there are 2,000 independent samples
    left, right = (fits.getdata(blocks / f"H1_0{ix}_01.fits")[0] for ix in (0, 1))
    for first, second in zip(left, right, strict=True):
        assert abs(first[:, -32:] - second[:, :32]).max() < 2e-4 * abs(first).max()


def test_a_run_resumes_until_a_stored_layer_changes(survey, tmp_path):
    files = [shutil.copy(path, tmp_path) for path in survey[0][:2]]
    changes = ONE_BLOCK | {"EXTRAINPUT": ["noise,RS2C1"], "KAPPAC": [5e-4], "INPAD": 0.7}

    def attempt(**options):
        with pytest.warns(EffortlessWarning) as caught:
            status = run((files, survey[1]), tmp_path, changes, **options).blocks[0]["status"]
        return status, [str(warning.message) for warning in caught]

    status, (ignored, drawn) = attempt()
    assert status == "made"
    assert ignored.endswith(": KAPPAC, INPAD")
    assert "drawn from its variances" in drawn
    assert attempt()[0] == "kept"
    shutil.copy(survey[0][0].with_name("sim_L2_H158_0_1_noise.asdf"), tmp_path)
    assert [attempt()[0], attempt(overwrite=True)[0]] == ["failed", "made"]
    block = tmp_path / "H1_00_00.fits"
    assert read_provenance(block)["layers"]["noise,RS2C1"]["drawn_for"] == [Path(files[1]).name]
    block.write_bytes(block.read_bytes()[:-3000])
    assert "not a whole product" in attempt()[1][-1]


@pytest.mark.filterwarnings("ignore:the joint solution costs")
def test_joint_gives_the_airy_target_and_zeros_beyond_the_exposures(survey, tmp_path):
    changes = ONE_BLOCK | {"OUTPSF": "AIRYOBSC", "EXTRASMOOTH": 0.7, "OUTSIZE": [8, 36, 0.06]}
    run(survey, tmp_path, changes, combine="joint")
    path = tmp_path / "H1_00_00.fits"
    airy = galsim.Airy(1.25 * 0.11, obscuration=0.31)
    truth = true_image(grid_in(path), STARS, galsim.Convolve(airy, galsim.Gaussian(sigma=0.077)))
    with fits.open(path) as hdus:
        image, empty = hdus[0].data[0, 0], hdus["DQ"].data[0] & 1 > 0
        inner, truth = image[90:-90, 90:-90], truth[90:-90, 90:-90] / CONVERSION
        assert leakage(inner, truth) < 1e-5
        assert (inner * truth).sum() / (truth**2).sum() == pytest.approx(1, abs=1e-3)
        assert empty[0, 0]
        assert not image[empty].any()
        assert not hdus["FIDELITY"].data[0][empty].any()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"EXTRAINPUT": ["gsstar14", "labnoise"]}, {}, "the layer 'labnoise' cannot be made"),
        ({"EXTRAINPUT": ["gstrstar14"]}, {}, "the layer 'gstrstar14' cannot be made"),
        ({"PMASK": "nowhere.fits"}, {}, "its PMASK nowhere.fits is no file"),
        ({"CMASK": "0.1"}, {}, "CMASK must be"),
        ({"FILTER": 4}, {}, "its FILTER 4 is F106"),
        ({"OUTSIZE": [3, 16, 0.05]}, {}, "OUTSIZE must be"),
        ({"CTR": "9 -44"}, {}, "CTR must be"),
        ({"NOUT": 2}, {}, "in a run of its own"),
        ({"CTR": [RA, DEC + 1]}, {}, "reaches the output"),
        ({}, {"fwhm": 0.3}, "sets the target PSF"),
        ({}, {"pixel_scale": 0.1}, "sets the grid"),
        ({}, {"inject_stars": True}, "sets the layers"),
    ],
)
def test_what_cannot_be_followed_is_refused_before_any_work(
    survey, tmp_path, changes, options, message
):
    with pytest.raises(InputError, match=message):
        run((survey[0][:1], survey[1]), tmp_path, changes, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["config.json"]


def test_the_truth_layer_needs_its_files(survey, tmp_path):
    with pytest.raises(InputError, match="the layer 'truth' cannot be made"):
        run((shutil.copy(survey[0][0], tmp_path), survey[1]), tmp_path)


@pytest.mark.pyimcom
@pytest.mark.filterwarnings("ignore")
def test_pyimcom_reads_the_blocks_and_shears_across_their_borders(blocks):
    analysis = pytest.importorskip("pyimcom.analysis")
    from pyimcom.meta.distortimage import MetaMosaic

    path = str(blocks / "H1_01_00.fits")
    block = analysis.OutImage(path)
    assert (block.ibx, block.iby, block.get_mean_coverage()) == (1, 0, 6)
    np.testing.assert_array_equal(block.get_coadded_layer("whitenoise1"), fits.getdata(path)[0, 2])
    for name in block.hdu_names[5:]:
        with fits.open(path) as hdus:
            assert block.get_output_map(name) == pytest.approx(decoded(hdus[name]), rel=1e-5)
    assert block.get_output_map("INWTSUM") == pytest.approx(1)

    # The sheared image is centred on this block, and reaches far into its three neighbours.
    shear = galsim.Shear(g1=0.04, g2=-0.02)
    sheared = MetaMosaic(path).shearimage(140, jac=(-shear).getMatrix(), psfgrow=1.08)
    good, grid = ~sheared["mask"], OutputGrid(sheared["wcs"], (140, 140))
    assert good[110:130, 10:30].all()
    round_in_pixels = galsim.Gaussian(fwhm=1.08 * FWHM / SCALE)
    truth = draw(grid.wcs, grid.shape, STARS, lambda x, y: round_in_pixels, radius=30)
    assert leakage(np.where(good, sheared["image"][0], np.nan), truth / CONVERSION) < 1e-3


@pytest.mark.pyimcom
@pytest.mark.filterwarnings("ignore")
def test_metadetect_driver_makes_a_catalogue(blocks):
    driver = pytest.importorskip("metadetect_driver")  # which needs packages that are not on PyPI
    from metadetect_driver.defaults import METADETECT_DEFAULTS
    from pyimcom.analysis import OutImage

    path = blocks / "H1_01_00.fits"
    options = {
        "layer": "gsstar16",
        "noise_layer": "whitenoise1",
        "psf_image_size": 65,
        "metadetect": {"entrypoint": "metadetect:do_metadetect"},
    }
    # The stars have a flux of 1, so the noise has to be far below that.
    with fits.open(path) as hdus:
        hdus[0].data[0, 2] *= 1e-3
        hdus.writeto(path := blocks.parent / path.name, overwrite=True)
    fitting = METADETECT_DEFAULTS | {"fitters": [{"model": "wmom", "weight": {"fwhm": 0.5}}]}
    fitting["meds"] = fitting["meds"] | {"min_box_size": 32, "max_box_size": 32}
    found = driver.run_metadetect([OutImage(path)], options, fitting, seed=1).to_pydict()
    rows = np.equal(found["shear_type"], "noshear")
    truth = fits.getdata(path, "TRUTH")
    truth = truth[np.maximum(abs(truth["x"] - 47.5), abs(truth["y"] - 47.5)) < 40]
    places = (np.array(found["sx_col"]) + 1j * np.array(found["sx_row"]))[rows, None]
    # The driver's threshold is a tenth of the noise, so its centroids take in some of that.
    assert abs(places - truth["x"] - 1j * truth["y"]).min(axis=0).max() < 0.3
