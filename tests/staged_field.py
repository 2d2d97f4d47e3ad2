"""A small field with all that the stages look for, in memory and as files."""

import functools

import galsim
import numpy as np
from scenes import catalog
from survey_scenes import Field, blurred, misplaced

from effortless_roman._simulate.demo import write_psf
from effortless_roman._simulate.survey_field import as_level2, source_at

NODES = 2.3 * (np.array(list(np.ndindex(5, 5))) - 2)
SATURATED = source_at(*NODES[7], 15.3)
STARS = [source_at(*node, 18.2 + n / 25) for n, node in enumerate(NODES) if n not in (7, 12)]
GALAXY = source_at(*NODES[12], 19, galsim.Exponential(half_light_radius=0.15))
#: The half side in pixels of the PSF that is given, which leaves spikes to be flagged
PSF_RADIUS = 24


@functools.cache
def observed():
    """Five frames with hits, whose stars are 6% too wide and whose WCSs are off by 8 mas."""
    field = Field.of("F158", blurred([SATURATED, GALAXY, *STARS], 0.025), side=150, count=5)
    return field, misplaced(field.frames(hit_share=1e-3), 8)


def exposures():
    field, frames = observed()
    return field.exposures(frames, PSF_RADIUS)


def write_files(folder):
    """Write the exposures, psf.fits and stars.ecsv, and return the exposures' paths."""
    paths = [folder / f"r_{n}_cal.asdf" for n in range(1, 6)]
    for number, (path, frame) in enumerate(zip(paths, observed()[1], strict=True), 1):
        as_level2(frame, "F158", number).save(path)
    write_psf(folder / "psf.fits", "F158", PSF_RADIUS)
    catalog([SATURATED, *STARS]).write(folder / "stars.ecsv")
    return paths
