"""Simulated layers for real exposures. Each is drawn only where an output needs it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from astropy.table import QTable

from .._io.imcom import StoredImage, stored_fits, stored_noise
from .._model import (
    Exposure,
    InputError,
    OutputGrid,
    amendments_of,
    as_exposures,
    pixels_of,
    sky_of,
    warn,
)
from .._model.options import Injection, LayerOptions, as_plain, spells_out
from .lazy_layer import LazyLayer
from .noise_layers import Deviates, PinkNoise, StripNoise, TreatedNoise, VarianceNoise, WhiteNoise
from .painting import Painter
from .populations import Discs, Population, population_of
from .source_layers import NoisyStarLayer, SourceLayer, truth_table

#: In the label of a noise realisation, "Pb" stands for the photon noise of the background alone.
_SKY_ONLY = re.compile("P[^A-Z]*b")


@spells_out(LayerOptions)
def add_layers(exposures: Exposure | Iterable[Exposure], **options: Any) -> list[Exposure]:
    """Return copies of exposures with simulated layers, which `reconstruct` treats as the data.

    Parameters
    ----------
    exposures : Exposure or iterable of them
        They are not changed.

    Returns
    -------
    list of Exposure
        The copies. A layer is drawn only when an output needs part of it.

    Raises
    ------
    InputError
        If a layer cannot be made, or an exposure has one of that name already.

    Examples
    --------
    >>> from effortless_roman import add_layers, read_exposures, reconstruct
    >>> exposures = read_exposures(demo_files, demo_psf)
    >>> exposures = add_layers(exposures, inject="gsext16,shear=0.02:0 whitenoise1")
    >>> list(reconstruct(exposures).layers)
    ['gsext16,shear=0.02:0', 'whitenoise1']
    """
    return with_layers(as_exposures(exposures), LayerOptions().replace(**options))


def with_layers(exposures: list[Exposure], options: LayerOptions) -> list[Exposure]:
    """Do what `add_layers` does."""
    named = options.named_layers()
    if not named and not options.switched_layers():
        return exposures
    makers = _makers(exposures)
    layers: list[dict[str, Any]] = [{} for _ in exposures]
    for name in options.switched_layers():
        for own, maker in zip(layers, makers, strict=True):
            own[name] = maker.switched(name, options)
            own[name].recipe = as_plain(options.replace(inject=None))
    for asked in named:
        made = [maker.named(asked) for maker in makers]
        recipe = _recipe(asked, exposures, made)
        for own, layer in zip(layers, made, strict=True):
            own[asked.name], layer.recipe = layer, recipe
    if any(isinstance(layer, VarianceNoise) for own in layers for layer in own.values()):
        warn(
            "some noise layers are not stored in a *_noise.asdf file beside their exposure, so "
            "they were drawn from its variances and are uncorrelated between its pixels; each "
            "layer's 'drawn_for' in the provenance names these exposures"
        )
    noises = [name for name in options.switched_layers() if name.endswith("noise")]
    noises += [asked.name for asked in named if asked.kind.endswith("noise")]
    for exposure, own in zip(exposures, layers, strict=True):
        for layer in own.values():
            layer.made_for = exposure.name, exposure.psf
        for on_noise in filter(None, (each.on_noise for each in amendments_of(exposure))):
            own |= {name: TreatedNoise(own[name], on_noise) for name in noises}
        if clash := own.keys() & exposure.layers.keys():
            raise InputError(f"{exposure.name}: has a layer {min(clash)!r} already")
    return [exposure.with_layers(**own) for exposure, own in zip(exposures, layers, strict=True)]


def _recipe(asked: Injection, exposures: list[Exposure], layers: list[Any]) -> dict[str, Any]:
    """Return a named layer's entry in the provenance."""
    pairs = [(exposure.name, layer) for exposure, layer in zip(exposures, layers, strict=True)]
    more = {
        "drawn_for": [name for name, layer in pairs if isinstance(layer, VarianceNoise)],
        "sha256": [layer.checksum() for layer in layers if isinstance(layer, StoredImage)],
    }
    return {"inject": asked.name} | {key: value for key, value in more.items() if value}


def with_recipes(
    exposures: list[Exposure], recipes: Mapping[str, Any], exactly: bool = True
) -> list[Exposure]:
    """Add the layers of some recipes. With `exactly`, the files that hold them must be the same."""
    named = [name for name, recipe in recipes.items() if recipe.get("inject") == name]
    for name in (name for name in recipes if name not in named):
        if not recipes[name].get(f"inject_{name}"):
            raise InputError(f"the layer {name!r} came from memory, so it cannot be made again")
        only = {key: value for key, value in recipes[name].items() if not isinstance(value, bool)}
        options = LayerOptions().replace(**only | {f"inject_{name}": True})
        exposures = with_layers(exposures, options)
    exposures = with_layers(exposures, LayerOptions().replace(inject=named))
    for name in named if exactly else ():
        if exposures[0].layers[name].recipe != recipes[name]:
            raise InputError(
                f"the layer {name!r} cannot be made again, since the files beside the exposures "
                "that hold it are not the same as they were"
            )
    return exposures


