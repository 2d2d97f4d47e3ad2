"""The product: a MosaicModel in an ASDF file, or a FITS file for DS9."""

from __future__ import annotations

import copy
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import asdf
import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.time import Time
from numpy.typing import NDArray

from ..._model import Exposure, InputError, Reconstruction, brightness_unit, sky_of
from ..._model.options import PathLike
from ..disk import File, PassingFile, file_kind, files_of, protect_inputs, replacing
from ..exposure import BRIGHTNESS
from ..fits_file import open_fits
from ..roman_file import asdf_settings, lookup, open_roman
from .metadata import level3_metadata
from .provenance import FORMAT_VERSION, Origin, pack, record_product, recorded_files, unpack
from .wcs_forms import as_gwcs_grid, fits_header

if TYPE_CHECKING:
    from roman_datamodels.datamodels import MosaicModel

#: Arrays with fewer elements are written into the header, as roman_datamodels does.
_LEAST_BLOCK = 512
_REQUIRED_VARIANCES = ("var_poisson", "var_rnoise")


def to_mosaic(result: Reconstruction) -> MosaicModel:
    """Return a reconstruction as a roman_datamodels ``MosaicModel`` in MJy/sr.

    It shares its arrays with `result` where it can. :doc:`/products` describes it.

    Parameters
    ----------
    result : Reconstruction
        What `reconstruct` returned.

    Returns
    -------
    MosaicModel
        The image with its maps and provenance.

    Raises
    ------
    InputError
        If the exposures are not calibrated to a surface brightness.

    Examples
    --------
    >>> from effortless_roman import read_exposures, reconstruct, to_mosaic
    >>> mosaic = to_mosaic(reconstruct(read_exposures(demo_files, "galsim")))
    >>> mosaic.meta.effortless["settings"]["combine"]
    'mean'
    """
    return build_mosaic(result, Origin())


def write_product(
    product: Reconstruction | MosaicModel, path: PathLike, *, overwrite: bool = False
) -> Path:
    """Save a reconstruction or a ``MosaicModel``. The file appears only once it is whole.

    Parameters
    ----------
    product : Reconstruction or MosaicModel
        What to save.
    path : path
        A name that ends in ``.asdf`` or, for a `Reconstruction`, in ``.fits``.
    overwrite : bool
        Whether to replace a file of that name.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Raises
    ------
    OutputExistsError
        If the file exists and `overwrite` is false. It is a ``FileExistsError`` too.
    OutputError
        If the file cannot be written.
    InputError
        If the product cannot be put in that format, or the file is one of its inputs.

    Examples
    --------
    >>> from effortless_roman import read_exposures, reconstruct, write_product
    >>> result = reconstruct(read_exposures(demo_files, "galsim"))
    >>> write_product(result, "for_ds9.fits").name
    'for_ds9.fits'
    """
    return save_product(product, path, overwrite, Origin())


def product_format(path: PathLike) -> str:
    """Return "asdf" or "fits", as a name asks."""
    name = Path(path).name
    if name.lower().endswith((".fits", ".fit", ".fits.gz")):
        return "fits"
    if name.lower().endswith(".asdf"):
        return "asdf"
    raise InputError(f"{path}: the name of a product must end in .asdf or .fits")


def save_product(product: Any, path: PathLike, overwrite: bool, origin: Origin) -> Path:
    """Save a product with its origin."""
    as_fits = product_format(path) == "fits"
    if as_fits and not isinstance(product, Reconstruction):
        raise InputError(f"{path}: FITS is written from a Reconstruction; save a model as .asdf")
    protect_inputs([path], _input_files(product))
    with replacing(path, overwrite) as temporary:
        if as_fits:
            _build_fits(product, origin).writeto(temporary)
        elif isinstance(product, Reconstruction):
            _write_asdf(build_mosaic(product, origin), temporary)
        else:
            _write_asdf(product, temporary)
    return Path(path)


def _input_files(product: Any) -> list[Any]:
    if isinstance(product, Reconstruction):
        return [file for exposure in product.exposures for file in files_of(exposure)]
    return recorded_files(lookup(getattr(product, "meta", None), "effortless") or {})


def _write_asdf(model: MosaicModel, path: Path) -> None:
    """Save a model as its ``to_asdf`` would, but without the two things that take the time.

    Those are compressing noise, which gains nothing, and the optional checksum of each block.
    """
    before = model.meta.filename, model.meta.file_date
    model.meta.filename, model.meta.file_date = path.name, Time(Time.now().isot)
    try:
        file = asdf.AsdfFile()
        file["roman"] = model._instance
        for name in ("weight", "context", "filled", "dq"):
            if name in model._instance:
                file.set_array_compression(model[name], "lz4")
        write_tree(file, path)
    finally:
        model.meta.filename, model.meta.file_date = before


