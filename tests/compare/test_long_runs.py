"""Killed, resumed, parallel and cluster runs give the numbers of a plain one."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest
from support import RMAB

from baselines.compare.results import load_results

pytestmark = pytest.mark.slow

# While the file `hold` exists, the second piece of this agent waits, having said which process plays it.
AGENT = """
import os, pathlib, time
import numpy as np

HERE = pathlib.Path(__file__).parent

class Agent:
    batched = True

    def __init__(self, env):
        self.new = True

    def predict(self, obs):
        if self.new and len(obs) >= 100:
            self.new = False
            with open(HERE / "played", "a") as log:
                print(len(obs), file=log)
        if len(obs) == 100 and (HERE / "hold").exists():
            (HERE / "pid.new").write_text(str(os.getpid()))
            (HERE / "pid.new").rename(HERE / "pid")
            while (HERE / "hold").exists():
                time.sleep(0.02)
        return np.tile(np.linspace(0.1, 1, 50), (len(obs), 1)), None
"""
BOARD = [*RMAB, "leaderboard", "--scenarios", "site.json", "--episodes", "600", "--baselines", "lagrangian"]
BOARD += ["--agents", "mine:Agent", "--no-hindsight"]


def prepare(folder, **arguments):
    (folder / "mine.py").write_text(AGENT)
    (folder / "site.json").write_text(json.dumps({"format": 1, "env": "EVCharging", "kwargs": arguments}))
    return folder


def numbers(folder, *options):
    subprocess.run([*BOARD, *options], cwd=folder, check=True, capture_output=True, timeout=200)
    return stored(folder)


def stored(folder):
    (result,) = load_results(folder / "leaderboard").scenarios
    return result.ceiling, {
        entry.name: [*entry.returns.tolist(), entry.runs[0].luck.tolist()] for entry in result.entries
    }


def wait_for(path):
    deadline = time.monotonic() + 150
    while not (path.exists() and path.read_text()):
        assert time.monotonic() < deadline, f"{path.name} did not appear"
        time.sleep(0.02)
    return path.read_text()


def started(stack, command, folder):
    process = stack.enter_context(subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL))
    stack.callback(process.kill)
    return process


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    found = numbers(prepare(tmp_path_factory.mktemp("plain")))
    assert [len(runs[0]) for runs in found[1].values()] == [600] * 3
    return found


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_resumes(plain, tmp_path, stop):
    (prepare(tmp_path) / "hold").touch()
    with ExitStack() as stack:
        process = started(stack, BOARD, tmp_path)
        wait_for(tmp_path / "pid")
        process.send_signal(stop)
        assert process.wait() == (130 if stop == signal.SIGINT else -stop)
    (tmp_path / "hold").unlink()
    assert numbers(tmp_path) == plain
    assert (tmp_path / "played").read_text().split() == ["500", "100", "100"]


def test_a_piece_is_not_reused_once_its_agent_or_scenario_changes(plain, tmp_path):
    numbers(prepare(tmp_path))
    (tmp_path / "mine.py").write_text(AGENT.replace("0.1, 1", "-1, 1"))
    changed = numbers(tmp_path)[1]
    assert [name for name in changed if changed[name] != plain[1][name]] == ["mine:Agent"]
    changed = numbers(prepare(tmp_path, budget=5))[1]
    assert all(changed[name] != plain[1][name] for name in changed)


def test_local_workers(plain, tmp_path):
    assert numbers(prepare(tmp_path), "--workers", "2") == plain


def test_a_cluster_that_loses_a_worker_plays_and_trains(plain, tmp_path):
    (prepare(tmp_path) / "hold").touch()
    dask = [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        started(stack, [*dask, "scheduler", *local, "--port", "0", "--scheduler-file", "scheduler.json"], tmp_path)
        address = json.loads(wait_for(tmp_path / "scheduler.json"))["address"]
        worker = [*dask, "worker", address, *local, "--no-nanny", "--nthreads", "1", "--local-directory", tmp_path]
        workers = {process.pid: process for process in (started(stack, worker, tmp_path) for _ in range(2))}
        board = started(stack, [*BOARD, "--scheduler", address], tmp_path)
        workers[int(wait_for(tmp_path / "pid"))].kill()
        (tmp_path / "hold").unlink()
        assert board.wait(200) == 0
        assert stored(tmp_path) == plain

        train = [*RMAB, "train", "Tabular", "--algo", "qwi", "--steps", "2000", "--seeds", "2"]
        for options in (["--out", "far.zip", "--scheduler", address], ["--out", "near.zip", "--workers", "2"]):
            subprocess.run([*train, *options], cwd=tmp_path, check=True, timeout=200)
    far, near = ([(tmp_path / f"{name}-{seed}.curve.csv").read_text() for seed in (0, 1)] for name in ("far", "near"))
    assert far == near
    assert far[0] != far[1]


def test_ctrl_c_saves_what_workers_have_learned(tmp_path):
    train = [*RMAB, "train", "Tabular", "--algo", "qwi", "--steps", "3000000", "--seeds", "3", "--workers", "2"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        process = stack.enter_context(subprocess.Popen(train, cwd=tmp_path, start_new_session=True, **pipes))
        stack.callback(process.kill)
        for seed in (0, 1):
            wait_for(tmp_path / f"agent-{seed}.curve.csv")
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        printed, complaints = process.communicate(timeout=100)
    assert (process.returncode, complaints.splitlines()[-1], "Traceback" in complaints) == (130, "interrupted", False)
    assert all(f"agent-{seed}.zip" in printed for seed in range(3))


STUBBORN = """
import ctypes, os, signal

def waiting(env):
    try:
        os.kill(os.getpid(), signal.SIGINT)
        signal.pause()
    except KeyboardInterrupt as error:
        {}
"""


@pytest.mark.parametrize("reaction", ["raise SystemError from error", "ctypes.CDLL(None).sleep(3600)"])
def test_ctrl_c_ends_a_command_that_disguises_or_swallows_it(tmp_path, reaction):
    (tmp_path / "stubborn.py").write_text(STUBBORN.format(reaction))
    command = [*RMAB, "compare", "--agents", "stubborn:waiting", "--out", "result.json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stderr, (tmp_path / "result.json").exists()) == (130, "interrupted\n", False)
