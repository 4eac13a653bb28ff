"""What a model gives a batch to step with: its compiled kernels, their constants and their state."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numba
import numpy as np

from rmab_envs.core.model.base import FrozenModel
from rmab_envs.core.types import Array

KERNEL_NAMES = ("step_kernel", "reset_kernel", "observe_kernel")


class KernelsMixin(FrozenModel):
    """The part of `Model` that simulates. A row is one of the episodes that a batch plays side by side."""

    statistics: ClassVar[tuple[str, ...]]  # the keys of `info`
    reward_parts: ClassVar[tuple[str, ...]]  # those of them that add up to the reward
    arms_per_thread: ClassVar[int] = 4096  # about 100 µs of work; a thread does not repay less
    step_kernel: ClassVar[Any]  # (lo, hi, actions, keys, stages, served, scratch, state, tables, obs, stats)
    reset_kernel: ClassVar[Any]  # (rows, keys, stages, scratch, state, tables, obs)
    observe_kernel: ClassVar[Any]  # (lo, hi, stages, scratch, state, tables, obs)

    #: The number of recorded windows that a replay plays in turn. It is 0 if the model is not a replay.
    replayed = 0

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in KERNEL_NAMES:  # a compiled function would otherwise be bound like a method
            if callable(vars(cls).get(name)):
                setattr(cls, name, staticmethod(getattr(cls, name)))

    @property
    @abstractmethod
    def tables(self) -> tuple[Any, ...]:
        """The constants that the kernels read, as a named tuple. Define it as a `cached_property`."""

    @abstractmethod
    def new_state(self, rows: int) -> tuple[Array, ...]:
        """Allocate the arrays that the kernels change. `reset_kernel` fills them in.

        Args:
            rows: The number of episodes in the batch.

        Returns:
            The arrays, each with a first axis of length `rows`.
        """

    def begin(self, rows: Array, seeds: Array, episodes: Array, state: tuple[Array, ...]) -> None:
        """Prepare rows just before `reset_kernel` runs. A replay chooses each row's window here.

        Override this only if something depends on the seed itself, and not on a random draw.

        Args:
            rows: The indices of the rows that are about to be reset.
            seeds: The seed of every row of the batch.
            episodes: For every row, how many episodes it has begun since it was seeded.
            state: The arrays of `new_state`, to be changed in place.
        """

    def redraw_hidden(self, keys: Array, stages: Array, state: tuple[Array, ...]) -> None:
        """Draw the hidden state again, from its distribution given all that a policy has seen.

        `Env.fork` calls this, so that a planner cannot learn the hidden state from its copy. Override it if the state
        holds anything that the observation does not show.

        Args:
            keys: The new random key of each row, for `streams`.
            stages: The time step of each row.
            state: The arrays of `new_state`, to be changed in place.
        """

    @cached_property
    def step_entries(self) -> dict[np.dtype, Callable[..., int]]:
        """The compiled `step_kernel` for each dtype of actions. Calling it directly skips numba's check of types."""
        return {}

    def bind_step(self, *arguments: Any) -> Callable[..., int]:
        """Compile `step_kernel`, and keep the result in `step_entries`. A batch calls this at its first step.

        Args:
            *arguments: The arguments of one call of the kernel. The third is the actions.

        Returns:
            The compiled function, which takes arguments of exactly these types.
        """
        entry = self.step_kernel.compile(tuple(map(numba.typeof, arguments)))
        if not callable(entry):  # numba does not promise to return it
            entry = self.step_kernel
        return self.step_entries.setdefault(arguments[2].dtype, entry)
