"""Reading a target PSF."""

from __future__ import annotations

from ..._model import InputError, TargetPSF
from ..disk import FileSource, existing_file
from ..fits_file import open_fits


def read_target(source: FileSource) -> TargetPSF:
    """Return the target PSF in a FITS image, whose PIXELSCL is its arcseconds per sample."""
    path = existing_file(source)
    with open_fits(path, "a target PSF") as hdus:
        image = next((hdu for hdu in hdus if hdu.is_image and len(hdu.shape) == 2), None)
        if image is None or "PIXELSCL" not in image.header:
            raise InputError(f"{path}: a target PSF is a 2-D image with PIXELSCL in arcseconds")
        try:
            return TargetPSF(image.data, image.header["PIXELSCL"])
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
