"""An agent that reads its environment reads the one that is played, or is told that it cannot."""

import copy
import functools
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
from support import episode, make, make_vec, refusal, run

from baselines import evaluate
from baselines.compare.results import load_results

DISCRETE = {"n_arms": 4, "budget": 1, "horizon": 8, "action_mode": "discrete"}
AGENTS = """
import numpy as np

def planner(env):
    def act(obs):
        tries = np.eye(len(env.unwrapped.last_served), dtype="f")
        return np.array([env.unwrapped.fork(0).step(each)[1] for each in tries], "f")
    return act

def masked_batch(env):
    policy = lambda obs: np.argmax(env.unwrapped.action_masks())
    policy.batched = True
    return policy

def batched(env):
    policy = lambda obs: obs[:, :8]
    policy.batched = True
    return policy
"""


def by_masks(env):
    return lambda obs: int(np.argmax(env.unwrapped.action_masks()))


def by_forks(env):
    return lambda obs: int(np.argmax([env.unwrapped.fork(0).step(arm)[1] for arm in range(4)]))


def by_copies(env):
    def best(copier):
        return int(np.argmax([copier(env).step(arm)[1] for arm in range(4)]))

    return lambda obs: max(best(copy.deepcopy), best(lambda env: pickle.loads(pickle.dumps(env))))


QUIET = pytest.mark.filterwarnings("error::UserWarning")
STALE = "an environment that is not the one being played"


def started():
    env = make("EVCharging-v0", **DISCRETE)
    env.reset(seed=0)
    return env


@pytest.mark.parametrize("build", [by_masks, by_forks])
@pytest.mark.parametrize("played", [started, lambda: started().unwrapped.model], ids=["instance", "model"])
@pytest.mark.parametrize("episodes", [1, 3])
def test_reading_another_instance_is_warned_of_once(build, played, episodes):
    with pytest.warns(UserWarning, match=STALE) as said:
        evaluate(build(started()), played(), episodes)
    assert [warning.filename for warning in said] == [__file__]


def test_so_is_reading_one_that_was_never_reset():
    env = make("EVCharging-v0", **DISCRETE)
    with pytest.warns(UserWarning, match=STALE):
        evaluate(by_masks(env), env.unwrapped.model, 2)


def resets_alike(simulator):
    def act(obs):
        simulator.reset(seed=5)
        return by_masks(simulator)(obs)

    return act


def steps_it(simulator):
    def act(obs):
        action = by_forks(simulator)(obs)
        if any(simulator.step(action)[2:4]):
            simulator.reset()
        return action

    return act


def resets_it_rarely(simulator):
    calls = iter(range(1000))

    def act(obs):
        action = by_masks(simulator)(obs)
        if next(calls) == 2 * DISCRETE["horizon"] - 1:  # after its very last read
            simulator.reset(seed=0)
        return action

    return act


def reads_it_once(simulator):
    first = functools.cache(lambda: by_forks(simulator)(None))
    return lambda obs: first()


@QUIET
@pytest.mark.parametrize("build", [resets_alike, steps_it, resets_it_rarely, reads_it_once])
def test_a_private_simulator_is_not_warned_of(build):
    evaluate(build(started()), started(), 2)


@QUIET
def test_nor_is_reading_forks_of_the_played_environment():
    env = started()
    evaluate(lambda obs: by_masks(env.unwrapped.fork(0))(obs), env, 2)


@QUIET
def test_nor_is_what_another_thread_or_the_progress_function_reads():
    read = by_masks(started())

    def agent(obs):
        other = threading.Thread(target=read, args=[obs])
        other.start()
        other.join()
        return 0

    evaluate(agent, started(), 3, progress=read)


def test_watch_tells_a_batched_agent_that_reads_masks_what_to_change(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mask_readers.py").write_text(AGENTS)
    settings = [f"--set={name}={value}" for name, value in DISCRETE.items()]
    said = refusal(capsys, "watch", "EVCharging", *settings, "--agent", "mask_readers:masked_batch")
    assert "remove batched = True" in said and "model.action_masks(obs)" in said


@QUIET
@pytest.mark.parametrize("build", [by_masks, by_forks, by_copies])
def test_it_earns_what_it_earns_in_a_loop_of_ones_own(build):
    env = make("EVCharging-v0", **DISCRETE)
    played = evaluate(build(env), env, 4, seed=3, luck=True)
    by_hand = [sum(step[1] for step in episode(env, seed, build(env))[1:]) for seed in range(3, 7)]
    assert played.returns == pytest.approx(by_hand)


def test_the_environment_goes_on_where_it_was_even_after_several_threads_have_borrowed_it():
    env, twin = (make("EVCharging-v0", **DISCRETE, max_episode_steps=3) for _ in range(2))
    for each in (env, twin):
        each.reset(seed=1)
        each.step(0)
    with ThreadPoolExecutor(2) as pool:
        means = set(pool.map(lambda _: evaluate(by_masks(env), env, 20).mean, range(4)))
    assert len(means) == 1
    assert [env.step(1)[1:4] for _ in range(2)] == [twin.step(1)[1:4] for _ in range(2)]


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync", "async"])
def test_a_vector_environment_cannot_be_read_and_works_afterwards(mode):
    envs = make_vec("EVCharging-v0", 2, vectorization_mode=mode, **DISCRETE)
    envs.reset(seed=0)

    def masks():
        return envs.call("action_masks") if hasattr(envs, "call") else envs.action_masks()

    def agent(obs):
        return np.argmax(masks(), axis=1)

    agent.batched = True
    with pytest.raises(ValueError, match="the agent reads its environment"):
        evaluate(agent, envs, 2)
    assert np.shape(masks()) == (2, 5)
    envs.close()


def test_an_agent_that_steps_the_environment_itself_is_refused():
    env = make("EVCharging-v0", **DISCRETE)
    with pytest.raises(ValueError, match="steps or resets the environment"):
        evaluate(lambda obs: int(env.step(0)[1] > 0), env, 2)


def test_a_wrapper_that_replaces_its_environment_is_refused():
    class NewCohort(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            self.env = make("Engagement-v0", arm_seed=seed)
            return self.env.reset(seed=seed)

    with pytest.raises(ValueError, match=r"\(NewCohort\) replaces the environment"):
        evaluate(lambda obs: np.ones(8), NewCohort(make("Engagement-v0")), 5)


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["readers:planner", "readers:batched"])
def test_watch_and_the_board_play_what_compare_plays(agent, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "readers.py").write_text(AGENTS)
    board = ["--baselines", "random", "--no-hindsight", "--episodes", 2]
    run(capsys, "leaderboard", "--scenarios", "Engagement", "--agents", agent, *board, "--out", "board")
    (result,) = load_results("board").scenarios
    returns = result.entries[-1].returns
    run(capsys, "compare", "Engagement", "--agents", agent, "--episodes", 2, "--seed", result.seed, "--out", "r.json")
    assert load_results("r.json").scenarios[0].entries[0].returns == pytest.approx(returns)
    assert f"{returns[0, 0]:.5g}" in run(capsys, "watch", "Engagement", "--agent", agent, "--seed", result.seed)
