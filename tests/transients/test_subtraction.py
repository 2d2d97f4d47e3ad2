"""`subtract` on flawed exposures in which sources appear, fade and move, among artefacts."""

import shutil
import warnings

import asdf
import flight
import numpy as np
import pytest
from astropy.io import fits
from astropy.stats import mad_std
from astropy.table import Table
from astropy.wcs import WCS
from changing_sky import (
    ELECTRON,
    NODES,
    PSF_FLAGS,
    PSF_OPTIONS,
    apart,
    catalog,
    janskys,
    pointings,
    save,
    steady_sky,
    write_psf,
)
from scenes import offset

from effortless_roman import DifferenceFlag, InputError, read_provenance, subtract
from effortless_roman._cli.entry import main
from effortless_roman._simulate.mock_level2 import level2_model, wfi_like_wcs

pytestmark = pytest.mark.slow

SIZE = 256
#: The node of each source that changes, and its AB magnitudes before and after
CHANGES = {
    "faint": (0, 99, 24.7),
    "bright": (1, 99, 19.0),
    "on a galaxy": (2, 99, 22.0),
    "vanished": (3, 23.0, 99),
    "variable": (4, 21.0, 20.8),
}
#: The node of each source that moves, and the arcseconds that it goes west and north
MOVES = {"near": (5, 0.06, 0.08), "far": (6, -0.6, 0.8)}
HIT, TRAIL, FLASH = 8, 9, 15
QUICK = PSF_OPTIONS | {"workers": 1, "threads": 1}


def sky(is_new):
    host = [[*NODES[CHANGES["on a galaxy"][0]], 19.5, 0.3, 0.2, 0.1]]
    changed = [flight.stars(NODES[[node]], own[is_new]) for node, *own in CHANGES.values()]
    moved = [
        flight.stars(NODES[[n]] + is_new * np.array(step), 21.5) for n, *step in MOVES.values()
    ]
    return np.concatenate([steady_sky(), host, *changed, *moved])


def pixel_of(shot, node):
    return np.round(shot.true_wcs.invert(*offset(*NODES[node])[:2])).astype(int)


