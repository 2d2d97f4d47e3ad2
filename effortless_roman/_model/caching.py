"""A cached property that is safe beside the lock around foreign code."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    cached = functools.cached_property
else:

    class cached(functools.cached_property):
        """A cached property that takes no lock, as in Python 3.12.

        Python 3.11 holds one lock for all instances while it works a value out. A thread that
        then waits for `FOREIGN` would deadlock with one that holds that and wants the property.
        """

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))
