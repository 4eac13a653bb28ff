"""Thompson sampling with Whittle indices: draw transition probabilities from the posterior, and play their indices.

The rewards are known. Episodes of a fixed length are those of Akbarzadeh, Adulyasak and Delage, "Planning and Learning
in Risk-Aware Restless Multi-Arm Bandits"; those that grow are from Jung, Abeille and Tewari, "Thompson Sampling in
Non-Episodic Restless Bandits".
"""

import contextlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from baselines.learning.indexed import OnlineTrainer, PriorKnowledge, TransitionCounts
from baselines.learning.online import Observation
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.types import Array

_TINY = 1e-300  # under a small prior, all gamma draws of a row may round to zero


@dataclass(frozen=True)
class Settings:
    """The settings of `thompson`.

    Attributes:
        prior: The weight of each transition in the Dirichlet prior. At 1, the prior is uniform.
        length: The time steps between two draws from the posterior.
        growing: Whether to ignore `length`, and to draw again once the present draw has lasted longer than the one
            before, or the visits to some state and action have doubled.
        redraws: How often an arm is drawn, at most, until it is indexable. If it never is, it keeps its last indices.
    """

    prior: float = 1.0
    length: int = 20
    growing: bool = False
    redraws: int = 5


class Thompson:
    def __init__(self, known: PriorKnowledge, generator: np.random.Generator, settings: Settings) -> None:
        self.known, self.generator, self.settings = known, generator, settings
        self.counts = TransitionCounts(known)
        self.drawn = known.rewards[1] - known.rewards[0]
        self.visits, self.visits_before = np.zeros((2, *known.rewards.shape))
        self.length = self.last_length = 0
        self._draw()

    def _draw(self) -> None:
        for kind in self.known.kinds:
            for _ in range(self.settings.redraws):
                weights = self.generator.gamma(self.settings.prior + self.counts.of(kind)) + _TINY
                with contextlib.suppress(NotApplicableError):
                    self.drawn[kind] = self.known.indices(kind, weights / weights.sum(axis=2, keepdims=True))
                    break
        self.last_length = self.length
        self.length = 0
        self.visits_before = self.visits.copy()

    def act(self, seen: Observation) -> Array:
        return self.drawn[seen.states]

    def learn(self, seen: Observation, served: Array, rewards: Array, following: Observation) -> None:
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
        """The indices of the posterior mean or, where that is not indexable, the last that were drawn."""
        found = self.drawn.copy()
        for kind in self.known.kinds:
            weights = self.settings.prior + self.counts.of(kind)
            with contextlib.suppress(NotApplicableError):
                found[kind] = self.known.indices(kind, weights / weights.sum(axis=2, keepdims=True))
        return found


PRESETS = {"thompson": {"default": (partial(OnlineTrainer, Thompson), Settings())}}
