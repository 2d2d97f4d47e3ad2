import bz2
import gzip
import lzma
import sys
import zipfile

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from effortless_roman import EffortlessWarning, InputError
from effortless_roman._io.catalogs import read_catalog
from effortless_roman._stages.catalog import StarCatalog

PLACES = [(9.5, -44.25), (187.5, 2.0)]
PLAIN = "name,ra,dec\né,9.5,-44.25\nb,187.5,2\n"
TEXTS = {
    "plain": PLAIN.encode(),
    "mark and CRLF": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "code page": PLAIN.encode("cp1252"),
    "semicolons": b"sep=;\nRA;Dec;\n9,5;-44,25;\n;;\n\n187,5;2;\n",
    "title": b'My stars, by ra, dec\n\n"RA (deg)", "DEC (deg)"\n"9.5", " -44.25"\n187.5, +2e0',
    "comments": b"# columns are ra and dec\n# RA Dec\n 9.5   -44.25\n# next\n187.5 2\n",
    "a comment like a header": b"# RA, Dec\ndec,ra\n-,-\n-44.25,9.5\n2,187.5",
    "degrees with colons": b"RA_deg,dec\n9:30:00,-44.25\n187.5,2",
    "sexagesimal": b"RAJ2000|DEJ2000\n00:38:00|-44:15:00\n12h30m00s|+02 00 00.0\n",
    "a line break in a name": b'name,ra,dec\n"a\nb",9.5,-44.25\n"c ""d""",187.5,2\n',
    "VizieR": b"#\n# A query\n\n_RAJ2000\t_DEJ2000\tRAJ2000\tDEJ2000\tGmag\n"
    b'deg\tdeg\t"h:m:s"\t"d:m:s"\tmag\n---\t---\t---\t---\t---\n'
    b"0\t0\t00 38 00.0\t-44 15 00\t\n0\t0\t12 30 00.0\t+02 00 00\t17\n",
    "a row of units": b"ra;dec\nrad;deg\n0.1658062789;-44.25\n3.2724923475;2\n",
    "SExtractor": b"#   1 NUMBER  Running number\n#   2 FLUX_APER  Flux [count]\n"
    b"#   4 ALPHAWIN_J2000  East  [deg]\n#   5 DELTAWIN_J2000  North  [deg]\n"
    b"1 3 4 9.5 -44.25\n2 3 4 187.5 2\n",
    "IPAC without types": b"\\a = 1\n|   ra|    dec|\n   9.5  -44.25\n 187.5     2.0\n",
    "Pan-STARRS": b"objID,raMean,decMean\n1,9.5,-44.25\n2,187.5,2",
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(name, tmp_path):
    (tmp_path / "stars.csv").write_bytes(TEXTS[name])
    table = read_catalog(tmp_path / "stars.csv")
    np.testing.assert_allclose(np.c_[table["ra"], table["dec"]], PLACES)


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "parquet"])
def test_units_and_gaps_in_binary_tables(suffix, tmp_path):
    ra = MaskedColumn([np.pi, 1], mask=[False, True], unit="rad")
    Table({"RA": ra, "Dec": [60.0, 0] * u.arcmin, "label": [7, 8]}).write(tmp_path / f"s.{suffix}")
    table = read_catalog(tmp_path / f"s.{suffix}")
    np.testing.assert_allclose(
        np.c_[table["ra"], table["dec"], table["id"]], [(180, 1, 7), (np.nan, 0, 8)]
    )


