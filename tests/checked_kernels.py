"""Under NUMBA_BOUNDSCHECK=1, make a negative index in one of our kernels an error too.

numba would count it from the array's end, as Python does, and so read the wrong pixel.
"""

import os

if os.environ.get("NUMBA_BOUNDSCHECK") == "1":
    from numba.np import arrayobj

    _wrapping = arrayobj.fix_integer_index

    def _unwrapped(context, builder, kind, index, size):
        if kind.signed and "effortless_roman" in builder.function.name:
            return context.cast(builder, index, kind, arrayobj.types.intp)
        return _wrapping(context, builder, kind, index, size)

    arrayobj.fix_integer_index = _unwrapped
