"""Thompson sampling with Whittle indices: draw the arms' moves from their posterior, and play the drawn arms' indices.

The rewards are known. Episodes of a fixed length are those of Akbarzadeh, Adulyasak and Delage, "Planning and Learning
in Risk-Aware Restless Multi-Arm Bandits"; those that grow are from Jung, Abeille and Tewari, "Thompson Sampling in
Non-Episodic Restless Bandits".
"""

import contextlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from baselines.learning.indexed import Counts, Known, Online
from baselines.learning.online import Seen
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.types import Array


@dataclass(frozen=True)
class Settings:
    prior: float = 1.0  # the Dirichlet weight of each move
    length: int = 20  # steps between draws
    growing: bool = False  # instead: draw once an episode outlasts the one before, or some count has doubled
    redraws: int = 5  # of an arm that is not indexable, before it keeps its last indices


class Thompson:
    def __init__(self, known: Known, generator: np.random.Generator, settings: Settings) -> None:
        self.known, self.generator, self.settings, self.counts = known, generator, settings, Counts(known)
        self.drawn = known.rewards[1] - known.rewards[0]
        self.visits, self.visits_before = np.zeros((2, *known.rewards.shape))
        self.length = self.last_length = 0
        self._draw()

    def _draw(self) -> None:
        for kind in self.known.kinds:
            for _ in range(self.settings.redraws):
                weights = self.generator.gamma(self.settings.prior + self.counts.of(kind)) + 1e-300
                with contextlib.suppress(NotApplicableError):
                    self.drawn[kind] = self.known.indices(kind, weights / weights.sum(axis=2, keepdims=True))
                    break
        self.last_length, self.length, self.visits_before = self.length, 0, self.visits.copy()

    def act(self, seen: Seen) -> Array:
        return self.drawn[seen.states]

    def learn(self, seen: Seen, served: Array, rewards: Array, following: Seen) -> None:
        self.counts.add(seen.states, served, following.states)
        np.add.at(self.visits, (served, seen.states), 1)
        self.length += 1
        if self.settings.growing:
            over = self.length > self.last_length or (self.visits > 2 * self.visits_before).any()
        else:
            over = self.length == self.settings.length
        if over:
            self._draw()

    def indices(self) -> Array:
        """Those of the posterior's mean, or else the last that were drawn."""
        found = self.drawn.copy()
        for kind in self.known.kinds:
            weights = self.settings.prior + self.counts.of(kind)
            with contextlib.suppress(NotApplicableError):
                found[kind] = self.known.indices(kind, weights / weights.sum(axis=2, keepdims=True))
        return found


PRESETS = {"thompson": {"default": (partial(Online, Thompson), Settings())}}
