"""What a user's wrappers, and Stable-Baselines3's normalisation, mean for an evaluation."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
import numpy as np

from baselines.agents import Agent
from rmab_envs.core import checks
from rmab_envs.core.model import Model
from rmab_envs.core.vector import VectorEnv
from rmab_envs.unwrap import is_of_kind, modifying_wrappers, named

_CHANGERS = (
    *(gymnasium.ObservationWrapper, gymnasium.RewardWrapper, gymnasium.ActionWrapper),
    *(gymnasium.vector.VectorObservationWrapper, gymnasium.vector.VectorRewardWrapper),
    gymnasium.vector.VectorActionWrapper,
)


def _normalises(wrapper: Any) -> bool:
    return "normalize_obs" in dir(type(wrapper))


def was_normalised(learner: Mapping[str, Any]) -> bool | None:
    """Whether a Stable-Baselines3 model, given by its attributes, learned from normalised observations, if they tell.

    A model does not hold its `VecNormalize`, but it keeps its last observation, and under one also the original.
    """
    seen, original, space = (learner.get(name) for name in ("_last_obs", "_last_original_obs", "observation_space"))
    if not isinstance(seen, np.ndarray) or not isinstance(space, gymnasium.spaces.Box):
        return None
    if ((seen < space.low) | (seen > space.high)).any():
        return True
    return False if original is None or np.array_equal(seen, original) else None


def normalisation(agent: Any, env: Any) -> Callable[[Any], Any] | None:
    """What the agent's observations must go through: the `VecNormalize` that it was trained under, or that of `env`."""
    own = getattr(agent, "__dict__", {})
    if isinstance(agent, Agent) or "normaliser" in own:  # they read the scenario's own observations
        return None
    found = own.get("_vec_normalize_env") or next(filter(_normalises, modifying_wrappers(env)), None)
    if found is None and was_normalised(own) and not modifying_wrappers(env):
        raise ValueError(
            "the model was trained under VecNormalize, which it does not hold: evaluate it on that environment, or "
            "open both with baselines.learning.load_agent"
        )
    if found is not None and found.norm_obs and was_normalised(own) is False and not own.get("_vec_normalize_env"):
        raise ValueError("the environment has a VecNormalize, but the model was trained on plain observations")
    return None if found is None else found.normalize_obs


def training_model(agent: Any) -> Model | None:
    """The scenario that a network was loaded for, or that a live Stable-Baselines3 model trains on, if known."""
    own = getattr(agent, "__dict__", {})
    layer = own.get("env") if "policy_class" in own else own.get("trained_on")
    while layer is not None and not isinstance(layer, Model):
        inner = getattr(layer, "__dict__", {})
        holders = [inner[name] for name in ("env", "venv", "model") if name in inner] or inner.get("envs")
        layer = holders[0] if holders else None
    return layer


def check_divisors(who: str, trained_with: Mapping[str, float], model: Model) -> None:
    """Warn if a network's observations are scaled otherwise than they were in training. See `Model.divisors`."""
    for name, now in model.divisors.items():
        before = trained_with.get(name, now)
        if not math.isclose(before, now):
            remedy = f"Pass {name}={before!r} to keep the scale" if name in model.argument_names() else "Train it here"
            checks.warn(
                f"{who} misreads its observations: they are divided by {name}, which is {now:g} here and was "
                f"{before:g} in training. {remedy}"
            )


def _plays_as_bare(envs: Any, model: Model, limit: int | None) -> bool:
    """Whether an episode of each row, under random actions, is what it is without the wrappers."""
    bare, stable = VectorEnv(model, envs.num_envs, "same-step"), not isinstance(envs, gymnasium.vector.VectorEnv)
    bare.action_space.seed(0)
    if stable:
        envs.seed(0)
    if not np.array_equal(envs.reset() if stable else envs.reset(seed=0)[0], bare.reset(seed=0)[0]):
        return False
    for stage in range(1, model.horizon + 1):
        actions = bare.action_space.sample()
        (obs, rewards, *ends, _), (own_obs, own_rewards, *own_ends, _) = envs.step(actions), bare.step(actions)
        ended = np.any(own_ends, axis=0) | (stage == limit)
        if not (np.array_equal(np.any(ends, axis=0), ended) and np.allclose(rewards, own_rewards, rtol=1e-6, atol=0)):
            return False
        if ended.any():
            break
        if not np.array_equal(obs, own_obs):
            return False
    return True


def check_vector(envs: Any, model: Model, limit: int | None) -> None:
    """Refuse a vector environment unless its episodes can be played without its wrappers, which then only watch."""
    others = [wrapper for wrapper in modifying_wrappers(envs) if not _normalises(wrapper)]
    known = any(is_of_kind(wrapper, _CHANGERS) for wrapper in others)
    if others and (known or others != modifying_wrappers(envs) or not _plays_as_bare(envs, model, limit)):
        raise ValueError(
            f"evaluate cannot step through the wrappers of a vector environment ({named(others)}): wrap a single one"
        )
