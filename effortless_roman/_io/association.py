"""Reading association files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._model import InputError, warn
from .credentials import without_credentials
from .disk import File, locate
from .remote import RemoteFile
from .sky_levels import read_sky_levels
from .text import read_json


@dataclass(frozen=True)
class Association:
    """What an association says of its product."""

    table_name: str | None = None
    product_name: str | None = None
    #: The skycell's own definition or, failing that, the target, which may name one
    skycell: Mapping[str, Any] | str | None = None
    data_release_id: str | None = None

    @classmethod
    def of(cls, table: Mapping[str, Any], table_name: str | None) -> Association:
        """Take the fields from an association's dictionary."""
        skycell = table.get("skycell_wcs_info")
        if not isinstance(skycell, Mapping):
            target = str(table.get("target") or "none")
            skycell = None if target.lower() == "none" else target
        name = table["products"][0].get("name")
        return cls(table_name, name, skycell, table.get("data_release_id"))


def read_association(
    path: File, must_exist: bool = True
) -> tuple[Association, list[tuple[File, float | None]]]:
    """Return an association, and its science members with any sky levels that it gives them."""
    table = read_json(path, "an association")
    try:
        products = table["products"]
        names = list(science_members(table, path).values())
        files = [_member(path, name) for name in names]
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path}: is not an association, with products and their members"
        ) from error
    if len(products) > 1:
        raise InputError(f"{path}: lists {len(products)} products; make one association for each")
    if not files:
        raise InputError(f"{path}: lists no science members")
    missing = [n for n, file in zip(names, files, strict=True) if must_exist and not file.is_file()]
    if missing:
        more = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
        name = without_credentials(missing[0])
        raise InputError(f"{path}: its member {name}{more} cannot be found beside it")
    levels = sky_levels_in(table, path, [file.name for file in files])
    return Association.of(table, path.name), list(zip(files, levels, strict=True))


def science_members(table: Mapping[str, Any], name: Any) -> dict[int, str]:
    """Return the names of the science members by their places in the list, and warn of others."""
    members = table["products"][0]["members"]
    kinds = [str(member.get("exptype") or "").strip().lower() or "science" for member in members]
    names = {n: members[n]["expname"].strip() for n, kind in enumerate(kinds) if kind == "science"}
    if names and (others := [n for n in range(len(members)) if n not in names]):
        file, kind = without_credentials(members[others[0]]["expname"]), kinds[others[0]]
        warn(
            f"{name}: only its science members are used, so {file} is left out, whose exptype is "
            f"{kind!r} ({len(others)} in all)"
        )
    return names


def sky_levels_in(table: Mapping[str, Any], path: File, names: list[str]) -> list[Any]:
    """Return the levels in an association's table of offsets for some members, or else None."""
    named = table.get("skymatch_offsets_file")
    return read_sky_levels(_member(path, str(named)), names) if named else [None] * len(names)


def _member(association: File, name: str) -> File:
    """Return a member, whose name is a URL or else a path from the association's folder."""
    if name.startswith("/"):
        return locate(name)
    if "://" not in name:
        return association.parent / name
    return (isinstance(association, RemoteFile) and association.neighbor(name)) or locate(name)
