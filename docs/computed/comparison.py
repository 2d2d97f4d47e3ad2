"""Drizzle, the mean and the joint coadd on one scene."""

import numpy as np
from matplotlib import pyplot
from matplotlib.colors import AsinhNorm
from three_ways import CENTERS, SCALE, images

#: The noise of an input pixel, for sources of unit flux
NOISE = 0.3


def plot():
    _, axes = pyplot.subplots(2, 3, figsize=(10, 7), layout="constrained")
    for (top, bottom), method in zip(axes.T, ("drizzle", "mean", "joint"), strict=True):
        found = images(method)
        # The left half shows the stars, and the right half the galaxies.
        part, is_left = np.s_[97:233, 97:233], np.arange(len(found["stars"])) < 178
        noisy = np.where(is_left, found["stars"], found["galaxies"]) + NOISE * found["noise"]
        top.imshow(noisy[part], "magma", AsinhNorm(0.3, vmin=-0.3, vmax=18), origin="lower")
        top.set(title=f"{method}, with noise", xticks=[], yticks=[])

        # Each star less the best round profile, which is the mean over angle of all the stars
        y, x = np.indices(noisy.shape)
        distance = np.min([np.hypot(x - i, y - j) for i, j in CENTERS], axis=0) * SCALE
        near, stars = distance < 0.7, found["stars"]
        profile = np.polynomial.Chebyshev.fit(distance[near], stars[near], 24)
        residual = np.where(near, stars - profile(distance.clip(0, 0.7)), 0) / stars.max()
        drawn = bottom.imshow(100 * residual[part], "RdBu_r", vmin=-5, vmax=5, origin="lower")
        bottom.set(title="stars less a round profile", xticks=[], yticks=[])
    pyplot.colorbar(drawn, ax=axes[1], shrink=0.8, label="per cent of a star's peak")
