"""romancal's mosaic pipeline and its catalogues, with our step and on our mosaics."""

import gc
import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import asdf
import astropy.units as u
import numpy as np
import pytest
import roman_datamodels as rdm
from astropy.io import fits
from astropy.table import Table
from offline import offline_crds
from scenes import DEC, HALF_PIXEL_SQUARE, RA, observe, offset, roman_psf, shared
from stpipe import Step

from effortless_roman import EffortlessStep, OutputFlag, read_psf
from effortless_roman._simulate.mock_level2 import level2_model

pytestmark = [
    pytest.mark.romancal,
    pytest.mark.skipif(not find_spec("romancal"), reason="romancal is not installed"),
    # romancal warns of the mirrored skymap, and leaves its reference files open.
    pytest.mark.filterwarnings("ignore", "error::effortless_roman.EffortlessWarning"),
]
STARS = [offset(4.03 * i, 4.07 * j, 10) for i in (-1, 0, 1) for j in (-1, 0, 1)]
FLUX = (10 * u.MJy / u.sr * u.arcsec**2).to_value(u.nJy)
APERTURES = {"01": 0.1, "02": 0.2, "04": 0.4, "08": 0.8}
#: Where a cosmic ray is put, between the stars of the first exposure
HIT = 81, 118


def write_association(path, files):
    members = [{"expname": str(file), "exptype": "science"} for file in files]
    table = {"asn_id": "a1", "products": [{"name": path.stem, "members": members}]}
    path.write_text(json.dumps(table))
    return str(path)


def simulate(band):
    """Return four Level-2 models of the stars, and their PSF."""
    rng = np.random.default_rng(7)
    effects = {"add_diffusion": True, "add_ipc": True}
    psf = read_psf(roman_psf(band).data, oversample=4, stamp_scale=1, **effects)
    models = []
    for number, exposure in enumerate(observe(STARS, psf, size=200, dithers=HALF_PIXEL_SQUARE), 1):
        model = level2_model(exposure.data + 0.2, exposure.wcs, number=number, band=band, rng=rng)
        models.append(model)
    return models, psf


@pytest.fixture
def crds(tmp_path, monkeypatch):
    """Work in an empty folder, with an empty CRDS cache and no server."""
    shared("wcs/skymap_subset.asdf")  # romancal needs one
    monkeypatch.chdir(tmp_path)
    for name, value in offline_crds(tmp_path).items():
        monkeypatch.setenv(name, value)
    from romancal.skycell.skymap import SKYMAP

    monkeypatch.setattr(SKYMAP, "path", Path(os.environ["SKYMAP_PATH"]))
    yield
    gc.collect()


def write_mosaics(folder, scale):
    """Return the paths of mosaics in F106 and F158 on one grid, each with its own target."""
    paths = []
    for band in ("F106", "F158"):
        models, psf = simulate(band)
        grid = {"crval": [RA, DEC], "output_shape": [270, 270], "pixel_scale": scale}
        mosaic = EffortlessStep(psf=psf, **grid).run(models)
        mosaic["dq"][:] = sum(OutputFlag) - OutputFlag.NO_DATA  # no flag may cost a star
        paths.append(mosaic.save(folder / f"{band}_coadd.asdf"))
    return paths


def worst(fluxes):
    errors = {name: float(abs(np.array(flux) / FLUX - 1).max()) for name, flux in fluxes.items()}
    print(errors)
    return max(errors.values())


def stars_in(catalog, column):
    found = catalog[np.array(catalog[column]) > FLUX / 10]
    assert len(found) == len(STARS)
    return found


def enclosed(radius, fwhm):
    """The share of a Gaussian in a circle, when each pixel of 0.055" is taken as evenly lit."""
    return 1 - np.exp(-(radius**2) / 2 / ((fwhm / 2.35482) ** 2 + 0.055**2 / 12))


