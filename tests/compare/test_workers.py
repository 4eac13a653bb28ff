"""Workers with threads, a scheduler that dies, and what Windows does differently."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from support import RMAB

from baselines.cli import commands, main
from baselines.compare import workers

pytestmark = pytest.mark.slow

# A task that seeds NumPy's global generator and draws from it a little later, as Stable-Baselines3 does.
DRAW = "[(random := __import__('numpy').random).seed({}), __import__('time').sleep(0.2), random.random()][-1]"


def test_tasks_repeat_on_a_worker_with_threads(tmp_path):
    from distributed import LocalCluster

    tasks = [partial(eval, DRAW.format(seed), {}) for seed in range(3)]
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with LocalCluster(n_workers=1, threads_per_worker=3, **local) as found, pytest.warns(match="one task at a time"):
        on_threads = dict(workers.run_all(tasks, scheduler=found.scheduler_address))
    assert on_threads == {seed: np.random.RandomState(seed).random() for seed in range(3)}


def test_a_dead_scheduler_gets_one_line_that_says_how_to_resume(tmp_path):
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--port", "0"]
    dask = [sys.executable, "-m", "dask", "scheduler", *local, "--scheduler-file", "scheduler.json"]
    board = [*RMAB, "leaderboard", "--scenarios", "Tabular", "--baselines", "random", "--episodes", "2"]
    with ExitStack() as stack:

        def started(command, **pipes):
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, text=True, **pipes))
            stack.callback(process.kill)
            return process

        scheduler, file = started(dask), tmp_path / "scheduler.json"
        while not (file.exists() and file.read_text()):
            assert scheduler.poll() is None
            time.sleep(0.02)
        address = json.loads(file.read_text())["address"]
        command = started([*board, "--scheduler", address], stderr=subprocess.PIPE)
        assert "no workers" in command.stderr.readline()  # so its tasks are with the scheduler
        scheduler.kill()
        assert command.wait(60) == 1
        (line,) = command.stderr.read().splitlines()
    assert line.startswith(f"error: lost the scheduler at {address}: start it, and run the same command again")


def test_windows_gets_as_many_workers_as_it_allows(monkeypatch):
    sizes = []

    def pool(size, *details):
        sizes.append(size)
        return ThreadPoolExecutor(1)

    monkeypatch.setattr(workers, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(workers, "ProcessPoolExecutor", pool)
    monkeypatch.setattr(workers, "_call", lambda errand: None)
    with pytest.warns(UserWarning, match="61 are used and not 64"):
        assert len(list(workers.run_all([int] * 70, workers=64))) == 70
    assert sizes == [61]


def test_windows_is_not_left_to_expand_patterns(monkeypatch):
    options = {}
    monkeypatch.setattr(commands, "app", lambda arguments, **given: options.update(given))
    assert main(["list"]) == 0
    assert options["windows_expand_args"] is False
