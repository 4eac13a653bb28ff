"""Asking a vector environment's processes about their rows never ends them, whatever cannot be pickled there."""

import sys
from contextlib import closing

import gymnasium as gym
import pytest
from gymnasium import wrappers
from support import make

from baselines import evaluate
from rmab_envs.core.env import Env
from rmab_envs.tabular import TabularModel
from rmab_envs.unwrap import step_limit

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="the rows are forked, which is quick"),
    pytest.mark.filterwarnings("ignore:.*use of fork"),
]
ID = "Tabular-v0"


def vector(*makers):
    return closing(gym.vector.AsyncVectorEnv(makers, context="fork"))


def doubled(**arguments):
    return wrappers.TransformReward(make(ID, **arguments), lambda reward: 2 * reward)


def observed():
    return wrappers.TransformObservation(make(ID), lambda obs: obs, None)


def of_a_local_class():
    class Local(TabularModel):
        pass

    return Env(Local.create(make(ID).unwrapped.model.arguments, {}))


@pytest.mark.parametrize(
    ("makers", "message"),
    [
        ([doubled], r"wrappers of a vector environment \(TransformReward\): wrap a single one"),
        ([observed], r"wrappers of a vector environment \(TransformObservation\)"),
        ([doubled, lambda: doubled(max_episode_steps=5)], "only some rows have a step limit"),
        ([of_a_local_class], "the model cannot be pickled"),
        ([lambda: gym.make("CartPole-v1")], "expected an rmab environment"),
    ],
)
def test_a_refusal_names_the_cause_and_leaves_the_rows_alive(makers, message):
    with vector(*makers) as envs:
        with pytest.raises(ValueError, match=message):
            evaluate("random", envs, 2)
        assert len(envs.reset(seed=0)[0]) == len(makers)


def test_a_wrapper_that_only_watches_may_hold_anything():
    class Watcher(gym.Wrapper, gym.utils.RecordConstructorArgs):
        def __init__(self, env, model):
            gym.utils.RecordConstructorArgs.__init__(self, model=model)
            gym.Wrapper.__init__(self, env)
            self.model = model

    with vector(lambda: Watcher(make(ID, max_episode_steps=5), lambda: None)) as envs:
        assert evaluate("random", envs, 3).mean == evaluate("random", make(ID, max_episode_steps=5), 3).mean


def test_the_limit_of_only_some_rows_is_seen():
    with vector(lambda: make(ID), lambda: make(ID, max_episode_steps=5)) as envs:
        assert step_limit(envs) == 5
