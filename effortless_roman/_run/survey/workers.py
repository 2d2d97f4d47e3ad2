"""Running many calls in this process, in local processes, or on a dask.distributed cluster."""

from __future__ import annotations

import logging
import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from itertools import islice
from multiprocessing import resource_tracker
from typing import Any, NamedTuple

from ..._core import available_memory, terminal_bar, usable_cores
from ..._core.kernels import COMPILING
from ..._model import (
    EffortlessError,
    EffortlessWarning,
    InputError,
    kind_of,
    missing_extra,
    one_line,
    warn,
)
from ..._model.options import WorkerOptions
from .holding import release

#: Calls that a dask scheduler is given at a time, which is enough for a cluster to grow by
_QUEUED = 4000
#: The workers that a cluster is taken to have, in sharing out exposures
_CLUSTER_WORKERS = 32
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Outcome(NamedTuple):
    """What a call returned or why it failed, and our warnings during it."""

    value: Any = None
    error: str | None = None
    warnings: tuple[str, ...] = ()


#: Takes a function and (key, argument) pairs, and yields (key, outcome) as each call ends
Runner = Callable[[Callable[[Any], Any], Iterable[tuple[Any, Any]]], Iterator[tuple[Any, Outcome]]]


def _attempt(function: Callable[[Any], Any], argument: Any) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EffortlessWarning)
        try:
            value, error = function(argument), None
        except Exception as failure:
            value, error = None, one_line(failure)
    ours = (str(w.message) for w in caught if w.category is EffortlessWarning)
    return Outcome(value, error, tuple(ours))


@contextmanager
def open_runner(workers: int, scheduler: str | None, client: Any) -> Iterator[Runner]:
    """Yield a runner on a client, on a scheduler, or else on `workers` local processes."""
    with ExitStack() as stack:
        stack.callback(release)
        if scheduler is not None:
            client = stack.enter_context(_connect(scheduler))
        if client is not None:
            stack.callback(_release_on, client)
            yield partial(_on_cluster, client)
        elif workers > 1:
            yield stack.enter_context(closing(_Processes(workers))).run
        else:
            yield _in_this_process


def _in_this_process(function: Any, calls: Iterable[Any]) -> Iterator[tuple[Any, Outcome]]:
    return ((key, _attempt(function, argument)) for key, argument in calls)


def _follow(driver: int) -> None:
    """Leave interrupts to the driver, and end when it does, however that comes about."""

    def watch() -> None:
        while os.getppid() == driver:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    # A worker starts no process. But the locks that tqdm and crds make would outlive its death,
    # with a warning, unless they are made as for forking.
    if "fork" in multiprocessing.get_all_start_methods():
        multiprocessing.set_start_method("fork", force=True)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Keep Ctrl-C from the processes that start in the block, until they can ignore it."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # whose start would let interrupts through again
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _announce_compiling() -> None:
    COMPILING.addHandler(logging.StreamHandler())
    COMPILING.setLevel(logging.INFO)


