"""Index policies offer their real indices, and serve in the order of those."""

import numpy as np
import pytest
from support import SAMPLES, episode

from baselines import NotApplicableError, agents_for, make_agent, relax, whittle_indices
from rmab_envs.core.env import Env
from rmab_envs.registry import make_model
from rmab_envs.unwrap import model_of

REPLAY = SAMPLES.parent / "releases" / "267aa44" / "scenario-replay.json"
WITHOUT = {"random", "optimal", "lp-update", "id-policy", "ftva", "whittle-lllp", "whittle-llsp", "mpc", "rollout"}
SCENARIOS = {
    "EVChargingPeak": {},
    "DeadlineSchedulingMarkov": {"horizon": 12},
    "DeadlineSchedulingPoisson": {"horizon": 12},
    "TaskQueueDeep": {"horizon": 12},
    "CapacityServer": {},
    "Maintenance": {"horizon": 12},
}


def observations(model):
    return np.array([output[0] for seed in range(3) for output in episode(Env(model), seed)[:-1]])


@pytest.mark.slow
@pytest.mark.parametrize("id", [*SCENARIOS, "replay"])
def test_the_ranks_follow_the_indices(id):
    model = model_of(REPLAY) if id == "replay" else make_model(id, **SCENARIOS[id])
    obs = observations(model)
    ready = model.ready(obs).astype(bool)
    for name in agents_for(model, slow=False):
        agent = make_agent(name, model, seed=0)
        if name in WITHOUT:
            with pytest.raises(NotApplicableError, match="no indices"):
                agent.arm_indices(obs)
            continue
        indices, (ranks, _) = agent.arm_indices(obs), agent.predict(obs)
        assert indices.shape == ranks.shape
        np.testing.assert_array_equal(agent.arm_indices(obs[3]), indices[3])
        higher = (indices[:, :, None] > indices[:, None] + 1e-4) & ready[:, :, None] & ready[:, None]
        assert (ranks[:, :, None] >= ranks[:, None])[higher].all(), name


@pytest.mark.parametrize("name", ["myopic", "whittle", "lagrangian"])
def test_a_replay_has_the_indices_of_each_window(name):
    windows = [{"jobs": [[0, 0, 3, 2]], "cost": cost} for cost in ([0.5, 0.2, 0.4], [0.1, 0.9, 0.7])]
    model = make_model("EVCharging", n_arms=2, budget=1, cost=[0.5, 0.2, 0.4], replay=windows)
    episodes = [np.array([output[0] for output in episode(Env(model), seed)[:-1]]) for seed in range(model.replayed)]
    planners = [make_agent(name, model.forecast(model.window_of(seed))) for seed in range(model.replayed)]
    expected = np.vstack([agent.arm_indices(obs) for agent, obs in zip(planners, episodes, strict=True)])
    assert expected.any()
    np.testing.assert_array_equal(make_agent(name, model).arm_indices(np.vstack(episodes)[::-1]), expected[::-1])


def test_the_whittle_agent_offers_the_whittle_indices_in_any_action_mode():
    model = make_model("Restart", horizon=12, action_mode="binary")
    expected = whittle_indices(*model.moves[0], *model.rewards[0], model.index_discount)
    obs, agent = observations(model), make_agent("whittle", model)
    agent.arm_indices(obs)[:] = 0
    np.testing.assert_allclose(agent.arm_indices(obs), expected[model.locate(obs).state])


def test_the_indices_of_deadline_rules_and_of_the_relaxation():
    model = make_model("EVChargingPeak")
    obs = observations(model)
    lead, work = model.jobs_in(obs)
    steps, _, states = model.locate(obs)
    np.testing.assert_array_equal(make_agent("llf", model).arm_indices(obs), np.where(work > 0, work - lead, -np.inf))
    gains = np.array(
        [np.diff(model.bandit.reward(step)[0], axis=0)[0, own] for step, own in zip(steps, states, strict=True)]
    )
    np.testing.assert_allclose(make_agent("myopic", model).arm_indices(obs), gains, atol=1e-12)
    plan = relax(model, "paper")
    advantage = np.diff(plan.q_values(5)[0])[states[5], 0] + plan.multipliers[5, 0]
    np.testing.assert_allclose(make_agent("lagrangian", model).arm_indices(obs[5]), advantage, atol=1e-3)


@pytest.mark.parametrize("observation", [[0.0, 1.0], np.full(make_model("Restart").observation_size, np.nan)])
def test_a_bad_observation_is_refused(observation):
    with pytest.raises(ValueError, match="an observation must"):
        make_agent("whittle", "Restart").arm_indices(observation)
