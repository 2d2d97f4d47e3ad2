"""Spreading work over threads, and showing how far it is."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

Map = Callable[..., Iterable[Any]]
T = TypeVar("T")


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


def in_background(mapper: Map, work: Callable[[], T]) -> Callable[[], T]:
    """Start some work if `mapper` has threads, and return a function that waits for its result."""
    pending, lock = iter(mapper(lambda _: work(), [None])), threading.Lock()
    outcome: list[Any] = []

    def wait() -> T:
        with lock:
            if not outcome:
                try:
                    outcome.extend((next(pending), None))
                except Exception as error:  # for each thread that waits
                    outcome.extend((None, error))
        if outcome[1]:
            raise outcome[1]
        return outcome[0]

    return wait


@contextmanager
def progress_bar(shown: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function to tell of each fraction done. The bar appears after a second."""
    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(total=1, disable=not shown, delay=1, bar_format=layout) as bar:

        def advance(done: float) -> None:
            bar.update(min(done, 1 - bar.n))

        yield advance
        advance(1)
