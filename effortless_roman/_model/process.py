"""Settings of the whole process, for the command line and its workers, which are ours alone."""

import atexit
import gc

#: New objects between two collections. Imports and the compiler make millions that stay.
_YOUNG = 50_000


def settle_process() -> None:
    """Spare the garbage collector most of its passes, and the last one before the exit."""
    gc.set_threshold(_YOUNG, 3, 3)
    atexit.register(gc.freeze)