class _Maker:
    """Makes the layers of one exposure. `key` sets its noise apart from that of any other."""

    def __init__(self, exposure: Exposure, key: str) -> None:
        self._exposure, self._key, self._painter = exposure, key, Painter(exposure)

    def switched(self, name: str, options: LayerOptions) -> LazyLayer:
        """Return a layer that has a switch of its own."""
        shape, seed = self._exposure.shape, options.inject_seed
        # The words in the keys are part of the seeds, so old products need them as they are.
        if name == "white_noise":
            return StripNoise(shape, Deviates(seed, f"_WhiteNoise {self._key}"))
        if name == "1f_noise":
            return PinkNoise(shape, Deviates(seed, f"_PinkNoise {self._key}"))
        population = (
            Population(order=options.inject_order) if name == "stars" else Discs.of(options)
        )
        return SourceLayer(self._exposure, population, self._painter)

    def named(self, asked: Injection) -> Any:
        """Return a layer by pyimcom's name."""
        exposure = self._exposure
        deviates = Deviates(asked.seed, f"{asked.kind} {asked.label} {self._key}")
        match asked.kind:
            case "white noise":
                return WhiteNoise(exposure.shape, deviates)
            case "1/f noise":
                return PinkNoise(exposure.shape, deviates, centred=True)
            case "stored noise":
                return stored_noise(exposure, asked.label) or self._drawn_noise(asked, deviates)
            case "lab noise":
                return stored_fits(exposure, "lab noise")
            case "truth":
                return stored_fits(exposure, "truth", asked.flux)
        parts = exposure, population_of(asked), self._painter
        if asked.kind == "noisy stars":
            return NoisyStarLayer(*parts, background=asked.background, deviates=deviates)
        return SourceLayer(*parts)

    def _drawn_noise(self, asked: Injection, deviates: Deviates) -> LazyLayer:
        if not pixels_of(self._exposure).variance_names:
            raise InputError(
                f"{self._exposure.name}: the layer {asked.name!r} is not stored beside it, and "
                "it has no variances to draw one from"
            )
        return VarianceNoise(self._exposure, deviates, bool(_SKY_ONLY.search(asked.label)))


def _makers(exposures: list[Exposure]) -> list[_Maker]:
    seen: Counter[str] = Counter()
    makers = []
    for exposure in exposures:
        # An exposure keeps its noise whichever others come with it, as blocks need.
        key = f"{exposure.name} {(sky_of(exposure).center.round(9) + 0.0).tolist()}"
        seen[key] += 1
        makers.append(_Maker(exposure, f"{key} {seen[key]}"))
    return makers


@spells_out(LayerOptions)
def injected_sources(region: Exposure | OutputGrid, **options: Any) -> QTable:
    """Return the true properties of the injected sources on an exposure or a grid.

    Give ``inject`` the name of one layer for its sources. Otherwise the table describes the
    layer ``galaxies``, whose places are also those of ``stars``; give the options that
    `add_layers` was given.

    Parameters
    ----------
    region : Exposure or OutputGrid
        The pixels whose sources to list.

    Returns
    -------
    astropy.table.QTable
        The HEALPix ``node``, ``ra``, ``dec``, and the pixel ``x`` and ``y``. The ``flux`` is the
        sum over an exposure that is in flux per pixel, and else the integral over square
        arcseconds. A galaxy has a ``sersic_index`` and a ``half_light_radius``, which is 0 for
        a star. It is sheared by its own ``g1`` and ``g2`` and then by ``shear1`` and ``shear2``,
        with the first axis to the west and the second to the north.

    Raises
    ------
    InputError
        If an option is unknown or out of range, or ``inject`` is not one layer of sources.

    Examples
    --------
    >>> from effortless_roman import OutputGrid, injected_sources
    >>> grid = OutputGrid.centered(9.55, -44.1, shape=(2688, 2688), pixel_scale=0.04)
    >>> len(injected_sources(grid, inject="gsext14,seed=100"))
    73
    """
    chosen = LayerOptions().replace(**options)
    named = chosen.named_layers()
    if named and (len(named) > 1 or named[0].order is None):
        raise InputError(f"inject must name one layer of stars or galaxies, not {chosen.inject!r}")
    return QTable(truth_table(population_of(named[0]) if named else Discs.of(chosen), region))
