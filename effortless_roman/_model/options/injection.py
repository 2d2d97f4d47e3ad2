"""The options of the simulated layers."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..errors import InputError
from .choices import Choices, option
from .layer_names import ORDERS, Injection, parse_layer


def check_healpix_order(name: str, order: int | None) -> None:
    if order is not None and order not in ORDERS:
        raise InputError(f"{name} must be from {ORDERS[0]} to {ORDERS[-1]}, not {order}")


@dataclass(frozen=True, kw_only=True)
class LayerOptions(Choices):
    """Simulated layers to add to every exposure."""

    inject: str | None = option(
        None,
        str,
        "add any number of layers by pyimcom's names, with spaces between them, such as "
        "'gsstar14 gsext14,seed=1,shear=0.02:0 whitenoise1'",
    )
    inject_stars: bool = option(False, bool, "add the layer 'stars': one on each HEALPix node")
    inject_galaxies: bool = option(
        False, bool, "add the layer 'galaxies': a sheared disc on each HEALPix node"
    )
    inject_white_noise: bool = option(False, bool, "add the layer 'white_noise', of variance 1")
    inject_1f_noise: bool = option(
        False, bool, "add the layer '1f_noise', of variance 1 for each e-fold of frequency"
    )
    inject_order: int = option(
        14, int, "HEALPix order of the nodes: 14 is 13 arcseconds apart, and each step halves that"
    )
    inject_shear: tuple[float, float] = option(
        (0.02, 0.0), float, "the galaxies' shear; by default 0.02 0", -1, parts=("G1", "G2")
    )
    inject_seed: int = option(0, int, "seed of the noise and of the galaxies' own shapes", 0)

    def __post_init__(self) -> None:
        if isinstance(self.inject, list | tuple):
            names = (parse_layer(str(name)).name for name in self.inject)
            object.__setattr__(self, "inject", " ".join(names))
        super().__post_init__()
        self.named_layers()
        check_healpix_order("inject_order", self.inject_order)
        if math.hypot(*self.inject_shear) >= 1:
            raise InputError(f"inject_shear must be below 1 in size, not {self.inject_shear}")

    def named_layers(self) -> list[Injection]:
        """Return the layers of `inject`, each once."""
        return [parse_layer(name) for name in dict.fromkeys((self.inject or "").split())]

    def switched_layers(self) -> list[str]:
        """Return the names of the layers that have a switch of their own, and are on."""
        names = ("stars", "galaxies", "white_noise", "1f_noise")
        return [name for name in names if getattr(self, f"inject_{name}")]
