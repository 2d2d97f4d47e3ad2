"""Timing programs fairly: they take turns, and each is judged by its best run."""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import common  # noqa: F401
from offline import offline_crds
from reporting import record
from threadpoolctl import threadpool_limits

ROUNDS = 3


class Cost(NamedTuple):
    """Seconds, and for a process its peak memory in GB."""

    wall: float
    user: float
    system: float
    memory: float | None = None

    @property
    def cpu(self):
        return self.user + self.system


def of_command(folder, program, *args, **environment):
    """Run a program of this Python in a folder, where its output goes to the file "log".

    A process inherits its parent's peak memory, so the caller must have stayed small.
    """
    command = [Path(sys.executable).with_name(program), *map(str, args)]
    environment = os.environ | offline_crds(folder) | environment
    os.sync()  # so that it does not wait for the writes of the one before
    start = time.perf_counter()
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
    _, status, usage = os.wait4(process.pid, 0)
    wall = time.perf_counter() - start
    assert status == 0, (folder / "log").read_text()[-3000:]
    return Cost(wall, usage.ru_utime, usage.ru_stime, usage.ru_maxrss * 1024 / 1e9)


def of_call(run):
    """Time a call in this process. It is not charged for freeing its result."""
    with threadpool_limits(1):  # or BLAS's idle threads would spin, and be charged to the next
        before, start = resource.getrusage(resource.RUSAGE_SELF), time.perf_counter()
        result = run()
        wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF)
    assert result is not None
    return Cost(wall, after.ru_utime - before.ru_utime, after.ru_stime - before.ru_stime)


def best_runs(benchmark, runs, by="wall", rounds=ROUNDS):
    """Record and return the best `Cost` of each of some named runs, with its highest memory."""
    costs = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            costs[name].append(run())
    best = {}
    for name, own in costs.items():
        best[name] = cost = min(own, key=lambda each: getattr(each, by))
        figures = {"Wall, s": cost.wall, "User, s": cost.user, "System, s": cost.system}
        figures["Slowest over best"] = max(getattr(each, by) for each in own) / getattr(cost, by)
        if cost.memory:
            figures["Peak memory, GB"] = max(each.memory for each in own)
        record(benchmark, name, figures, keep=True)
    return best


def record_ratios(benchmark, ratios):
    record(benchmark, "Ratios", ratios, keep=True)
