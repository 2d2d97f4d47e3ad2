"""The options that say where the output lies, and how a mosaic is cut into blocks."""

from __future__ import annotations

from dataclasses import dataclass

from .choices import ANY_NUMBER, Choices, option


@dataclass(frozen=True, kw_only=True)
class GridOptions(Choices):
    """Where the output lies. What is not given is chosen to cover the inputs."""

    center: tuple[float, float] | None = option(
        None, float, "tangent point in ICRS degrees", ANY_NUMBER, unit="deg", parts=("RA", "DEC")
    )
    shape: tuple[int, int] | None = option(None, int, "size in pixels", parts=("NY", "NX"))
    pixel_scale: float | None = option(None, float, "arcseconds per pixel", unit="arcsec")
    pixel_scale_ratio: float | None = option(
        None, float, "output over input pixel scale; 0.5 unless pixel_scale is given"
    )
    rotation: float | None = option(
        None,
        float,
        "position angle of the y axis in degrees; by default north is up",
        ANY_NUMBER,
        unit="deg",
    )
    reference_pixel: tuple[float, float] | None = option(
        None,
        float,
        "0-based pixel of the tangent point; by default the centre",
        ANY_NUMBER,
        parts=("X", "Y"),
    )
    output_wcs: str | None = option(None, str, "an ASDF or FITS file whose WCS to take")
    skycell: str | None = option(None, str, "the name of a Roman skycell to take")
    skymap: str | None = option(
        None, str, "the file that defines skycells; by default $SKYMAP_PATH"
    )
    resample_on_skycell: bool = option(
        True, bool, "take an association's skycell, unless another grid option is given"
    )


@dataclass(frozen=True, kw_only=True)
class WorkerOptions(Choices):
    """Who does the work."""

    workers: int | None = option(
        None, int, "local processes; by default one for each core, as memory allows"
    )
    scheduler: str | None = option(None, str, "address of a dask.distributed scheduler")


@dataclass(frozen=True, kw_only=True)
class SurveyOptions(WorkerOptions):
    """How to cut a region into blocks, and who makes them."""

    block: int = option(4096, int, "side of a block in output pixels")
    skycells: bool = option(
        False, bool, "make the skymap's cells that the exposures touch, in place of blocks"
    )
    imcom_config: str | tuple[str, ...] | None = option(
        None,
        str,
        "a pyimcom configuration: write its blocks, by default from its exposures and PSFs; give "
        "one for each filter",
        repeats=True,
    )

    @property
    def imcom_configs(self) -> tuple[str, ...]:
        """The names of all the configurations."""
        given = self.imcom_config
        return (given,) if isinstance(given, str) else given or ()
