"""Which extensions of a FITS file are exposures, and which errors and masks go with each."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from astropy.io import fits

from ..._model import InputError
from ..disk import File, existing_file
from ..fits_file import open_fits
from .observatories import ROLES, UNCERTAINTY_TYPES, Observatory, text_of

NOISE_ROLES = ("error", "variance", "inverse variance")
_ROLE_OF_WORD = {word: role for role, words in ROLES.items() for word in words}
#: JWST's independent parts of the variance, each named VAR_ and one of these
_VARIANCE_PARTS = (("POISSON",), ("RNOISE",), ("FLAT",))
_WCS_KEYWORD = re.compile(r"(CRVAL|CRPIX|CDELT)\d|(CD|PC)\d_\d")


def image_axes(shape: tuple[int, ...]) -> list[int]:
    """Return the axes that are left when those of length 1 are dropped, down to two."""
    dropped = [axis for axis, size in enumerate(shape) if size == 1][: max(0, len(shape) - 2)]
    return [axis for axis in range(len(shape)) if axis not in dropped]


@dataclass(frozen=True)
class Plane:
    """One image extension."""

    index: int
    label: str
    #: A key of `ROLES`, or None if its name does not say
    role: str | None
    #: The rest of its name, and its EXTVER, which tie it to a chip
    key: tuple[tuple[str, ...], int]
    #: The shape as it is stored, with any axes of length 1
    stored_shape: tuple[int, ...]
    #: The value of every pixel, where HST stores only that
    constant: float | None = None
    #: The file that holds it, if that is not the exposure's own
    file: File | None = None

    @property
    def axes(self) -> list[int]:
        """The axes that make the image."""
        return image_axes(self.stored_shape)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape along `axes`."""
        return tuple(self.stored_shape[axis] for axis in self.axes)


@dataclass
class Chip:
    """One exposure in a file."""

    science: Plane
    #: What ``extension`` calls it
    number: int
    companions: list[Plane] = field(default_factory=list)

    def having(self, *roles: str) -> list[Plane]:
        """Return the companions that have one of some roles."""
        return [plane for plane in self.companions if plane.role in roles]


@dataclass
class FitsContents:
    """A file's exposures, and the images in it that belong to none."""

    chips: list[Chip]
    unused: list[Plane]
    #: Whether the chips are cumulative reads of one exposure, with the last read first
    reads: bool


def layout_of(hdus: fits.HDUList, observatory: Observatory, name: str) -> FitsContents:
    """Sort a file's images."""
    planes = [plane for index, hdu in enumerate(hdus) if (plane := _plane(index, hdu, observatory))]
    planes = [plane for plane in planes if plane.role != "distortion"]
    science = _science(planes, hdus, name)
    versions = [plane.key[1] for plane in science]
    numbers = versions if len(set(versions)) == len(versions) else range(1, len(science) + 1)
    chips = [Chip(plane, number) for plane, number in zip(science, numbers, strict=True)]
    others = [plane for plane in planes if plane not in science]
    unused = _attach(others, chips)
    order = [hdus[chip.science.index].header.get(observatory.read_number or " ") for chip in chips]
    reads = len(chips) > 1 and all(isinstance(n, int) for n in order) and len(set(order)) > 1
    if reads:
        chips.sort(key=lambda chip: -hdus[chip.science.index].header[observatory.read_number])
    return FitsContents(chips, unused, reads)


def _plane(index: int, hdu: Any, observatory: Observatory) -> Plane | None:
    if not hdu.is_image or (hdu.name and re.fullmatch(observatory.routine, hdu.name)):
        return None
    header, shape, constant = hdu.header, tuple(hdu.shape), None
    if not shape and all(key in header for key in ("NPIX1", "NPIX2", "PIXVALUE")):
        shape, constant = (header["NPIX2"], header["NPIX1"]), float(header["PIXVALUE"])
    if len(shape) < 2 or 0 in shape:
        return None
    name = hdu.name.upper()
    words = [name] if name in _ROLE_OF_WORD else re.findall(r"[A-Z]+|\d+", name)
    # In SCI_ERR or IMAGE.MASK, the word that is not for science tells.
    telling = sorted((w for w in words if w in _ROLE_OF_WORD), key=ROLES["science"].__contains__)
    role = _ROLE_OF_WORD[telling[0]] if telling else None
    role = UNCERTAINTY_TYPES.get(text_of(header, "UTYPE"), observatory.roles.get(name, role))
    rest = tuple(word for word in words if word not in telling and word != "PRIMARY")
    label = f"{hdu.name},{hdu.ver}" if hdu.name else str(index)
    return Plane(index, label, role, (rest, hdu.ver), shape, constant)


