import dataclasses
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import roman_datamodels as rdm
from scenes import DEC, RA, simple_psf

from effortless_roman import EffortlessStep, Settings, read_exposures, reconstruct

STRUN = Path(sys.executable).with_name("strun")


@pytest.fixture(scope="module")
def expected(field):
    return reconstruct(read_exposures(field / "field_asn.json", field / "psf.fits")).data


def test_strun(field, expected, tmp_path):
    command = [STRUN, "effortless", field / "field_asn.json", f"--psf={field / 'psf.fits'}"]
    subprocess.run(command, cwd=tmp_path, check=True)
    with rdm.open(tmp_path / "star_f158_coadd.asdf") as mosaic:
        np.testing.assert_array_equal(mosaic.data, expected)
        assert mosaic.meta.association.name == "field_asn.json"
    again = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert again.returncode == 1
    assert "exists already" in again.stderr.splitlines()[-1]
    assert "Traceback" not in again.stderr


def test_every_kind_of_input_gives_the_same(field, expected):
    files = sorted(field.glob("*_cal.asdf"))
    models = [rdm.open(file) for file in files]
    before = [(np.array(model.data), model.to_flat_dict(False).keys()) for model in models]
    for inputs, psf in (
        (files, field / "psf.fits"),
        (models, simple_psf()),
        (str(field / "field_asn.json"), {"WFI01": simple_psf()}),
    ):
        np.testing.assert_array_equal(EffortlessStep.call(inputs, psf=psf).data, expected)
    one, other = (EffortlessStep(psf=simple_psf()).run(source) for source in (files[0], models[0]))
    np.testing.assert_array_equal(one.data, other.data)
    assert one.meta.filename == "r1_1_coadd.asdf"
    for model, (data, keys) in zip(models, before, strict=True):
        np.testing.assert_array_equal(model.data, data)
        assert model.to_flat_dict(False).keys() == keys
        model.close()


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_model_library(field, expected, on_disk, tmp_path):
    library = pytest.importorskip("romancal.datamodels").ModelLibrary(
        field / "field_asn.json", on_disk=on_disk, temp_directory=tmp_path
    )
    mosaic = EffortlessStep(psf=field / "psf.fits").run(library)
    if not on_disk:  # such a library keeps its files open, and they are ours to close
        list(library.map_function(lambda model, index: model.close(), modify=False))
    np.testing.assert_array_equal(mosaic.data, expected)
    assert mosaic.meta.filename == "star_f158_coadd.asdf"


def test_its_defaults_are_those_of_settings():
    step = EffortlessStep()
    assert (
        Settings(**{f.name: getattr(step, f.name) for f in dataclasses.fields(Settings)})
        == Settings()
    )


def test_romancals_names_and_a_parameter_file(field, tmp_path):
    step = EffortlessStep(
        psf=str(field / "psf.fits"),
        output_shape=[30, 20],
        crval=[RA, DEC],
        crpix=[12, 7],
        pixel_scale=0.04,
        fwhm=0.3,
    )
    before = step.get_pars()
    mosaic = step.run(field / "field_asn.json")
    assert step.get_pars() == before
    assert mosaic.data.shape == (20, 30)
    assert np.unravel_index(mosaic.data.argmax(), (20, 30)) == (7, 12)
    step.export_config(tmp_path / "pars.asdf")
    EffortlessStep.call(
        field / "field_asn.json",
        config_file=tmp_path / "pars.asdf",
        save_results=True,
        output_dir=tmp_path,
    )
    with rdm.open(tmp_path / "star_f158_coadd.asdf") as saved:
        np.testing.assert_array_equal(saved.data, mosaic.data)
