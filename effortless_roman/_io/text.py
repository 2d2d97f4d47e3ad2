"""Text files and JSON as people and their programs save them."""

from __future__ import annotations

import codecs
import json
from typing import Any

from .._model import InputError
from .disk import File, reading

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(data: bytes) -> str:
    """Return a file's text. What is not Unicode is taken as Windows-1252, which keeps digits."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding).rstrip("\x1a")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace").rstrip("\x1a")


def read_json(path: File, what: str) -> Any:
    """Return a file's content, in which a number such as 1.0 is whole and no key comes twice."""

    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = dict(pairs)
        for key in (key for key, value in pairs if repr(value) != repr(found[key])):
            raise InputError(f"{path}: has the key {key} twice, with different values; keep one")
        return found

    with reading(path, what):
        text = decode(path.read_bytes())
        try:
            return json.loads(text, parse_float=_number, object_pairs_hook=mapping)
        except json.JSONDecodeError as error:
            raise InputError(
                f"{path}: cannot be read as {what}, since it is not valid JSON on line "
                f"{error.lineno} ({error.msg})"
            ) from None


def _number(text: str) -> float:
    return int(value) if (value := float(text)).is_integer() else value
