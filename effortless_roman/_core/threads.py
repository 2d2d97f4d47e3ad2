"""Spreading work over threads."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

Map = Callable[..., Iterable[Any]]


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def thread_map(threads: int | None) -> Iterator[Map]:
    """Yield a `map` over so many threads, while BLAS is held to one so as not to add its own."""
    with _libraries().limit(limits=1):
        if threads == 1:
            yield map
            return
        pool = ThreadPoolExecutor(threads or usable_cores())
        try:
            yield pool.map
        finally:
            pool.shutdown(cancel_futures=True)
