"""From an id and a user's arguments to a model, and the classes that Gymnasium instantiates."""

import importlib
import inspect
import json
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode

from rmab_envs import packages
from rmab_envs.core import checks
from rmab_envs.core.env import Env
from rmab_envs.core.model import Model
from rmab_envs.core.render import RenderMode
from rmab_envs.core.vector import Autoreset, VectorEnv
from rmab_envs.scenarios import ENTRY_POINTS, SCENARIOS

_ENV_OPTIONS = ("render_mode", "per_arm")  # `gym.make` takes them, but they are no part of a scenario
_NEW_ID = re.compile(r"([\w-]+/)?[\w-]+-v\d+")
_WITH_PACKAGE = re.compile(r"([^\W\d][\w.]*):((?:[\w-]+/)?[\w.-]+)")


class Definition(NamedTuple):
    """What an id stands for. `presets` are the `kwargs` of a plain `gym.register`: they count as the user's."""

    model: type[Model]
    defaults: Mapping[str, Any]
    summary: str
    presets: Mapping[str, Any] = {}


_REGISTERED: dict[str, Definition] = {}


def register(id: str, model: type[Model], defaults: Mapping[str, Any] | None = None, summary: str = "") -> None:
    """Give an id to a model with default arguments.

    The id then works wherever one of ours does: in `gym.make` and `gym.make_vec`, in `evaluate`, and in the commands.

    Args:
        id: A name of the form `"namespace/Name-v0"`.
        model: A subclass of `rmab_envs.family.Model`, which may be one of ours.
        defaults: The model's arguments, as JSON values or NumPy arrays. A user's arguments replace them.
        summary: One line for `rmab list`.

    Raises:
        ValueError: If the id is malformed or is one of ours, or if a default is unknown or cannot be stored as JSON.
        TypeError: If the model lacks a part.

    Example:
        >>> from rmab_envs.deadline import DeadlineModel
        >>> defaults = {**rmab_envs.SCENARIOS["EVCharging-v0"].arguments, "n_arms": 12}
        >>> rmab_envs.register("mine/Depot-v0", DeadlineModel, defaults, "a depot of twelve chargers")
    """
    if not isinstance(id, str) or not _NEW_ID.fullmatch(id):
        raise checks.refuse("id", id, "of the form 'namespace/Name-v0'")
    if id.removeprefix("rmab/") in SCENARIOS:
        raise ValueError(f"the id {id} is ours, and frozen: choose a namespace of your own")
    if not (isinstance(model, type) and issubclass(model, Model)):
        raise checks.refuse("model", model, "a subclass of rmab_envs.family.Model")
    model.check_complete()
    defaults = checks.plain(
        checks.mapping("defaults", {} if defaults is None else defaults, [], model.argument_names())
    )
    try:
        json.dumps(defaults, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"defaults must be JSON values or NumPy arrays, since results store them: {error}") from None
    # With the module in the spec, the processes of an asynchronous vector environment find the id.
    module = packages.remember_caller()
    if id in _REGISTERED:  # its module was loaded again
        gymnasium.registry.pop(id, None)
    gymnasium.register(id, kwargs={"scenario": f"{module}:{id}" if module else id}, **ENTRY_POINTS)
    _REGISTERED[id] = Definition(model, defaults, str(summary))


def ids() -> list[str]:
    """Every id that Gymnasium makes with our entry point: ours, and then those of users."""
    entries = (ENTRY_POINTS["entry_point"], ScenarioEnv)
    return [id for id, spec in gymnasium.registry.items() if spec.entry_point in entries and "scenario" in spec.kwargs]


def split_package(name: str) -> tuple[str | None, str]:
    """The package in `package:namespace/Name-v0`, if there is one, and the id."""
    found = _WITH_PACKAGE.fullmatch(name)
    return (found[1], found[2]) if found else (None, name)


