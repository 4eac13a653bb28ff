"""Finds the model, and what stands between it and the agent, in whatever holds an environment."""

import os
import pickle
import re
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol, TypeAlias

import gymnasium
from gymnasium.wrappers import TimeLimit

from rmab_envs import moved
from rmab_envs.core import checks
from rmab_envs.core.model import Model
from rmab_envs.scenario_file import Scenario, load_scenario

_OWN = {"OrderEnforcing", "PassiveEnvChecker", "TimeLimit"}  # what `gym.make` adds
_WATCHERS = {"RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "HumanRendering", "DictInfoToList"}
_WATCHERS |= {"Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder"}
_ADAPTERS = (gymnasium.ObservationWrapper, gymnasium.ActionWrapper)


class _VecEnv(Protocol):
    """A vector environment of Stable-Baselines3, which need not be installed."""

    def get_attr(self, attr_name: str) -> list[Any]: ...


#: Whatever names or holds a scenario: an id, the path of a scenario file, a `Scenario`, a model, or an environment.
EnvLike: TypeAlias = str | os.PathLike[str] | Scenario | Model | gymnasium.Env | gymnasium.vector.VectorEnv | _VecEnv


class _Remote(NamedTuple):
    """What can be learned of an environment in another process, without any risk of an error there."""

    wrappers: list[str]
    limit: int | None


def _ask(envs: Any, method: str, *arguments: Any) -> list[Any]:
    """What a method returns in each row. A missing method, or an answer that cannot be pickled, would end the row."""
    call = getattr(envs, "env_method", None) or envs.call
    return list(call(method, *arguments))


def _remote_wrappers(text: str) -> list[str]:
    """The wrappers in the `str` of an environment, which ends in `<Env<id>>`, or in `<Env instance>` without a spec."""
    return re.findall(r"<(\w+)", text)[: -1 if " instance>" in text else -2]


def _remote_limits(envs: Any, wrappers: list[list[str]]) -> list[int | None]:
    """Each row's `max_episode_steps`. The spec is a last resort: it holds wrappers' arguments, such as a lambda."""
    timed = _ask(envs, "has_wrapper_attr", "_max_episode_steps")
    if not any(timed):
        return [None] * len(timed)
    if all(timed):
        return envs.get_attr("_max_episode_steps")
    if others := [name for row in wrappers for name in row if name not in _OWN]:
        raise ValueError(
            f"only some rows have a step limit, which cannot be read through wrappers in other processes "
            f"({named(others)}): give all rows the same limit, or pass a single environment"
        )
    return [spec and spec.max_episode_steps for spec in envs.get_attr("spec")]


def _remote(envs: Any) -> Iterator[_Remote]:
    """Each row of a vector environment whose rows live in other processes."""
    wrappers = [_remote_wrappers(text) for text in _ask(envs, "__str__")]
    return map(_Remote, wrappers, _remote_limits(envs, wrappers))


def _remote_models(envs: Any) -> list[Model]:
    if not all(_ask(envs, "has_wrapper_attr", "_pickled_model")):
        raise _not_ours(envs)
    answers = _ask(envs, "_pickled_model")
    for answer in answers:
        if isinstance(answer, str):
            raise ValueError(
                f"the model cannot be pickled, so it cannot be read from another process ({answer}): "
                "define its class at the top of a module, or pass a single environment"
            )
    return [pickle.loads(answer) for answer in answers]


def _not_ours(env: Any) -> ValueError:
    return ValueError(f"expected an rmab environment, made by gym.make or gym.make_vec; got {env!r}")


def layers(env: Any) -> Iterator[Any]:
    """`env` and all that it wraps, down to the model of each row. The first row comes last."""
    while not isinstance(env, Model):
        yield env
        if isinstance(env, str | os.PathLike):
            env = load_scenario(os.fspath(env))
        elif isinstance(env, Scenario):
            env = env.model()
        elif inner := [vars(env)[key] for key in ("env", "venv", "model") if key in getattr(env, "__dict__", ())]:
            env = inner[0]
        elif hasattr(env, "envs") or hasattr(env, "get_attr"):
            if not hasattr(env, "envs"):
                yield from _remote(env)
            env, *others = env.envs if hasattr(env, "envs") else _remote_models(env)
            for other in others:
                yield from layers(other)
        else:
            raise _not_ours(env)
    yield env


def model_of(env: Any) -> Model:
    *others, model = (layer for layer in layers(env) if isinstance(layer, Model))
    if not all(checks.same(other.arguments, model.arguments) for other in others):
        checks.warn("the rows of this vector environment play different scenarios: only the first row's is used")
    return model


def step_limit(env: Any) -> int | None:
    """The `max_episode_steps` in force, if any."""

    def limit(layer: Any) -> int | None:
        if isinstance(layer, _Remote):
            return layer.limit
        own = getattr(layer, "__dict__", {})
        return own.get("_max_episode_steps" if isinstance(layer, TimeLimit) else "max_episode_steps")

    return min(filter(None, map(limit, layers(env))), default=None)


def _name(wrapper: Any) -> str:
    return wrapper if isinstance(wrapper, str) else type(wrapper).__name__


def is_of_kind(wrapper: Any, kinds: tuple[type, ...]) -> bool:
    """`isinstance`, which also knows Gymnasium's own wrappers by their names, as it must for other processes."""
    kind = vars(gymnasium.wrappers).get(wrapper, str) if isinstance(wrapper, str) else type(wrapper)
    return issubclass(kind, kinds)


def user_wrappers(env: Any) -> list[Any]:
    """The wrappers other than those that `gym.make` adds. Those in other processes are given by name."""
    found: list[Any] = []
    for layer in layers(env):
        if isinstance(layer, _Remote):
            found += layer.wrappers
        elif isinstance(layer, gymnasium.Wrapper | gymnasium.vector.VectorWrapper) or hasattr(layer, "venv"):
            found.append(layer)
    return [wrapper for wrapper in found if _name(wrapper) not in _OWN]


def modifying_wrappers(env: Any) -> list[Any]:
    """The user's wrappers that are not known only to watch."""
    return [wrapper for wrapper in user_wrappers(env) if _name(wrapper) not in _WATCHERS]


def named(wrappers: list[Any]) -> str:
    return ", ".join(dict.fromkeys(map(_name, wrappers)))


def may_change_returns(env: Any) -> str:
    """The names of the wrappers that may change the rewards, or when an episode ends."""
    return named(
        [each for each in modifying_wrappers(env) if not is_of_kind(each, _ADAPTERS) and _name(each) != "VecNormalize"]
    )


def check_observed(env: Any, model: Model, reader: str) -> None:
    """Refuse wrappers that change the space of the observations, for an agent that reads the model's own."""
    seen = getattr(env, "single_observation_space", None) or getattr(env, "observation_space", None)
    if isinstance(seen, gymnasium.Space) and seen != model.observation_space():
        wrappers = named(modifying_wrappers(env))
        raise ValueError(f"a wrapper changes the observations ({wrappers}), and {reader} reads the unwrapped ones")


__getattr__ = moved.attributes(
    __name__, renamed={"meddlers": "modifying_wrappers", "may_change_scores": "may_change_returns"}
)
