"""A row of the board is the agent as it is now, or the user is told."""

import sys

import numpy as np
import pytest
from support import cluster

from baselines.compare import plan, workers
from baselines.compare.leaderboard import play_board
from rmab_envs import packages

pytestmark = pytest.mark.slow

AGENT = """
import pathlib
import numpy as np
from stale_rule import SIGN

WEIGHTS = pathlib.Path(__file__).with_name("weights.txt")
AT_IMPORT = float(WEIGHTS.read_text())

def constant(weight):
    return lambda obs: np.full(50, SIGN * weight)

def reading(env):
    return constant(float(WEIGHTS.read_text()))

def importing(env):
    return constant(AT_IMPORT)

def unseeded(env):
    weight = float(WEIGHTS.read_text())
    return lambda obs: weight * np.random.default_rng().random(50)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name, text in {"stale_agent.py": AGENT, "stale_rule.py": "SIGN = 1", "weights.txt": "1"}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield tmp_path
    packages.forget(always=True)


def play(agent, **options):
    (result,) = play_board(
        "board",
        scenarios=["EVCharging"],
        agents=f"stale_agent:{agent}",
        baselines="",
        episodes=6,
        hindsight=False,
        **options,
    ).scenarios
    return result.entries[-1].error or np.sign(result.entries[-1].returns.mean())


@pytest.mark.parametrize(
    ("agent", "name", "text"),
    [("reading", "weights.txt", "-1"), ("reading", "stale_rule.py", "SIGN = -1"), ("unseeded", "weights.txt", "-1")],
)
def test_a_resumed_board_plays_what_has_changed(folder, agent, name, text):
    assert play(agent) == 1
    (folder / name).write_text(text)
    assert play(agent) == -1


def test_pieces_are_used_again_until_our_own_code_changes(monkeypatch):
    def saved():
        seen = []
        play("reading", progress=lambda what, done, total: seen.append(done))
        return seen[0]

    assert [saved(), saved()] == [0, 3]
    monkeypatch.setattr(workers, "our_code", lambda: "edited")
    assert saved() == 0


@pytest.mark.parametrize(
    ("name", "text"), [("weights.txt", "-1"), ("stale_agent.py", AGENT + "\n")], ids=["data", "code"]
)
def test_a_change_during_the_run_gives_no_mixed_row(folder, monkeypatch, recwarn, name, text):
    monkeypatch.setattr(plan, "_PIECE_EPISODES", 3)

    def change(what, done, total):
        if done == total - 1:
            (folder / name).write_text(text)

    assert "has changed during the run" in play("reading", progress=change)


@pytest.mark.filterwarnings("error:the scheduler has no workers")
def test_a_cluster_forgets_old_modules_and_one_without_workers_is_told_of(folder, monkeypatch):
    with cluster(folder) as address:
        assert play("importing", scheduler=address) == 1
        (folder / "weights.txt").write_text("-1")
        packages.forget(always=True)  # as in a new process
        assert play("importing", scheduler=address) == -1
        monkeypatch.setattr(workers, "our_code", lambda: "edited")
        with pytest.raises(ValueError, match="a different rmab-envs"):
            play("importing", scheduler=address)
    monkeypatch.setattr(workers, "_IDLE_SECONDS", 0.1)
    with cluster(folder, workers=0) as address, pytest.raises(UserWarning, match="no workers"):
        play("importing", scheduler=address)
