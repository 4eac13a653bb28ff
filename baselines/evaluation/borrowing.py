"""Makes sure that an agent which reads the evaluated environment sees the episode that is being played.

An agent may call `action_masks()` or `fork()` on the environment that it was built for. So either the episodes are
played in that very environment, or reading it raises an error. Afterwards the environment is as it was.
"""

import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

import gymnasium

from rmab_envs.core.batch import Batch
from rmab_envs.unwrap import EnvLike, layers

# The attributes through which an environment reaches its episodes: ours, AsyncVectorEnv's and SubprocVecEnv's.
_EPISODES = ("_batch", "parent_pipes", "remotes")
_LOCKS: weakref.WeakKeyDictionary[Any, threading.RLock] = weakref.WeakKeyDictionary()


class _NotPlayed:
    """Stands in for an environment's episodes while others are played."""

    def _refuse(self, *ignored: Any) -> NoReturn:
        raise ValueError(
            "the agent reads its environment, but the episodes are played in batches, in a copy of it. Read the "
            "observations instead, as with model.action_masks(obs). Or pass a single environment, and an agent that "
            "takes one observation at a time"
        )

    __getattr__ = __iter__ = __getitem__ = _refuse


@contextmanager
def _restored(layer: Any) -> Iterator[None]:
    """Put the attributes of `layer` back afterwards. Threads that borrow the same layer take turns."""
    with _LOCKS.setdefault(layer, threading.RLock()):
        before = dict(vars(layer))
        try:
            yield
        finally:
            for name in vars(layer).keys() - before.keys():
                del vars(layer)[name]
            vars(layer).update(before)


@contextmanager
def borrowed(env: gymnasium.Env) -> Iterator[None]:
    """Within the block, a single environment may be reset and stepped at will."""
    with ExitStack() as stack:
        for layer in layers(env):
            if isinstance(layer, gymnasium.Env):
                stack.enter_context(_restored(layer))
        inner: Any = env.unwrapped
        inner._batch = Batch(inner.model, 1)
        yield


@contextmanager
def unreadable(env: EnvLike) -> Iterator[None]:
    """Within the block, reading the episodes of an environment, single or vector, raises a `ValueError`."""
    with ExitStack() as stack:
        for layer in list(layers(env)):
            for name in getattr(layer, "__dict__", {}).keys() & _EPISODES:
                stack.enter_context(_restored(layer))
                vars(layer)[name] = _NotPlayed()
        yield
