import io
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scenes import catalog, observe, offset, roman_psf

from effortless_roman import (
    Exposure,
    InputError,
    OutputGrid,
    Settings,
    diagnostics,
    measure_stars,
    reconstruct,
)
from effortless_roman._model.grid import sky_of

STAR = offset(0.02, -0.04)


def draws(figure):
    figure.savefig(stream := io.BytesIO(), dpi=40)
    return len(stream.getvalue()) > 2000


def at_pixel(exposure, x, y, settings, **keywords):
    grid = OutputGrid.centered(*exposure.wcs(x, y), shape=(1, 1), pixel_scale=0.04)
    return reconstruct(exposure, grid, settings, **keywords).data[0, 0]


@pytest.mark.parametrize("preset", [None, "paper"])
def test_the_output_psf_and_the_weights_are_what_the_engines_give(preset):
    settings = Settings(preset=preset, reject_radius=0.5)
    (blank,) = observe([], band="F106")
    ra, dec = blank.wcs(47.375, 48.125)
    (clean,) = observe([STAR._replace(ra=ra, dec=dec)], band="F106")
    mask = np.zeros(clean.shape, bool)
    mask[49, 49] = True
    exposure = Exposure(clean.data, clean.wcs, clean.psf, mask=mask, band="F106")
    area = float(sky_of(clean).pixel_area(47, 48))
    for source, masked in ((clean, False), (exposure, True)):
        found = diagnostics.output_psf(exposure, (48.25, 47.5), settings, masked=masked)
        i, j = np.searchsorted(found.offsets, (48.25 - 47.375, 47.5 - 48.125))
        expected = at_pixel(source, 48.25, 47.5, settings) * area
        assert found.psf[j, i] == pytest.approx(expected, rel=1e-4)
    target = found.psf - found.residual
    assert found.leakage == pytest.approx((found.residual**2).sum() / (target**2).sum())
    assert target.sum() / 64 == pytest.approx(1)

    field = diagnostics.weight_field(exposure, settings=settings)
    one = Exposure(mask.astype(float), clean.wcs, clean.psf, band="F106")
    i, j = np.searchsorted(field.offsets, (-0.75, 0.5))
    assert field.weights[j, i] == pytest.approx(at_pixel(one, 48.25, 49.5, settings), rel=1e-4)
    assert draws(found.plot())
    assert draws(field.plot())


def test_leakage_against_the_window_the_bandlimit_and_the_width():
    (exposure,) = observe([], roman_psf("F106"), band="F106")
    scan = diagnostics.leakage_scan(exposure, "accept_radius", [5, 8, 16])
    assert (np.diff(scan.leakage["2x2"]) < 0).all()
    assert scan.leakage["single"] == pytest.approx([scan.leakage["single"][1]] * 3, rel=0.05)
    assert draws(scan.plot())
    (curve,) = diagnostics.leakage_scan(
        exposure, "bandlimit", [0.3, 0.9], dithers="2x2"
    ).leakage.values()
    # A Gaussian's power beyond k is exp(-(2πσk)²).
    assert curve[0] == pytest.approx(
        np.exp(-((2 * np.pi * 0.22 / 2.355 / 0.108 * 0.3) ** 2)), rel=0.15
    )
    wider = diagnostics.leakage_scan(exposure, "fwhm", [0.22, 0.3], dithers=[(0.1, 0.2)])
    assert wider.leakage["dithers"][1] < wider.leakage["dithers"][0] / 10
    with pytest.raises(InputError, match="dithers must be"):
        diagnostics.output_psf(exposure, dithers="3x3")


def test_mask_propagation():
    (blank,) = observe([], band="F106")
    mask = np.zeros(blank.shape, bool)
    mask[40, 50] = True
    exposure = Exposure(blank.data, blank.wcs, blank.psf, mask=mask, band="F106")
    assert not diagnostics.mask_propagation(exposure).rejected.any()
    found = diagnostics.mask_propagation(exposure, settings=Settings(fill="diffusion"))
    dx, dy = found.x - 50, found.y[:, None] - 40
    np.testing.assert_array_equal(found.rejected, np.hypot(dx, dy) < 2.84)
    np.testing.assert_array_equal(
        found.bad_neighbours, (dx >= -8) & (dx < 8) & (dy >= -8) & (dy < 8)
    )
    assert found.lost_weight.sum() / 9 == pytest.approx(1, abs=1e-3)
    assert found.bad.sum() == 9
    assert draws(found.plot())


def test_the_other_plots():
    exposures = observe([STAR], band="F106", dithers=[(0, 0), (0.3, 0.4)])
    assert draws(diagnostics.plot_distortion(exposures[0]))
    table = measure_stars(exposures, catalog([STAR]), calibration="none")
    figure = diagnostics.plot_phase_errors(table)
    np.testing.assert_allclose(
        figure.axes[1].collections[0].get_offsets(), np.c_[table["x"] % 1, table["g1"]]
    )
    assert draws(figure)


@pytest.mark.parametrize("suffix", ["asdf", "fits"])
def test_the_report_stands_alone_and_escapes_names(cli, field, suffix):
    name = "<img src=x>&$^$_cal.asdf"
    shutil.copy(field / "r1_1_cal.asdf", name)
    cli("reconstruct", name, "--psf", field / "psf.fits", "-o", f"<b>.{suffix}")
    cli("report", f"<b>.{suffix}")
    page = Path("<b>.html").read_text()
    assert "&lt;img src=x&gt;&amp;" in page
    assert "<b>" not in page
    assert re.findall(r"<img[^>]*src=(.{15})", page) == ['"data:image/png'] * 7
    assert "sha256" in page
    cli("report", f"<b>.{suffix}", error="exists already")
    cli(
        "report",
        f"<b>.{suffix}",
        "-o",
        f"<b>.{suffix}",
        "--overwrite",
        error="is one of the inputs",
    )