FORMATS = "votable ascii.ipac ascii.mrt ascii.rdb ascii.tab ascii.rst ascii.latex ascii.fixed_width"
PACKERS = {"": bytes, ".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}


@pytest.mark.parametrize("kind", [*FORMATS.split(), "ascii.ecsv", "ascii.csv", "fits", "parquet"])
def test_what_astropy_writes_compressed_or_not(kind, tmp_path):
    columns = {"RAdeg": [9.5, 187.5], "DEdeg": [-44.25, 2.0], "pmRA": [3.0, 4], "pmDE": [5.0, 6]}
    Table(columns | {"Source": [2**62 + 1, 7]}).write(path := tmp_path / "stars", format=kind)
    with zipfile.ZipFile(tmp_path / "stars.zip", "w") as archive:
        archive.write(path, path.name)
    for suffix, pack in PACKERS.items():
        (tmp_path / f"stars{suffix}").write_bytes(pack(path.read_bytes()))
    for file in tmp_path.iterdir():
        table = read_catalog(file)
        np.testing.assert_allclose(np.c_[table["ra"], table["dec"]], PLACES)
        assert (table["pmdec"].tolist(), int(table["id"][0])) == ([5, 6], 2**62 + 1)


def test_coordinates_as_journals_and_photutils_give_them(tmp_path):
    places = SkyCoord(*np.transpose([*PLACES, (1, -0.5)]), unit="deg")
    Table({"place": places}).write(tmp_path / "parts.txt", format="ascii.mrt")
    text = (tmp_path / "parts.txt").read_text()  # in which astropy may have lost the sign of -0
    (tmp_path / "parts.txt").write_text(text.replace("+00 30", "-00 30"))
    Table({"sky_bbox_ll": places[::-1], "sky_centroid": places}).write(tmp_path / "boxes.ecsv")
    for file in tmp_path.iterdir():
        table = read_catalog(file)
        np.testing.assert_allclose(np.c_[table["ra"], table["dec"]], [*PLACES, (1, -0.5)])


def test_no_row_or_table_is_left_out_in_silence(tmp_path):
    table = Table({"ra": MaskedColumn([1.0, 2, 3], mask=[0, 1, 0]), "dec": [1.0, 2, 3]})
    with pytest.warns(EffortlessWarning, match="leaving out 1 of 3 rows"):
        assert len(StarCatalog.read(table).vectors) == 2
    hdus = [fits.table_to_hdu(each) for each in (Table({"x": [1]}), table[:1], table[2:])]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "chips.fits")
    with pytest.warns(EffortlessWarning, match="holds 2 tables with ra and dec"):
        assert read_catalog(tmp_path / "chips.fits")["ra"].tolist() == [1]


def test_coordinates_in_another_frame():
    table = read_catalog(SkyCoord(*np.transpose(PLACES), unit="deg").galactic)
    np.testing.assert_allclose(np.c_[table["ra"], table["dec"]], PLACES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n", "no header with the columns ra and dec"),
        ("ra,dec\n", "rows below it"),
        ("ra,dec\n1,2\n\n1,two\n", "line 4 has 'two'"),
        ("ra,dec\n9,5,-44,25\n", "line 2 has 4 values"),
        ("ra,dec\n-44,187\n", "line 2 has ra -44 and dec 187"),
        ('ra,dec,name\n1,2,"a\n3,4,b\n', "on line 2 is never closed"),
        ("ra,RA,dec\n1,2,3\n", "both 'ra' and 'RA'"),
    ],
)
def test_what_is_unclear_is_refused(text, message, tmp_path):
    (tmp_path / "stars.csv").write_text(text)
    with pytest.raises(InputError, match=f"stars.csv: .*{message}"):
        read_catalog(tmp_path / "stars.csv")


def test_text_in_a_stated_unit():
    table = Table({"ra": ["0.5", "12:30:00"], "dec": [0.0, 0]}, units={"ra": u.hourangle})
    np.testing.assert_allclose(read_catalog(table)["ra"], [7.5, 187.5])


def test_a_row_that_looks_like_a_comment_is_not_dropped_in_silence(tmp_path):
    (tmp_path / "stars.csv").write_text("name,ra,dec\n#1,9.5,-44.1\nb,9.6,-44.2\n")
    with pytest.warns(EffortlessWarning, match="line 2 begins with #"):
        assert len(read_catalog(tmp_path / "stars.csv")) == 1


def test_without_its_packages_parquet_names_the_extra(tmp_path, monkeypatch):
    Table({"ra": [1.0], "dec": [2.0]}).write(tmp_path / "stars.parquet")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(
        InputError, match=r"stars\.parquet: Parquet needs pandas; .* 'parquet' extra"
    ):
        read_catalog(tmp_path / "stars.parquet")
