import dataclasses
import shutil

import astropy.units as u
import numpy as np
import pytest
from scenes import grid_of

from effortless_roman import Exposure, InputError, read_exposure, reconstruct, to_mosaic


@pytest.fixture
def exposure(field):
    return read_exposure(field / "r1_1_cal.asdf", field / "psf.fits")


def sources(exposure):
    record = to_mosaic(reconstruct(exposure, grid_of(8))).meta.effortless
    return record["inputs"][0]["path"], record["psfs"][0]["source"]


def test_its_arrays_cannot_be_written_to(exposure):
    for array in (exposure.data, exposure.mask, exposure.variances["var_rnoise"]):
        with pytest.raises(ValueError, match="read-only"):
            array[0, 0] = 1
    with pytest.raises(TypeError):
        exposure.variances["var_rnoise"] = None


def test_replace_changes_what_is_named_and_keeps_the_rest(exposure):
    mask = np.eye(64, dtype=bool)
    changed = exposure.replace(mask=mask).replace(
        data=(2 * exposure.data * exposure.unit).to("Jy/sr")
    )
    np.testing.assert_allclose(changed.data, 2 * exposure.data, rtol=1e-6)
    np.testing.assert_array_equal(changed.mask, mask)
    np.testing.assert_array_equal(changed.variances["var_rnoise"], exposure.variances["var_rnoise"])
    assert (changed.band, changed.unit, changed.psf) == ("F158", u.MJy / u.sr, exposure.psf)
    assert not exposure.mask.any()
    with pytest.raises(InputError, match="no 'masks' to replace"):
        exposure.replace(masks=mask)


@pytest.mark.filterwarnings("ignore:the product has no errors")
def test_only_pixels_as_they_were_read_are_recorded_as_the_file(exposure, field):
    path, psf = str(field / "r1_1_cal.asdf"), str(field / "psf.fits")
    assert sources(exposure.replace(name="other").with_layers(one=np.ones((64, 64)))) == (path, psf)
    kept = {key: getattr(exposure, key) for key in ("unit", "band", "name", "meta")}
    assert sources(Exposure(2 * exposure.data, exposure.wcs, exposure.psf, **kept)) == (None, psf)
    assert sources(exposure.replace(mask=np.zeros((64, 64)))) == (None, psf)
    assert sources(exposure.replace(wcs=grid_of(64, 0.11).wcs)) == (None, psf)
    wider = dataclasses.replace(exposure.psf, diffusion=0.1)
    assert sources(exposure.replace(psf=wider)) == (path, None)
    exposure.unit = u.Jy / u.sr
    assert sources(exposure) == (None, psf)


def test_a_file_that_changes_before_the_product_is_written_is_refused(field, tmp_path):
    path = shutil.copy(field / "r1_1_cal.asdf", tmp_path)
    result = reconstruct(read_exposure(path, field / "psf.fits"), grid_of(8))
    shutil.copy(field / "r1_2_cal.asdf", path)
    with pytest.raises(InputError, match="has changed since it was opened"):
        to_mosaic(result)