def test_the_pipeline_drops_a_hit_and_keeps_the_stars(crds, tmp_path, figure):
    models, psf = simulate("F158")
    models[0].data[HIT] += models[0].data.max() / 5
    files = [model.save(f"{n}_cal.asdf") for n, model in enumerate(models)]
    fits.writeto("psf.fits", psf.data, fits.Header({"DET_SAMP": 4}))
    command = [
        Path(sys.executable).with_name("strun"),
        "effortless_mos",
        write_association(tmp_path / "stars.json", files),
        "--steps.resample.psf=psf.fits",
        "--steps.resample.add_diffusion=True",
        "--steps.resample.add_ipc=True",
        "--steps.resample.pixfrac=0.7",
        "--steps.outlier_detection.scale=2.5 1.5",
        "--resample_on_skycell=False",
    ]
    Path("stars_segm.asdf").touch()
    assert (
        "stars_segm.asdf: exists" in subprocess.run(command, capture_output=True, text=True).stderr
    )
    assert not Path("stars_coadd.asdf").exists()
    Path("stars_segm.asdf").unlink()
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-1500:]

    with rdm.open("stars_coadd.asdf") as mosaic:
        x, y = np.round(mosaic.meta.wcs.invert(*models[0].meta.wcs(*HIT[::-1]))).astype(int)
        assert abs(mosaic.data[y, x] - np.nanmedian(mosaic.data)) < 5 * mosaic.err[y, x]
    catalog = stars_in(Table.read("stars_cat.parquet"), "psf_flux")
    fluxes = {"psf": catalog["psf_flux"]}
    for radius, share in zip(APERTURES, catalog.meta["ee_fractions"], strict=False):
        fluxes[radius] = catalog[f"aper{radius}_flux"] / float(share)
    text = "Largest error of a star's flux in the source catalogue of the whole pipeline"
    assert figure(text, worst(fluxes), within=4e-3) < 0.01


def test_the_multiband_catalogue_and_forced_photometry(crds, tmp_path, figure):
    from effortless_roman.pipeline import (
        EffortlessMultibandCatalogStep,
        EffortlessSourceCatalogStep,
    )

    mosaics = write_mosaics(tmp_path, 0.055)
    association = write_association(tmp_path / "both.json", mosaics)
    model, _ = EffortlessMultibandCatalogStep.call(association, save_results=True)
    catalog = stars_in(model.source_catalog, "psf_f158_flux")
    fluxes = {}
    for band in ("f106", "f158"):
        fluxes[f"psf {band}"] = catalog[f"psf_{band}_flux"]
        for radius, share in zip(APERTURES, catalog.meta["ee_fractions"][band], strict=False):
            fluxes[f"{radius} {band}"] = catalog[f"aper{radius}_{band}_flux"] / float(share)
    for radius, share in zip(APERTURES, catalog.meta["ee_fractions"]["f158"], strict=False):
        fluxes[f"{radius} matched"] = catalog[f"aper{radius}_f106m_flux"] / float(share)
    flags = [name for name in catalog.colnames if name.startswith(("image_", "warning_"))]
    assert flags
    assert not any(catalog[name].any() for name in flags)
    text = "Largest error of a star's flux in the multiband catalogue of F106 and F158"
    multiband = figure(text, worst(fluxes), within=4e-3)

    Step.from_cmdline(["effortless_source_catalog", str(mosaics[1])])
    step = EffortlessSourceCatalogStep(forced_segmentation="F158_segm.asdf")
    catalog = stars_in(step.run(str(mosaics[0]))[0].source_catalog, "forced_psf_flux")
    fluxes = {"psf": catalog["forced_psf_flux"]}
    for name, radius in APERTURES.items():
        fluxes[name] = catalog[f"forced_aper{name}_flux"] / enclosed(radius, 0.22)
    assert figure("Largest error of a star's forced flux", worst(fluxes), within=4e-3) < 0.01
    assert multiband < 0.01


def test_colours_where_romancals_kernel_would_be_even(crds, tmp_path):
    from effortless_roman.pipeline import EffortlessMultibandCatalogStep

    mosaics = write_mosaics(tmp_path, 0.054)
    association = write_association(tmp_path / "both.json", mosaics)
    catalog = EffortlessMultibandCatalogStep().run(association)[0].source_catalog
    catalog = stars_in(catalog, "psf_f158_flux")
    for radius in APERTURES:
        ratios = catalog[f"aper{radius}_f106m_flux"] / catalog[f"aper{radius}_f158_flux"]
        assert np.array(ratios) == pytest.approx(1, abs=0.01)


