import sys

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table

from effortless_roman import EffortlessWarning, InputError
from effortless_roman._io.catalogs import read_catalog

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
