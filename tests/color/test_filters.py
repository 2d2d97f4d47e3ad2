"""Several filters in one run, from files to files."""

import json
from dataclasses import replace
from pathlib import Path

import asdf
import colored
import flight
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scenes import DEC, RA, moments, offset

import effortless_roman as er

BANDS = "F106", "F129", "F158"
#: The slopes of the spectral types in each filter's epsf
TYPES = {"F106": (-1.26, -0.24, 1.23), "F129": (-1.57, -0.26, 0.69), "F158": (-1.47, -0.77, 0.33)}
GRID = "--center", RA, DEC, "--shape", 128, 128, "--pixel-scale", 0.06
SOURCES = [
    colored.galaxy(place, 19.5, slope, 0.12)
    for place, slope in zip([(-2, -2), (0.1, 1.7), (2, -1.6)], (3.5, -2, 1), strict=True)
]
OPTIONS = {"add_diffusion": True, "diffusion_sigma": flight.DIFFUSION}


def write_files(folder, sources, size, count, flawed=False, shifts=(0, 0, 0)):
    (folder / "psfs").mkdir()
    for band, shift in zip(BANDS, shifts, strict=True):
        colored.write_epsf(folder / "psfs", band, TYPES[band])
        for shot in colored.shots(band, size, count, flawed=flawed):
            light = colored.observed(
                [replace(s, place=np.add(s.place, shift)) for s in sources], shot, 96
            )
            colored.save(colored.expose(shot, light, colored.stamp(0, band)), shot.number, folder)
    words = "--psf", folder / "psfs", "--add-diffusion", "--diffusion-sigma", flight.DIFFUSION
    return sorted(folder.glob("*_cal.asdf")), words


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    return write_files(tmp_path_factory.mktemp("filters"), SOURCES, 128, 2)


def tangent_header():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [RA, DEC]
    wcs.wcs.cdelt, wcs.wcs.crpix = [-3e-5, 3e-5], [32, 32]
    return wcs.to_header()


def arrays(path, *names):
    tree = asdf.load(path)["roman"]
    return [np.array(tree[name]) for name in names or ["data"]]


def test_the_filters_share_a_grid_and_a_target(cli, inputs):
    files, psf = inputs
    cli("reconstruct", *files, *psf, "-o", "field.asdf", error="'field_{band}.asdf'")
    cli("reconstruct", *files, *psf, "-o", "field_{band}.asdf")
    records = [er.read_provenance(f"field_{band}.asdf") for band in BANDS]
    for band, record in zip(BANDS, records, strict=True):
        assert [entry["band"] for entry in record["inputs"]] == [band] * 2
        assert record["centered_grid"] == records[0]["centered_grid"]
        assert record["target"]["fwhm"] == 0.242
        assert record["psf_derivative"] == {"slope": TYPES[band][1], "origin": "model"}
        assert arrays(f"field_{band}.asdf", "psf_derivative")[0].min() < 0

    Path("field_F106.asdf").unlink()
    cli("reconstruct", *files, *psf, "-o", "field_{band}.asdf", error="field_F129.asdf")
    assert not Path("field_F106.asdf").exists()
    for band in BANDS[:2]:
        fits.writeto(
            f"{band}.fits",
            np.ones((64, 64)),
            tangent_header() + fits.Header({"FILTER": band, "DETECTOR": "WFI07"}),
        )
    words = "F106.fits", "F129.fits", "--zeropoint", 25, "--flux-per-pixel", "--psf", psf[1]
    cli("reconstruct", *words, "-o", "{band}.asdf", error="one zeropoint")
    cli("reconstruct", *files[:2], *psf, "--chromatic", "-o", "a.asdf", error="set --source-slope")
    cli("reconstruct", *files[:2], "--source-slope", 1, "-o", "a.asdf", error="has no effect alone")


@pytest.mark.parametrize("suffix", ["asdf", "fits"])
def test_a_corrected_product_is_rerun_without_the_other_filters(cli, inputs, suffix):
    files, psf = inputs
    more = "--chromatic", "--inject", "whitenoise1", "-o", f"{{band}}.{suffix}"
    assert "Colour: Slopes are from F106, F129, F158" in cli(
        "reconstruct", *files, *psf, *GRID, *more
    )
    assert "# Colour: " in cli("info", f"F158.{suffix}", "--brief")
    cli("rerun", f"F158.{suffix}", "-o", f"again.{suffix}")
    if suffix == "fits":
        names = "SCI", "ERR", "LAYER_whitenoise1", "SLOPE", "SLOPE_RESIDUAL", "PSF_DERIVATIVE"
        pairs = [[fits.getdata(f"{stem}.fits", n) for n in names] for stem in ("F158", "again")]
    else:
        names = "data", "err", "slope", "slope_residual", "psf_derivative"
        pairs = [arrays(f"{stem}.asdf", *names) for stem in ("F158", "again")]
        cli("report", "{band}.asdf", error="again.asdf are both in F158")
        assert "F106_color.html" in cli("report", *(f"{band}.asdf" for band in BANDS))
        assert 'alt="F106, F129, F158, from blue to red"' in Path("F106_color.html").read_text()
    for then, now in zip(*pairs, strict=True):
        assert np.array_equal(then, now, equal_nan=True)


