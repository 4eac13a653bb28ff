"""Runs independent tasks in this process, in local processes, or on a Dask cluster."""

import functools
import importlib
import logging
import math
import multiprocessing
import os
import pickle
import queue
import secrets
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import cloudpickle

from rmab_envs import moved, packages
from rmab_envs.core import checks

__getattr__ = moved.attributes(__name__, renamed={"present_run": "current_run"})

T = TypeVar("T")
MAX_WORKERS = 1024
_MAX_ON_WINDOWS = 61  # Python's limit for a pool of processes there
_CONNECT_SECONDS = 10
_IDLE_SECONDS = 3  # seconds without a result, after which a cluster is asked about its workers
_POLL_SECONDS = 0.2  # seconds between looks for Ctrl-C, which on Windows does not end a wait
_RESUME = "run the same command again to resume. A leaderboard goes on from what is saved, and training starts anew"


class _Worker:
    """What a process knows of the run that it works for."""

    lock = threading.Lock()  # held for the whole of a task
    run = ""
    stop: Any = None
    stop_checked_at = 0.0


def current_run() -> str:
    """The id of the run that this process works for. A cache that tasks share must have it in its key."""
    return _Worker.run


def check_stop(*_: Any) -> None:
    """In a task on a worker: raise `KeyboardInterrupt` if the user has pressed Ctrl-C. It is cheap to call often."""
    if _Worker.stop is not None and time.monotonic() - _Worker.stop_checked_at > _POLL_SECONDS:
        _Worker.stop_checked_at = time.monotonic()
        if _Worker.stop.is_set():
            raise KeyboardInterrupt


@functools.cache
def our_code() -> str:
    """A fingerprint of both packages, as this process first found them."""
    root = Path(__file__).parents[2]
    return packages.file_digest(
        *(path for name in ("rmab_envs", "baselines") for path in sorted((root / name).rglob("*.py")))
    )


class _PackedTask(NamedTuple):
    """A pickled task, with all that a worker needs before it can unpickle the task."""

    run: str  # the id of the run
    code: str  # the sender's `our_code()`
    modules: dict[str, tuple[Path, str]]  # the user's modules that register something, with their files and hashes
    stop: Any  # the event for Ctrl-C, on a cluster
    task: bytes


def pickled(task: Callable[[], Any]) -> bytes:
    """A task as bytes. Functions and classes of a user's script or notebook are sent whole."""
    return bytes(cloudpickle.dumps(task))


def _unpack(packed: _PackedTask) -> Callable[[], Any]:
    """The task, once this process has the code that it needs."""
    if our_code() != packed.code:
        raise ValueError(
            "a worker runs a different rmab-envs: install the same one everywhere, and restart the workers"
        )
    folders = [path.parents[name.count(".") + (path.stem == "__init__")] for name, (path, _) in packed.modules.items()]
    if _Worker.run != packed.run:  # a cluster's worker outlives the code that it has imported
        packages.forget(always=True)
        _Worker.run = packed.run
        _Worker.stop = packed.stop or _Worker.stop
    with packages.searching(*folders, packages=tuple(packed.modules)):
        for name, (path, digest) in packed.modules.items():
            importlib.import_module(name)
            if packages.file_digest(packages.source_of(name) or path) != digest:
                raise ValueError(f"{path} has changed during the run, or differs on a worker")
        return pickle.loads(packed.task)


def _call(packed: _PackedTask) -> Any:
    """Run a task, alone in its process even if the worker has threads.

    Learners and users' agents draw from global generators, so tasks that ran side by side would not repeat.
    """
    with _Worker.lock:
        task = _unpack(packed)
        if _Worker.stop.is_set():  # the run was stopped while this task waited
            raise CancelledError
        try:
            return task()
        except KeyboardInterrupt:  # from `check_stop`. Left as it is, it would end a cluster's worker.
            raise CancelledError from None


def _start_local_worker(stop: Any) -> None:
    """A worker leaves Ctrl-C to its parent, takes one core, and does not outlive a parent that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ["RMAB_NUM_THREADS"] = "1"
    _Worker.stop = stop
    parent: Any = multiprocessing.parent_process()

    def follow() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()


class _Pool(NamedTuple):
    executor: Executor
    stop: Any  # an event that `check_stop` sees
    sent_stop: Any = None  # the same event, if it must be sent with each task
    inspect: Callable[[], None] = lambda: None  # called during a long wait, to say what may be the cause


@contextmanager
def _locally(workers: int) -> Iterator[_Pool]:
    if sys.platform == "win32" and workers > _MAX_ON_WINDOWS:
        checks.warn(f"Windows allows {_MAX_ON_WINDOWS} workers, so {_MAX_ON_WINDOWS} are used and not {workers}")
        workers = _MAX_ON_WINDOWS
    before = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    stop = context.Event()
    executor = ProcessPoolExecutor(workers, context, _start_local_worker, (stop,))
    try:
        yield _Pool(executor, stop)
    except BrokenExecutor:
        raise ValueError(
            "a worker process died; the same command goes on from what is saved. A script that uses workers must "
            'start them under if __name__ == "__main__"'
        ) from None
    except BaseException:
        for process in set(multiprocessing.active_children()) - before:
            process.kill()
        raise
    finally:
        executor.shutdown()


@contextmanager
def _quiet_when_lost(client: Any) -> Iterator[None]:
    """Dask's client logs tracebacks as it loses its scheduler. Our own error says all that they do."""

    def matters(record: logging.LogRecord) -> bool:
        return client.status == "running" and record.levelno >= logging.WARNING

    loggers = [logging.getLogger(f"distributed.{name}") for name in ("client", "batched")]
    for logger in loggers:
        logger.addFilter(matters)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(matters)


