"""The options of the mosaic driver."""

from __future__ import annotations

from dataclasses import dataclass

from .choices import Choices, option


@dataclass(frozen=True, kw_only=True)
class SurveyOptions(Choices):
    """How to cut a region into blocks, and who makes them."""

    block: int = option(4096, int, "side of a block in output pixels")
    skycells: bool = option(
        False, bool, "make the skymap's cells that the exposures touch, in place of blocks"
    )
    imcom_config: str | None = option(
        None,
        str,
        "a pyimcom configuration: write pyimcom's blocks, on its grid and with its PSF and layers",
    )
    workers: int | None = option(
        None, int, "local processes; by default one for each core, as memory allows"
    )
    scheduler: str | None = option(None, str, "address of a dask.distributed scheduler")