def write_tree(file: asdf.AsdfFile, path: Path) -> None:
    """Write an ASDF file without the optional checksum of each block."""
    with asdf_settings() as config, PassingFile(path) as stream:
        config.array_inline_threshold = config.array_inline_threshold or _LEAST_BLOCK
        file.write_to(stream, write_checksums=False)


@contextmanager
def open_arrays(path: File) -> Iterator[Mapping[str, Any]]:
    """Yield a saved product's main arrays by their ASDF names, to be read within the block."""
    if file_kind(path) != "fits":
        with open_roman(path, "WfiMosaic", "Difference") as node:
            yield node
        return
    names = {"SCI": "data", "CON": "context", "WHT": "weight"}
    with open_fits(path, "a product") as hdus:
        yield {names.get(h.name, h.name.lower()): h.data for h in hdus if h.is_image and h.ver == 1}


def noise_correlation_of(arrays: Any) -> NDArray[Any] | None:
    """Return the noise correlation of an open product or of a cut-out of one, if it has it."""
    if "noise_correlation" in arrays:
        return np.array(arrays["noise_correlation"])
    packed = lookup(arrays["meta"], "noise_correlation") if "meta" in arrays else None
    return packed and unpack(packed)


def require_calibrated(exposures: Sequence[Exposure]) -> None:
    """Refuse exposures that a MosaicModel, which is in MJy/sr, cannot hold."""
    unit = brightness_unit(exposures[0])
    if unit is None or not unit.is_equivalent(BRIGHTNESS):
        raise InputError(
            f"{exposures[0].name}: is in {exposures[0].unit or 'no unit'}, which cannot be put in "
            "MJy/sr for an ASDF mosaic; give its zeropoint or unit, or have reconstruct write FITS"
        )


def _arrays(result: Reconstruction, factor: float, fill: float | None) -> dict[str, Any]:
    """Return the product's arrays by name, with brightness multiplied by a factor."""

    def scaled(array: NDArray[np.float32], power: int = 1) -> NDArray[np.float32]:
        return array if factor == 1 else (array * np.float64(factor) ** power).astype(np.float32)

    def image(part: Reconstruction) -> dict[str, Any]:
        errors = {} if part.err is None else {"err": scaled(part.err)}
        layers = {name: scaled(layer) for name, layer in part.layers.items()}
        return {"data": scaled(part.data), **errors, "layers": layers}

    arrays = image(result) | {
        "weight": scaled(result.weight, -2 if "ivm" in result.settings.weight_type else 0),
        "context": result.context,
        "filled": result.filled,
        "dq": result.dq,
        "leakage": result.leakage,
        "noise_correlation": result.noise_correlation,
    }
    arrays |= {
        name: scaled(part, 2) for name, part in result.variances.items() if name.startswith("var_")
    }
    if fill is not None:
        arrays["data"] = np.where(np.isnan(arrays["data"]), np.float32(fill), arrays["data"])
    if result.individual:
        arrays["individual"] = [image(part) for part in result.individual]
    if result.target is not None:
        arrays["target_psf"] = result.target.data
    arrays |= color_arrays(result)
    return arrays


def color_arrays(result: Reconstruction) -> dict[str, NDArray[np.float32]]:
    """Return the maps of slope and the PSF's derivative, as far as a result has them."""
    arrays = {name: getattr(result, name) for name in ("slope", "slope_residual", "psf_derivative")}
    return {name: array for name, array in arrays.items() if array is not None}


def build_mosaic(result: Reconstruction, origin: Origin) -> Any:
    """Return the MosaicModel of a reconstruction with its origin."""
    from roman_datamodels.datamodels import MosaicModel

    require_calibrated(result.exposures)
    grid = as_gwcs_grid(result.grid)
    if grid is not result.grid:
        result = copy.copy(result)  # with the maps that it has made
        result.grid = grid
    meta = level3_metadata(result, origin.association, origin.skycell) | {
        "calibration_software_name": "effortless_roman",
        "calibration_software_version": version("effortless_roman"),
        "filename": f"{origin.association.product_name or 'effortless'}_coadd.asdf",
        "file_date": Time(Time.now().isot),
        "wcs": grid.wcs,
        "effortless": record_product(result, BRIGHTNESS, origin),
    }
    # A tool that cuts the mosaic keeps its metadata, but drops every array of another shape.
    meta["noise_correlation"] = pack(result.noise_correlation)
    model = MosaicModel.create_minimal({"meta": meta})
    for key, value in meta.items():  # create_minimal keeps only what the schema requires
        if isinstance(value, dict) or key not in model.meta:
            model.meta[key] = value
    arrays = _arrays(result, result.unit.to(BRIGHTNESS), origin.fill_value)
    for name in ("err", *_REQUIRED_VARIANCES):
        if name not in arrays:
            arrays[name] = np.full(grid.shape, np.nan, np.float32)
    for name, array in arrays.items():
        model[name] = array
    if truth := _truth(result):
        model["truth"] = truth
    return model


