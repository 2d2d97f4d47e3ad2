from .combination import METHOD as METHOD
