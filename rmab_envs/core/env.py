"""The Gymnasium environment of every family: a batch of one."""

import copy
import dataclasses
import pickle
from collections.abc import Callable, Collection
from contextvars import ContextVar
from typing import Any, Self

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode

from rmab_envs.core import checks, render
from rmab_envs.core.batch import Batch
from rmab_envs.core.model import Model
from rmab_envs.core.types import Array

METADATA: dict[str, Any] = {"render_modes": list(render.MODES), "render_fps": 4}
# Called with each environment whose state is read in this thread. `evaluate` sets it while an agent chooses.
ON_READ: ContextVar[Callable[["Env"], None] | None] = ContextVar("on_read", default=None)


_LISTED = 10**6  # numbers in an argument, past which a list of them would take too long


class _Shared(np.ndarray):
    """Read-only, so the copy of the spec that each wrapper makes need not copy it."""

    def __deepcopy__(self, memo: Any) -> Self:
        return self


class _LargeSpec(EnvSpec):
    def to_json(self) -> str:
        return EnvSpec.to_json(dataclasses.replace(self, kwargs=checks.plain(self.kwargs)))


def _for_json(value: Any) -> Any:
    """An argument in a form that JSON can hold, and that `make` reads as the same."""
    return value.value if isinstance(value, AutoresetMode) else checks.plain(value)


class PlainSpec:
    """Makes `spec.to_json()` work whatever was passed to `make`. Only large arrays stay arrays until then."""

    model: Model

    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is None:
            self._spec = None
            return
        own = getattr(self.model, "arguments", {})
        large = {
            n: own[n].view(_Shared) for n in spec.kwargs if isinstance(own.get(n), np.ndarray) and own[n].size > _LISTED
        }
        for array in large.values():
            array.flags.writeable = False
        kwargs = {name: large[name] if name in large else _for_json(value) for name, value in spec.kwargs.items()}
        self._spec = dataclasses.replace(spec, kwargs=kwargs)
        if large:
            self._spec.__class__ = _LargeSpec


class Frozen(PlainSpec):
    """Tells the user who tries to change the scenario of an environment that is already made."""

    def _tell(self, name: str) -> None:
        model = vars(self).get("model")
        if model is not None and name in ("model", "num_threads", *model.argument_names(), *vars(model)):
            checks.warn(f"setting {name} has no effect on an environment that is made: pass it to gym.make instead")

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            self._tell(name)
        super().__setattr__(name, value)

    def _check_options(self, options: dict[str, Any] | None, known: Collection[str] = ()) -> None:
        if unused := [str(name) for name in options or () if name not in known]:
            checks.warn(f"reset has no use for the options {', '.join(unused)}: a scenario's arguments go to gym.make")


class Env(Frozen, gymnasium.Env):  # type: ignore[misc]
    """One episode at a time. `model` holds the rules, and names the fields of the observation."""

    metadata = METADATA

    def __init__(self, model: Model, render_mode: str | None = None) -> None:
        self.model = model
        self.render_mode = render.checked_mode(render_mode)
        self.metadata = copy.deepcopy(METADATA)
        self.observation_space = model.observation_space()
        self.action_space = model.action_space()
        self._batch = Batch(model, 1)
        self._started = self._running = False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        seed = None if seed is None else checks.seed(seed)
        self._check_options(options)
        super().reset(seed=seed)
        if seed is None and not self._started:
            seed = int(self.np_random.integers(2**63))
        row = np.zeros(1, np.int64)
        if seed is not None:
            self._batch.seed_from(seed)
        self._started = self._running = True
        return self._batch.reset(row)[0], dict.fromkeys(self.model.statistics, 0.0)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise ResetNeeded("no episode is running: call reset()")
        batch = self._batch
        obs, stats, ended = batch.step(batch.priorities(action, ()))
        values = stats.ravel().tolist()
        reward, info = values.pop(0), dict(zip(self.model.statistics, values))  # noqa: B905 (a keyword slows zip)
        if not ended:
            return obs[0], reward, False, False, info
        self._running = False
        return obs[0], reward, self.model.terminates, not self.model.terminates, info

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        if not force and not hasattr(self, name):  # a wrapper is about to keep it for itself
            self._tell(name)
        return super().set_wrapper_attr(name, value, force=force)

    def _pickled_model(self) -> bytes | str:
        """The model for another process, or why it cannot go. An error here would end a vector environment's worker."""
        try:
            return pickle.dumps(self.model)
        except Exception as error:
            return f"{type(error).__name__}: {error}"

    @property
    def last_served(self) -> Array:
        """Which arms the last step served."""
        return self._batch.served[0] > 0

    def action_masks(self) -> Array:
        """Which discrete choices do something. In the binary mode, a pair of entries for each arm."""
        if on_read := ON_READ.get():
            on_read(self)
        return self.model.action_masks(self._batch.observe())[0]

    def fork(self, seed: int) -> Self:
        """A copy for planning: it keeps what is visible, and draws the hidden state and the future afresh."""
        if not self._started:
            raise ResetNeeded("there is nothing to fork: call reset()")
        if on_read := ON_READ.get():
            on_read(self)
        batch = self._batch.fork(checks.seed(seed))
        return copy.deepcopy(self, {id(self._batch): batch})

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return render.MODES[self.render_mode](self._batch.picture(0))
