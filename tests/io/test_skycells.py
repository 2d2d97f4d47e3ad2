import json

import numpy as np
import pytest
import roman_datamodels as rdm
from astropy.coordinates import SkyCoord
from scenes import shared, simple_psf

from effortless_roman import EffortlessStep, InputError, read_skycell
from effortless_roman._io.association import Association
from effortless_roman._io.grids import choose_grid
from effortless_roman._io.roman_file import open_roman
from effortless_roman._model.options.placement import GridOptions
from effortless_roman._simulate.mock_level2 import level2_model, wfi_like_wcs


@pytest.mark.parametrize("row", [0, 1000, 1985, 3985, 3986])
def test_a_named_cell_has_the_skymaps_corners(row):
    path = shared("wcs/skymap_subset.asdf")
    with open_roman(path, "SkycellsRef") as node:
        cell, last = (
            np.array(node["skycells"][row : row + 1])[0],
            node["projection_regions"]["skycell_end"][-1],
        )
    if row >= last:  # this excerpt has a cell without its projection region
        with pytest.raises(InputError, match="projection region"):
            read_skycell(cell["name"], path)
        return
    grid = read_skycell(cell["name"].upper(), path)
    ours = SkyCoord(
        *grid.wcs([-0.5, 4999.5, 4999.5, -0.5], [-0.5, -0.5, 4999.5, 4999.5]), unit="deg"
    )
    listed = SkyCoord(
        [cell[f"ra_corn{n}"] for n in range(1, 5)],
        [cell[f"dec_corn{n}"] for n in range(1, 5)],
        unit="deg",
    )
    assert ours.separation(listed).arcsec.max() < 1e-4


def test_an_unknown_cell(monkeypatch):
    monkeypatch.delenv("SKYMAP_PATH", raising=False)
    with pytest.raises(InputError, match="SKYMAP_PATH"):
        read_skycell("000p00x00y00")
    with pytest.raises(InputError, match="no skycell named '000p00x00y00'"):
        read_skycell("000p00x00y00", shared("wcs/skymap_subset.asdf"))


@pytest.mark.parametrize("name", ["L3_mosaic_asn.json", "L3_mosaic_wcs_info_asn.json"])
def test_an_associations_own_cell_wins_over_its_target(name):
    table = json.loads(shared(f"asn/{name}").read_text())
    info = table["skycell_wcs_info"]
    grid, cell = choose_grid([], GridOptions(), Association.of(table, name))
    assert (cell, grid.shape) == (info["name"], (5000, 5000))
    center = info["ra_center"], info["dec_center"]
    if info["dec_projection_center"] == 90:
        # This file's centre is a pixel away from where its own projection puts it.
        dx, dy = 2499.5 - info["x0_projection"], 2499.5 - info["y0_projection"]
        distance = np.arctan(np.radians(np.hypot(dx, dy) * info["pixel_scale"]))
        center = 225 - np.degrees(np.arctan2(dx, dy)), 90 - np.degrees(distance)
        assert center == pytest.approx((info["ra_center"], info["dec_center"]), abs=1e-3)
    np.testing.assert_allclose(grid.wcs(2499.5, 2499.5), center, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", ["L3_mosaic_wcs_info_asn.json", "L3_regtest_asn.json"])
def test_the_step_on_a_real_association(name, tmp_path):
    text = shared(f"asn/{name}").read_text()
    (tmp_path / name).write_text(text)
    product = json.loads(text)["products"][0]
    for number, member in enumerate(product["members"]):
        wcs = wfi_like_wcs(228.3657, 88.7514, (40, 40), roll=number)
        level2_model(np.ones((40, 40)), wcs).save(tmp_path / member["expname"])
    mosaic = EffortlessStep(psf=simple_psf()).run(tmp_path / name)
    info = mosaic.meta.wcsinfo
    assert mosaic.meta.filename == product["name"] + "_coadd.asdf"
    assert np.nanmax(abs(mosaic.data - 1)) < 1e-3
    if "regtest" in name:
        assert info.skycell_name == "None"
        assert max(mosaic.data.shape) < 100
    else:
        assert (info.skycell_name, info.ra_ref, info.dec_ref) == ("225p90x49y67", 225, 90)
        assert (info.x_ref, info.y_ref) == pytest.approx((7299.5, -79100.5), abs=1e-4)


PIXELS = [0, 4999, 4999, 0, 1234.5], [0, 0, 4999, 4999, 3000]


def apart(ours, theirs):
    """Return the most arcseconds between two WCSs."""
    first, second = (SkyCoord(*wcs(*PIXELS), unit="deg") for wcs in (ours, theirs))
    return first.separation(second).arcsec.max()


def cell_of(**changes):
    info = json.loads(shared("asn/L3_mosaic_asn.json").read_text())["skycell_wcs_info"] | changes
    return info, choose_grid([], GridOptions(), Association("asn.json", None, info))[0]


@pytest.mark.parametrize(
    ("changes", "east"),
    [
        ({}, 1),
        ({"vparity": 1}, 1),
        ({"vparity": -1}, -1),
        ({"vparity": 1, "rotation_matrix": [[-1, 0], [0, 1]]}, -1),
    ],
)
def test_vparity_says_which_way_east_is(changes, east):
    at_equator = {"dec_projection_center": 0, "orientat_projection_center": 0}
    info, grid = cell_of(x0_projection=0, y0_projection=0, **at_equator, **changes)
    ra, dec = grid.wcs(10, 20)
    expected = np.array([10 * east, 20]) * info["pixel_scale"]
    np.testing.assert_allclose([ra - info["ra_projection_center"], dec], expected, rtol=1e-7)


@pytest.mark.parametrize("changes", [{"vparity": 0}, {"rotation_matrix": [1, 0, 0]}])
def test_a_cell_with_a_wrong_orientation_is_refused(changes):
    with pytest.raises(InputError, match=f"asn.json: its {next(iter(changes))}"):
        cell_of(**changes)


@pytest.mark.romancal
@pytest.mark.filterwarnings("ignore:.*mirror-image", "ignore:.*was created with extension")
@pytest.mark.parametrize("vparity", [-1, 1])
def test_cells_are_romancals(vparity, tmp_path):
    pytest.importorskip("romancal", minversion="1.2")
    from romancal.skycell import skymap

    with rdm.open(shared("wcs/skymap_subset.asdf")) as model:
        model.meta["vparity"] = vparity
        path = model.save(tmp_path / "skymap.asdf")
    theirs = skymap.SkyMap(path)
    cells = skymap.SkyCells([0, 1000, 1985, 3985], skymap=theirs)
    distances = []
    for info, wcs in zip(cells.wcs_infos, cells.wcs, strict=True):
        distances.append(apart(read_skycell(info["name"], path).wcs, wcs))
        turned = {"orientat_projection_center": 33.0}
        for changes in ({}, turned, turned | {"rotation_matrix": [[0.6, 0.8], [0.8, -0.6]]}):
            ours = cell_of(**info | changes)[1].wcs
            distances.append(apart(ours, skymap._wcsinfo_to_wcs(info | changes)))
    theirs.model.close()
    print(f"figure: arcseconds from romancal's skycells: {max(distances):.1e}")
    assert max(distances) < 1e-6