class _Processes:
    """Local workers, which stay from one run to the next with what they have loaded."""

    def __init__(self, workers: int) -> None:
        self._workers, self._is_busy = workers, False
        self._pool: Any = None

    def _submit(self, function: Any, argument: Any) -> Any:
        from loky import ProcessPoolExecutor

        if is_new := self._pool is None:
            self._pool = ProcessPoolExecutor(
                self._workers,
                initializer=_follow,
                initargs=(os.getpid(),),
                env=dict.fromkeys(_THREAD_VARIABLES, "1"),
            )
        with _interrupts_held():
            if is_new and COMPILING.isEnabledFor(logging.INFO):
                self._pool.submit(_announce_compiling)  # One worker speaks for all.
            return self._pool.submit(_attempt, function, argument)

    def close(self) -> None:
        """End the workers, at once if they are busy."""
        if self._pool is not None:
            self._pool.shutdown(kill_workers=self._is_busy)
        self._pool = None

    def run(
        self, function: Any, calls: Iterable[Any], alone: bool = False
    ) -> Iterator[tuple[Any, Outcome]]:
        """A worker's death breaks its pool. The calls that were running are then tried singly."""
        from loky import BrokenProcessPool

        waiting = iter(calls)
        while first := list(islice(waiting, 1 if alone else self._workers)):
            suspects, running, self._is_busy = [], dict[Any, Any](), True
            while first or running:
                for call in first:
                    try:
                        running[self._submit(function, call[1])] = call
                    except BrokenProcessPool:
                        suspects.append(call)
                done, _ = wait(running, return_when=FIRST_COMPLETED)
                for future in done:
                    call = running.pop(future)
                    if isinstance(future.exception(), BrokenProcessPool):
                        suspects.append(call)
                    else:
                        yield call[0], future.result()
                first = [] if suspects else list(islice(waiting, len(done)))
            if suspects:
                self.close()
            self._is_busy = False
            if alone:
                died = Outcome(error="its worker died twice, perhaps for lack of memory")
                yield from ((key, died) for key, _ in suspects)
            else:
                yield from self.run(function, suspects, alone=True)


def _release_on(client: Any) -> None:
    with suppress(Exception):  # A cluster that has gone holds nothing.
        client.run(release)


def _connect(scheduler: str) -> Any:
    if missing := missing_extra("dask", "distributed"):
        raise EffortlessError(f"a scheduler {missing}")
    from distributed import Client

    try:
        return Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{scheduler}: no dask scheduler answers there ({error})") from error


def _on_cluster(client: Any, function: Any, calls: Iterable[Any]) -> Iterator[tuple[Any, Outcome]]:
    """The scheduler itself hands the calls of a dead worker to another."""
    from distributed import as_completed

    waiting, keys = iter(calls), {}
    running = as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for key, argument in islice(waiting, count):
            # As a partial, so that dask does not take the argument's tuples apart.
            future = client.submit(partial(_attempt, function, argument), pure=False)
            keys[future] = key
            running.add(future)

    try:
        submit(_QUEUED)
        for future in running:
            try:
                outcome = future.result()
            except Exception as error:
                outcome = Outcome(error=one_line(error))
            yield keys.pop(future), outcome
            submit(1)
    finally:
        if keys:
            client.cancel(list(keys))


def watched(
    run: Runner, function: Any, calls: Any, count: int, unit: str, progress: bool
) -> Iterator[tuple[Any, Outcome]]:
    """Yield outcomes under a progress bar, and repeat the workers' first warning of each kind."""
    kinds: dict[str, list[str]] = {}
    with terminal_bar(progress, total=count, unit=unit) as bar:
        for key, outcome in run(function, calls):
            for message in outcome.warnings:
                alike = kinds.setdefault(kind_of(message), [])
                if not alike:
                    warn(message)
                alike.append(message)
            bar.update()
            yield key, outcome
    if hidden := sum(len(set(alike)) - 1 for alike in kinds.values()):
        where = "; the manifest has those of each block" if unit == "block" else ""
        message = f"{hidden} more warnings differ from those above only in names and numbers{where}"
        warn(message)


def require_one_place(options: WorkerOptions, client: Any) -> None:
    """Refuse options that name several places for the work."""
    if [client, options.scheduler, options.workers].count(None) < 2:
        raise InputError("give only one of workers, a scheduler and a client")


def share_cores(
    options: WorkerOptions, client: Any, calls: int, memory: float, threads: int | None
) -> tuple[int, int]:
    """Return the number of local workers for calls of so many bytes, and the threads of each."""
    fitting = max(1, int(available_memory() // memory))
    workers = min(options.workers or min(usable_cores(), fitting), calls)
    remote = client is not None or options.scheduler is not None
    return workers, threads or (1 if remote else max(1, usable_cores() // workers))


def worker_count(options: WorkerOptions, client: Any, local: int) -> int:
    """Return the number of workers among which exposures are to be shared out."""
    return local if client is None and options.scheduler is None else _CLUSTER_WORKERS
