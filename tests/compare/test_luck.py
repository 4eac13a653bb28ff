"""Luck has mean zero whoever plays, and removing it sharpens a score without fooling anyone."""

import re
from functools import cached_property

import gymnasium as gym
import instances
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ONE_PER_FAMILY, make, run, short

from baselines import evaluate, make_agent, optimal_value, upper_bound
from baselines.compare.results import load_results
from baselines.evaluation import play, recording
from baselines.evaluation.adjustment import adjusted
from baselines.families import family
from rmab_envs.core.arms import dense_bandit
from rmab_envs.registry import make_model
from rmab_envs.tabular import TabularModel


@st.composite
def poisson_arguments(draw):
    kept = {
        key: value
        for key, value in draw(instances.deadline_arguments()).items()
        if key not in ("arrival_prob", "groups")
    }
    return kept | {"arrival_rate": draw(st.sampled_from([0.2, 1, 5]))}


FAMILIES = [
    pytest.param("EVCharging", instances.deadline_arguments, "optimal", id="deadline"),
    pytest.param("EVCharging", poisson_arguments, "lagrangian-smoothed", id="poisson"),
    pytest.param("TaskQueue", instances.queue_arguments, "optimal", id="queues"),
    pytest.param("CapacityServer", instances.server_arguments, "optimal", id="server"),
    pytest.param("ServiceDeferral", instances.deferral_arguments, "optimal", id="deferral"),
    pytest.param("Tabular", instances.tabular_arguments, "optimal", id="tabular"),
]


def contrary(agent):
    def policy(obs):
        return -agent.predict(obs)[0]

    policy.batched = True
    return policy


def assert_mean_zero(result):
    assert abs(result.luck.mean()) <= 4.5 * result.luck.std() / np.sqrt(len(result.luck)) + 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("id", "strategy", "good"), FAMILIES)
@given(data=st.data())
def test_luck_has_mean_zero_for_good_bad_and_random_agents(id, strategy, good, data):
    model = make_model(id, **data.draw(strategy()))
    for agent in (good, contrary(make_agent(good, model, seed=0)), "random"):
        result = evaluate(agent, model, 4000, luck=True)
        assert_mean_zero(result)
        assert result.estimate_stderr <= result.stderr * (1 + 1e-9) + 1e-12
        if id != "ServiceDeferral" and not model.approximation:  # the regret is never negative
            assert (result.returns - result.luck).max() <= upper_bound(model) + 1e-8


@pytest.mark.parametrize("id", [*ONE_PER_FAMILY, "DeadlineSchedulingPoisson-v0"])
def test_luck_is_the_same_however_it_is_played_and_has_mean_zero_if_cut_short(id, monkeypatch):
    env = make(id, **short(id))
    whole, plain = evaluate("random", env, 12, luck=True), evaluate("random", env, 12)
    assert (whole.returns == plain.returns).all()
    assert (plain.luck, plain.estimate, plain.estimate_interval) == (None, plain.mean, plain.interval)
    assert evaluate("random", gym.Wrapper(env), 4, luck=True).luck == pytest.approx(whole.luck[:4])
    assert_mean_zero(evaluate("myopic", make(id, **short(id), max_episode_steps=5), 4000, luck=True))
    monkeypatch.setattr(play, "_BLOCK_ROWS", 5)
    monkeypatch.setattr(recording, "_BUFFER", 1)
    assert (evaluate("random", env, 12, num_threads=2, luck=True).luck == whole.luck).all()


def test_luck_holds_for_an_agent_that_overwrites_its_observations_and_under_skipped_frames():
    def scribbling(obs):
        action = obs[..., 1:100:2].copy()
        obs[:] = 0
        return action

    class Twice(gym.Wrapper):
        def step(self, action):
            first, (obs, reward, *rest) = self.env.step(action)[1], self.env.step(action)
            return obs, first + reward, *rest

    env = make("EVCharging-v0")
    expected = evaluate(lambda obs: obs[1:100:2], env, 5, luck=True).luck
    for scribbling.batched in (False, True):
        assert evaluate(scribbling, env, 5, luck=True).luck == pytest.approx(expected)
    assert_mean_zero(evaluate(scribbling, Twice(env), 300, luck=True))


