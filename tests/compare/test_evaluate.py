"""`evaluate`, and the interface that all baselines share."""

import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from support import IDS, MODES, ONE_PER_FAMILY, assert_near, episode, make, make_vec, short

from baselines import agents_for, evaluate, make_agent
from baselines.evaluation import play
from rmab_envs import unwrap
from rmab_envs.scenario_file import Scenario


def rising(obs):
    return np.linspace(0.1, 1, 10)


def test_episode_i_is_that_of_seed_plus_i_and_the_return_is_discounted():
    env = make("DeadlineSchedulingMarkov-v0", horizon=30, discount=0.9)
    result = evaluate(rising, env, episodes=5, seed=7)
    steps = [episode(env, 7 + i, rising)[1:] for i in range(5)]
    expected = [sum(0.9**t * step[1] for t, step in enumerate(own)) for own in steps]
    assert result.returns == pytest.approx(expected)
    assert result.totals["served"].tolist() == [sum(step[4]["served"] for step in own) for own in steps]
    assert (result.mean, result.stderr) == pytest.approx((np.mean(expected), np.std(expected, ddof=1) / 5**0.5))


@pytest.mark.parametrize("id", [*ONE_PER_FAMILY, "DeadlineSchedulingPoisson-v0"])
def test_no_result_depends_on_how_the_work_is_cut_up(id, monkeypatch):
    env = make(id, **short(id))
    for name in agents_for(env, slow=False):
        whole = evaluate(name, env, 12, seed=3).returns
        assert (evaluate(name, env, 4, seed=11).returns == whole[8:]).all(), name
        assert evaluate(name, gym.Wrapper(env), 3, seed=3).returns == pytest.approx(whole[:3], rel=1e-12), name
        with monkeypatch.context() as patch:
            patch.setattr(play, "_BLOCK_ROWS", 5)
            assert (evaluate(name, env, 12, seed=3, num_threads=3).returns == whole).all(), name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("id", "mode"), [m for m in MODES if m.values[1] == "priority" or m.values[0] in ONE_PER_FAMILY]
)
def test_baselines_give_members_of_the_action_space(id, mode):
    envs = make_vec(id, 3, **short(id, mode))
    for name in agents_for(envs, slow=id in ONE_PER_FAMILY):
        agent, obs, state, states = make_agent(name, envs, seed=0), envs.reset(seed=0)[0], None, None
        for _ in range(2):
            (action, state), (actions, states) = agent.predict(obs[0], state), agent.predict(obs, states)
            assert action in envs.single_action_space, name
            assert actions in envs.action_space, name
            assert (state is None) == (name != "ftva")
            obs = envs.step(actions)[0]


@pytest.mark.parametrize("id", ["EVCharging-v0", "TaskQueue-v0", "CapacityServer-v0", "Tabular-v0"])
def test_baselines_do_as_well_in_every_mode(id):
    envs = [make(id, **short(id, "discrete") | {"action_mode": mode}) for mode in ("priority", "binary", "discrete")]
    for name in agents_for(envs[0], slow=False):
        usual, *others = (evaluate(name, env, 1000) for env in envs)
        for other in others:
            assert_near(other, usual.mean, errors=5)


def test_plain_agents_idle_only_where_they_should():
    env = make("DeadlineScheduling-v0", cost=1.5, penalty=[0, 0], budget=10, horizon=20)
    served = {name: evaluate(name, env, 20).totals["served"].sum() for name in ("random", "edf", "llf", "lllp")}
    assert len(set(served.values())) == 1
    assert served["random"] > 0 == evaluate("myopic", env, 20).totals["served"].sum()


