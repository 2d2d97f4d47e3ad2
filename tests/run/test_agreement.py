"""A single run, the blocks of a mosaic, the step and a rerun all give the same image."""

from pathlib import Path

import numpy as np
import pytest
import roman_datamodels as rdm
from astropy.io import fits
from scenes import DEC, RA, grid_of

import effortless_roman as er

pytestmark = pytest.mark.filterwarnings("ignore::effortless_roman.EffortlessWarning")
#: The flags that the stages set
OWN_FLAGS = er.OutputFlag.SATURATED | er.OutputFlag.SPIKE | er.OutputFlag.VARIABLE
SCALE = 0.07


def planes(product):
    with rdm.open(product) as model:
        arrays = {"data": model.data, "err": model.err, "flags": model["dq"] & OWN_FLAGS}
        return {name: np.array(array) for name, array in (arrays | dict(model["layers"])).items()}


def flags_of(options):
    for name, value in options.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            yield f"--{flag}" if value else f"--no-{flag}"
        else:
            yield from (f"--{flag}", *np.atleast_1d(value))


def drawn_job(rng, files):
    """Return some of the files in any order, options for them, and the side of a block."""
    choices = {
        "fit_psfs": [True, False],
        "align": [True, False],
        "subtract_stars": [True, True, False],
        "flag_outliers": [True, True, False],
        "flag_spikes": [True, True, False],
        "stars": [None, files[0].with_name("stars.ecsv")],
        "outlier_threshold": [None, 4.0],
        "bright_limit": [None, 4000.0],
        "wings": [None, None, False],
        "weight_type": [None, "uniform", "ivm-sky"],
        "fwhm": [None, 0.28],
        "combine": [None, None, None, "joint"],
        "inject": [None, "whitenoise1", "gsstar16"],
    }
    options = {name: values[rng.integers(len(values))] for name, values in choices.items()}
    if options["combine"] == "joint":  # whose tiles agree only on data that fit its model
        options |= dict.fromkeys(("fit_psfs", "align", "subtract_stars", "flag_outliers"), True)
    # The grid may hang over the exposures' edges, so that the blocks differ in their exposures.
    center = np.add((RA, DEC), rng.uniform(-6, 6, 2) / 3600)
    options |= {"center": center.tolist(), "shape": rng.integers(90, 130, 2).tolist()}
    options |= {"psf": files[0].with_name("psf.fits"), "pixel_scale": SCALE, "threads": 1}
    chosen = [files[n] for n in rng.permutation(len(files))[: rng.integers(2, len(files) + 1)]]
    return chosen, {k: v for k, v in options.items() if v is not None}, int(rng.integers(45, 90))


@pytest.mark.parametrize(
    "seed",
    [
        0,
        7,
        *(pytest.param(n, marks=pytest.mark.slow) for n in (4, 6)),
        *(pytest.param(n, marks=[pytest.mark.slow, pytest.mark.exhaustive]) for n in (1, 2, 3, 5)),
    ],
)
def test_blocks_a_single_run_the_step_and_a_rerun_agree(seed, staged_files, cli):
    rng = np.random.default_rng([23, seed])
    files, options, side = drawn_job(rng, staged_files)
    print(files, options, side)
    cli("reconstruct", *files, *flags_of(options), "-o", "one.asdf")
    whole = planes("one.asdf")

    cli("rerun", "one.asdf", "-o", "again.asdf", "--threads", 1)
    names = {"center": "crval", "shape": "output_shape"}
    as_step = {names.get(k, k): v[::-1] if k == "shape" else v for k, v in options.items()}
    er.EffortlessStep.call(
        files, **as_step, output_file="step", save_results=True, configure_log=False
    )
    for product in ("again.asdf", "step_coadd.asdf"):
        np.testing.assert_equal(planes(product), whole)

    cli("mosaic", *files, *flags_of(options), "--block", side, "--workers", 1, "-o", "blocks")
    blocks = sorted(Path("blocks").glob("*.asdf"))
    assert len(blocks) > 1
    for path in blocks:
        block, (i, j) = planes(path), (int(word[1:]) for word in path.name.split("_")[1:3])
        part = {
            k: v[side * j : side * (j + 1), side * i : side * (i + 1)] for k, v in whole.items()
        }
        np.testing.assert_array_equal(np.isnan(block["data"]), np.isnan(part["data"]))
        np.testing.assert_array_equal(block.pop("flags"), part["flags"])
        if options.get("combine") == "joint":  # Its tiles differ, and each has its own solution.
            pulls = (block["data"] - part["data"]) / part["err"]
            assert np.sqrt(np.nanmean(pulls**2)) < 0.2
            continue
        for name, image in block.items():
            # The tiles of a block differ, and each is good to 2e-5 of the brightest pixel near it.
            limit = 2e-5 * np.nanmax(abs(whole[name]))
            np.testing.assert_allclose(image, part[name], rtol=0, atol=limit, err_msg=name)
    cli("rerun", path := blocks[rng.integers(len(blocks))], "-o", "block.asdf", "--threads", 1)
    np.testing.assert_equal(planes("block.asdf"), planes(path))


