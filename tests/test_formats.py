"""A sample of each version of each format still opens, whole. The samples are never written again."""

import json

import numpy as np
import pytest
from support import SAMPLES

from baselines import evaluate
from baselines.compare import results, results_file, tables
from baselines.compare.merging import merge
from baselines.learning import agent_file, load_agent
from rmab_envs import scenario_file
from rmab_envs.registry import make_model


def test_the_newest_version_of_each_format_has_a_sample():
    for name, module in (("scenario", scenario_file), ("results", results_file), ("agent", agent_file)):
        assert list(SAMPLES.glob(f"{name}-{module.FORMAT}[.-]*"))


@pytest.mark.parametrize(
    ("name", "load"),
    [
        ("scenario-1.json", scenario_file.load_scenario),
        ("results-1.json", results.load_results),
        ("results-2.json", results.load_results),
        ("results-3.json", results.load_results),
        ("results-4.json", results.load_results),
        ("results-5.json", results.load_results),
        ("results-5-sweep.json", results.load_results),
    ],
)
def test_nothing_is_lost_in_opening_a_file(tmp_path, name, load):
    load(SAMPLES / name).save(tmp_path / name)
    assert json.loads((tmp_path / name).read_text()) == json.loads((SAMPLES / name).read_text())


def test_the_compressed_sample_holds_the_same_as_the_plain_one(tmp_path):
    results.load_results(SAMPLES / "results-5.json.xz").save(tmp_path / "plain.json")
    assert json.loads((tmp_path / "plain.json").read_text()) == json.loads((SAMPLES / "results-5.json").read_text())


def test_the_stored_agents_earn_the_stored_returns_in_the_stored_scenario():
    model = scenario_file.load_scenario(SAMPLES / "scenario-1.json").model()
    (result,) = results.load_results(SAMPLES / "results-1.json").scenarios
    assert (scenario_file.digest(model), len(result.entries)) == (result.digest, 5)
    for entry in result.entries:
        agent = load_agent(SAMPLES / entry.name, model) if entry.name.endswith(".zip") else entry.name
        assert evaluate(agent, model, result.episodes, result.seed).returns == pytest.approx(entry.returns[0])


def test_the_second_version_of_results_holds_the_luck_and_merges_with_the_first():
    model = scenario_file.load_scenario(SAMPLES / "scenario-1.json").model()
    old, new = (results.load_results(SAMPLES / f"results-{version}.json") for version in (1, 2))
    (result,) = new.scenarios
    for entry in result.entries:
        agent = load_agent(SAMPLES / entry.name, model) if entry.name.endswith(".zip") else entry.name
        found = evaluate(agent, model, result.episodes, result.seed, luck=True)
        assert np.array([found.returns, found.luck]) == pytest.approx(
            np.array([entry.returns[0], entry.runs[0].luck]), abs=1e-4
        )
    for merged in (merge(old, new, "new"), merge(new, old, "old")):
        (both,) = merged.scenarios
        assert len(both.entries) == len({entry.name for each in (old, new) for entry in each.scenarios[0].entries})
        assert {entry.name for entry in both.entries if entry.sample.luck is not None} == {
            e.name for e in result.entries
        }
        assert both.hindsight is result.hindsight
        assert "agent-1-qwi.zip (plain)" in [row[1].text for row in tables.table(both)[1]]


def test_the_stored_crowd_agent_plays_as_it_did():
    model = make_model("Tabular", n_arms=5, budget=2, discount=1, horizon=6, end="terminate")
    returns = evaluate(load_agent(SAMPLES / "agent-1-crowd.zip", model), model, 10).returns
    assert returns == pytest.approx([7.6, 7.1, 7.6, 7.6, 8.0, 7.2, 7.9, 7.8, 7.8, 6.3])


def test_a_stored_neurwin_agent_has_the_indices_behind_its_priorities():
    env = scenario_file.load_scenario(SAMPLES / "scenario-1.json").make()
    agent, _ = load_agent(SAMPLES / "agent-1-neurwin.zip", env), env.reset(seed=0)
    obs, *_ = env.step(np.zeros(env.action_space.shape, np.float32))
    indices = agent.arm_indices(obs)
    assert np.ptp(indices) > 0
    assert agent.predict(obs)[0] == pytest.approx(indices / (1 + np.abs(indices)), rel=1e-5)