def test_the_catalogues_errors_are_the_scatter_of_faint_stars(crds, tmp_path, figure):
    """There are 400 equal stars at 17 sigma, so a scatter is known to 3.5%."""
    from effortless_roman.pipeline import (
        EffortlessMultibandCatalogStep,
        EffortlessSourceCatalogStep,
    )

    rng, mosaics = np.random.default_rng(1), []
    places = 3.4 * (np.array(list(np.ndindex(20, 20))) - 9.5) + rng.uniform(-0.1, 0.1, (400, 2))
    stars = [offset(*place, 0.012) for place in places]
    exposures = observe(stars, size=720, dithers=HALF_PIXEL_SQUARE, roll=0)
    grid = {"crval": [RA, DEC], "output_shape": [1320, 1320], "pixel_scale": 0.055}
    for band, fwhm in {"F106": 0.22, "F158": 0.26}.items():
        models = [
            level2_model(each.data + 0.2, each.wcs, number=number, band=band, rng=rng)
            for number, each in enumerate(exposures, 1)
        ]
        mosaic = EffortlessStep(psf=exposures[0].psf, fwhm=fwhm, **grid).run(models)
        mosaics.append(mosaic.save(f"{band}_coadd.asdf"))
    truth = {"ra": [star.ra for star in stars], "dec": [star.dec for star in stars]}
    truth["x"], truth["y"] = mosaic.meta.wcs.invert(truth["ra"], truth["dec"])
    scales = {"ra": 3600 * np.cos(np.radians(DEC)), "dec": 3600}
    runs = {
        "source": EffortlessSourceCatalogStep().run(str(mosaics[0])),
        "multiband": EffortlessMultibandCatalogStep().run(
            write_association(tmp_path / "b.json", mosaics)
        ),
    }
    for name, (model, _) in runs.items():
        catalog = model.source_catalog
        x, y = (
            np.subtract.outer(truth[axis], np.array(catalog[f"{axis}_centroid"])) for axis in "xy"
        )
        catalog, scatters = catalog[np.hypot(x, y).argmin(axis=1)], {}
        # romancal 1.1 leaves the centroids' errors at 0, and magnitudes are not linear in noise.
        for column in (c for c in catalog.colnames if c.endswith("_err") and "abmag" not in c):
            if (errors := np.array(catalog[column], float)).any():
                axis = column.partition("_")[0]
                values = (np.array(catalog[column[:-4]], float) - truth.get(axis, 0)) * scales.get(
                    axis, 1
                )
                scatters[column] = np.std((values - np.median(values)) / errors)
        assert len(scatters) > 10
        text = f"Largest share by which an error of faint stars is off in the {name} catalogue"
        assert figure(text, max(abs(1 / s - 1) for s in scatters.values()), within=0.06) < 0.15


def test_the_pipeline_takes_crdss_parameters_for_romancals(crds, monkeypatch):
    from romancal.pipeline import MosaicPipeline
    from romancal.skymatch import SkyMatchStep
    from stpipe import crds_client

    from effortless_roman.pipeline import EffortlessMosaicPipeline

    steps = {"resample": {"pixfrac": 0.5, "good_bits": "~SATURATED"}}
    MosaicPipeline(on_disk=True, steps=steps).export_config("pars-mosaicpipeline.asdf")
    SkyMatchStep(skymethod="local").export_config("pars-skymatchstep.asdf")
    with asdf.open("pars-mosaicpipeline.asdf", mode="rw") as file:
        file["steps"] = [step for step in file["steps"] if step["name"] != "skymatch"]
        file.update()

    def best_reference(parameters, kind, observatory):
        return f"{kind}.asdf" if os.path.exists(f"{kind}.asdf") else "N/A"

    monkeypatch.setattr(crds_client, "get_reference_file", best_reference)
    monkeypatch.delenv("STPIPE_DISABLE_CRDS_STEPPARS")
    config = EffortlessMosaicPipeline.get_config_from_reference({}, crds_observatory="roman")
    pipeline = EffortlessMosaicPipeline.from_config_section(config)
    assert pipeline.on_disk
    assert pipeline.skymatch.skymethod == "local"
    assert isinstance(pipeline.resample, EffortlessStep)
    assert (pipeline.resample.good_bits, pipeline.resample.prefer_skycell) == ("~SATURATED", True)
