"""Warnings reach every report, pieces do not repeat an agent's draws, and no output replaces an input."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import stable_baselines3 as sb3
from support import SAMPLES, make, refusal, run

from baselines import evaluate
from baselines.compare import plan
from baselines.compare.results import load_results
from baselines.learning import load_agent, train
from rmab_envs.data import Scenario
from rmab_envs.registry import make_model

AGENTS = """
import copy
import numpy as np

def seer(env):
    def act(obs):
        tries = np.eye(3, dtype="f")
        return np.array([copy.deepcopy(env).step(each)[1] - i / 1e3 for i, each in enumerate(tries)], "f")
    return act

def coin(env):
    rng, sign = np.random.default_rng(2), [1]
    def act(obs):
        if env.unwrapped.model.split(obs)["time_left"] == 1:
            sign[0] = 1 if rng.random() < 0.95 else -1
        return sign[0] * obs[:3]
    return act
"""
QUIET = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("warned.py").write_text(AGENTS)
    Scenario("TaskQueue", {"n_arms": 3, "budget": 1, "horizon": 8}).save("s.json")
    monkeypatch.setattr(plan, "_PIECE_EPISODES", 10)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return train("Engagement", "thompson", tmp_path_factory.mktemp("table") / "table.zip", 100).path


def play_board(capsys, scenario, agents, episodes):
    options = ["--baselines", "random", "--agents", agents, "--episodes", episodes, "--no-hindsight"]
    printed = run(capsys, "leaderboard", "--scenarios", scenario, *options, "--out", "board", "--latex", "t.tex")
    return [printed, *(path.read_text(encoding="utf-8") for path in [*Path("board").glob("*.*"), Path("t.tex")])]


def test_luck_far_from_zero_is_in_every_report_although_each_piece_is_too_small_to_show_it(capsys):
    reports = play_board(capsys, "s.json", "warned:seer", 100)
    assert len(reports) == 6 and all("far from zero" in text for text in reports)


def test_a_warning_is_stored_and_outlasts_a_resume(capsys, table):
    Scenario("Engagement", {"arm_seed": 6}).save("other.json")
    for _ in range(2):
        reports = play_board(capsys, "other.json", f"mine={table}", 20)
        assert all("trained on a scenario with other arm" in text for text in reports)
    assert json.loads(Path("board/results.json").read_text())["format"] >= 4


def test_an_agent_with_its_own_generator_plays_on_the_board_as_in_one_evaluation(capsys):
    play_board(capsys, "s.json", "warned:coin", 100)
    (result,) = load_results("board").scenarios
    run(capsys, "compare", "s.json", "--agents", "warned:coin", "--episodes", 100, "--seed", result.seed, "--out", "r")
    assert np.array_equal(result.entries[-1].returns, load_results("r").scenarios[0].entries[0].returns)


@QUIET
def test_a_table_of_indices_warns_of_other_arms_and_not_of_another_budget(table):
    load_agent(table, make_model("Engagement", budget=1, horizon=5))
    with pytest.warns(UserWarning, match="other arm_seed"):
        load_agent(table, make_model("Engagement", arm_seed=6))


@QUIET
def test_a_table_from_an_earlier_release_warns_of_any_other_scenario():
    release = SAMPLES.parent / "releases" / "267aa44"
    with pytest.warns(UserWarning, match="other arguments"):
        load_agent(release / "agent.zip", make_model("Engagement", n_arms=3, budget=1, horizon=6, arm_seed=6))


@QUIET
def test_a_network_warns_of_another_scale_and_names_the_argument_that_pins_it():
    small = {"n_arms": 4, "budget": 2, "horizon": 6}
    usual, dear = make("EVCharging-v0", **small, cost=2), make("EVCharging-v0", **small, cost=4)
    train(usual, "ppo-shared", "net.zip", 1)
    load_agent("net.zip", make("EVCharging-v0", **small | {"n_arms": 8}, cost=1, cost_scale=2))
    with pytest.warns(UserWarning, match=r"Pass cost_scale=2\.0"):
        load_agent("net.zip", dear)
    for agent in (load_agent("net.zip", usual), sb3.PPO("MlpPolicy", usual, device="cpu")):
        with pytest.warns(UserWarning, match=r"Pass cost_scale=2\.0"):
            evaluate(agent, dear, 2)
    with pytest.warns(UserWarning, match="the most work in jobs, which is 1 here"):
        load_agent("net.zip", make("EVCharging-v0", **small, cost=2, jobs=[[usual.unwrapped.model.max_lead, 1, 1]]))


@QUIET
@pytest.mark.parametrize("id", ["Tabular", "TaskQueue", "DeadlineSchedulingPoisson"])
def test_far_more_arms_under_the_default_budget_are_remarked_on(id):
    usual = make_model(id)
    make_model(id, n_arms=2 * usual.n_arms)
    make_model(id, n_arms=100 * usual.n_arms, budget=1)
    with pytest.warns(UserWarning, match=f"pass budget={100 * usual.budget[0]} to keep its share"):
        make_model(id, n_arms=100 * usual.n_arms)


@pytest.mark.parametrize(
    "line",
    [
        "compare Engagement --agents a.zip --out a.zip",
        "compare Engagement --agents x=*.zip --latex ./a.zip",
        "compare s.json --agents warned:coin --out warned.py",
        "train s.json --algo qwi --out warned.py",
        "leaderboard --quick --agents a.zip --latex a.zip",
        "leaderboard --quick --out new --latex new/index.html",
        "leaderboard --scenarios results.json --out .",
    ],
)
def test_an_output_does_not_replace_an_input_or_another_output(line, capsys, table):
    shutil.copy(table, "a.zip")
    shutil.copy("s.json", "results.json")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert "cannot write" in refusal(capsys, *line.split())
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("edit", [{"curve": [[1, 2]]}, {"curve": [[1, 2, 3]]}, {"regret": 5}, {"regret": ["x"]}])
def test_damaged_notes_are_not_copied_into_results(edit, capsys, table):
    with zipfile.ZipFile(table) as old, zipfile.ZipFile("edited.zip", "w") as new:
        new.writestr("qwi.npz", old.read("qwi.npz"))
        new.writestr("rmab.json", json.dumps(json.loads(old.read("rmab.json")) | edit))
    assert "damaged" in refusal(capsys, "compare", "Engagement", "--agents", "edited.zip", "--out", "r.json")
