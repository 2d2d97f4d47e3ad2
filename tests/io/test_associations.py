"""Associations as people edit and save them."""

import json

import pytest
from scenes import simple_psf

from effortless_roman import EffortlessWarning, InputError, read_exposures


def table_of(field, *kinds):
    members = [
        {"expname": f"{field}/r1_{n}_cal.asdf ", "exptype": kind} for n, kind in enumerate(kinds, 1)
    ]
    return json.dumps({"products": [{"name": "p", "members": members}]}, ensure_ascii=False)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_every_science_member_is_read_however_it_is_spelled(field, tmp_path, encoding):
    (tmp_path / "asn.json").write_text(table_of(field, " SCIENCE ", None, "", "science"), encoding)
    assert len(read_exposures(tmp_path / "asn.json", simple_psf())) == 4


def test_another_member_is_left_out_with_a_word(field, tmp_path):
    (tmp_path / "asn.json").write_text(table_of(field, "science", "sceince"), "utf-8")
    with pytest.warns(EffortlessWarning, match="r1_2_cal.asdf +is left out, whose exptype is 'sce"):
        assert len(read_exposures(tmp_path / "asn.json", simple_psf())) == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"name"', '"members": [], "name"', "has the key members twice"),
        ("}]}]}", "},]}]}", "not valid JSON on line 1"),
    ],
)
def test_what_would_lose_members_is_refused(field, tmp_path, old, new, message):
    (tmp_path / "asn.json").write_text(table_of(field, "science").replace(old, new), "utf-8")
    with pytest.raises(InputError, match=f"asn.json: .*{message}"):
        read_exposures(tmp_path / "asn.json", simple_psf())