def test_the_picture_shows_red_and_blue_sources():
    from effortless_roman._diagnostics.color_picture import color_figure

    grid = er.OutputGrid.centered(RA, DEC, shape=(128, 128), pixel_scale=0.06)
    figure, _ = color_figure({b: colored.ideal(SOURCES, b, grid, 0.242) for b in BANDS}, 1)
    pixels = figure.axes[0].images[0].get_array().astype(float)
    for source in SOURCES:
        x, y = np.rint(grid.wcs.invert(*offset(*source.place)[:2])).astype(int)
        ratio = (1566 / 1051) ** source.spectrum
        assert pixels[y, x, 0] / pixels[y, x, 2] == pytest.approx(ratio, rel=0.05)


def test_a_filter_that_misses_the_grid_is_left_out(cli, inputs):
    files, psf = inputs
    (shot,) = colored.shots("F129", 64, 1)
    far = replace(shot, wcs=flight.wfi_like_wcs(RA, DEC + 0.01, (64, 64)))
    away = colored.save(colored.expose(far, np.zeros((64, 64)), colored.stamp(0, "F129")), 1, ".")
    given = *files[:2], away, *files[4:], *psf, *GRID, "--chromatic"
    Path("F129.asdf").write_text("from an earlier run")
    assert "F129.asdf: is not written" in cli(
        "reconstruct", *given, "-o", "{band}.asdf", "--overwrite"
    )
    assert not Path("F129.asdf").exists()
    masks = "--clean", "--save-masks", "{band}"
    cli("reconstruct", *given, *masks, "-o", "x_{band}.asdf", error="one folder serves all")
    assert er.read_provenance("F106.asdf")["findings"]["chromatic"]["filters"] == ["F106", "F158"]
    assert "no exposure in F129 reaches" in cli("mosaic", *given, "-o", "{band}", "--workers", 1)


def test_a_mosaic_is_corrected_like_a_single_run_and_resumes(cli, inputs):
    files, psf = inputs
    given = *files, *psf, *GRID, "--chromatic"
    cli("reconstruct", *given, "-o", "whole_{band}.asdf")
    cli("reconstruct", *given[:-1], "-o", "plain_{band}.asdf")
    blocks = "mosaic", *given, "--block", 96, "--workers", 1, "-o"
    cli(*blocks, "blocks", error="'blocks_{band}'")
    assert "out/F129: blocks made 4" in cli(*blocks, "out/{band}")
    for band in BANDS:
        manifest = json.loads(Path(f"out/{band}/manifest.json").read_text())
        assert {block["band"] for block in manifest["blocks"]} == {band}
        (block,) = arrays(f"out/{band}/block_x000_y000_coadd.asdf")
        whole, plain = (arrays(f"{n}_{band}.asdf")[0][:96, :96] for n in ("whole", "plain"))
        inner = np.s_[:80, :80]
        assert abs(block - whole)[inner].max() < 0.05 * abs(plain - whole).max()

    assert "wrote out/block_x000_y000_coadd_color.html" in cli(
        "report", "out/{band}/block_x000_y000_coadd.asdf"
    )

    lost = Path("out/F129/block_x000_y000_coadd.asdf")
    (before,) = arrays(lost)
    lost.unlink()
    said = cli(*blocks, "out/{band}")
    assert "out/F129: blocks made 1, kept 3" in said
    assert "out/F106: blocks kept 4" in said
    assert np.array_equal(arrays(lost)[0], before, equal_nan=True)
    # A block rests on the other filters too.
    job = {"center": (RA, DEC), "shape": (128, 128), "pixel_scale": 0.06, "block": 96} | OPTIONS
    with pytest.warns(er.EffortlessWarning, match="other inputs or settings"):
        er.mosaic(files[:4], psf[1], "out/{band}", chromatic=True, workers=1, fwhm=0.242, **job)


