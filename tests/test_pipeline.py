"""The real mosaic pipeline, through to the source catalogue."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from offline import STEPS, offline_crds
from scenes import HALF_PIXEL_SQUARE, observe, offset, roman_psf, shared

from effortless_roman import read_psf
from effortless_roman._science.mock_level2 import level2_model


@pytest.mark.skipif(not find_spec("romancal"), reason="romancal is not installed")
def test_the_catalogues_fluxes_are_right(tmp_path):
    rng = np.random.default_rng(7)
    stars = [offset(4.03 * i, 4.07 * j, 10) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    psf = read_psf(roman_psf("F158").data, oversample=4, add_diffusion=True, add_ipc=True)
    members = []
    for number, exposure in enumerate(observe(stars, psf, size=200, dithers=HALF_PIXEL_SQUARE), 1):
        model = level2_model(exposure.data + 0.2, exposure.wcs, number=number, rng=rng)
        model.meta["cal_step"] = dict.fromkeys(STEPS, "INCOMPLETE")
        model.save(tmp_path / f"{number}_cal.asdf")
        members.append({"expname": f"{number}_cal.asdf", "exptype": "science"})
    (tmp_path / "asn.json").write_text(
        json.dumps({"asn_id": "a1", "products": [{"name": "stars", "members": members}]})
    )
    fits.writeto(tmp_path / "psf.fits", psf.data, fits.Header({"DET_SAMP": 4}))
    shared("wcs/skymap_subset.asdf")  # romancal needs one
    environment = os.environ | offline_crds(tmp_path)
    command = [
        Path(sys.executable).with_name("strun"),
        "effortless_mos",
        "asn.json",
        "--steps.resample.psf=psf.fits",
        "--steps.resample.add_diffusion=True",
        "--steps.resample.add_ipc=True",
        # At its default, outlier detection takes the cores of bright stars for cosmic rays.
        "--steps.outlier_detection.scale=2.5 1.5",
        "--resample_on_skycell=False",
    ]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-1500:]

    assert (tmp_path / "stars_coadd.asdf").exists()
    catalog = Table.read(tmp_path / "stars_cat.parquet")
    truth = (10 * u.MJy / u.sr * u.arcsec**2).to_value(u.nJy)
    catalog = catalog[catalog["psf_flux"] > truth / 10]
    assert len(catalog) == len(stars)
    fluxes = {"psf": catalog["psf_flux"]}
    for radius, share in zip(("01", "02", "04", "08"), catalog.meta["ee_fractions"], strict=False):
        fluxes[radius] = catalog[f"aper{radius}_flux"] / float(share)
    for name, flux in fluxes.items():
        print(f"figure: {name} flux error {abs(np.array(flux) / truth - 1).max():.1e}")
        np.testing.assert_allclose(np.array(flux), truth, rtol=0.01)
