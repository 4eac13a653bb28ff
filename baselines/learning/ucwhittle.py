"""UCWhittle, from Wang, Xu, Taneja and Tambe, "Optimistic Whittle Index Policy: Online Learning for Restless Bandits".

The rewards are known. Around the observed transition frequencies lies a confidence set. In it, the learner finds the
transition probabilities under which an arm is worth most, at the multiplier of the last episode, and plays their
Whittle indices. The authors' arms have two states; extended value iteration finds those probabilities for any number.
"""

import contextlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from baselines.learning.indexed import OnlineTrainer, PriorKnowledge, TransitionCounts
from baselines.learning.online import Observation
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.types import Array

# Value iteration may be rough, since only the order of the values matters.
_MAX_SWEEPS = 200
_TOLERANCE = 1e-3  # as a share of the span of the values
_MAX_GAMMA = 0.99


@dataclass(frozen=True)
class Settings:
    """The settings of `ucwhittle`.

    Attributes:
        length: The time steps between two plans, which the paper calls an episode.
        delta: The probability that the true transition probabilities ever lie outside the confidence set.
        radius: The radius of the confidence set, as a multiple of the authors'.
        ordered: For arms with two states, whether to assume that being served, and being in the better state, never
            lower the probability of moving to the better state.
    """

    length: int = 20
    delta: float = 0.001
    radius: float = 1.0
    ordered: bool = True


def _shifted(moves: Array, radius: Array, order: Array) -> Array:
    """`moves` with up to `radius` of each row's probability moved from the worst states to the best."""
    below = np.cumsum(moves[:, :, order[:-1]], axis=2)
    below = np.concatenate([(below - radius[:, :, None]).clip(0), np.ones((*radius.shape, 1))], axis=2)
    return np.diff(below, axis=2, prepend=0)[:, :, np.argsort(order)]


class UcWhittle:
    def __init__(self, known: PriorKnowledge, generator: np.random.Generator, settings: Settings) -> None:
        self.known, self.settings = known, settings
        self.counts = TransitionCounts(known)
        self.optimistic_indices = known.rewards[1] - known.rewards[0]
        self.values = known.rewards.max(axis=0)
        self.multiplier = 0.0
        self.step = 0
        self._plan(1)

    def _frequencies(self, kind: slice) -> tuple[Array, Array]:
        """The frequencies of the transitions, which are uniform where none was observed, and the visits."""
        counts = self.counts.of(kind)
        visits = counts.sum(axis=2, keepdims=True)
        return np.where(visits, counts / visits.clip(1), 1 / counts.shape[1]), visits[:, :, 0]

    def _optimistic(self, kind: slice, episode: int) -> Array:
        """The transition probabilities in the confidence set under which this kind of arm is worth most."""
        settings = self.settings
        moves, visits = self._frequencies(kind)
        size = moves.shape[1]
        rewards = self.known.rewards[:, kind] - [[0], [self.multiplier]]
        gamma = min(self.known.discount, _MAX_GAMMA)
        spread = 2 * size * np.log(4 * size * self.known.n_arms * float(episode) ** 4 / settings.delta)
        radius = settings.radius * np.sqrt(spread / visits.clip(1))
        values = self.values[kind]
        for _ in range(_MAX_SWEEPS):
            order = np.argsort(values, kind="stable")
            best = _shifted(moves, radius, order)
            before = values
            values = (rewards + gamma * best @ values).max(axis=0)
            if np.ptp(values - before) <= _TOLERANCE * np.ptp(values):
                break
        self.values[kind] = values - values.min()
        if settings.ordered and size == 2:
            worse, better = order
            to_better = best[:, :, better]  # a view, by action and state
            to_better[0] = np.minimum(to_better[0], to_better[1])  # resting is no better than being served
            to_better[:, worse] = np.minimum(to_better[:, worse], to_better[:, better])
            best[:, :, worse] = 1 - to_better
        return best

    def _plan(self, episode: int) -> None:
        for kind in self.known.kinds:
            with contextlib.suppress(NotApplicableError):  # an arm that is not indexable keeps its last indices
                self.optimistic_indices[kind] = self.known.indices(kind, self._optimistic(kind, episode))

    def act(self, seen: Observation) -> Array:
        return self.optimistic_indices[seen.states]

    def learn(self, seen: Observation, served: Array, rewards: Array, following: Observation) -> None:
        self.counts.add(seen.states, served, following.states)
        self.step += 1
        if self.step % self.settings.length == 0:
            self.multiplier = np.sort(self.optimistic_indices[seen.states])[-max(1, self.known.budget)]
            self._plan(1 + self.step // self.settings.length)

    def indices(self) -> Array:
        """The indices of the observed frequencies or, where those are not indexable, the optimistic ones."""
        found = self.optimistic_indices.copy()
        for kind in self.known.kinds:
            with contextlib.suppress(NotApplicableError):
                found[kind] = self.known.indices(kind, self._frequencies(kind)[0])
        return found


PRESETS = {"ucwhittle": {"default": (partial(OnlineTrainer, UcWhittle), Settings())}}
