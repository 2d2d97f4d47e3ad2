from . import demo as demo
from .layers import add_layers as add_layers
from .layers import injected_sources as injected_sources
from .layers import with_layers as with_layers
from .layers import with_recipes as with_recipes
from .source_layers import StarLayer as StarLayer