def test_some_of_the_exposures_that_were_cleaned_together_rerun_exactly(staged_files, cli):
    """The stages also ran in an unusual order, and with other settings than the image has."""
    exposures = er.read_exposures(staged_files, staged_files[0].with_name("psf.fits"))
    exposures = er.add_layers(exposures, inject="gsstar16 whitenoise1")
    cleaned = er.subtract_stars(er.self_calibrate(er.flag_outliers(exposures)))
    result = er.reconstruct(cleaned[:2], grid_of(120, SCALE), er.Settings(wings=False))
    cli("rerun", er.write_product(result, "a.fits"), "-o", "b.fits")
    for name in ("SCI", "ERR", "DQ", "LAYER_gsstar16", "LAYER_whitenoise1"):
        np.testing.assert_array_equal(*(fits.getdata(p, name) for p in ("a.fits", "b.fits")))


def test_a_mosaic_has_the_default_grid_of_a_single_run(cli):
    """The exposure's sides bulge by several pixels, so its corners do not tell what to cover."""
    write_frame("a.fits", 0)
    with fits.open("a.fits", "update") as hdus:
        hdus[1].header.update(CTYPE1="RA---TAN-SIP", CTYPE2="DEC--TAN-SIP", A_ORDER=2, B_ORDER=2)
        hdus[1].header.update(A_0_2=1e-3, B_2_0=1e-3)
    psf = er.PSFStamp(stamp(0.7), 4)
    er.mosaic("a.fits", psf, "blocks", workers=1)
    one = er.EffortlessStep.call("a.fits", psf=psf, configure_log=False)
    np.testing.assert_array_equal(planes("blocks/block_x000_y000_coadd.asdf")["data"], one.data)


def test_a_layer_that_was_drawn_with_another_psf_is_not_rerun(staged_files, cli):
    (exposure,) = er.add_layers(er.read_exposure(staged_files[0], "galsim"), inject="gsstar16")
    other = exposure.replace(psf=er.read_psf(staged_files[0].with_name("psf.fits")))
    er.write_product(er.reconstruct(other, grid_of(20, SCALE)), "a.asdf")
    cli("rerun", "a.asdf", "-o", "b.asdf", error="came from memory")


def test_a_rerun_fills_the_holes_as_the_step_did(staged_files, cli):
    psf = staged_files[0].with_name("psf.fits")
    mosaic = er.EffortlessStep.call(staged_files[0], psf=psf, fillval="-7", configure_log=False)
    cli("rerun", er.write_product(mosaic, "a.asdf"), "-o", "b.asdf")
    assert (mosaic.data == -7).sum() == (mosaic.weight == 0).sum() > 0
    np.testing.assert_array_equal(planes("b.asdf")["data"], mosaic.data)