def _science(planes: list[Plane], hdus: fits.HDUList, name: str) -> list[Plane]:
    """Return the images that are named as science, or else all that lie at places of their own."""
    named = [plane for plane in planes if plane.role == "science"]
    plain = [plane for plane in named if hdus[plane.index].name == "SCI"]
    candidates = plain or named or [plane for plane in planes if plane.role is None] or planes[:1]
    flat = [plane for plane in candidates if len(plane.shape) == 2]
    if not candidates:
        raise InputError(f"{name}: has no 2-D image")
    if not flat:
        raise InputError(
            f"{name}: its image is a cube of shape {candidates[0].shape}; give the file that is "
            "made from it, such as JWST's _cal, or one plane as an NDData"
        )
    return flat if plain else _distinct(flat, hdus) or flat[:1]


def _distinct(planes: list[Plane], hdus: fits.HDUList) -> list[Plane]:
    """Return the images with a WCS that are not other versions or previews of an earlier one."""
    chosen: list[Plane] = []
    first_at: dict[Any, Plane] = {}
    for plane in planes:
        header = hdus[plane.index].header
        place = frozenset((key, header[key]) for key in header if _WCS_KEYWORD.fullmatch(key))
        first = first_at.setdefault(place, plane)
        # Two exposures at one place have names that differ only in their numbers.
        is_series = _stem(first) == _stem(plane) and bool(plane.key[0])
        is_like = not chosen or plane.role or sorted(plane.shape) == sorted(chosen[0].shape)
        if place and (first is plane or is_series) and is_like:
            chosen.append(plane)
    return chosen


def _stem(plane: Plane) -> tuple[str, ...]:
    return tuple(word for word in plane.key[0] if not word.isdigit())


def _attach(planes: list[Plane], chips: list[Chip]) -> list[Plane]:
    """Give each chip its errors and masks, and return the planes that no chip takes."""
    groups: dict[Any, list[Plane]] = defaultdict(list)
    keys = {chip.science.key for chip in chips}
    for plane in planes:
        # A plane that is named for no chip, such as a bare ERR or VAR_POISSON, goes by its order.
        groups[plane.role, plane.key if plane.key in keys else plane.key[0]].append(plane)
    unused = []
    for (role, key), group in groups.items():
        takers = [chip for chip in chips if key not in keys or chip.science.key == key]
        fitting = key in keys or key == () or (role == "variance" and key in _VARIANCE_PARTS)
        if role in (*NOISE_ROLES, "flags", "mask") and fitting and len(takers) == len(group):
            for chip, plane in zip(takers, group, strict=True):
                chip.companions.append(plane)
        else:
            unused += group
    return sorted(unused, key=lambda plane: plane.index)


def planes_beside(path: File, observatory: Observatory) -> dict[Plane, Any]:
    """Return the errors and flags that an observatory keeps in other files, with their headers."""
    parts = re.fullmatch(r"(.*)(_[a-z]+)(\.fits.*)", path.name)
    planes = {}
    for ending, role in observatory.ancillary.get(parts[2], {}).items() if parts else ():
        assert parts is not None
        for suffix in dict.fromkeys((parts[3], ".fits", ".fits.gz")):
            if (file := path.parent / f"{parts[1]}{ending}{suffix}").is_file():
                with open_fits(file := existing_file(file), "a FITS image") as hdus:
                    plane = Plane(0, file.name, role, ((), 1), tuple(hdus[0].shape), file=file)
                    planes[plane] = hdus[0].header
                break
    return planes


def noise_planes(chip: Chip) -> list[Plane]:
    """Return the one plane that gives the whole variance, or else the parts that add up to it."""
    planes = [plane for plane in chip.having(*NOISE_ROLES) if plane.constant != 0]
    whole = [plane for plane in planes if plane.key[0] not in _VARIANCE_PARTS]
    return whole[:1] or planes
