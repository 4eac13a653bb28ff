"""The native vector environment against Gymnasium's loop over single ones."""

import copy
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from support import IDS, MODES, ONE_PER_FAMILY, make, make_vec, python, short

from rmab_envs.core.vector import VectorEnv


def assert_equal(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if isinstance(theirs, tuple | list) or (isinstance(theirs, np.ndarray) and theirs.dtype == object):
        for pair in zip(ours, theirs, strict=True):
            assert_equal(*pair)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=True)


def play_side_by_side(id, autoreset, arguments, episodes=3):
    native = make_vec(id, 3, autoreset_mode=autoreset, **arguments)
    looped = SyncVectorEnv([lambda: make(id, **arguments)] * 3, autoreset_mode=autoreset)
    assert isinstance(native, VectorEnv)
    assert (native.observation_space, native.action_space) == (looped.observation_space, looped.action_space)
    native.action_space.seed(0)
    ours, theirs, ends = [native.reset(seed=11)], [looped.reset(seed=11)], np.zeros(3)
    while ends.min() < episodes:
        actions = native.action_space.sample()
        ours.append(native.step(actions))
        theirs.append(copy.deepcopy(looped.step(actions)))
        done = ours[-1][2] | ours[-1][3]
        ends += done
        if autoreset is AutoresetMode.DISABLED and done.any():
            ours.append(native.reset(options={"reset_mask": done}))
            theirs.append(looped.reset(options={"reset_mask": done}))
    assert_equal(ours, theirs)  # at the end, so that an output that was overwritten shows


@pytest.mark.parametrize("autoreset", list(AutoresetMode))
@pytest.mark.parametrize("id", IDS)
def test_rows_equal_single_environments(id, autoreset):
    play_side_by_side(id, autoreset, short(id))


@pytest.mark.parametrize(("id", "mode"), [case for case in MODES if case.values[1] != "priority"])
def test_rows_equal_single_environments_in_the_other_modes(id, mode):
    play_side_by_side(id, AutoresetMode.NEXT_STEP, short(id, mode), episodes=1)


@pytest.mark.parametrize("autoreset", list(AutoresetMode))
@pytest.mark.parametrize("limit", [5, 12])
@pytest.mark.parametrize("id", ONE_PER_FAMILY)
def test_a_step_limit_acts_like_gymnasiums(id, limit, autoreset):
    play_side_by_side(id, autoreset, short(id) | {"max_episode_steps": limit})


@pytest.mark.parametrize("id", [*ONE_PER_FAMILY, "DeadlineSchedulingPoisson-v0", "DeadlineSchedulingMarkov-v0"])
def test_threads_and_batch_size_change_nothing(id):
    rows = 20_000
    many = [make_vec(id, rows, num_threads=threads, **short(id)) for threads in (1, 3)]
    few = make_vec(id, 2, **short(id))
    assert many[1]._batch.threads == 3
    for envs in many:
        envs.reset(seed=0)
    few.reset(seed=rows - 2)
    rng = np.random.default_rng(0)
    for _ in range(4):
        actions = rng.integers(-1, 3, many[0].action_space.shape).astype(np.float32)
        first, second = (envs.step(actions) for envs in many)
        assert_equal(first, second)
        assert_equal([part[-2:] for part in first[:4]], few.step(actions[-2:])[:4])


@pytest.mark.parametrize("rows", [8000, 20_000])
def test_nan_in_one_threads_rows_changes_no_row(rows):
    envs = make_vec("DeadlineScheduling-v0", rows, num_threads=2)
    envs.reset(seed=0)
    twin, actions = copy.deepcopy(envs), envs.action_space.sample()
    spoilt = actions.copy()
    spoilt[-1, -1] = np.nan
    with pytest.raises(ValueError, match="finite"):
        envs.step(spoilt)
    assert_equal(envs.step(actions), twin.step(actions))


def test_reset_takes_lists_and_masks_and_leaves_options_alone():
    envs, single = make_vec("DeadlineScheduling-v0", 3), make("DeadlineScheduling-v0")
    first, _ = envs.reset(seed=[4, 9, 2])
    assert_equal(first[1], single.reset(seed=9)[0])
    second, _ = envs.reset(seed=[4, None, None])
    assert_equal([second[0], second[1]], [first[0], single.reset()[0]])
    options = {"reset_mask": np.array([False, True, False])}
    third, _ = envs.reset(seed=8, options=options)
    assert_equal(third, np.array([second[0], first[1], second[2]]))
    assert list(options) == ["reset_mask"]
    for bad in ({"seed": [1, 2]}, {"seed": -1}, {"options": {"reset_mask": [1, 0, 0]}}):
        with pytest.raises(ValueError, match=r"seed|reset_mask"):
            envs.reset(**bad)


def test_modes_are_strings_too_and_belong_to_one_instance():
    same, usual = make_vec("Tabular-v0", 2, autoreset_mode="same-step"), make_vec("Tabular-v0", 2)
    assert same.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
    assert usual.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP


@pytest.mark.parametrize("autoreset", list(AutoresetMode))
def test_the_spec_is_json_with_the_enum_of_modes(autoreset):
    text = make_vec("Tabular-v0", 2, autoreset_mode=autoreset).spec.to_json()
    assert gym.make_vec(EnvSpec.from_json(text)).autoreset_mode is autoreset


def test_an_ended_row_must_be_reset_if_autoreset_is_off():
    envs = make_vec("Tabular-v0", 2, autoreset_mode="Disabled", horizon=1)
    envs.reset(seed=0)
    envs.step(envs.action_space.sample())
    with pytest.raises(ResetNeeded):
        envs.step(envs.action_space.sample())


def test_gymnasiums_vector_wrappers_work():
    wrappers = gym.wrappers.vector
    envs = wrappers.NormalizeObservation(wrappers.RecordEpisodeStatistics(make_vec("EVCharging-v0", 4)))
    envs.reset(seed=0)
    steps = [envs.step(envs.action_space.sample()) for _ in range(24)]
    assert steps[-1][4]["episode"]["r"] == pytest.approx(sum(step[1] for step in steps))


@pytest.mark.slow
@pytest.mark.parametrize("context", ["spawn", "fork"] if sys.platform == "linux" else ["spawn"])
def test_worker_processes_know_the_id_and_threads_survive_a_fork(context):
    code = f"""
import gymnasium as gym, numpy as np
ID = "rmab_envs:rmab/DeadlineScheduling-v0"

def stepped():
    envs = gym.make_vec(ID, 8000, num_threads=2)
    envs.reset(seed=0)
    return envs.step(np.ones((8000, 10), np.float32))

def make():
    assert np.array_equal(stepped()[1], rewards)
    return gym.make(ID)

obs, rewards, *_ = stepped()
workers = gym.vector.AsyncVectorEnv([make] * 2, context="{context}")
workers.reset(seed=0)
print(np.array_equal(workers.step(np.ones((2, 10), np.float32))[0], obs[:2]))
workers.close()
"""
    assert python(code) == "True"


def test_users_set_the_number_of_threads(monkeypatch):
    monkeypatch.setenv("RMAB_NUM_THREADS", "5")
    assert make_vec("DeadlineScheduling-v0", 20_000)._batch.threads == 5
    assert make_vec("DeadlineScheduling-v0", 20)._batch.threads == 1
    monkeypatch.setenv("RMAB_NUM_THREADS", "many")
    with pytest.raises(ValueError, match="RMAB_NUM_THREADS"):
        make_vec("DeadlineScheduling-v0", 2)