def artefacts(shot):
    """A short track, a long faint one, and a source that only this exposure has."""
    image = shot.electrons(flight.stars(NODES[[FLASH]], 23))
    x, y = pixel_of(shot, HIT)
    image[y, x : x + 2] += 400
    x, y = pixel_of(shot, TRAIL)
    for step in range(-1, 2):
        image[y - 14 : y + 15, x + step] += 60 / (1 + abs(step))
    return image


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Four references, two new exposures and their PSF."""
    folder, shots = tmp_path_factory.mktemp("changing"), pointings("F158", 4, 2, SIZE)
    old = [save(s.expose(sky(0)), folder / f"old{s.number}_cal.asdf") for s in shots[:4]]
    new = [
        save(s.expose(sky(1), extra=extra), folder / f"new{n}_cal.asdf", 100 * n)
        for n, s, extra in zip((1, 2), shots[4:], (artefacts(shots[4]), 0), strict=True)
    ]
    return new, old, write_psf(folder / "psf.fits", "F158")


@pytest.fixture(scope="module")
def done(files, tmp_path_factory):
    new, old, psf = files
    subtract(new, old, folder := tmp_path_factory.mktemp("differences"), psf, **QUICK)
    return folder


@pytest.fixture
def folder(done, tmp_path):
    return shutil.copytree(done, tmp_path / "again")


def statuses(candidates):
    return [row["status"] for row in candidates.meta["effortless"]["exposures"]]


def test_what_changed_is_believed_and_nothing_else(done):
    table = Table.read(done / "candidates.ecsv")
    believed = table[table["flag"] == 0]
    places = [NODES[node] for node, *_ in CHANGES.values()]
    places += [NODES[node] + step for node, *step in MOVES.values()] + [NODES[FLASH]]
    distances = apart(catalog(places), believed)
    assert len(believed) == len(places)
    rows = believed[distances.argmin(axis=1)]
    # The references' own mean WCS error is 5 mas over the root of their number.
    assert (distances.min(axis=1) < 0.008 + 4 * rows["place_err"]).all()
    fluxes = [janskys(after) - janskys(before) for _, before, after in CHANGES.values()]
    fluxes = np.r_[fluxes, janskys([21.5, 21.5, 23])]
    # The stars' wings are cut off, which costs up to 2%.
    assert (abs(rows["flux"] - fluxes) < 4 * rows["flux_err"] + 0.02 * abs(fluxes)).all()
    assert rows["flux"].unit == "Jy"
    assert rows["sightings"].tolist() == [2] * 7 + [1]
    assert (rows["exposures"] == 2).all()
    assert np.isnan(rows["moved"][:5]).all()
    moves = np.c_[-rows["moved_east"], rows["moved_north"]][5:7]
    np.testing.assert_allclose(moves, [step for _, *step in MOVES.values()], atol=0.006)

    for node, flag in ((HIT, DifferenceFlag.HIT), (TRAIL, DifferenceFlag.EXTENDED)):
        near = table[apart(catalog(NODES[[node]]), table)[0] < 1.5]
        assert (near["flag"] & flag).any()


def test_a_difference_lies_on_the_new_pixels_with_true_errors(done, files):
    shot = pointings("F158", 4, 2, SIZE)[5]
    change = ELECTRON * (shot.electrons(sky(1)) - shot.electrons(sky(0)))
    with asdf.open(done / "new2_diff.asdf") as file, asdf.open(files[0][1]) as given:
        product, good = file["roman"], file["roman"]["dq"][:] == 0
        assert product["meta"]["unit"] == "MJy / sr"
        pulls = ((product["data"][:] - change) / product["err"][:])[good & (abs(change) < 0.03)]
        assert pulls.std() == pytest.approx(1, abs=0.03)
        assert abs(pulls.mean()) < 0.03
        assert mad_std(product["significance"][good]) == pytest.approx(1, abs=0.05)
        bad = (given["roman"]["dq"][:] > 0) & (product["depth"][:] > 0)
        assert (product["dq"][bad] & DifferenceFlag.BAD_PIXEL).all()
        assert np.isnan(product["data"][bad | (product["depth"][:] == 0)]).all()
        assert (product["dq"][product["depth"][:] == 0] & DifferenceFlag.NO_REFERENCE).all()
        # The WCS is the exposure's own, less the 5 mas that it was off by.
        x, y = np.array([[10.0, 128, 240], [20, 128, 250]])
        found, true = (
            dict(zip(("ra", "dec"), wcs(x, y), strict=True))
            for wcs in (product["meta"]["wcs"], shot.true_wcs)
        )
        assert apart(found, true).diagonal().max() < 0.008
        psf = product["psf"][1, 1]
        truth = np.fft.ifft2(np.fft.ifftshift(shot.transform(0, 0))).real.max() * 9
        assert psf.max() == pytest.approx(truth, rel=0.03)
    record = read_provenance(done / "new2_diff.asdf")
    assert [each["name"] for each in record["references"]] == [path.name for path in files[1]]


def test_a_second_run_does_only_what_is_missing(files, folder):
    (new, old, psf), before = files, Table.read(folder / "candidates.ecsv")
    stamps = {path: path.stat().st_mtime_ns for path in (folder / ".references").iterdir()}
    (folder / "new2_diff.asdf").unlink()
    after = subtract(new, old, folder, psf, **QUICK)
    assert statuses(after) == ["kept", "made"]
    assert stamps == {path: path.stat().st_mtime_ns for path in (folder / ".references").iterdir()}
    np.testing.assert_allclose(after["flux"], before["flux"], rtol=1e-6)
    assert statuses(subtract(new[1], old, folder, psf, **QUICK)) == ["earlier", "kept"]


def test_other_settings_replace_a_difference_only_when_asked(files, folder):
    (new, old, psf), before = files, (folder / "new1_diff.asdf").read_bytes()
    with pytest.raises(InputError, match=r"new1_diff\.asdf.*overwrite"):
        subtract(new[0], old, folder, psf, threshold=20, **QUICK)
    assert (folder / "new1_diff.asdf").read_bytes() == before
    table = subtract(new, old, folder, psf, threshold=20, overwrite=True, **QUICK)
    assert abs(table["significance"]).min() > 20


def test_exposures_that_cannot_be_done_are_named_and_the_rest_are_done(files, folder, cli, capsys):
    (new, old, psf), shot = files, pointings("F158", 4, 2, SIZE)[5]
    noise = np.random.default_rng(0).normal(0.2, 0.03, (SIZE, SIZE))
    level2_model(noise, wfi_like_wcs(10.5, -44.1, noise.shape), band="F158").save("away_cal.asdf")
    level2_model(noise, shot.wcs, band="F106").save("blue_cal.asdf")
    save(shot.expose(flight.stars([(0, 0)], 99)), "blank_cal.asdf")
    (folder / "torn_cal.asdf").write_bytes(new[0].read_bytes()[:5000])
    others = "away_cal.asdf", "blue_cal.asdf", "blank_cal.asdf", folder / "torn_cal.asdf"
    words = "subtract", *others, *new, "--reference", *old, "--psf", psf, *PSF_FLAGS, "--workers", 1
    assert main([*map(str, words), "-o", str(folder)]) == 1
    errors = "\n".join(line for line in capsys.readouterr().err.splitlines() if "error:" in line)
    assert "away_cal.asdf: no reference overlaps it" in errors
    assert "blue_cal.asdf: is in F106, but the references that overlap it are in F158" in errors
    assert "blank_cal.asdf: does not show the references' sky" in errors
    assert "torn_cal.asdf" in errors
    assert sorted(path.name for path in folder.glob("*_diff*")) == [
        "new1_diff.asdf",
        "new2_diff.asdf",
    ]
    cli(
        "subtract",
        others[0],
        "--reference",
        *old,
        "--psf",
        psf,
        *PSF_FLAGS,
        "-o",
        "none",
        error="no reference",
    )
    cli(
        "subtract",
        old[0],
        "--reference",
        old[0],
        "--psf",
        psf,
        *PSF_FLAGS,
        "-o",
        "none",
        error="is new too",
    )


def test_fits_holds_what_asdf_does(files, folder):
    new, old, psf = files
    table = subtract(new[1], old, folder, psf, format="fits", **QUICK)
    assert [row["name"] for row in table.meta["effortless"]["exposures"]] == [p.name for p in new]
    with fits.open(folder / "new2_diff.fits") as hdus, asdf.open(folder / "new2_diff.asdf") as file:
        for name in ("data", "err", "significance", "reference", "dq", "depth", "psf"):
            np.testing.assert_array_equal(
                hdus[name.replace("data", "SCI")].data, file["roman"][name]
            )
        with warnings.catch_warnings(action="ignore"):
            place = WCS(hdus["SCI"].header).all_pix2world(10, 200, 0)
        np.testing.assert_allclose(place, file["roman"]["meta"]["wcs"](10, 200), atol=5e-7, rtol=0)
    assert read_provenance(folder / "new2_diff.fits")["kind"] == "difference"


def test_the_other_commands_know_a_difference(folder, cli):
    believed = np.count_nonzero(Table.read(folder / "candidates.ecsv")["flag"] == 0)
    cli("report", folder)
    page = (folder / "candidates.html").read_text()
    assert page.split("<h2>Believed")[1].split("<h2>")[0].count("<img") == believed
    assert "Doubted as HIT" in page
    cli("report", folder / "new2_diff.asdf")
    page = (folder / "new2_diff.html").read_text()
    assert page.split("<h2>Believed")[1].split("<h2>")[0].count("<img") == believed - 1
    assert "old1_cal.asdf" in cli("info", folder / "new2_diff.asdf")
    cli("rerun", folder / "new2_diff.asdf", "-o", "x.asdf", error="run subtract again")


def test_another_programs_table_is_not_replaced(files, tmp_path, cli):
    (tmp_path / "candidates.ecsv").write_text("mine")
    words = files[0][0], "--reference", *files[1], "--psf", files[2], *PSF_FLAGS, "-o", tmp_path
    cli("subtract", *words, error="was not written by subtract")
    assert (tmp_path / "candidates.ecsv").read_text() == "mine"


def test_dask_gives_the_same_candidates(files, done, tmp_path):
    distributed, (new, old, psf) = pytest.importorskip("distributed"), files
    cluster = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1"}
    with distributed.Client(**cluster, dashboard_address="127.0.0.1:0") as client:
        table = subtract(new, old, tmp_path, psf, client=client, **PSF_OPTIONS)
    np.testing.assert_allclose(table["flux"], Table.read(done / "candidates.ecsv")["flux"], 1e-4)
