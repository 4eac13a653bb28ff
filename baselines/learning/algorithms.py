"""The algorithms by name, and their settings. A module loads only when one of its own is asked for."""

import dataclasses
import importlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from baselines.agents import crowd
from baselines.learning import qwi
from baselines.learning.arms import FreeArms
from baselines.learning.indexed import Known
from baselines.learning.learner import Learner
from baselines.learning.online import in_priorities
from rmab_envs.core import checks
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.model import Model

_CONTINUOUS, _ONE_ARM = ("sac", "td3", "ddpg", "tqc"), ("maskable-ppo", "dqn", "qrdqn")
_STABLE = ("ppo-shared", "ppo", "a2c", "trpo", "recurrent-ppo", *_CONTINUOUS, *_ONE_ARM)
_WITHOUT_TORCH = ("qwi", "wibql", "thompson", "ucwhittle")
_OURS = ("self", "policy", "env", "learning_rate", "seed", "device", "verbose", "_init_setup_model")  # in SB3's classes


def _like(name: str, value: Any, default: Any) -> Any:
    """`value`, if it is of the kind of `default`."""
    if isinstance(default, bool):
        return checks.flag(name, value)
    if isinstance(default, int):
        return checks.integer(name, value, min(default, 1), 10**9)
    if isinstance(default, tuple):
        if len(items := checks.items(name, value, 100)) != len(default):
            raise checks.refuse(name, value, f"a list of {len(default)}")
        return tuple(_like(name, item, default[0]) for item in items)
    if name in ("explore", "trace"):
        return checks.number(name, value, 0, 1)
    return checks.positive(name, value, 1 if name in ("delta", "max_gamma") else checks.MAX_MAGNITUDE)


def _plain(settings: Any) -> dict[str, Any]:
    return {
        name: value
        for name, value in vars(settings).items()
        if isinstance(value, int | float | tuple) and name != "discrete"
    }


def recorded(settings: Any) -> dict[str, Any]:
    """The settings as an agent file holds them."""
    return checks.plain(_plain(settings) | getattr(settings, "options", {}))


def _overridden(settings: Any, given: Mapping[str, Any]) -> Any:
    """Stable-Baselines3's algorithms also take the arguments of their classes, and check those themselves."""
    own, changes = _plain(settings), dict[str, Any]()
    theirs = inspect.signature(settings.algorithm.__init__).parameters if hasattr(settings, "algorithm") else ()
    for name, value in given.items():
        if checks.choice("setting", name, [*own, *(each for each in theirs if each not in _OURS)]) in own:
            changes[name] = _like(name, value, own[name])
        else:
            changes["options"] = {**changes.get("options", settings.options), name: value}
    return dataclasses.replace(settings, **changes)


class Algorithm(NamedTuple):
    """Builds a learner. Its module's `PRESETS[name][preset]` is a builder and its settings."""

    name: str

    @property
    def needs_torch(self) -> bool:
        return self.name not in _WITHOUT_TORCH

    def __call__(
        self,
        model: Model,
        seed: int,
        first_episode: int,
        preset: str = "default",
        given: Mapping[str, Any] | None = None,
    ) -> Learner:
        if self.needs_torch:
            importlib.import_module("rmab_envs.sb3")  # which says what to install
        module = importlib.import_module(f"baselines.learning.{'stable' if self.name in _STABLE else self.name}")
        presets = module.PRESETS[self.name]
        build, settings = presets[checks.choice(f"settings of {self.name}", preset, presets)]
        settings = _overridden(settings, given or {})
        try:
            if self.name in _CONTINUOUS:
                _check_continuous(model)
            if getattr(settings, "discrete", False):
                _check_discrete(model)
            return build(model=model, seed=seed, first_episode=first_episode, settings=settings)
        except NotApplicableError as error:
            reason = f"{self.name} does not fit this scenario: {error}. These do: {_fitting(model)}"
            raise NotApplicableError(reason) from None


def _check_continuous(model: Model) -> None:
    if model.action_mode != "priority":
        raise NotApplicableError(f"action_mode must be 'priority'; got {model.action_mode!r}")


def _check_discrete(model: Model) -> None:
    with checks.value_error_means_not_applicable():  # the other arguments are known to be good
        model.updated(action_mode="discrete")


def _fitting(model: Model) -> str:
    """The algorithms that fit with their default settings, by what each needs of the arms, without loading torch."""

    def passes(check: Callable[[], object]) -> bool:
        try:
            check()
        except NotApplicableError:
            return False
        return True

    needs = {
        _ONE_ARM: lambda: _check_discrete(model),
        ("crowd",): lambda: crowd.check_learnable(model),
        ("neurwin",): lambda: FreeArms(model, 1),
        ("qwi",): lambda: qwi.QwiLearner(model, 0, 0),
        ("deeptop", "wibql", "thompson", "ucwhittle"): lambda: Known.of(in_priorities(model)),
        _CONTINUOUS: lambda: _check_continuous(model),
    }
    unfit = {name for names, check in needs.items() if not passes(check) for name in names}
    return ", ".join(name for name in ALGORITHMS if name not in unfit)


ALGORITHMS: dict[str, Any] = {
    name: Algorithm(name) for name in (*_STABLE, "crowd", "neurwin", "deeptop", *_WITHOUT_TORCH)
}
