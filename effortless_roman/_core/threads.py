"""Spreading work over threads, and showing how far it is."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from .._model import cached
from .machine import usable_cores

T = TypeVar("T")
#: Is told each fraction of the work that has been done
Advance = Callable[[float], None]


class _BlasLimit:
    """Holds BLAS to one thread from the first call that enters until the last one leaves.

    The limit is the whole process's, so calls that overlap cannot each restore what they found.
    """

    def __init__(self) -> None:
        self._lock, self._calls = threading.Lock(), 0

    @cached
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._calls:
                self._limiter = self._libraries.limit(limits=1)
            self._calls += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._calls -= 1
            if not self._calls:
                self._limiter.restore_original_limits()


_ONE_BLAS_THREAD = _BlasLimit()


class Pool:
    """Runs calls on some threads or, if there is to be only one, in the caller's own."""

    def __init__(self, executor: ThreadPoolExecutor | None = None) -> None:
        self._executor = executor

    def map(self, function: Callable[..., T], *arguments: Iterable[Any]) -> Iterator[T]:
        """Yield the results in order, as the builtin does."""
        return (self._executor.map if self._executor else map)(function, *arguments)

    def each(self, function: Callable[..., Any], *arguments: Iterable[Any]) -> None:
        """Make the calls for their effects, and wait for them."""
        for _ in self.map(function, *arguments):
            pass

    def one_ahead(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        """Yield the results in order, and work on the next while the caller uses the last."""
        coming = None
        for number, item in enumerate(items, 1):
            ready: list[T] = [coming.result()] if coming else []
            if self._executor and number < len(items):
                coming = self._executor.submit(function, items[number])
            ready = ready or [function(item)]
            yield ready.pop()  # so that no name here keeps it in memory


@contextmanager
def thread_pool(threads: int | None) -> Iterator[Pool]:
    """Yield a pool of threads, while BLAS is held to one so as not to add its own."""
    with _ONE_BLAS_THREAD:
        if threads == 1:
            yield Pool()
            return
        executor = ThreadPoolExecutor(threads or usable_cores())
        try:
            yield Pool(executor)
        finally:
            executor.shutdown(cancel_futures=True)


def terminal_bar(wanted: bool, **style: Any) -> tqdm:
    """Return a progress bar that appears after a second, and never in a log."""
    return tqdm(disable=None if wanted else True, delay=1, **style)


@contextmanager
def progress_bar(wanted: bool) -> Iterator[Advance]:
    """Yield a function that any thread may tell of each fraction done."""
    layout, lock = "{l_bar}{bar}| {elapsed}<{remaining}", threading.Lock()
    with terminal_bar(wanted, total=1, bar_format=layout) as bar:

        def advance(done: float) -> None:
            with lock:
                bar.update(min(done, 1 - bar.n))

        yield advance
        advance(1)
