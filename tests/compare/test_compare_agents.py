"""`compare_agents` is the one pipeline: it gives what `evaluate` and both commands give, for any kind of agent."""

import json
import sys
import threading
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import make, make_vec, output, refusal, run

from baselines import (
    AgentFactory,
    NotApplicableError,
    Trained,
    agents_for,
    bracket,
    compare_agents,
    evaluate,
    load_agent,
    load_results,
    make_agent,
    optimal_value,
    train,
    upper_bound,
)
from baselines.compare import plan
from baselines.evaluation.seeds import LEADERBOARD
from rmab_envs.registry import make_model
from rmab_envs.scenario_file import Scenario

MODULE = """
import numpy as np
from pathlib import Path
from baselines import Trained

def load(env, path):
    weight = float(Path(path).read_text())
    return Trained(lambda obs: weight * obs[:40:5] - 0.1, [(0, 50.0), (100, 55 + weight)], given_model=False)

def noisy(env):
    np.random.seed(1)
    return lambda obs: np.random.rand(8)

def late(env):
    return lambda obs: 1 / 0
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("listed.py").write_text(MODULE)
    Path("runs").mkdir()
    for weight in (1, -1, 2):
        Path(f"runs/seed={weight}.pt").write_text(str(weight))
    yield tmp_path
    sys.modules.pop("listed", None)


def by_feature(k):
    return lambda obs: obs[k:40:5]


def unplayable(obs):
    raise AssertionError("nothing may be played")


def returns(results):
    return {entry.name: entry.returns.tolist() for entry in results.scenarios[0].entries}


def test_seeds_names_and_live_agents_earn_what_evaluate_gives(monkeypatch):
    monkeypatch.setattr(plan, "_PIECE_EPISODES", 7)
    agents = {"mine": [by_feature(1), by_feature(2)], "index": "whittle", "built": make_agent("myopic", "Engagement")}
    results = compare_agents(agents, "Engagement", 20, seed=5)
    expected = {"mine": agents["mine"], "index": ["whittle"], "built": ["myopic"]}
    assert returns(results) == {
        name: [evaluate(seed, "Engagement", 20, 5).returns.tolist() for seed in seeds]
        for name, seeds in expected.items()
    }
    seeds = results.to_dataframe(by="seed").query("agent == 'mine'")
    means = [evaluate(seed, "Engagement", 20, 5, luck=True).estimate for seed in agents["mine"]]
    assert seeds["mean"].tolist() == pytest.approx(means)
    assert "mine (2 seeds)" in str(results)


def test_the_function_and_both_commands_give_the_same_numbers(folder, capsys, monkeypatch):
    monkeypatch.setattr(plan, "_PIECE_EPISODES", 7)
    mine = "a=listed:load@runs/*.pt,b=listed:noisy"
    results = compare_agents(f"random,lagrangian,{mine}", "Engagement", 20, LEADERBOARD)
    common = ["--episodes", 20, "--out"]
    run(
        capsys,
        "compare",
        "Engagement",
        "--agents",
        f"random,lagrangian,{mine}",
        "--seed",
        LEADERBOARD,
        *common,
        "r.json",
    )
    run(
        capsys,
        "leaderboard",
        "--scenarios",
        "Engagement",
        "--baselines",
        "lagrangian",
        "--agents",
        mine,
        *common,
        "board",
    )
    for path in ("r.json", "board"):
        assert returns(load_results(path)) == returns(results)
        assert load_results(path).to_dataframe().equals(results.to_dataframe())
    row = results.to_dataframe().set_index("agent").loc["a"]
    assert (row["runs"], row["training_steps"], row["given_model"]) == (3, 100, "no")


def test_a_board_notices_a_new_file_of_a_function(folder):
    def play():
        return returns(compare_agents("listed:load@runs/seed=1.pt", "Engagement", 9, folder="saved"))

    before = play()
    Path("runs/seed=1.pt").write_text("-1")
    assert play() != before


def test_a_replays_energy_is_the_same_however_it_is_cut(folder, capsys, monkeypatch):
    windows = [{"jobs": [[0, 0, 3, 2], [1, 1, 2, 2]]}, {"jobs": [[1, 0, 2, 1]]}, {"jobs": [[0, 0, 3, 3]]}]
    Scenario("EVCharging", {"n_arms": 2, "budget": 1, "cost": [0.5] * 3, "replay": windows}).save("s.json")
    monkeypatch.setattr(plan, "_PIECE_EPISODES", 2)
    run(capsys, "leaderboard", "--scenarios", "s.json", "--baselines", "llf", "--out", "board")
    energy = load_results("board").scenarios[0].entries[1].runs[0].energy
    assert energy == pytest.approx({"served": 7 / 3, "asked": 8 / 3, "paid": 7 / 6})


@pytest.mark.parametrize(
    "form", [make, make_model, lambda id, **given: make_vec(id, 3, **given), lambda id, **given: Scenario(id, given)]
)
def test_any_form_of_scenario_is_named_and_played_alike(form):
    (result,) = compare_agents(["llf"], form("EVChargingLight-v0", n_arms=6), 9).scenarios
    assert (result.name, result.changed) == ("EVChargingLight-v0", ["n_arms"])
    assert (result.entries[0].returns[0] == evaluate("llf", make("EVChargingLight-v0", n_arms=6), 9).returns).all()


def test_an_agent_may_read_the_live_environment_and_its_wrappers_take_effect():
    env = make("EVCharging-v0", n_arms=4, budget=1, action_mode="discrete")

    def first_allowed(obs):
        return int(np.flatnonzero(env.unwrapped.action_masks())[0])

    alone = evaluate(first_allowed, env, 9).returns
    assert returns(compare_agents({"mine": first_allowed}, env, 9))["mine"] == [alone.tolist()]
    with pytest.warns(UserWarning, match="wrapper"):
        doubled = compare_agents(
            {"mine": first_allowed}, gym.wrappers.TransformReward(env, lambda r: 2 * r), 9, luck=False
        )
    assert returns(doubled)["mine"][0] == pytest.approx(2 * alone)


def test_several_scenarios_get_their_own_agents_episodes_and_names():
    factory = AgentFactory(lambda env: lambda obs: np.ones(env.unwrapped.model.n_arms))
    envs = [make("TaskQueue-v0", n_arms=4), make("TaskQueue-v0", n_arms=5), "EVCharging"]
    with pytest.warns(UserWarning, match="llf is left out of TaskQueue-v0 with n_arms=4, "):
        results = compare_agents(
            {"mine": factory, "llf": "llf"}, envs, {"EVCharging-v0": 3, "TaskQueue-v0 with n_arms=4": 4}
        )
    assert [(len(each.played), each.episodes) for each in results.scenarios] == [(1, 4), (1, 1000), (2, 3)]
    assert len(results.plot().axes) == 3


def test_none_means_the_quick_baselines():
    assert list(returns(compare_agents(None, "Engagement", 2))) == agents_for("Engagement", slow=False)


def test_one_agent_that_fails_does_not_lose_the_others(folder, capsys):
    results = compare_agents({"bad": [by_feature(1), lambda obs: 1 / 0], "whittle": "whittle"}, "Engagement", 9)
    bad, good = results.scenarios[0].entries
    assert (bad.runs, bad.error, len(good.runs)) == ([], "ZeroDivisionError: division by zero (training seed 1)", 1)
    assert "bad failed" in repr(results)
    assert "ZeroDivision" in refusal(
        capsys, "compare", "Engagement", "--agents", "listed:late,whittle", "--out", "r.json"
    )
    assert [entry.name for entry in load_results("r.json").scenarios[0].played] == ["whittle"]


@pytest.mark.parametrize(
    ("more", "options", "message"),
    [
        ({"x": "whitle"}, {}, "unknown agent 'whitle'"),
        ({"x": "llf"}, {}, "does not fit"),
        ({"x": "runs/*.zip"}, {}, "no agent file runs"),
        ({"x": "listed:load@runs/*.pth"}, {}, "no agent file runs"),
        ({"x": "listed:absent"}, {}, "x: AttributeError"),
        ({"x": []}, {}, "empty list"),
        ({"x": 3}, {}, "the agent 'x' must be"),
        ({3: "whittle"}, {}, "name must be"),
        ({}, {"episodes": 0}, "episodes must be"),
        ({}, {"episodes": {"Engagment-v0": 5}}, "Engagment"),
        ({}, {"hindsight": "yes"}, "hindsight must be"),
        ({}, {"workers": 0}, "workers must be"),
        ({"x": lambda obs, lock=threading.Lock(): obs}, {"workers": 2}, "'x' cannot be pickled"),  # noqa: B008
    ],
)
def test_bad_input_is_refused_before_anything_is_played(folder, more, options, message):
    with pytest.raises(ValueError, match=message):
        compare_agents({"first": lambda obs: Path("played").touch(), **more}, "Engagement", **options)
    assert not Path("played").exists()


def test_seeds_with_different_spaces_and_a_bare_list_of_agents_are_refused():
    seeds = [make_agent("whittle", make("Engagement-v0", n_arms=n)) for n in (8, 9)]
    with pytest.raises(
        ValueError, match=r"different observation spaces: seed 0 has Box\(42,\), and seed 1 has Box\(47,\)"
    ):
        compare_agents({"mine": seeds}, "Engagement")
    with pytest.raises(ValueError, match="a dict that names your own"):
        compare_agents([unplayable], "Engagement")


@pytest.mark.parametrize("curve", [[1, 2], [(1, 2, 3)], [(2, 1), (1, 2)], [(0, np.nan)], [(-1, 1)], "text"])
def test_a_bad_curve_is_refused(curve):
    with pytest.raises(ValueError, match="curve"):
        Trained(unplayable, curve)


def test_curves_are_drawn_stored_and_shown_in_the_tables(tmp_path):
    curves = [np.array([[0, 1], [10, 2], [100, 6.0]]), [(0, 3), (100, 8), (200, 9)]]
    seeds = [Trained(by_feature(k), curve, given_model=False) for k, curve in enumerate(curves)]
    compare_agents({"$mine$": seeds, "whittle": "whittle", "random": "random"}, "Engagement", 9).save(
        tmp_path / "r.json"
    )
    results = load_results(tmp_path / "r.json")
    assert results.to_dataframe().set_index("agent")["given_model"].to_dict() == {
        "$mine$": "no",
        "whittle": "yes",
        "random": "no",
    }
    assert "100 to 200 & no" in results.to_latex()
    figure = results.plot_curves()
    mean, ceiling, _ = figure.axes[0].lines
    assert mean.get_xydata().tolist() == [[0, 2], [10, 2.75], [100, 7]]
    assert ceiling.get_ydata()[0] == optimal_value("Engagement")
    assert "band: lowest to highest seed" in [text.get_text() for text in figure.legends[0].texts]
    figure.savefig(tmp_path / "curves.pdf")

    axes = Figure().subplots()
    assert results.plot_curves(axes, log=True, band="interval") is axes.figure
    assert (axes.get_xscale(), axes.lines[0].get_xdata().tolist()) == ("log", [10, 100])
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(7 + 12.706, abs=1e-3)
    with pytest.raises(ValueError, match="attach one with Trained"):
        compare_agents(["random"], "Engagement", 2).plot_curves()


def test_a_file_of_ours_brings_its_curve_whether_named_or_loaded(tmp_path):
    path = tmp_path / "agent.zip"
    train("Engagement", algo="thompson", out=path, steps=100)
    entries = (
        compare_agents({"named": path, "loaded": load_agent(path, "Engagement")}, "Engagement", 2).scenarios[0].entries
    )
    assert [(entry.runs[0].steps, entry.runs[0].given_model) for entry in entries] == [(100, False)] * 2


def test_the_bracket_holds_the_optimum_and_is_what_the_command_prints(capsys, monkeypatch):
    assert bracket("Engagement")[:3] == (optimal_value("Engagement"), optimal_value("Engagement"), "optimal")
    monkeypatch.setattr("baselines.families.family.CHEAP", 0)
    found = bracket("Engagement", 100)
    assert found.low < optimal_value("Engagement") < found.high == upper_bound("Engagement")
    assert evaluate(found.agent, "Engagement", 100, luck=True).estimate_interval[0] == pytest.approx(found.low)
    assert f"between {found.low:.6g} and {found.high:.6g}" in run(capsys, "compare", "Engagement", "--episodes", 100)
    with pytest.raises(NotApplicableError, match="replay"):
        bracket(make_model("EVCharging", n_arms=1, budget=1, cost=[0.5], replay=[{"jobs": []}]))


@pytest.mark.slow
def test_workers_play_a_scripts_own_agents_as_one_process_does(tmp_path):
    script = """
import json, numpy as np, gymnasium as gym, rmab_envs
from baselines import compare_agents
if __name__ == "__main__":
    env = gym.make("rmab/EVCharging-v0", n_arms=4, budget=1, action_mode="discrete")
    agents = {"mine": lambda obs: int(np.flatnonzero(env.unwrapped.action_masks())[0]), "llf": "llf"}
    print(json.dumps([compare_agents(agents, env, 20, workers=n).to_dataframe()["mean"].tolist() for n in (1, 2)]))
"""
    (tmp_path / "script.py").write_text(script)
    alone, shared = json.loads(output(sys.executable, "script.py", cwd=tmp_path))
    assert alone == shared


@pytest.mark.slow
def test_the_example_learner_runs_outside_the_checkout(tmp_path):
    pytest.importorskip("torch")
    printed = output(
        sys.executable, Path(__file__).parents[2] / "examples" / "own_learner.py", "--updates", "12", cwd=tmp_path
    )
    assert "reinforce (3 seeds)" in printed
    assert {path.name for path in tmp_path.iterdir()} == {"results.json", "curves.pdf", "explanation.pdf"}
    assert load_results(tmp_path).to_dataframe().set_index("agent").loc["reinforce", "score"] > 0.1
