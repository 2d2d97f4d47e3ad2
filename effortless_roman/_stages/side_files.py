"""The files that stages write beside a product, such as PSFs and masks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._io import check_output, open_fits, replacing
from .._model import Exposure, InputError, reading_of
from .sequence import wanted_stages
from .stage import Stage, StageOptions

#: The card that says from which options, PSF, catalogue and exposure a file was made
_MARK = "EFFJOB"


def _files(
    exposures: Sequence[Any], options: StageOptions, product: str
) -> Iterator[tuple[Stage, int, Path]]:
    for stage in wanted_stages(options):
        for number, path in enumerate(stage.files([e.name for e in exposures], options, product)):
            yield stage, number, path.expanduser()


def _with_checksum(mark: str, stage: Stage, exposure: Any) -> str:
    """Add to a job's mark that of a file's own exposure, if it has one and that was opened."""
    reading = isinstance(exposure, Exposure) and not stage.local and reading_of(exposure)
    return mark + reading.checksum()[:16] if reading else mark


def check_side_files(
    products: Iterable[tuple[str, Sequence[Any]]],
    options: StageOptions,
    mark: str,
    overwrite: bool,
    resuming: bool = False,
) -> list[Path]:
    """Return the side files of some products, each given with its exposures or their entries.

    A file that exists is refused, unless it has the job's `mark` and so is about to come out the
    same. What a stage finds near one grid differs for another, so that holds only when `resuming`.
    """
    found: dict[Path, tuple[Stage, Any]] = {}
    for product, own in products if options.saves else ():
        found |= {path: (stage, own[n]) for stage, n, path in _files(own, options, product)}
    for path, (stage, exposure) in found.items():
        same = (resuming or not stage.local) and path.is_file()
        same = same and _mark_of(path).startswith(_with_checksum(mark, stage, exposure))
        check_output(path, overwrite or same)
    return list(found)


def _mark_of(path: Path) -> str:
    with suppress(InputError), open_fits(path, "a file of ours") as hdus:
        return hdus[0].header.get(_MARK, "")
    return ""


def save_side_files(
    exposures: list[Exposure],
    options: StageOptions,
    product: str,
    mark: str | None,
    overwrite: bool,
) -> None:
    """Write the side files of one product. One that holds the same already is left alone."""
    for stage, number, path in _files(exposures, options, product):
        cards = {_MARK: _with_checksum(mark, stage, exposures[number])} if mark else {}
        with replacing(path, overwrite, unless_same=True) as temporary:
            stage.write(temporary, number, exposures, cards)
