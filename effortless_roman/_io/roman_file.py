"""Opening Roman's ASDF files, and reading their metadata past its placeholders."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import asdf
from asdf.exceptions import AsdfConversionWarning, AsdfPackageVersionWarning

from .._model import FOREIGN, InputError
from .disk import File, reading

_PLACEHOLDERS = (-999999, "?", "")
_KINDS = {
    "WfiImage": "a Level-2 exposure",
    "WfiMosaic": "a mosaic",
    "Difference": "a difference image",
    "EpsfRef": "an epsf reference",
    "SkycellsRef": "a skymap",
}


def asdf_settings() -> AbstractContextManager[Any]:
    """Return a context with a copy of asdf's settings, in which its plugins are loaded already."""
    config = asdf.get_config()
    _ = config.extensions, config.resource_manager  # Each copy would take 0.1 s to load them again.
    return asdf.config_context()


@contextmanager
def open_asdf(path: File, what: str) -> Iterator[Any]:
    """Yield an ASDF file whose arrays are read on demand; failures in the block name the file."""
    # asdf's settings belong to one thread, but the warning filters to all, hence the lock.
    with FOREIGN, reading(path, what), asdf_settings() as config, warnings.catch_warnings():
        config.validate_on_read = False  # files from before roman_datamodels 0.22 would fail
        # Larger pieces would fetch a remote file's pixels along with its header.
        config.io_block_size = 1 << (20 if isinstance(path, Path) else 15)
        warnings.simplefilter("ignore", AsdfPackageVersionWarning)
        warnings.simplefilter("ignore", AsdfConversionWarning)
        with path.open("rb") as stream, asdf.open(stream, lazy_tree=True, memmap=True) as file:
            yield file


@contextmanager
def open_roman(path: File, *kinds: str) -> Iterator[Any]:
    """Yield the ``roman`` node of a file, which must be of a kind such as "WfiImage"."""
    with open_roman_tree(path, *kinds) as tree:
        yield tree["roman"]


@contextmanager
def open_roman_tree(path: File, kind: str, *others: str) -> Iterator[Any]:
    """Yield the whole tree of a file whose ``roman`` node is of one of some kinds."""
    with open_asdf(path, _KINDS[kind]) as file:
        if "roman" not in file.tree:
            raise InputError(
                f"{path}: is an ASDF file but not a Roman one; {_KINDS[kind]} is needed"
            )
        node = file.tree["roman"]
        if is_cutout(node):
            if "instrument" not in node["meta"]:
                raise InputError(
                    f"{path}: is one of astrocut's lite cut-outs, which have no unit, errors or "
                    "flags; cut it again with lite=False"
                )
        elif _kind_of(node) != "Difference" and "roman_datamodels" not in type(node).__module__:
            raise InputError(_unknown_version(path, file))
        if _kind_of(node) not in others:
            require_kind(node, kind, str(path))
        yield file.tree


def is_cutout(node: Any) -> bool:
    """Tell whether astrocut made a ``roman`` node, which it writes as a plain mapping."""
    return lookup(node, "meta.orig_file") is not None and "data" in node


def require_whole(path: File) -> None:
    """Refuse a file that lacks the index with which asdf ends it, without reading its arrays."""
    with reading(path, "an ASDF file"), path.open("rb") as stream:
        stream.seek(-4, os.SEEK_END)
        if stream.read() != b"...\n":
            raise InputError(f"{path}: is truncated")


def _kind_of(node: Any) -> str:
    if is_cutout(node):
        return "WfiMosaic" if "coadd_info" in node["meta"] else "WfiImage"
    if isinstance(node, Mapping) and "significance" in node:  # which has no Roman data model
        return "Difference"
    return getattr(node, "_node_type", type(node)).__name__


def require_kind(node: Any, kind: str, name: str) -> None:
    """Refuse a node or a data model of another kind."""
    if (found := _kind_of(node)) != kind:
        raise InputError(
            f"{name}: is {_KINDS.get(found, f'a {found}')}, but {_KINDS[kind]} is needed"
        )


def _unknown_version(path: File, file: Any) -> str:
    writers = [
        entry.get("software", {}) for entry in file.tree.get("history", {}).get("extensions", [])
    ]
    writer = next((w["version"] for w in writers if w.get("name") == "roman_datamodels"), None)
    return (
        f"{path}: is in a format unknown to the installed roman_datamodels "
        f"{version('roman_datamodels')}{f' (written by {writer})' if writer else ''}; "
        "if it is a newer Roman file, upgrade roman_datamodels"
    )


def lookup(tree: Any, path: str) -> Any:
    """Return the value at a dotted path, or None if it is absent or a placeholder."""
    for key in path.split("."):
        if not isinstance(tree, Mapping) or key not in tree:
            return None
        tree = tree[key]
    return None if isinstance(tree, str | int | float) and tree in _PLACEHOLDERS else tree