def write_frame(name, data, shift=0.0, error=True):
    """Write a frame of another telescope, with pixels of 0.1 arcseconds and a noise of 1."""
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": RA, "CRVAL2": DEC}
    cards |= {"CRPIX1": 50.5 + shift, "CRPIX2": 50.5, "CD1_1": -0.1 / 3600, "CD2_2": 0.1 / 3600}
    data = data + np.random.default_rng(list(name.encode())).standard_normal((100, 100))
    hdus = [fits.PrimaryHDU(), fits.ImageHDU(data, fits.Header(cards | {"BUNIT": "MJy/sr"}), "SCI")]
    fits.HDUList(hdus + [fits.ImageHDU(np.ones((100, 100)), name="ERR")] * error).writeto(name)
    return name


def gaussian(sigma, places):
    line = np.exp(-0.5 * (places / sigma) ** 2)
    return np.outer(line, line) / line.sum() ** 2


def stamp(sigma):
    return gaussian(sigma, np.arange(-32, 33) / 4)


def both_ways(files, psf, **options):
    """Return the step's image of some frames, and the path of a mosaic's first block of them."""
    grid = {"pixel_scale": 0.1, "threads": 1}
    one = er.EffortlessStep.call(
        files, psf=psf, crval=(RA, DEC), output_shape=(96, 48), crpix=(48.5, 23.5),
        configure_log=False, **grid, **options,
    )  # fmt: skip
    grid |= {"center": (RA, DEC), "shape": (48, 96), "reference_pixel": (48.5, 23.5)}
    er.mosaic(files, psf, "blocks", block=48, workers=1, **grid, **options)
    return one, "blocks/block_x000_y000_coadd.asdf"


def test_the_default_target_follows_the_fitted_psfs_in_a_mosaic_too(cli):
    stars = np.tile(3000 * gaussian(0.9, np.arange(20) - 9.7), (5, 5))
    files, psf = [write_frame(f"{n}.fits", stars) for n in "ab"], er.PSFStamp(stamp(0.7), 4)
    one, block = both_ways(files, psf, fit_psfs=True)
    unfitted = er.reconstruct(er.read_exposures(files, psf), grid_of(8, 0.1)).settings.fwhm
    assert er.read_provenance(block)["target"]["fwhm"] == one.meta.effortless["target"]["fwhm"]
    assert one.meta.effortless["target"]["fwhm"] > unfitted


@pytest.mark.parametrize("together", [1, 3])
def test_a_hit_is_found_by_exposures_that_miss_the_block(cli, together, monkeypatch):
    monkeypatch.setattr("effortless_roman._stages.Stage.together", together)
    hit = np.zeros((100, 100))
    hit[49:52, 51:54] = 300
    files = [
        write_frame("a.fits", hit),
        write_frame("b.fits", 0, -50.3),
        write_frame("c.fits", 0, -50.4),
    ]
    one, block = both_ways(files, er.PSFStamp(stamp(0.7), 4), flag_outliers=True, fwhm=0.3)
    assert len(er.read_provenance(block)["inputs"]) == 1
    np.testing.assert_allclose(planes(block)["data"], one.data[:, :48], atol=1e-3)


def test_all_blocks_weigh_alike_if_one_exposure_has_no_errors(cli):
    files = [write_frame("a.fits", 0), write_frame("b.fits", 0, -70, error=False)]
    with pytest.warns(er.EffortlessWarning, match="a.fits and b.fits differ in their variances"):
        one, block = both_ways(files, er.PSFStamp(stamp(0.7), 4), fwhm=0.3)
    kinds = [r["settings"]["weight_type"] for r in (one.meta.effortless, er.read_provenance(block))]
    assert kinds == ["uniform"] * 2


@pytest.mark.parametrize("nodes", [[0, 30, 99], [0, 50, 99]])
def test_blocks_of_another_psf_in_memory_are_not_kept(cli, nodes):
    def status(middle):
        stamps = [[stamp(middle if j == i == 1 else 0.7) for i in range(3)] for j in range(3)]
        psf, options = er.PSFGrid(stamps, nodes, nodes, 4), {"workers": 1, "overwrite": True}
        return er.mosaic(frame, psf, "blocks", fwhm=0.3, **options).blocks[0]["status"]

    frame = write_frame("a.fits", 0)
    assert [status(middle) for middle in (0.7, 0.7, 0.8)] == ["made", "kept", "made"]
