"""One scene through drizzle, the mean and the joint coadd, for a test and for the docs' picture."""

import functools
import warnings

import numpy as np
from scenes import bad_pixels, grid_of, lattice, many_sources, observe, roman_psf, six_dithers

from effortless_roman import Settings, reconstruct
from effortless_roman._simulate.demo import drizzled

SCALE, SIZE = 0.055, 250
GRID = grid_of(330, SCALE)
PLACES = lattice(11, 1.5)
CENTERS = (GRID.shape[0] - 1) / 2 + PLACES / SCALE
NOISES = ("noise", "more noise", "yet more noise")


@functools.cache
def exposures():
    """Six F106 exposures of stars, with layers of round galaxies and of noise, and 1.7% bad."""
    rng, found = np.random.default_rng(0), []
    blanks = observe([], roman_psf("F106"), size=SIZE, dithers=six_dithers(), band="F106")
    for number, blank in enumerate(blanks):
        layers = {name: rng.standard_normal(blank.shape) for name in NOISES}
        layers["galaxies"] = many_sources(blank, PLACES, 0.12)
        mask = bad_pixels(0.017, blank.shape, number)
        found.append(blank.replace(data=many_sources(blank, PLACES), mask=mask, layers=layers))
    return found


@functools.cache
def images(method):
    """Return one method's images of the stars and of each layer, by name."""
    if method == "drizzle":
        wider = grid_of(GRID.shape[0] + 4, SCALE)  # since drizzle misses a grid's very corners
        sets = {
            name: [e.replace(data=e.layers[name]) for e in exposures()]
            for name in exposures()[0].layers
        }
        sets["stars"] = exposures()
        return {name: drizzled(each, wider)[2:-2, 2:-2] for name, each in sets.items()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the joint solution costs")  # which is measured here
        result = reconstruct(exposures(), GRID, Settings(combine=method, threads=1))
    return result.layers | {"stars": result.data}
