"""Detects an agent that reads another environment than the one being played.

An agent may call `action_masks()` or `fork()` on an environment. If that is a second instance, which nobody resets or
steps, the agent acts on a state that never changes, and its return is wrong without any error. A private simulator
that the agent itself resets or steps is not such a mistake.
"""

import itertools
import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, ParamSpec, TypeVar

import numpy as np

from rmab_envs.core import checks
from rmab_envs.core.batch import Batch
from rmab_envs.core.env import ON_READ, Env
from rmab_envs.core.types import Array

P = ParamSpec("P")
T = TypeVar("T")

WARNING = (
    "the agent calls action_masks() or fork() on an environment that is not the one being played, and that was never "
    "reset or stepped while the episodes went on. So it acts on a stale state, and its returns are probably wrong. "
    "Pass the same environment object that the agent reads, or let the agent read its observation instead, as with "
    "model.action_masks(obs[None])"
)


class _Snapshot(NamedTuple):
    """Differs after any reset or step."""

    generator: np.random.Generator | None  # `reset` replaces it when it is given a seed, even the same seed again
    arrays: list[bytes]


def _snapshot(env: Env) -> _Snapshot | None:
    """`None` while an evaluation in another thread has made the environment unreadable."""
    batch = env._batch
    if not isinstance(batch, Batch):
        return None
    arrays: list[Array] = [batch.keys, batch.stages, *batch.state]
    return _Snapshot(env._np_random, [array.tobytes() for array in arrays])


@dataclass
class _Reads:
    """What is known of one environment that the agent has read."""

    first_decision: int
    first_snapshot: _Snapshot | None
    repeated: bool = False  # it was read again, for a later decision
    moved: bool = False


class StaleReadDetector:
    """Notes the environments that an agent reads during one evaluation. Threads may share it."""

    def __init__(self) -> None:
        self._reads = weakref.WeakKeyDictionary[Env, _Reads]()  # a planner's short-lived forks drop out
        self._decisions = itertools.count()
        self._lock = threading.Lock()

    def watching(self, decide: Callable[P, T]) -> Callable[P, T]:
        """`decide`, with its reads noted. Each call counts as one decision of the agent."""

        def watched(*arguments: P.args, **keywords: P.kwargs) -> T:
            token = ON_READ.set(partial(self._note, next(self._decisions)))
            try:
                return decide(*arguments, **keywords)
            finally:
                ON_READ.reset(token)

        return watched

    def _note(self, decision: int, env: Env) -> None:
        with self._lock:
            reads = self._reads.get(env)
            if reads is None:
                self._reads[env] = _Reads(decision, _snapshot(env))
            elif not reads.moved and decision != reads.first_decision:
                reads.repeated = True
                reads.moved = _snapshot(env) != reads.first_snapshot

    def warn_if_stale(self) -> None:
        """Warn if some environment was read for more than one decision, and has not changed since the first."""
        for env, reads in self._reads.items():
            if reads.repeated and not reads.moved and _snapshot(env) == reads.first_snapshot:
                checks.warn(WARNING)
                return