def _build_fits(result: Reconstruction, origin: Origin) -> fits.HDUList:
    calibrated = result.unit is not None and result.unit.is_equivalent(BRIGHTNESS)
    unit = BRIGHTNESS if calibrated else result.unit
    arrays = _arrays(result, result.unit.to(unit) if calibrated else 1, origin.fill_value)
    record = record_product(result, unit, origin)
    wcs = fits_header(result.grid)

    primary = fits.PrimaryHDU()
    primary.header["EFFFMT"] = FORMAT_VERSION, "effortless_roman product format"
    primary.header["PSF_FWHM"] = record["target"]["fwhm"], "[arcsec] FWHM of the target PSF"
    if result.exposures[0].band:
        primary.header["FILTER"] = result.exposures[0].band
    hdus, to_flux = fits.HDUList([primary]), _flux_factor(result, unit)

    def add(name: str, array: NDArray, power: int = 0, ver: int = 1) -> None:
        hdus.append(
            fits.ImageHDU(array, wcs, name=name.encode("ascii", "replace").decode(), ver=ver)
        )
        if unit is not None and power:
            hdus[-1].header["BUNIT"] = (unit**power).to_string()
        if power == 1:
            hdus[-1].header["TO_FLUX"] = to_flux

    # EXTVER 1 is the combination, and 2 onwards are the exposures' own images.
    for ver, image in enumerate([arrays, *arrays.get("individual", [])], 1):
        add("SCI", image["data"], 1, ver)
        if "err" in image:
            add("ERR", image["err"], 1, ver)
        for name, layer in image["layers"].items():
            add(f"LAYER_{name}", layer, 1, ver)
    for name in (name for name in arrays if name.startswith("var_")):
        add(name, arrays[name], 2)
    add("WHT", arrays["weight"])
    add("CON", arrays["context"])
    for name in ("leakage", "filled", "dq", "slope", "slope_residual"):
        if name in arrays:
            add(name, arrays[name])
    for name in ("noise_correlation", "target_psf", "psf_derivative"):
        if name in arrays:
            hdus.append(fits.ImageHDU(arrays[name], name=name))
    hdus.extend([*truth_hdus(result), provenance_hdu(record)])
    return hdus


def _flux_factor(result: Reconstruction, unit: Any) -> tuple[float, str]:
    """Return the card of the factor that turns a sum over output pixels into a flux."""
    area, first = result.grid.pixel_scale**2 * u.arcsec**2, result.exposures[0]
    if unit is not None and u.rad in unit.decompose().bases:
        flux = (unit * area).to(u.Jy) if unit.is_equivalent(BRIGHTNESS) else unit * area
        return float(flux.value), f"a sum times this is in {flux.unit}"[:46]
    if first.flux_per_pixel:
        return float(area.value), "a sum times this is in the inputs' unit"
    return float(area.value / sky_of(first).pixel_scale ** 2), "output over input pixel area"


def _truth(result: Reconstruction) -> dict[str, Any]:
    """Return the table of the sources on the grid, for each layer that has sources."""
    layers = result.exposures[0].layers
    return {n: layers[n].truth(result.grid) for n in result.layers if hasattr(layers[n], "truth")}


def truth_hdus(result: Reconstruction) -> list[fits.BinTableHDU]:
    """Return a table called TRUTH for each layer of sources. Its LAYER keyword names the layer."""
    hdus = []
    for number, (name, table) in enumerate(_truth(result).items(), 1):
        hdus.append(fits.table_to_hdu(table))
        hdus[-1].header.update(EXTNAME="TRUTH", EXTVER=number, LAYER=name)
    return hdus


def provenance_hdu(record: Mapping[str, Any]) -> fits.BinTableHDU:
    """Return a provenance as `read_provenance` finds it in a FITS file."""
    text = json.dumps(record)
    column = fits.Column("JSON", f"{len(text)}A", array=[text])
    return fits.BinTableHDU.from_columns([column], name="PROVENANCE")
