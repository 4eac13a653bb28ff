"""What a family supplies: a frozen, validated model, and compiled kernels that step a batch."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numba
import numpy as np
from gymnasium import spaces

from rmab_envs.core import checks, render
from rmab_envs.core.compiled import copy, flat, inlined, least
from rmab_envs.core.types import Array

if TYPE_CHECKING:
    from rmab_envs.core.arms import Bandit

ACTION_MODES = ("priority", "binary", "discrete")
INVALID = -1  # what a kernel returns for an action that is not finite
_FAR_MORE_ARMS = 5  # times the default, from which a user who keeps the default budget is unlikely to mean it
_KERNELS = ("step_kernel", "reset_kernel", "observe_kernel")
_SET_BY = {
    **dict.fromkeys(("n_arms", "horizon", "discount", "terminates", "allow_idle", "budget"), "set_rules"),
    "arm_fields": "set_fields",
}


class Field(NamedTuple):
    """A named part of the observation: a scalar, or a vector of `size` values, in `[low, 1]`."""

    name: str
    size: int | None = None
    low: float = 0.0

    @property
    def width(self) -> int:
        return 1 if self.size is None else self.size


class Situation(NamedTuple):
    """A batch of observations in the terms of the model's `bandit`."""

    stage: Array  # (rows,)
    level: Array  # (rows,)
    state: Array  # (rows, n_arms)


