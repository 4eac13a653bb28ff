"""UCWhittle, from Wang, Xu, Taneja and Tambe, "Optimistic Whittle Index Policy: Online Learning for Restless Bandits".

The rewards are known. Of all the moves within a radius of those seen, it takes those under which an arm is worth most
at the last episode's tax, and plays their Whittle indices. The authors have two states; for any number, extended
value iteration finds those moves.
"""

import contextlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from baselines.learning.indexed import Counts, Known, Online
from baselines.learning.online import Seen
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.types import Array

_SWEEPS = 200  # of value iteration, at most. Only the order of the values matters.


@dataclass(frozen=True)
class Settings:
    length: int = 20  # steps in an episode
    delta: float = 0.001  # the chance that the truth ever lies outside the radius
    radius: float = 1.0  # times the authors'
    ordered: bool = True  # of two states, take it that serving, and the better state, never hurt


def _shifted(moves: Array, radius: Array, order: Array) -> Array:
    """`moves` with up to `radius` of each row's chance moved from the worst states to the best."""
    below = np.cumsum(moves[:, :, order[:-1]], axis=2)
    below = np.concatenate([(below - radius[:, :, None]).clip(0), np.ones((*radius.shape, 1))], axis=2)
    return np.diff(below, axis=2, prepend=0)[:, :, np.argsort(order)]


class UcWhittle:
    def __init__(self, known: Known, generator: np.random.Generator, settings: Settings) -> None:
        self.known, self.settings, self.counts = known, settings, Counts(known)
        self.hopeful, self.values = known.rewards[1] - known.rewards[0], known.rewards.max(axis=0)
        self.tax, self.step = 0.0, 0
        self._plan(1)

    def _seen(self, kind: slice) -> tuple[Array, Array]:
        """The frequencies of the moves, even where none was seen, and the visits."""
        counts = self.counts.of(kind)
        visits = counts.sum(axis=2, keepdims=True)
        return np.where(visits, counts / visits.clip(1), 1 / counts.shape[1]), visits[:, :, 0]

    def _optimistic(self, kind: slice, episode: int) -> Array:
        (moves, visits), settings = self._seen(kind), self.settings
        size, rewards = moves.shape[1], self.known.rewards[:, kind] - [[0], [self.tax]]
        spread = 2 * size * np.log(4 * size * self.known.n_arms * float(episode) ** 4 / settings.delta)
        radius, values = settings.radius * np.sqrt(spread / visits.clip(1)), self.values[kind]
        for _ in range(_SWEEPS):
            best = _shifted(moves, radius, order := np.argsort(values, kind="stable"))
            before, values = values, (rewards + min(self.known.discount, 0.99) * best @ values).max(axis=0)
            if np.ptp(values - before) <= 1e-3 * np.ptp(values):
                break
        self.values[kind] = values - values.min()
        if settings.ordered and size == 2:
            good = best[:, order, order[1]]  # by action, from the worse state and from the better
            best[:, order, order[1]] = np.minimum.accumulate(np.minimum.accumulate(good[::-1, ::-1]), axis=1)[
                ::-1, ::-1
            ]
            best[:, :, order[0]] = 1 - best[:, :, order[1]]
        return best

    def _plan(self, episode: int) -> None:
        for kind in self.known.kinds:
            with contextlib.suppress(NotApplicableError):  # an arm that is not indexable keeps its last indices
                self.hopeful[kind] = self.known.indices(kind, self._optimistic(kind, episode))

    def act(self, seen: Seen) -> Array:
        return self.hopeful[seen.states]

    def learn(self, seen: Seen, served: Array, rewards: Array, following: Seen) -> None:
        self.counts.add(seen.states, served, following.states)
        self.step += 1
        if self.step % self.settings.length == 0:
            self.tax = np.sort(self.hopeful[seen.states])[-max(1, self.known.budget)]
            self._plan(1 + self.step // self.settings.length)

    def indices(self) -> Array:
        """Those of the frequencies, or else the optimistic ones."""
        found = self.hopeful.copy()
        for kind in self.known.kinds:
            with contextlib.suppress(NotApplicableError):
                found[kind] = self.known.indices(kind, self._seen(kind)[0])
        return found


PRESETS = {"ucwhittle": {"default": (partial(Online, UcWhittle), Settings())}}
