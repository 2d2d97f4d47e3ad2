"""The cores and the memory that this process may use, also in a container or a batch job."""

from __future__ import annotations

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of the control groups that hold this process, of version 1 or 2."""
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(name.lstrip("/"))
            yield from (_MOUNT / controllers / part for part in (own, *own.parents))


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _numbers(folder: Path, *names: str) -> list[int]:
    """Return the whole numbers in some files; "max" and -1 stand for no limit, and are left out."""
    return [int(w) for name in names for w in _text(folder / name).split() if w.isdigit()]


def usable_cores() -> int:
    """Return the number of cores that this process may keep busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for group in _groups("cpu"):
        quota = _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits)


def available_memory() -> int:
    """Return the bytes that this process may still take."""
    free = [psutil.virtual_memory().available]
    for group in _groups("memory"):
        if limit := _numbers(group, "memory.max", "memory.limit_in_bytes"):
            words = _text(group / "memory.stat").split()
            usage = dict(zip(words[::2], words[1::2], strict=False))
            # Cached files count towards the limit too, but give way.
            free.append(limit[0] - int(usage.get("anon", usage.get("total_rss", 0))))
    return max(0, min(free))


def return_free_memory() -> None:
    """Have glibc hand back what each thread's heap keeps free, which comes to hundreds of MB."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # of another C library
            ctypes.CDLL(None).malloc_trim(0)
