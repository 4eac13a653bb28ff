"""The rules of task queues, the capacity server and service deferral."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from instances import deferral_arguments, server_arguments
from support import episode, make, make_vec

from rmab_envs.queues.model import figure_5_chain


def assert_calibrated(belief, length):
    """Among nodes believed to have a length with about the same chance, that share of them has it."""
    for value in range(belief.shape[-1]):
        chance, happened = belief[..., value].ravel().astype(float), length.ravel() == value
        bins = (chance * 10).astype(int)
        spread = np.sqrt(np.bincount(bins, chance * (1 - chance)))
        assert (np.abs(np.bincount(bins, happened - chance)) <= 4.5 * spread + 1).all()


@pytest.mark.parametrize("capacity", [1, 3])
def test_beliefs_are_calibrated_against_the_hidden_lengths(capacity):
    envs = make_vec("TaskQueue-v0", 5000, queue_capacity=capacity)
    obs, _ = envs.reset(seed=0)
    for _ in range(15):
        belief, length = envs.model.split(obs)["belief"], envs._batch.state.length.copy()
        assert_calibrated(belief, length)
        assert_calibrated(belief, envs._batch.fork(1).state.length)
        obs, rewards, *_ = envs.step(-belief[..., 0])
        served = envs._batch.served > 0
        assert (served.sum(axis=1) == 3).all()  # though every priority is negative
        assert (rewards == (served & (length > 0)).sum(axis=1)).all()


def test_raw_observations_show_only_what_the_last_slot_revealed():
    env = make("TaskQueueDeep-v0", observation="raw").unwrapped
    env.reset(seed=0)
    for _ in range(10):
        length = env._batch.state.length[0].copy()
        fields = env.model.split(env.step(env.action_space.sample())[0])
        assert (fields["scheduled"] == env.last_served).all()
        assert fields["length"] == pytest.approx(length * env.last_served / 5)


def test_the_chain_of_figure_5():
    passive, active = figure_5_chain(2)
    assert passive == pytest.approx(np.array([[0.85, 0.15, 0], [0.05, 0.85, 0.1], [0, 0.1, 0.9]]))
    assert active == pytest.approx(np.array([[0.95, 0.05, 0], [0.95, 0.05, 0], [0, 0.95, 0.05]]))


@given(server_arguments(), st.integers(0, 1000))
def test_the_server_gives_all_its_capacity_to_one_job(arguments, seed):
    env = make("CapacityServer-v0", **arguments).unwrapped
    rng, capacity = np.random.default_rng(seed), arguments["capacity"]
    env.reset(seed=seed)
    left, slot = env._batch.state.size[0].copy(), 0
    assert all(size in job["sizes"] for size, job in zip(left, arguments["jobs"], strict=True))
    while (unfinished := left > 0).any():
        action = rng.uniform(-1, 1, len(left))
        job = np.where(unfinished, action, -2).argmax()
        left[job] -= capacity[slot % len(capacity) if arguments["periodic"] else min(slot, len(capacity) - 1)]
        _, reward, terminated, truncated, _ = env.step(action)
        assert reward == pytest.approx(-unfinished.mean() if arguments["reward"] == "delay" else float(left[job] <= 0))
        assert (terminated, truncated) == ((left <= 0).all(), False)
        slot += 1


def test_a_fork_draws_sizes_that_fit_the_attained_service():
    jobs = [{"sizes": [1, 4, 6], "probs": [0.6, 0.1, 0.3]}]
    env = make("CapacityServer-v0", jobs=jobs, capacity=1).unwrapped
    seed = next(seed for seed in range(100) if len(episode(env, seed)) > 2)
    env.reset(seed=seed)
    env.step([1])
    sizes = np.array([env.fork(seed)._batch.state.size[0, 0] for seed in range(600)])
    assert set(sizes) == {4, 6}
    assert (sizes == 4).mean() == pytest.approx(0.25, abs=0.06)


@given(deferral_arguments(), st.integers(0, 1000))
def test_a_slot_of_deferral_costs_the_square_of_its_work(arguments, seed):
    env = make("ServiceDeferral-v0", **arguments)
    rng, price, largest = np.random.default_rng(seed), arguments["waiting_cost"], max(arguments["sizes"])
    obs, backlog = env.reset(seed=seed)[0], 0
    for left in range(arguments["horizon"], 0, -1):
        assert obs[[0, 2]] == pytest.approx([backlog / largest, left / arguments["horizon"]], abs=1e-6)
        request, action = obs[1] * largest, rng.uniform(-1.5, 1.5, 1)
        deferred = request * np.clip((action[0] + 1) / 2, 0, 1)
        cost = (backlog + request - deferred) ** 2 + price * backlog + (left == 1) * (deferred**2 + price * deferred)
        obs, reward, *_ = env.step(action)
        assert reward == pytest.approx(-cost, abs=1e-5)
        backlog = deferred


def test_requests_follow_their_chain_from_its_stationary_distribution():
    envs = make_vec("ServiceDeferralMarkov-v0", 50_000)
    first, second = (envs.model.demand(obs)[1] for obs in (envs.reset(seed=0)[0], envs.step(np.zeros((50_000, 1)))[0]))
    chain = np.array(envs.model.arguments["transitions"])
    expected = np.linalg.matrix_power(chain, 200)[0][:, None] * chain
    assert np.bincount(3 * first + second) / 50_000 == pytest.approx(expected.ravel(), abs=0.008)
