"""The files that stages write beside a product, such as PSFs and masks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from .._io import check_output, open_fits, replacing
from .._model import Exposure, InputError
from .sequence import wanted_stages
from .stage import Stage, StageOptions

#: The card that says from which PSF, catalogue and options a file was made
_MARK = "EFFJOB"


def _files(
    names: Sequence[str], options: StageOptions, product: str
) -> Iterator[tuple[Stage, int, Path]]:
    for stage in wanted_stages(options):
        for number, path in enumerate(stage.files(names, options, product)):
            yield stage, number, path.expanduser()


def check_side_files(
    products: Iterable[tuple[str, Sequence[str]]],
    options: StageOptions,
    mark: str,
    overwrite: bool,
    resuming: bool = False,
) -> list[Path]:
    """Return the side files of some products, each given with its exposures' names.

    A file that exists is refused, unless it has the job's `mark` and so is about to come out the
    same. What a stage finds near one grid differs for another, so that holds only when `resuming`.
    """
    if not options.saves:
        return []
    found = {path: s for name, own in products for s, _, path in _files(own, options, name)}
    for path, stage in found.items():
        same = (resuming or not stage.local) and path.is_file() and _mark_of(path) == mark
        check_output(path, overwrite or same)
    return list(found)


def _mark_of(path: Path) -> str | None:
    with suppress(InputError), open_fits(path, "a file of ours") as hdus:
        return hdus[0].header.get(_MARK)
    return None


def save_side_files(
    exposures: list[Exposure],
    options: StageOptions,
    product: str,
    mark: str | None,
    overwrite: bool,
) -> None:
    """Write the side files of one product. One that holds the same already is left alone."""
    for stage, number, path in _files([each.name for each in exposures], options, product):
        with replacing(path, overwrite, unless_same=True) as temporary:
            stage.write(temporary, number, exposures, {_MARK: mark} if mark else {})
