import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import asdf
import numpy as np
import pytest
import roman_datamodels as rdm
from scenes import DEC, RA, simple_psf, star_model
from stpipe import Step

from effortless_roman import EffortlessStep, InputError, Settings, read_exposures, reconstruct

STRUN = Path(sys.executable).with_name("strun")


@pytest.fixture(scope="module")
def expected(field):
    return reconstruct(read_exposures(field / "field_asn.json", field / "psf.fits")).data


@pytest.mark.slow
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


@pytest.mark.romancal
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
    assert asdf.load(tmp_path / "pars.asdf")["class"] == "effortless_roman.EffortlessStep"
    EffortlessStep.call(
        field / "field_asn.json",
        config_file=tmp_path / "pars.asdf",
        save_results=True,
        output_dir=tmp_path,
    )
    with rdm.open(tmp_path / "star_f158_coadd.asdf") as saved:
        np.testing.assert_array_equal(saved.data, mosaic.data)


@pytest.fixture
def on_a_skycell(field, tmp_path):
    """An association of one exposure, with a skycell of 36 x 30 pixels."""
    cell = {"name": "cell", "pixel_scale": 0.05 / 3600, "nx": 30, "ny": 36, "vparity": -1}
    cell |= {"ra_projection_center": RA, "dec_projection_center": DEC}
    cell |= {"x0_projection": 11.0, "y0_projection": 20.0, "orientat_projection_center": 0.0}
    members = [{"expname": str(field / "r1_1_cal.asdf"), "exptype": "science"}]
    table = {"products": [{"name": "star", "members": members}], "skycell_wcs_info": cell}
    (tmp_path / "asn.json").write_text(json.dumps(table))
    return tmp_path / "asn.json"


@pytest.mark.parametrize(
    ("options", "scale"),
    [
        ({"pixel_scale_ratio": 1.0}, 0.05),
        ({"pixel_scale": 0.07, "rotation": 10, "pixfrac": 0.7}, 0.05),
        ({"pixel_scale": 0.07, "prefer_skycell": True}, 0.05),
        ({"pixel_scale": 0.07}, 0.07),
        ({"pixel_scale": 0.07, "pixel_scale_ratio": 1.0, "resample_on_skycell": False}, 0.07),
    ],
)
def test_a_skycell_is_dropped_only_when_asked_and_not_silently(
    options, scale, on_a_skycell, caplog
):
    grid = EffortlessStep(psf=simple_psf(), **options)._load(on_a_skycell).grid
    assert grid.pixel_scale == pytest.approx(scale)
    assert ("skycell is not used" in caplog.text) == (options == {"pixel_scale": 0.07})


def test_romancals_other_options_are_honoured_or_logged(field, caplog):
    caplog.set_level("INFO")
    options = {"pixfrac": 0.6, "kernel": "point", "in_memory": False, "pixmap_order": 1}
    options |= {"fillval": "-7", "weight_type": None, "crpix": [70, 90], "pixel_scale": 0.07}
    mosaic = EffortlessStep.call(field / "r1_1_cal.asdf", psf=simple_psf(), **options)
    assert mosaic.meta.effortless.settings.weight_type == "uniform"
    assert mosaic.data[0, 0] == -7
    np.testing.assert_array_equal(mosaic.data == -7, mosaic.weight == 0)
    assert np.unravel_index(mosaic.data.argmax(), mosaic.data.shape) == (90, 70)
    (line,) = (record.message for record in caplog.records if "no effect" in record.message)
    assert all(name in line for name in ("pixfrac", "kernel", "in_memory", "pixmap_order"))
    with pytest.raises(InputError, match="fillval must be a number"):
        EffortlessStep(fillval="black").run(field / "r1_1_cal.asdf")


def test_ivm_sky_weighs_by_the_skys_noise_too():
    models = [star_model(1), star_model(2, (0.5, 0.5))]
    for model, poisson in zip(models, (1, 7), strict=True):
        model.var_poisson[:], model.err[:] = poisson, np.sqrt(poisson + 1)
        model.pop("var_rnoise", None)
    for weight_type, ratio in (("ivm", 1), ("ivm-sky", 4)):
        mosaic = EffortlessStep(psf=simple_psf(), weight_type=weight_type).run(models)
        first, second = (entry["weight"] for entry in mosaic.meta.effortless.inputs)
        assert first / second == pytest.approx(ratio, rel=0.01)


@pytest.mark.romancal
def test_a_parameter_file_that_romancal_exported_runs(field, on_a_skycell, tmp_path):
    resample = pytest.importorskip("romancal.resample").ResampleStep
    resample(pixfrac=0.7, save_results=True).export_config(tmp_path / "theirs.asdf")
    tree = asdf.load(tmp_path / "theirs.asdf") | {"class": "effortless_roman.EffortlessStep"}
    asdf.AsdfFile(tree).write_to(tmp_path / "ours.asdf")
    more = f"--psf={field / 'psf.fits'}", f"--output_dir={tmp_path}"
    Step.from_cmdline([str(tmp_path / "ours.asdf"), str(on_a_skycell), *more])
    with rdm.open(tmp_path / "star_resamplestep.asdf") as mosaic:  # the file's own suffix
        assert mosaic.data.shape == (36, 30)
        assert np.unravel_index(np.argmax(mosaic.data), (36, 30)) == (20, 11)