def full_id(name: str, any_case: bool = True) -> str:
    """The registered id for a name given with or without a package, `rmab/` and `-v0`. This imports nothing.

    With `any_case`, the letter case matters only between ids that differ in nothing else.
    """
    package, id = split_package(name)
    known = ids()
    candidates = (f"rmab/{id}", f"rmab/{id}-v0", id, f"{id}-v0")
    for candidate in candidates:
        if candidate in known:
            return candidate
    if id in gymnasium.registry:
        raise ValueError(f"{id} is a Gymnasium id, but its entry point is not ours: see rmab_envs.register")
    for candidate in candidates if any_case else ():
        if len(alike := [each for each in known if each.casefold() == candidate.casefold()]) == 1:
            return alike[0]
    short = [each.removeprefix("rmab/") for each in known]
    error = checks.unknown("scenario", name, short, like=id.removeprefix("rmab/"))
    if id.startswith("rmab/"):
        raise error
    raise ValueError(f"{error}. For an id of your own, import its package first: pass --import {package or 'package'}")


def definition(name: str) -> Definition:
    """What an id stands for. If it is unknown and names a package, that is imported."""
    package, id = split_package(name)
    if package and id not in gymnasium.registry:
        packages.import_package(package)
    id = full_id(id)
    if id in _REGISTERED:
        return _REGISTERED[id]
    if ours := SCENARIOS.get(id.removeprefix("rmab/") if id.startswith("rmab/") else ""):
        models = vars(importlib.import_module(f"rmab_envs.{ours.family}"))  # the id's own, or the package's only one
        return Definition(
            models.get(id.removeprefix("rmab/").split("-")[0]) or models["MODEL"], ours.arguments, ours.summary
        )
    presets = {key: value for key, value in gymnasium.spec(id).kwargs.items() if key not in _ENV_OPTIONS}
    base = definition(presets.pop("scenario"))
    return base._replace(summary=f"{base.summary}; with other arguments", presets={**base.presets, **presets})


def changed_arguments(id: str, arguments: Mapping[str, Any]) -> list[str]:
    """The names of those of a model's `arguments` that are not what its id has by default.

    A default list that was only fitted to the horizon, or to the number of arms, does not count.
    """
    found = definition(id)
    declared = {
        name: parameter.default
        for owner in reversed(found.model.__mro__[:-1])
        for name, parameter in inspect.signature(owner.__init__).parameters.items()  # type: ignore[misc]
    }
    defaults = {**declared, **found.defaults, **found.presets}
    changed = {name: value for name, value in arguments.items() if not checks.same(value, defaults.get(name))}
    sizes: dict[str, Any] = {name: changed[name] for name in ("horizon", "n_arms") if name in changed}
    fitted = found.model.fit_defaults(dict(found.defaults), {**found.presets, **sizes})
    return [name for name, value in changed.items() if np.isscalar(value) or not checks.same(value, fitted.get(name))]


def make_model(scenario: str, /, **given: Any) -> Model:
    """Make the model of an id, without an environment around it.

    Args:
        scenario: An id, with or without `rmab/` and `-v0`, or `package:namespace/Name-v0`.
        **given: Arguments that replace the id's defaults.

    Returns:
        The validated model.

    Raises:
        ValueError: If the id is unknown, or an argument is not valid.
    """
    found = definition(scenario)
    model = found.model.create(found.defaults, {**found.presets, **given})
    spec = gymnasium.spec(full_id(scenario))
    if spec.additional_wrappers or (spec.max_episode_steps or model.horizon) < model.horizon:
        raise ValueError(
            f"{spec.id} is registered with wrappers or a short max_episode_steps, which a scenario cannot hold: "
            "set horizon instead, or pass gym.make's environment to evaluate"
        )
    return model


# Gymnasium's classes are named again, since some libraries look for them among the direct bases alone.
class ScenarioEnv(Env, gymnasium.Env):
    """What `gym.make` returns, inside Gymnasium's wrappers."""

    def __init__(
        self, scenario: str, render_mode: RenderMode | None = None, per_arm: bool = False, **given: Any
    ) -> None:
        super().__init__(make_model(scenario, **given), render_mode, per_arm)


class ScenarioVectorEnv(VectorEnv, gymnasium.vector.VectorEnv):
    """What `gym.make_vec` returns."""

    def __init__(
        self,
        scenario: str,
        num_envs: int = 1,
        autoreset_mode: Autoreset = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        num_threads: int | None = None,
        render_mode: RenderMode | None = None,
        per_arm: bool = False,
        **given: Any,
    ) -> None:
        model = make_model(scenario, **given)
        super().__init__(model, num_envs, autoreset_mode, max_episode_steps, num_threads, render_mode, per_arm)