def test_predict_repeats_with_a_seed():
    obs = make("EVCharging-v0", arrival_prob=1).reset(seed=0)[0]
    first, again, other = (make_agent("random", "EVCharging", seed=seed).predict(obs)[0] for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


def test_wrappers_are_stepped_through():
    env = make("EVCharging-v0")
    plain = evaluate("llf", env, 5).returns
    with pytest.warns(UserWarning, match=r"\(TransformReward\) changes the rewards"):
        doubled = evaluate("llf", gym.wrappers.TransformReward(env, lambda r: 2 * r), 5)
    assert doubled.returns == pytest.approx(2 * plain)
    cut = evaluate("llf", make("EVCharging-v0", max_episode_steps=1), 5)
    assert cut.returns.tolist() == [0] * 5  # no job arrives in the first slot
    with pytest.raises(ValueError, match="a wrapper changes the observations"):
        evaluate("llf", gym.wrappers.NormalizeObservation(env), 5)
    with pytest.raises(ValueError, match="wrap a single one"):
        evaluate("llf", gym.wrappers.vector.ClipReward(make_vec("EVCharging-v0", 2), 0, 1), 5)


@pytest.mark.parametrize("batched", [False, True])
def test_an_agent_gets_its_state_back_and_is_told_when_episodes_start(batched):
    calls = []

    class Counting:
        def predict(self, obs, state=None, episode_start=None, deterministic=None):
            calls.append((state, episode_start.tolist(), deterministic))
            return np.zeros((*obs.shape[:-1], 10)), (state or 0) + 1

    Counting.batched = batched
    evaluate(Counting(), make("Tabular-v0", horizon=2), 2, deterministic=False)
    rows = 1 + batched
    assert calls == [(None, [True] * rows, False), (1, [False] * rows, False)] * (2 // rows)


@pytest.mark.parametrize(
    ("agent", "arguments", "message"),
    [
        ("whitle", {}, "did you mean 'whittle'"),
        ("gittins", {}, "does not fit this scenario: .* These do: random, myopic, edf"),
        ("optimal", {}, "joint states"),
        (42, {}, "agent must be a name"),
        (lambda obs: [np.nan] * 50, {}, "must be finite"),
        ("llf", {"episodes": 0}, "episodes must be"),
        ("llf", {"episodes": 10**9}, "episodes must be"),
        ("llf", {"seed": -1}, "seed must be"),
    ],
)
def test_bad_input_is_named(agent, arguments, message):
    with pytest.raises(ValueError, match=message):
        evaluate(agent, "EVCharging-v0", **arguments)


def test_baselines_need_beliefs():
    with pytest.raises(ValueError, match=r"needs observation='belief'\. These do: random"):
        make_agent("myopic", make("TaskQueue-v0", observation="raw"))


@pytest.mark.parametrize("id", IDS[::4])
def test_no_global_state_is_touched(id):
    def state():
        return np.random.get_state()[1].tobytes(), np.geterr()  # noqa: NPY002

    before = state()
    for name in agents_for(id, slow=False)[:6]:
        evaluate(name, make(id, **short(id)), 2)
    assert state() == before


def test_memory_beyond_the_results_does_not_grow_with_the_episodes():
    def peak(episodes):
        tracemalloc.start()
        evaluate("llf", "EVCharging", episodes, num_threads=1)
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    evaluate("llf", "EVCharging", 2)
    assert peak(12_000)[0] - peak(2000)[0] < 10_000 * 100


def test_the_repr_shows_the_interval_to_report():
    result = evaluate("lllp", "EVCharging", 50, seed=10**12, luck=True)
    low, high = result.estimate_interval
    assert high - low > 10 * result.estimate_stderr
    assert f"estimate_interval=({low:.6g}, {high:.6g})" in repr(result)
    plain = evaluate("lllp", "EVCharging", 5)
    assert f"interval=({plain.interval[0]:.6g}, " in repr(plain) and "estimate" not in repr(plain)


@pytest.mark.parametrize("spelling", [str, lambda path: path], ids=["string", "path"])
def test_a_scenario_file_is_read_once(spelling, tmp_path, monkeypatch):
    Scenario("EVCharging", {"n_arms": 4}).save(tmp_path / "small.json")
    reads, load = [], unwrap.load_scenario
    monkeypatch.setattr(unwrap, "load_scenario", lambda path: reads.append(path) or load(path))
    evaluate("whittle", spelling(tmp_path / "small.json"), 2)
    assert len(reads) == 1
