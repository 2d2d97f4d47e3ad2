"""The cut-outs that astrocut makes of exposures and of our mosaics."""

import asdf
import numpy as np
import pytest
import roman_datamodels as rdm
from astropy.coordinates import SkyCoord
from scenes import DEC, RA, shared, simple_psf

from effortless_roman import (
    InputError,
    aperture_error,
    read_exposure,
    read_provenance,
    write_references,
)

astrocut = pytest.importorskip("astrocut")
pytestmark = [
    pytest.mark.romancal,
    pytest.mark.filterwarnings("ignore", "error::effortless_roman.EffortlessWarning"),
]


def cut(path, place, size, folder, **options):
    cutouts = astrocut.ASDFCutout([str(path)], SkyCoord(*place, unit="deg"), size, **options)
    (written,) = cutouts.write_as_asdf(folder)
    return written


@pytest.mark.parametrize(
    ("middle", "rows", "columns"),
    [
        ((80, 90), (70, 111), (60, 101)),
        ((5, 250), (230, 256), (0, 26)),
        ((250, 8), (0, 29), (230, 256)),
    ],
)
@pytest.mark.parametrize("fill", [np.nan, 0])
def test_a_cut_out_is_that_part_of_the_exposure(middle, rows, columns, fill, tmp_path):
    whole = read_exposure(path := shared("l2/romanisim_distorted_F106_cal.asdf"), simple_psf())
    part = cut(path, whole.wcs(*middle), 41, tmp_path, lite=False, fill_value=fill)
    part, box = read_exposure(part, simple_psf()), (slice(*rows), slice(*columns))
    np.testing.assert_array_equal(part.data, whole.data[box])
    np.testing.assert_array_equal(
        part.variances["var_poisson"], whole.variances["var_poisson"][box]
    )
    assert part.wcs(3, 4) == pytest.approx(whole.wcs(columns[0] + 3, rows[0] + 4), abs=1e-10)
    origin = np.add(whole.meta["conventions"]["detector_origin"], (columns[0], rows[0]))
    assert part.meta["conventions"]["detector_origin"] == origin.tolist()


def test_a_lite_cut_out_is_refused_for_what_it_lacks(field, tmp_path):
    with pytest.raises(InputError, match=r"lite_astrocut\.asdf: .* cut it again with lite=False"):
        read_exposure(cut(field / "r1_1_cal.asdf", (RA, DEC), 21, tmp_path), simple_psf())


def test_a_cut_out_of_a_mosaic_keeps_its_provenance_and_its_noise(field, tmp_path, cli):
    grid = "--center", RA, DEC, "--shape", 81, 81
    cli("reconstruct", field / "field_asn.json", "--psf", field / "psf.fits", *grid, "-o", "a.asdf")
    path, box = cut("a.asdf", (RA, DEC), 31, tmp_path, lite=False), np.s_[25:56, 25:56]
    assert read_provenance(path) == read_provenance("a.asdf")
    assert write_references(path, "references")["epsf"].is_file()
    cli("report", path, "-o", "report.html")
    assert "31 × 31 pixels" in (tmp_path / "report.html").read_text("utf-8")
    cli("rerun", path, "-o", "again.asdf")
    aperture = np.pad(np.ones((9, 9)), 36)
    with rdm.open("a.asdf") as whole, asdf.open(path) as part, rdm.open("again.asdf") as again:
        assert aperture_error(part["roman"], aperture[box]) == aperture_error(whole, aperture)
        np.testing.assert_allclose(again.data, whole.data[box], atol=1e-5 * np.nanmax(whole.data))
    with pytest.raises(InputError, match="is a mosaic, but a Level-2 exposure is needed"):
        read_exposure(path, simple_psf())
