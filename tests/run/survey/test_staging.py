"""Self-calibration and cleaning in a survey."""

from collections import Counter

import flight
import numpy as np
import pytest
import roman_datamodels as rdm
from astropy.io import fits
from pyimcom_peer import PRODUCTION, make_blocks
from scenes import grid_of

from effortless_roman import EffortlessWarning, mosaic, read_provenance
from effortless_roman._run.survey import staging
from effortless_roman._run.survey.workers import Outcome, watched
from effortless_roman._simulate.mock_level2 import CONVERSION, level2_model

STAGES = {"self_calibrate": True, "clean": True}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Three exposures whose PSF and WCS are wrong, with stars, galaxies and hits."""
    folder = tmp_path_factory.mktemp("flight")
    sources = flight.star_field(count=16, radius=8.5, others=8)
    for shot in flight.shots("F158", flight.flight_flaws(3), 200, rolls=(0, 0, 37)):
        exposure = shot.expose(sources)
        brightness, bad = exposure.data * CONVERSION / 140, exposure.mask
        model = level2_model(brightness, shot.wcs, number=shot.number, read_noise=9 / 140, bad=bad)
        model.save(folder / f"{shot.number}_cal.asdf")
    return sorted(folder.glob("*_cal.asdf"))


@pytest.mark.slow
def test_each_exposure_is_examined_once_for_all_blocks_and_runs(files, tmp_path, monkeypatch):
    examined, examine = Counter(), staging.examine

    def counted(stage, exposures, subjects, context):
        examined.update((stage.name, exposures[row].name) for row in subjects)
        return examine(stage, exposures, subjects, context)

    def run(folder, block, **options):
        options |= STAGES | {"block": block, "workers": 1, "threads": 1}
        manifest = mosaic(files, flight.model_psf("F158"), folder, grid_of(120, 0.06), **options)
        return [block["status"] for block in manifest.blocks]

    monkeypatch.setattr(staging, "examine", counted)
    monkeypatch.chdir(tmp_path)
    assert run("parts", 60, save_psfs="psfs") == ["made"] * 4
    assert len(examined) == 10 * 3  # each stage of each exposure
    assert len(list((tmp_path / "psfs").iterdir())) == 3
    last = tmp_path / "parts/block_x001_y001_coadd.asdf"
    last.unlink()
    assert run("parts", 60) == ["kept", "kept", "kept", "made"]
    assert set(examined.values()) == {1}
    assert read_provenance(last)["inputs"][0]["stages"][1]["record"]["stars"] > 8

    run("whole", 120)
    with rdm.open(last) as part, rdm.open("whole/block_x000_y000_coadd.asdf") as whole:
        assert abs(part.data - whole.data[60:, 60:]).max() < 2e-5 * whole.data.max()
        unit = whole.data.max() / CONVERSION

    config = PRODUCTION | {
        "OUTSIZE": [2, 60, 0.06],
        "PAD": 0,
        "EXTRASMOOTH": 0.242 / 0.11 / 2.35482,
    }
    make_blocks(files, flight.model_psf("F158"), tmp_path / "parts", config, **STAGES)
    assert np.max(fits.getdata("parts/ours1_00_00.fits")) == pytest.approx(unit, rel=1e-4)


def test_a_warning_from_every_block_is_shown_once():
    def run(function, calls):
        return ((n, Outcome(warnings=(f"r{n}.asdf: stars are {n}.5% wide", "odd"))) for n in calls)

    with pytest.warns(EffortlessWarning) as caught:
        assert len(list(watched(run, None, range(9), 9, "block", False))) == 9
    first, second, rest = (str(warning.message) for warning in caught)
    assert (first, second) == ("r0.asdf: stars are 0.5% wide", "odd")
    assert rest.startswith("8 more warnings")