def test_raw_observations_have_the_luck_of_their_beliefs():
    raw, believed = (make("TaskQueue-v0", horizon=12, observation=kind) for kind in ("raw", "belief"))
    assert (evaluate("random", raw, 20, luck=True).luck == evaluate("random", believed, 20, luck=True).luck).all()


def test_where_luck_cannot_be_had_the_figures_are_plain_and_say_so(monkeypatch, capsys):
    monkeypatch.setattr("rmab_envs.queues.arms._MAX_AGES", 2)
    with pytest.warns(UserWarning, match="luck is not removed.*beliefs still move"):
        result = evaluate("myopic", make("TaskQueue-v0", horizon=12), 20, luck=True)
    assert (result.luck, result.estimate, result.estimate_stderr) == (None, result.mean, result.stderr)
    monkeypatch.setattr(family, "_QUICK_NODES", 10)
    assert_mean_zero(evaluate("llf", "EVCharging", 500, luck=True))
    monkeypatch.setattr(family, "_LUCK_NODES", 10)
    assert "luck is not removed" in run(capsys, "compare", "--agents", "llf", "--episodes", 20)


@pytest.mark.parametrize(
    ("id", "arguments", "least"),
    [
        ("EVCharging", {}, 50),
        ("DeadlineSchedulingPoisson", {"horizon": 60}, 10),
        ("TaskQueueDeep", {"horizon": 60}, 50),
    ],
)
def test_most_of_the_variance_is_removed(id, arguments, least):
    result = evaluate("lagrangian-smoothed", make_model(id, **arguments), 500, luck=True)
    assert (result.stderr / result.estimate_stderr) ** 2 > least


@pytest.mark.parametrize(
    ("id", "arguments"),
    [
        ("EVCharging", {"n_arms": 4, "budget": 2, "horizon": 12}),
        ("CapacityServer", {}),
        ("CapacityServerScenario1", {}),
        ("Tabular", {"n_arms": 4, "budget": 2, "horizon": 15}),
    ],
)
def test_the_interval_holds_the_exact_value_from_20_episodes_up(id, arguments):
    model = make_model(id, **arguments)
    truth, played = optimal_value(model), evaluate("optimal", model, 20_000, luck=True)
    trials = zip(played.returns.reshape(-1, 20), played.luck.reshape(-1, 20), strict=True)
    _, low, high = np.transpose([adjusted(*trial).estimate for trial in trials])
    assert np.mean((low <= truth) & (truth <= high)) >= 0.93
    assert np.median(high - low) < 1.5 * 2 * 2.09 * played.returns.std() / np.sqrt(20)


@settings(max_examples=10)
@given(instances.generators)
def test_the_estimate_is_that_of_least_squares_where_the_luck_tells(rng):
    luck = rng.normal(size=400)
    returns = 3 + 0.7 * luck + rng.normal(0, 0.1, 400)
    assert adjusted(returns, luck).estimate.value == pytest.approx(np.polyfit(luck, returns, 1)[1], abs=1e-4)


def test_compare_removes_luck_from_means_and_differences(capsys, tmp_path):
    command = [
        "compare",
        "--agents",
        "lagrangian-smoothed,whittle",
        "--episodes",
        50,
        "--out",
        tmp_path / "result.json",
    ]
    best, other = (evaluate(name, "EVCharging", 50, luck=True) for name in ("lagrangian-smoothed", "whittle"))
    row = re.search(r"whittle +(\S+) .*%\) +(\S+) ", run(capsys, *command))
    behind = other.sample.less(best.sample)
    assert [float(cell) for cell in row.groups()] == pytest.approx([other.estimate, behind.value], abs=0.0051)
    assert behind.low < np.mean(evaluate("whittle", "EVCharging", 20_000).returns - best.estimate) < behind.high
    assert (load_results(tmp_path / "result.json").scenarios[0].entries[1].runs[0].luck == other.luck).all()
    assert f"{other.mean:.2f}" in run(capsys, *command, "--plain")


def test_a_description_that_does_not_match_the_kernels_is_told_of():
    class Misdescribed(TabularModel):
        @cached_property
        def bandit(self):
            return dense_bandit(self, self.moves, self.rewards / 2, self.initial)

    with pytest.warns(UserWarning, match="the mean luck is far from zero"):
        result = evaluate("random", Misdescribed.create(make_model("Tabular").arguments, {}), 100, luck=True)
    assert result.estimate_interval[0] < result.mean < result.estimate_interval[1]
