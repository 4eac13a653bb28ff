"""The policy that sees the crowd, and the smoothed one from which it begins."""

import numpy as np
import pytest

from baselines import evaluate, make_agent, optimal_value
from baselines.agents.crowd import Crowd, Network
from baselines.learning import crowd, load_agent, train
from rmab_envs.registry import make_model

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("arguments", [{"horizon": 80}, {"horizon": 12, "end": "terminate"}], ids=["truncated", "true"])
def test_it_wins_much_of_what_the_index_leaves(tmp_path, arguments):
    model = make_model("Tabular", n_arms=5, budget=2, discount=1, **arguments)
    start = evaluate("lagrangian-smoothed", model, 2000, luck=True)
    agent = load_agent(train(model, "crowd", tmp_path / "agent.zip", 40_000, luck=True).path, model)
    gain = evaluate(agent, model, 2000, luck=True).sample.less(start.sample)
    assert gain.low > 0.5 * (optimal_value(model) - start.estimate) > 0
    with pytest.raises(ValueError, match="another number of arms"):
        load_agent(tmp_path / "agent.zip", model.updated(n_arms=6))


def test_a_network_that_is_worse_is_not_kept(tmp_path, monkeypatch):
    monkeypatch.setitem(crowd.PRESETS["crowd"], "default", (crowd.CrowdLearner, crowd.Settings(rate=10)))
    model = make_model("DeadlineScheduling", horizon=60)
    agent = load_agent(train(model, "crowd", tmp_path / "agent.zip", 300).path, model)
    assert (evaluate(agent, model, 50).returns == evaluate("lagrangian-smoothed", model, 50).returns).all()


def test_a_network_of_zeros_plays_as_the_smoothed_index():
    model = make_model("EVCharging")
    zeros = Network(
        np.zeros((24, 1), int), np.ones(24), np.zeros((1, model.bandit.n_outcomes, 2)), *np.zeros((2, 1, 2))
    )
    ours, theirs = (evaluate(agent, model, 200) for agent in (Crowd(model, zeros), "lagrangian-smoothed"))
    assert ours.mean == pytest.approx(theirs.mean, abs=0.02)


@pytest.mark.parametrize("budget", [50, 35])
def test_no_tax_is_smoothed_over_that_cannot_be_charged(budget):
    model, free = (make_model("EVCharging", budget=each, penalty=[100, 0]) for each in (budget, 50))
    best = evaluate(make_agent("whittle", free), free, 300).mean  # optimal, since every charger can run
    assert evaluate("lagrangian-smoothed", model, 300).mean == pytest.approx(best, rel=1e-9 if budget == 50 else 2e-3)
