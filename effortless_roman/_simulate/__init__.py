"""Simulated sources, noise and exposures.

This shares no numerical code with the core, so that one sign error cannot hide another.
"""

from .layers import add_layers, injected_sources, with_layers, with_recipes
from .source_layers import StarLayer, is_drawn_through_psf
