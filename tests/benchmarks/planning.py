"""Planning every pointing of OpenUniverse2024, and the projected cost of a wide survey."""

import datetime
import time

import galsim
import galsim.roman
import numpy as np
from astropy.table import Table
from common import shared

from effortless_roman import Settings
from effortless_roman._io.association import Association
from effortless_roman._io.exposure.footprints import Entry
from effortless_roman._model.options.placement import GridOptions, SurveyOptions
from effortless_roman._model.sky import to_vectors
from effortless_roman._run.job import Job
from effortless_roman._run.survey.blocks import plan_blocks
from effortless_roman._run.survey.manifest import planned


def focal_plane():
    """Return the corners (18, 4, 3) of GalSim's detectors at RA 0, Dec 0 and no roll."""
    origin = galsim.CelestialCoord(0 * galsim.degrees, 0 * galsim.degrees)
    systems = galsim.roman.getWCS(
        origin, 0 * galsim.degrees, datetime.datetime(2027, 6, 1), PA_is_FPA=True
    )
    x, y = np.array([(0, 1, 1, 0), (0, 0, 1, 1)]) * 4088 + 0.5
    return np.array([to_vectors(*wcs.toWorld(x, y, units="deg")) for wcs in systems.values()])


def index(pointings):
    """Return the entries that reading the headers would give."""
    ra, dec, roll = (np.array(pointings[key]) for key in ("ra", "dec", "pa"))
    east, north = to_vectors(ra + 90, 0), to_vectors(ra, dec + 90)
    cos, sin = (f(np.radians(roll))[:, None] for f in (np.cos, np.sin))
    frames = np.stack([to_vectors(ra, dec), cos * east - sin * north, sin * east + cos * north], 1)
    corners = (focal_plane() @ frames[:, None]).tolist()
    return [
        Entry(f"{n}_{d}", None, f"WFI{d + 1:02d}", band, 0.11, corners[n][d], 2e-6)
        for n, band in enumerate(pointings["filter"])
        for d in range(18)
    ]


def main():
    pointings = Table.read(shared("wcs/ou2024_pointings.fits"))
    entries = index(pointings)
    start = time.perf_counter()
    blocks = plan_blocks(entries, GridOptions(), SurveyOptions(), Association())
    planned(blocks, entries, Job(psf=None), {})
    print(
        f"{len(entries)} exposures, {len(blocks)} blocks and {sum(len(b.members) for b in blocks)} "
        f"pairs planned in {time.perf_counter() - start:.1f} s"
    )

    band = "H158"
    entries = [entry for entry in entries if entry.band == band]
    blocks = plan_blocks(entries, GridOptions(), SurveyOptions(), Association())
    wide = [block for block in blocks if 4 <= block.depth <= 9]
    area = sum(np.prod(block.shape) * (block.pixel_scale / 3600) ** 2 for block in wide)
    print(f"{band}: {area:.1f} deg² at a mean depth of {np.mean([b.depth for b in wide]):.1f}")
    for combine in ("mean", "joint"):
        job = Job(psf=None, settings=Settings(combine=combine))
        seconds, _, disk = planned(wide, entries, job, {}).estimate.values()
        print(
            f"projected for 2,000 deg² in one filter, {combine}: "
            f"{seconds / 3600 * 2000 / area:.0f} core-hours, {disk / 1e12 * 2000 / area:.0f} TB"
        )


if __name__ == "__main__":
    main()
