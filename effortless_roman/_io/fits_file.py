"""Opening FITS files."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from .._model import FOREIGN
from .disk import File, on_disk, reading


@contextmanager
def open_fits(path: File, what: str) -> Iterator[fits.HDUList]:
    """Yield an open FITS file; failures in the block name it, and truncation is one of them.

    Of a remote file only what is read is fetched, unless it is compressed as a whole.
    """
    with reading(path, what), _opened(path, fetch=False) as hdus:
        hdus.readall()
        _require_whole(hdus)
        for hdu in hdus:
            mend_cards(hdu.header)
        yield hdus


@contextmanager
def reopen_fits(path: File) -> Iterator[fits.HDUList]:
    """Yield a file that `open_fits` has checked, to read pixels from."""
    with reading(path, "a FITS image"), _opened(path, fetch=True) as hdus:
        yield hdus


@contextmanager
def _opened(path: File, fetch: bool) -> Iterator[fits.HDUList]:
    with ExitStack() as stack:
        source = stack.enter_context(path.open("rb"))
        packed = source.read(6) != b"SIMPLE"
        source.seek(0)
        if packed or fetch:
            source = stack.enter_context(stack.enter_context(on_disk(path)).open("rb"))
        # The warning filters belong to all threads, hence the lock.
        with FOREIGN, warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)  # mended cards and dates
            with fits.open(source, decompress_in_memory=packed) as hdus:
                yield hdus


def _require_whole(hdus: fits.HDUList) -> None:
    """Refuse a file that ends within an HDU. Lost padding and stray bytes after one do no harm.

    astropy only warns of both, and would leave out a mask whose header is cut or damaged.
    """
    last = hdus[-1]
    if not hasattr(last, "fileinfo"):
        raise ValueError("it does not follow the FITS standard")
    place = last.fileinfo()
    stream, start, span = place["file"], place["datLoc"], place["datSpan"]
    # A tile-compressed image gives its unpacked size, so it is held to its last block.
    size = max(0, span - 2879) if isinstance(last, fits.CompImageHDU) else last.size
    if size:
        stream.seek(start + size - 1)
        if not stream.read(1):
            raise EOFError("it ends within its data")
    stream.seek(start + span)
    rest = stream.read(8)
    if rest and b"XTENSION".startswith(rest):
        raise EOFError("the header of an extension is incomplete")


def mend_cards(header: Any) -> Any:
    """Make every card readable; a value that lacks its quotes becomes text."""
    for card in list(header.cards):
        try:
            card.value  # noqa: B018
        except fits.VerifyError:
            try:
                card.verify("silentfix")
            except (fits.VerifyError, ValueError):
                header.remove(card.keyword)
    return header
