"""Stable-Baselines3 works on the environments with no glue."""

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3.common import env_util
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize
from support import IDS, MODES, ONE_PER_FAMILY, episode, make, python, short

from baselines import evaluate, make_agent
from baselines.learning import SharedArmPolicy, shared_policy_kwargs
from rmab_envs.sb3 import make_vec_env

pytestmark = pytest.mark.slow

BRIEF = {"n_steps": 16, "batch_size": 32, "n_epochs": 1}
ONE = {"budget": 1, "action_mode": "discrete"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("id", "mode"), MODES)
def test_its_checker_accepts_every_id(id, mode):
    check_env(make(id, **short(id, mode)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("id", IDS)
def test_its_make_vec_env_accepts_every_id(id):
    envs = env_util.make_vec_env(f"rmab/{id}", 2, seed=0)
    assert envs.reset()[1] in envs.observation_space


@pytest.mark.parametrize("wrap", [lambda envs: envs, lambda envs: VecNormalize(VecMonitor(envs))])
@pytest.mark.parametrize(("id", "limit"), [(id, None) for id in IDS] + [(id, 12) for id in ONE_PER_FAMILY])
def test_the_adapter_equals_dummy_vec_env(id, limit, wrap):
    arguments = short(id) | {"max_episode_steps": limit}
    ours, theirs = wrap(make_vec_env(id, 3, 5, **arguments)), wrap(DummyVecEnv([lambda: make(id, **arguments)] * 3))
    theirs.seed(5)
    outputs, rng, ends = [(ours.reset(), theirs.reset())], np.random.default_rng(0), np.zeros(3)
    while ends.min() < 2:
        actions = rng.uniform(-1, 1, (3, *ours.action_space.shape)).astype(np.float32)
        outputs.append((ours.step(actions), theirs.step(actions)))
        ends += outputs[-1][0][2]
        for info in (*outputs[-1][0][3], *outputs[-1][1][3]):
            info.get("episode", {}).pop("t", None)
    np.testing.assert_equal(*zip(*outputs, strict=True))


@pytest.mark.parametrize(("id", "cut"), [("EVCharging-v0", False), ("TaskQueue-v0", True)])
def test_the_adapter_tells_a_truncation_from_an_end(id, cut):
    envs = make_vec_env(id, 2, horizon=1)
    envs.reset()
    obs, _, dones, infos = envs.step(np.ones((2, *envs.action_space.shape)))
    assert (dones.all(), infos[0]["TimeLimit.truncated"]) == (True, cut)
    assert [envs.model.split(each)["time_left"] for each in (infos[0]["terminal_observation"], obs[0])] == [0, 1]


def test_subprocesses_under_spawn_and_after_a_fork():
    code = """
import gymnasium as gym, numpy as np
from stable_baselines3.common.vec_env import SubprocVecEnv
from rmab_envs.sb3 import make_vec_env
ID, actions = "rmab_envs:rmab/DeadlineScheduling-v0", np.ones((8000, 10), np.float32)
ours = make_vec_env(ID, 8000, num_threads=2)
ours.reset()
obs = ours.step(actions)[0]
for method in ("fork", "spawn"):
    theirs = SubprocVecEnv([lambda: gym.make(ID)], method)
    theirs.seed(0)
    theirs.reset()
    print(np.array_equal(theirs.step(actions[:1])[0], obs[:1]))
    theirs.close()
"""
    assert python(code).split() == ["True", "True"]


@pytest.mark.parametrize(
    ("algorithm", "policy", "id", "arguments", "options"),
    [
        (sb3.PPO, "MlpPolicy", "EVCharging-v0", {}, BRIEF),
        (sb3.A2C, "MlpPolicy", "Tabular-v0", {}, {}),
        (sb3.SAC, "MlpPolicy", "ServiceDeferral-v0", {}, {"batch_size": 16}),
        (sb3.PPO, "MlpPolicy", "DeadlineScheduling-v0", {"action_mode": "binary"}, BRIEF),
        (sb3.DQN, "MlpPolicy", "DeadlineScheduling-v0", ONE, {}),
        (MaskablePPO, "MlpPolicy", "DeadlineScheduling-v0", ONE, BRIEF),
        (RecurrentPPO, "MlpLstmPolicy", "TaskQueue-v0", {"observation": "raw"}, BRIEF),
        (sb3.PPO, SharedArmPolicy, "DeadlineScheduling-v0", {"action_mode": "binary"}, BRIEF),
        (sb3.A2C, SharedArmPolicy, "DeadlineScheduling-v0", ONE, {}),
    ],
)
def test_algorithms_train_and_evaluate_takes_them(algorithm, policy, id, arguments, options):
    envs, env = make_vec_env(id, 4, horizon=8, **arguments), make(id, horizon=8, discount=1, **arguments)
    shared = {"policy_kwargs": shared_policy_kwargs(envs)} if policy is SharedArmPolicy else {}
    model = algorithm(policy, envs, seed=0, device="cpu", **options, **shared)
    before = model.policy.parameters_to_vector()
    after = model.learn(192).policy.parameters_to_vector()
    assert np.isfinite(after).all()
    assert (after != before).any()

    state = None

    def stepwise(obs):
        nonlocal state
        action, state = model.predict(obs, state, deterministic=True)
        return action

    expected = sum(output[1] for output in episode(env, 2, stepwise)[1:])
    assert evaluate(model, env, 3).returns[2] == pytest.approx(expected, rel=1e-4)


def test_its_evaluate_policy_takes_our_baselines():
    envs = VecMonitor(make_vec_env("ServiceDeferral-v0", 4, horizon=20))
    returns, _ = evaluate_policy(make_agent("optimal", envs), envs, 4, return_episode_rewards=True)
    assert returns == pytest.approx(evaluate("optimal", envs.model, 4).returns, rel=1e-5)


@pytest.mark.parametrize("id", ["EVCharging-v0", "TaskQueue-v0", "CapacityServer-v0", "Tabular-v0"])
def test_the_adapter_reports_each_arm_as_dummy_vec_env_does(id):
    arguments = short(id) | {"per_arm": True}
    ours = make_vec_env(id, 3, 5, **arguments)
    theirs = DummyVecEnv([lambda: make(id, **arguments)] * 3)
    theirs.seed(5)
    np.testing.assert_equal(ours.reset(), theirs.reset())
    np.testing.assert_equal(ours.reset_infos, theirs.reset_infos)
    actions = np.random.default_rng(0).uniform(-1, 1, (30, 3, *ours.action_space.shape)).astype(np.float32)
    outputs = [(ours.step(each), theirs.step(each)) for each in actions]
    np.testing.assert_equal(*zip(*outputs, strict=True))
    assert "arm_rewards" in outputs[-1][0][3][0]
    assert evaluate("random", ours, 3).mean == evaluate("random", ours.model, 3).mean


def test_the_adapter_takes_per_arm_from_a_registration_and_refuses_it_without_arms(own_registry):
    spec = gym.spec("rmab/Tabular-v0")
    gym.register("mine/ByArm-v0", spec.entry_point, kwargs={**spec.kwargs, "per_arm": True})
    assert make_vec_env("mine/ByArm-v0", 2).get_attr("per_arm") == [True, True]
    assert make_vec_env("mine/ByArm-v0", 2, per_arm=False).get_attr("per_arm") == [False, False]
    with pytest.raises(ValueError, match="per_arm needs arms"):
        make_vec_env("ServiceDeferral-v0", 2, per_arm=True)