def _inspect_cluster(client: Any, said: set[str]) -> None:
    """Warn, once for each cause, of workers that will not do what the user expects."""
    try:
        threads = client.nthreads().values()
    except OSError:  # the scheduler does not answer
        raise CancelledError from None
    if not threads:
        remark = "the scheduler has no workers: waiting for one. Ctrl-C stops the run"
    elif max(threads) > 1:
        remark = (
            "a worker runs one task at a time, whatever its threads, so that results repeat. "
            "To use all cores, start it with dask worker --nworkers N --nthreads 1"
        )
    else:
        return
    if remark not in said:
        said.add(remark)
        checks.warn(remark)


@contextmanager
def _on_cluster(scheduler: str) -> Iterator[_Pool]:
    try:
        import distributed
    except ImportError:
        raise ValueError('a scheduler needs Dask: in a clone of rmab-envs, run pip install ".[cluster]"') from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        cause = f"cannot reach the scheduler at {scheduler}: {error}"
        raise ValueError(f"{cause}. Check the address or start the scheduler, and {_RESUME}") from None
    with _quiet_when_lost(client), client:
        try:
            stop = distributed.Event(client=client)
            inspect = functools.partial(_inspect_cluster, client, set())
            if client.nthreads():  # workers that are still starting are given a moment
                inspect()
            yield _Pool(client.get_executor(pure=False), stop, stop, inspect)
        except distributed.KilledWorker:
            raise ValueError(f"a task has ended several workers, perhaps for lack of memory: {_RESUME}") from None
        except Exception as error:
            if client.status == "running" and not isinstance(error, CancelledError):  # it is a task's own
                raise
            raise ValueError(f"lost the scheduler at {scheduler}: start it, and {_RESUME}") from None


@contextmanager
def _holding_ctrl_c() -> Iterator[None]:
    """Block Ctrl-C for a moment. New processes inherit the block, so it cannot kill them before they ignore it."""
    mask = getattr(signal, "pthread_sigmask", lambda *_: ())
    before = mask(getattr(signal, "SIG_BLOCK", 0), [signal.SIGINT])
    try:
        yield
    finally:
        mask(getattr(signal, "SIG_SETMASK", 0), before)


def _next_finished(finished: queue.SimpleQueue[Future], pool: _Pool) -> Future:
    while True:
        for _ in range(math.ceil(_IDLE_SECONDS / _POLL_SECONDS)):
            with suppress(queue.Empty):
                return finished.get(timeout=_POLL_SECONDS)
        pool.inspect()


def _gather(place: Any, tasks: Sequence[Callable[[], T]], grace: float) -> Generator[tuple[int, T], None, None]:
    modules = {name: (path, packages.file_digest(path)) for name, path in packages.remembered().items()}
    run = secrets.token_hex(8)
    finished = queue.SimpleQueue[Future]()
    with place as pool:
        pending: dict[Future, int] = {}
        try:
            with _holding_ctrl_c():
                for i, task in enumerate(tasks):
                    future = pool.executor.submit(
                        _call, _PackedTask(run, our_code(), modules, pool.sent_stop, pickled(task))
                    )
                    pending[future] = i
                    future.add_done_callback(finished.put)
            while pending:
                future = _next_finished(finished, pool)
                yield pending.pop(future), future.result()
        except (KeyboardInterrupt, GeneratorExit) as stopping:
            pool.stop.set()
            for future in wait(pending, grace).done if grace else ():
                if isinstance(stopping, KeyboardInterrupt) and not future.cancelled() and not future.exception():
                    yield pending[future], future.result()
            raise


def check_workers(workers: int, scheduler: str | None) -> int:
    """The number of local workers, if it is valid and does not clash with a scheduler."""
    workers = checks.integer("workers", workers, 1, MAX_WORKERS)
    if scheduler is not None and workers > 1:
        raise ValueError("give workers or scheduler, not both")
    return workers


def run_all(
    tasks: Sequence[Callable[[], T]], workers: int = 1, scheduler: str | None = None, grace: float = 0
) -> Generator[tuple[int, T], None, None]:
    """Each task's number and result, as it finishes. Tasks that go to other processes must pickle.

    After Ctrl-C, those that call `check_stop` have `grace` seconds to finish.
    """
    workers = check_workers(workers, scheduler)
    if scheduler is not None:
        return _gather(_on_cluster(scheduler), tasks, grace)
    if min(workers, len(tasks)) > 1:
        return _gather(_locally(min(workers, len(tasks))), tasks, grace)
    return ((i, task()) for i, task in enumerate(tasks))