class Model(ABC):
    """The rules of one scenario. An attribute is set once, and arrays are read-only.

    `rmab list ID` shows the first paragraph of a subclass's docstring as its story, and explains its arguments from
    `Args`, its own and its parents'.

    Args:
        n_arms: The number of arms.
        budget: How many arms are served in a step.
        horizon: The steps of an episode.
        discount: The score is the sum of `discount**t * reward`.
        allow_idle: Whether part of the budget may go unused.
        end: `"terminate"` for a true horizon, `"truncate"` for a continuing task.
        action_mode: `"priority"`, `"binary"` or `"discrete"`.
    """

    family: ClassVar[str]  # by default, the name of the class
    statistics: ClassVar[tuple[str, ...]]  # the keys of `info`
    reward_parts: ClassVar[tuple[str, ...]]  # those of them that add up to the reward
    rivals: ClassVar[tuple[tuple[str, str], ...]] = ()  # arguments that replace each other
    arms_per_thread: ClassVar[int] = 4096  # about 100 µs of work; a thread does not repay less
    step_kernel: ClassVar[Any]  # (lo, hi, actions, keys, stages, served, scratch, state, tables, obs, stats)
    reset_kernel: ClassVar[Any]  # (rows, keys, stages, scratch, state, tables, obs)
    observe_kernel: ClassVar[Any]  # (lo, hi, stages, scratch, state, tables, obs)

    replayed = 0  # the number of recorded windows that the seeds play in turn, if it is a replay

    arguments: dict[str, Any]
    n_arms: int
    horizon: int
    discount: float
    terminates: bool
    allow_idle: bool
    budget: Array  # (horizon + 1,), zero past the end
    action_mode: str
    arm_fields: tuple[Field, ...]
    context_fields: tuple[Field, ...]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.family = getattr(cls, "family", cls.__name__)
        for name in _KERNELS:  # a compiled function would otherwise be bound like a method
            if callable(vars(cls).get(name)):
                setattr(cls, name, staticmethod(getattr(cls, name)))
        if inspect.isfunction(vars(cls).get("check_arms")):
            cls.check_arms = checks.value_error_means_not_applicable()(cls.check_arms)  # type: ignore[method-assign]

    @classmethod
    def check_complete(cls) -> None:
        """Refuse a class that lacks something, and name it."""
        missing = [name for name in ("statistics", "reward_parts", *_KERNELS) if not hasattr(cls, name)]
        if missing := missing + sorted(cls.__abstractmethods__):
            raise TypeError(f"the model {cls.__name__} is incomplete: it lacks {', '.join(missing)}")

    @classmethod
    def argument_names(cls) -> list[str]:
        """The names that `__init__` takes, and those of the parents to which it passes `**arguments` on."""
        names: list[str] = []
        for owner in (owner for owner in cls.__mro__[:-1] if "__init__" in vars(owner)):
            _, *parameters = inspect.signature(vars(owner)["__init__"]).parameters.values()
            names += [each.name for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]
            if not any(each.kind is each.VAR_KEYWORD for each in parameters):
                break
        return list(dict.fromkeys(names))

    @classmethod
    def create(cls, defaults: Mapping[str, Any], given: Mapping[str, Any]) -> Self:
        """The model with a user's arguments in place of an id's defaults. `None` keeps the default."""
        cls.check_complete()
        for name in given:
            if name not in cls.argument_names():
                cause = f"{cls.__name__} got an unexpected keyword argument {name!r}"
                raise checks.UnknownArgumentError(f"{checks.unknown('argument', name, cls.argument_names())} ({cause})")
        given = {name: checks.native(value) for name, value in given.items() if value is not None}
        kept = dict(defaults)
        for pair in cls.rivals:
            if all(name in given for name in pair):
                raise ValueError(f"give {pair[0]} or {pair[1]}, not both")
            for name, rival in (pair, pair[::-1]):
                if name in given:
                    kept.pop(rival, None)
        arguments = {**cls.fit_defaults(kept, given), **given}
        model = cls(**arguments)
        for name, setter in _SET_BY.items():
            if not hasattr(model, name):
                raise TypeError(f"the model {cls.__name__} is incomplete: __init__ sets no {name}. Call {setter}")
        model.arguments = deepcopy(arguments)
        for remark in [*cls.remarks(defaults, given), *_budget_remarks(defaults, given, model)]:
            checks.warn(remark)
        return model

    @classmethod
    def fit_defaults(cls, defaults: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """The defaults, adjusted so that they do not clash with what the user gave."""
        n_arms = given.get("n_arms", defaults.get("n_arms"))
        return defaults if n_arms is None else default_budget(defaults, n_arms)

    @classmethod
    def remarks(cls, defaults: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
        """What a user must be told of valid arguments: one that has no effect, or a default that they may not mean."""
        return []

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__:
            raise AttributeError(f"a model is frozen: pass {name}= to gym.make instead")
        if isinstance(value, np.ndarray):
            value.setflags(write=False)
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).create, (self.arguments, {})

    def set_rules(
        self,
        n_arms: int,
        budget: int,
        horizon: int,
        discount: float,
        allow_idle: bool = False,
        end: str = "truncate",
        action_mode: str = "priority",
    ) -> None:
        """Check and set what every bandit with one budget has."""
        self.n_arms = checks.integer("n_arms", n_arms, 1, checks.MAX_ARMS)
        self.horizon = checks.integer("horizon", horizon, 1, checks.MAX_HORIZON)
        self.discount = checks.positive("discount", discount, 1)
        self.terminates = checks.choice("end", end, ("terminate", "truncate")) == "terminate"
        self.allow_idle = checks.flag("allow_idle", allow_idle)
        self.set_actions(action_mode, checks.numbers("budget", budget, [0], 0, self.n_arms, whole=True))

    def set_actions(self, action_mode: str, budget: Array) -> None:
        """Check and set the action mode, and the budget of each stage."""
        self.action_mode = checks.choice("action_mode", action_mode, ACTION_MODES)
        if action_mode == "discrete" and budget.max() > 1:
            raise ValueError(f"action_mode='discrete' needs budget=1; the budget is {budget.max():.0f}")
        self.budget = np.append(np.broadcast_to(budget, self.horizon), 0).astype(np.int32)

    def set_fields(self, arm_fields: list[Field], context_fields: list[Field]) -> None:
        """Set the layout of the observation. The context begins with `time_left`."""
        self.arm_fields = tuple(arm_fields)
        self.context_fields = (Field("time_left"), *context_fields)
        checks.within("n_arms x the features of an arm", [self.n_arms, self.arm_size])

    @cached_property
    def step_entries(self) -> dict[np.dtype, Any]:
        """The compiled step for each dtype of actions, to be called without numba's look at every type."""
        return {}

    def bind_step(self, *arguments: Any) -> Any:
        """Compile the step for these arguments, the third of which is the actions."""
        entry = self.step_kernel.compile(tuple(map(numba.typeof, arguments)))
        if not callable(entry):  # numba does not promise to return it
            entry = self.step_kernel
        return self.step_entries.setdefault(arguments[2].dtype, entry)

    @cached_property
    def arm_size(self) -> int:
        """The number of features of one arm."""
        return sum(field.width for field in self.arm_fields)

    @cached_property
    def context_size(self) -> int:
        return sum(field.width for field in self.context_fields)

    @cached_property
    def observation_size(self) -> int:
        return self.n_arms * self.arm_size + self.context_size

    def observation_space(self) -> spaces.Box:
        """A new `Box`: every arm's features, arm by arm, then the context."""
        arm, context = (
            np.array([field.low for field in fields for _ in range(field.width)], np.float32)
            for fields in (self.arm_fields, self.context_fields)
        )
        low = np.concatenate([np.tile(arm, self.n_arms), context])
        return spaces.Box(low, np.ones_like(low), dtype=np.float32)

    def action_space(self) -> spaces.Space:
        """A new space for the action mode."""
        if self.action_mode == "binary":
            return spaces.MultiBinary(self.n_arms)
        if self.action_mode == "discrete":
            return spaces.Discrete(self.n_arms + self.allow_idle)
        return spaces.Box(-1, 1, (self.n_arms,), np.float32)

    def check_observation(self, obs: Array) -> None:
        if obs.shape[-1:] != (self.observation_size,):
            raise ValueError(f"an observation has {self.observation_size} values; got the shape {obs.shape}")

    def split(self, obs: Array) -> dict[str, Array]:
        """Views of an observation, or of a batch, by field. An arm's field has an axis over the arms."""
        obs = np.asarray(obs)
        self.check_observation(obs)
        cut = self.n_arms * self.arm_size
        arms = obs[..., :cut].reshape(*obs.shape[:-1], self.n_arms, self.arm_size)
        parts = {}
        for values, fields in ((arms, self.arm_fields), (obs[..., cut:], self.context_fields)):
            first = 0
            for field in fields:
                last = first + field.width
                parts[field.name] = values[..., first] if field.size is None else values[..., first:last]
                first = last
        return parts

    def stage(self, obs: Array) -> Array:
        """The stage of each observation in a batch. The end reads as the last stage."""
        left = decode(obs[:, self.n_arms * self.arm_size], self.horizon)
        return np.minimum(self.horizon - left, self.horizon - 1).astype(np.int32)

    def ready(self, obs: Array) -> Array:
        """Which arms visibly have something to serve, `(rows, n_arms)`."""
        return np.ones((len(obs), self.n_arms), bool)

    def may_serve(self, obs: Array) -> Array:
        """Which observations of a batch have a budget."""
        return self.budget[self.stage(obs)] > 0

    def action_masks(self, obs: Array) -> Array:
        """The choices that do something, for a batch of observations, in the form that MaskablePPO reads."""
        allowed = self.ready(obs) & self.may_serve(obs)[:, None]
        if self.action_mode == "binary":
            return np.stack([np.ones_like(allowed), allowed], axis=-1).reshape(len(obs), -1)
        if self.action_mode != "discrete":
            raise ValueError("action_masks() needs action_mode='discrete' or 'binary'")
        if self.allow_idle:
            return np.column_stack([allowed, np.ones(len(obs), bool)])
        return allowed | ~allowed.any(axis=1, keepdims=True)

    @property
    def scales(self) -> dict[str, Any]:
        """What an observation's numbers are read by, beside the fields and the horizon, under the arguments' names."""
        return {}

    @property
    def divisors(self) -> dict[str, float]:
        """The numbers by which the observed quantities are divided. A trained network needs them to stay the same.

        Each stands under the name of the argument that sets it, or under a description if it follows from others.
        """
        return {}

    @property
    def index_discount(self) -> float:
        """The discount by which index policies rank the arms."""
        return self.discount

    def updated(self, **given: Any) -> Self:
        """A model like this one, but for `given`."""
        return self.create(self.arguments, given)

    def twin(self, **attributes: Any) -> Self:
        """A copy with other attributes, unchecked, that keeps nothing which was worked out from the old ones."""
        twin = object.__new__(type(self))
        vars(twin).update({name: value for name, value in vars(self).items() if not hasattr(type(self), name)})
        vars(twin).update(attributes)
        return twin

    @property
    def bandit(self) -> "Bandit":
        """The arms, described for the solvers."""
        raise self._no_arms("bandit")

    def locate(self, obs: Array) -> Situation:
        """A batch of observations as stages, levels and states of `bandit`."""
        raise self._no_arms("locate")

    def _no_arms(self, name: str) -> ValueError:
        reason = f"the {self.family} family has no arms to describe: {type(self).__name__} lacks {name}"
        return checks.NotApplicableError(reason)

    def check_arms(self) -> None:
        """Raise a `NotApplicableError` unless the model describes its arms, and its observations tell their states.

        If you override this method, any `ValueError` that it raises counts as one.
        """
        for name in ("bandit", "locate"):
            if getattr(type(self), name) is getattr(Model, name):
                raise self._no_arms(name)

    @property
    def approximation(self) -> str | None:
        """Why `bandit` only approximates what the kernels do, if that is so."""
        return None

    def begin(self, rows: Array, seeds: Array, episodes: Array, state: tuple[Array, ...]) -> None:  # noqa: B027
        """Before `rows` are reset, set what goes by a row's seed and the number of its episode, and not by chance."""

    def redraw_hidden(self, keys: Array, stages: Array, state: tuple[Array, ...]) -> None:  # noqa: B027
        """Draw what a policy cannot see afresh, given all that it has seen."""

    @property
    @abstractmethod
    def tables(self) -> tuple[Any, ...]:
        """The constants that the kernels read."""

    @abstractmethod
    def new_state(self, rows: int) -> tuple[Array, ...]:
        """The arrays that the kernels change, each with one row for each episode."""

    def picture(self, stage: int, state: tuple[Array, ...], served: Array) -> render.Picture:
        """What to show of one row of the state. `served` is the last slot's allocation."""
        bars = [
            render.Bar(f"arm {arm}", [(1.0, "served" if active else "room")], "")
            for arm, active in enumerate(served[: render.MAX_ROWS])
        ]
        title = f"slot {stage} of {self.horizon}, budget {self.budget[stage]}"
        return render.Picture(title, bars, {"room": "was passive", "served": "was active"}, {}, self.n_arms - len(bars))


def decode(feature: Array, scale: int) -> Array:
    """The whole numbers from 0 to `scale` that were divided by `scale` to make a feature."""
    return np.minimum(np.maximum(feature * np.float64(scale) + 0.5, 0), scale).astype(np.int32)


def default_budget(defaults: dict[str, Any], n_arms: Any) -> dict[str, Any]:
    """`defaults` with its budget cut down to the number of arms."""
    if np.ndim(defaults.get("budget", [])):  # there is none, or one for each stage
        return defaults
    return {**defaults, "budget": min(defaults["budget"], checks.integer("n_arms", n_arms, 1, checks.MAX_ARMS))}


def _budget_remarks(defaults: Mapping[str, Any], given: Mapping[str, Any], model: Model) -> list[str]:
    """A remark if the default budget is left to serve many more arms than it was chosen for."""
    kept = "budget" not in given and checks.same(model.arguments.get("budget"), defaults.get("budget", "absent"))
    usual_arms = defaults.get("n_arms") or model.n_arms
    if not kept or model.n_arms < _FAR_MORE_ARMS * usual_arms or model.action_mode == "discrete":
        return []
    budget = model.budget.max()
    scaled = round(budget * model.n_arms / usual_arms)
    return [
        f"the default budget of {budget} is meant for {usual_arms} arms, and stays the same for your {model.n_arms}: "
        f"pass budget={scaled} to keep its share, or budget={budget} to keep its size"
    ]


def schedule(rows: list[Array], horizon: int, lookahead: int) -> Array:
    """Series by stage, padded with zeros so that `write_context` can read past the end."""
    table = np.zeros((len(rows), horizon + lookahead), np.float32)
    for target, row in zip(table, rows, strict=True):
        target[:horizon] = row[:horizon]
    return table


@inlined
def advance(stages: Array, lo: int, hi: int, horizon: int) -> int:
    """Move rows to their next stage, and count those at the end. An ended row stays there."""
    ended = 0
    for row in range(np.uintp(lo), np.uintp(hi)):
        stages[row] = least(stages[row] + 1, horizon)
        ended += stages[row] == horizon
    return ended


@inlined
def write_context(lo: int, hi: int, stages: Array, horizon: int, series: Array, obs: Array, first: int) -> None:
    """From column `first` of rows `lo` to `hi`, write the time left and then what each series has ahead."""
    lookahead = series.shape[1] - horizon
    for row in range(np.uintp(lo), np.uintp(hi)):
        stage, out = stages[row], obs[row]
        out[np.uintp(first)] = (horizon - stage) / horizon
        for i in range(len(series)):
            copy(flat(out, first + 1 + i * lookahead, len(out)), flat(series[i], stage, stage + lookahead), lookahead)
