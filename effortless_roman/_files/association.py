"""Reading association files."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._values.errors import InputError
from .disk import reading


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


def read_association(path: Path, must_exist: bool = True) -> tuple[Association, list[Path]]:
    """Return an association and its science members."""
    with reading(path, "an association in JSON"):
        table = json.loads(path.read_bytes())  # detects UTF-8, -16 and -32, with or without a BOM
    try:
        products = table["products"]
        members = products[0]["members"]
        names = [m["expname"] for m in members if m.get("exptype", "science").lower() == "science"]
        files = [path.parent / name for name in names]
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path}: is not an association, with products and their members"
        ) from error
    if len(products) > 1:
        raise InputError(f"{path}: lists {len(products)} products; make one association for each")
    if not files:
        raise InputError(f"{path}: lists no science members")
    missing = [name for name, file in zip(names, files, strict=True) if not file.is_file()]
    if missing and must_exist:
        more = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
        raise InputError(f"{path}: its member {missing[0]}{more} cannot be found beside it")
    return Association.of(table, path.name), files