def test_pyimcoms_blocks_with_a_configuration_for_each_filter(cli, inputs):
    files, psf = inputs
    shared = {"CTR": [RA, DEC], "BLOCK": 1, "OUTSIZE": [4, 32, 0.06], "OUTPSF": "GAUSSIAN"}
    configs = []
    for band, number, sigma in zip(BANDS, (4, 3, 2), (0.85, 0.89, 0.93), strict=True):
        own = {"FILTER": number, "OUT": f"out/{band}", "EXTRASMOOTH": sigma}
        Path(f"{band}.json").write_text(json.dumps(shared | own | {"EXTRAINPUT": ["whitenoise1"]}))
        configs += ["--imcom-config", f"{band}.json"]
    given = "mosaic", *files, *psf, "--workers", 1
    cli(*given, *configs[:4], error="give a configuration for each filter")
    assert "out: blocks made 3" in cli(*given, *configs, "--chromatic")
    cli(*given, *configs, "-o", "plain")
    grid, results = (
        er.OutputGrid(WCS(fits.getheader("out/F106_00_00.fits"), naxis=2), (128, 128)),
        [],
    )
    for n, sigma in enumerate((0.85, 0.89, 0.93)):
        exposures = er.read_exposures(files[2 * n : 2 * n + 2], er.read_psf(psf[1], **OPTIONS))
        results.append(er.reconstruct(exposures, grid, er.Settings(fwhm=0.11 * 2.354820 * sigma)))
    for band, before, after in zip(BANDS, results, er.correct_colors(results), strict=True):
        ours, plain = (fits.getdata(f"{f}/{band}_00_00.fits")[0, 0] for f in ("out", "plain"))
        wanted = (after.data - before.data) / before.data.max()
        assert abs(wanted).max() > 2e-3
        assert (ours - plain) / plain.max() == pytest.approx(wanted, abs=2e-5)
        assert fits.getdata(f"out/{band}_00_00.fits", "PSF_DERIVATIVE").ndim == 2
    cli("rerun", "out/F129_00_00.fits", "-o", "again.fits")
    assert np.array_equal(
        *(fits.getdata(f, "SLOPE") for f in ("again.fits", "out/F129_00_00.fits"))
    )
    Path("F158.json").write_text(json.dumps(shared | own | {"BLOCK": 2}))
    cli(*given, *configs, error="differ in BLOCK")


@pytest.mark.slow
def test_the_stages_work_across_filters(cli, tmp_path):
    """The filters are 0.3" apart. The stars are blue or red, and their mean slope is 0.5."""
    nodes = 2.9 * (np.array(list(np.ndindex(5, 5))) - 2)
    slopes = [3 if n % 2 else -2 for n in range(24)]
    stars = [
        colored.Source(p, 17.9 + n / 30, slopes[n]) for n, p in enumerate(np.delete(nodes, 12, 0))
    ]
    files, psf = write_files(tmp_path, stars, 200, 4, True, (0.3, 0, -0.3))
    grid = "--center", RA, DEC, "--shape", 260, 260, "--pixel-scale", 0.055
    stages = *psf, *grid, "--self-calibrate", "--clean"
    cli("reconstruct", *files, *stages, "--chromatic", "--save-psfs", "fitted", "-o", "{band}.asdf")
    cli("mosaic", *files, *stages, "--workers", 1, "-o", "blocks/{band}")
    output, lists = er.OutputGrid.centered(RA, DEC, shape=(260, 260), pixel_scale=0.055), set()
    for band in BANDS:
        record = er.read_provenance(f"{band}.asdf")
        assert record["psf_derivative"]["slope"] == pytest.approx(0.5, abs=0.1)
        listed = record["findings"]["bright_stars"]["stars"]
        assert sorted(star["slope"] for star in listed) == pytest.approx(sorted(slopes), abs=0.15)
        lists |= {
            s["record"]["list"]
            for e in record["inputs"]
            for s in e["stages"]
            if "list" in s["record"]
        }
        # The stars were subtracted with their own colours, so even the plain blocks have one PSF.
        for path in (f"{band}.asdf", f"blocks/{band}/block_x000_y000_coadd.asdf"):
            image = (data := arrays(path)[0].astype(float)) - np.median(data)
            found = [moments(image, output, offset(*star.place)) for star in stars]
            sizes = np.array([each[0].moments_sigma for each in found]) ** 2
            assert abs(sizes[1::2].mean() / sizes[::2].mean() - 1) < 2.5e-3
            assert abs(np.mean([each[1] for each in found], axis=0)).max() < 0.05
    assert len(lists) == 1
    saved = er.read_exposure(files[0], "fitted").psf
    assert saved.slope == pytest.approx(0.5, abs=0.1)
