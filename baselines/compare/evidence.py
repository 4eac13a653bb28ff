"""Tells whether an agent and a scenario are still the same, by what they do rather than by their files alone."""

import gc
import hashlib
import pickle
import random
from typing import Any

import numpy as np

from baselines.evaluation import borrowing, seeds
from baselines.evaluation.play import Player, takes_batches
from rmab_envs.core import streams
from rmab_envs.core.batch import Batch
from rmab_envs.core.types import Array
from rmab_envs.unwrap import model_of

_ARM_STEPS, _EPISODES = 20_000, 4


def conduct(agent: Any, env: Any) -> Array:
    """What an agent would do in a few episodes that are played at random: two sums of each action, and the reward.

    Its actions are not carried out, so rounding that differs between machines cannot grow. `None` stands for no agent.
    """
    model = model_of(env)
    count = int(np.clip(_ARM_STEPS // (model.n_arms * model.horizon), 1, _EPISODES))
    if agent is None or takes_batches(agent):
        batch = Batch(model, count)
        with borrowing.unreadable(env):
            return _wishes(agent, batch, batch.start(seeds.EVIDENCE), single=False)
    found = []
    with borrowing.borrowed(env):
        for episode in range(count):
            obs, _ = env.reset(seed=seeds.EVIDENCE + episode)
            found.append(_wishes(agent, env.unwrapped._batch, obs[None], single=True))
    return np.concatenate(found)


def _wishes(agent: Any, batch: Batch, obs: Array, single: bool) -> Array:
    """The conduct in the episodes that `batch` has just begun."""
    n_arms, player = batch.model.n_arms, Player(agent, deterministic=True)
    weights = np.column_stack([np.ones(n_arms), np.sqrt(np.arange(n_arms) + 1.0)])
    found, ended = [], 0
    while ended < batch.rows:
        wishes = np.zeros((batch.rows, n_arms))
        if agent is not None:
            action = player(obs[0] if single else obs, batch.keys, not batch.stages.any(), single)
            wishes = batch.priorities(action, () if single else (batch.rows,))
        draws = streams.uniforms(batch.keys, batch.stages, streams.AGENT, n_arms)
        obs, stats, ended = batch.step((2 * draws - 1).astype(np.float32))
        found.append(np.column_stack([wishes @ weights, stats[0]]))
    return np.concatenate(found)


def remembers(agent: Any, env: Any, before: Array) -> bool:
    """Whether an agent that has shown the conduct `before` carries something over from one episode to the next.

    It does if it now acts otherwise in the same episodes. A rare random choice may not show in so few, so it also does
    if it draws from any generator of NumPy or of Python, its own or a global one.
    """
    generators = [each for each in gc.get_objects() if _is_generator(type(each))]
    states = pickle.dumps(generators)
    again = conduct(agent, env)
    return pickle.dumps(generators) != states or not np.array_equal(before, again, equal_nan=True)


def _is_generator(kind: type) -> bool:
    return kind is random.Random or issubclass(kind, np.random.BitGenerator)


def alike(first: Array, second: Array) -> bool:
    """Whether two conducts differ by no more than the rounding of float32 networks."""
    if first.shape != second.shape:
        return False
    return np.allclose(first, second, rtol=0, atol=1e-4 * np.abs(first).max(axis=0), equal_nan=True)


def digest(conducted: Array) -> str:
    return hashlib.sha256(conducted.tobytes()).hexdigest()[:16]
