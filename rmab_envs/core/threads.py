"""Threads for large batches. The kernels release the interpreter's lock, so plain threads serve.

A step takes about as long as waking a thread does, so a worker keeps watch for a moment before it sleeps.
numba's own thread pools are not used: OpenMP's does not survive `fork`, and choosing another is global.
"""

import contextvars
import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from rmab_envs.core import checks
from rmab_envs.core.compiled import kernel, peek
from rmab_envs.core.types import Array

MAX_THREADS = 256
_WATCH = 1_000_000  # looks at a flag before sleeping: a fraction of a millisecond
_GRACE = 12_000  # further looks, in which the other thread lets go of the interpreter's lock
_POSTED, _DONE = 0, 8  # on separate cache lines
T = TypeVar("T")


def thread_count(asked: int | None = None) -> int:
    """`asked`, or else `RMAB_NUM_THREADS`, or else the cores that this process may use."""
    if asked is not None:
        return checks.integer("num_threads", asked, 1, MAX_THREADS)
    if setting := os.environ.get("RMAB_NUM_THREADS"):
        return checks.integer("RMAB_NUM_THREADS", int(setting) if setting.isdecimal() else setting, 1, MAX_THREADS)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MAX_THREADS)


@kernel
def _watch(flags: Array, raised: int, value: int, watched: int, target: int, grace: int) -> None:
    """Set one flag, then wait a moment for another to reach `target`."""
    flags[raised] = value
    for _ in range(_WATCH):
        if peek(flags, watched) >= target:
            for _ in range(grace):
                peek(flags, watched)
            return


class _Worker:
    """A thread that takes one slice at a time. The flags only spare it sleep; the locks keep the order."""

    def __init__(self) -> None:
        self.flags, self.turn = np.zeros(16, np.int64), 0
        self.posted, self.done = threading.Lock(), threading.Lock()
        self.posted.acquire()
        self.done.acquire()
        self.task: Any = None
        self.outcome: Any = None
        threading.Thread(target=self._serve, name="rmab", daemon=True).start()

    def _serve(self) -> None:
        while self.posted.acquire():
            turn = self.turn
            try:
                self.outcome = self.task()
            except Exception as error:
                self.outcome = error
            self.task = None
            self.done.release()
            _watch(self.flags, _DONE, turn, _POSTED, turn + 1, _GRACE)

    def post(self, task: Callable[[], Any]) -> None:
        self.task, self.turn = task, self.turn + 1
        self.posted.release()
        self.flags[_POSTED] = self.turn

    def result(self) -> Any:
        if not self.done.acquire(blocking=False):
            _watch(self.flags, _POSTED, self.turn, _DONE, self.turn, 0)
            self.done.acquire()
        if isinstance(self.outcome, Exception):
            raise self.outcome
        return self.outcome


@functools.cache
def _idle(pid: int) -> list[_Worker]:
    """A forked child inherits no threads, so each process has workers of its own."""
    return []


def in_parallel(work: Callable[..., T], size: int, threads: int, arguments: tuple) -> list[T]:
    """The results of `work(lo, hi, *arguments)` on `threads` slices of `range(size)`. The caller takes the first."""
    idle, workers = _idle(os.getpid()), []
    for i in range(1, threads):
        try:
            workers.append(idle.pop())
        except IndexError:
            workers.append(_Worker())
        workers[-1].post(functools.partial(work, size * i // threads, size * (i + 1) // threads, *arguments))
    results = [work(0, size // threads, *arguments), *(worker.result() for worker in workers)]
    idle.extend(workers)  # not reached after Ctrl-C, so a worker in an unknown state is never used again
    return results


def in_threads(work: Callable[[int], None], items: range, threads: int) -> None:
    """Call `work` on each item. This is for work of milliseconds or more, of uneven length."""
    if min(threads, len(items)) <= 1:
        for item in items:
            work(item)
        return
    context = contextvars.copy_context()
    with ThreadPoolExecutor(threads) as pool:
        for wave in range(0, len(items), 16 * threads):  # a bounded queue, which Ctrl-C empties
            list(pool.map(lambda item: context.copy().run(work, item), items[wave : wave + 16 * threads]))
