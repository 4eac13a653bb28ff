"""Keeps the books of episodes at the simulator itself, under whatever wrappers they are played through."""

import copy
from typing import Any

import numpy as np

from baselines.families.luck import Luck
from rmab_envs.core.batch import Batch
from rmab_envs.core.types import Array

_BUFFER = 2**17  # values of the steps that are added up in one go, which spreads the cost of a call over many steps


class Tally(Batch):
    """A view of a batch that adds up each row's score, statistics and luck, from a reset of all rows.

    The observations are kept until their luck is read. Unless they are `safe` from being written to, copies are kept.
    """

    def __init__(self, batch: Batch, luck: Luck | None = None, safe: bool = False) -> None:
        vars(self).update(vars(batch))  # the arrays are shared, and change in place
        self._viewed, self.luck, self.safe = batch, luck, safe
        self.calls = 0  # of `reset` and `step`

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy, such as an agent's fork of the environment, is a plain batch."""
        return copy.copy, (self._viewed,)

    def _kept(self, luck: Luck) -> Array:
        return luck.view(self, self.obs if self.safe else self.obs.copy())

    def reset(self, rows: Array, obs: Array | None = None) -> Array:
        self.obs = super().reset(rows, obs)
        self.calls += 1
        self.stage, self._ended, self._lengths = 0, 0, np.full(self.rows, self.model.horizon)
        self._sums, self._stats = np.zeros((2 + len(self.model.statistics), self.rows)), list[Array]()
        width = self.obs.size + 4 * self._sums.size
        self._steps = _BUFFER // width if 3 * width <= _BUFFER else 1
        if self.luck:
            self._first = self._kept(self.luck)
            self._seen, self._chosen, self._last = [self._first], list[Array](), self._first.copy()
        return self.obs

    def step(self, priorities: Array) -> tuple[Array, Array, int]:
        self.obs, stats, ended = super().step(priorities)
        self.calls += 1
        self.stage += 1
        self.played = priorities
        self._stats.append(stats)
        if self.luck:
            self._chosen.append(self.served.copy())
            self._seen.append(self._kept(self.luck))
        if ended > self._ended:
            ending = np.flatnonzero((self.stages == self.model.horizon) & (self._lengths >= self.stage))
            self._ended, self._lengths[ending] = ended, self.stage
            if self.luck:
                self._last[ending] = self._seen[-1][ending]
        if len(self._stats) == self._steps:
            self._add_up()
        return self.obs, stats, ended

    def _terms(self, luck: Luck, stages: Array) -> Array:
        if len(stages) == 1:
            (before, after), (served,) = self._seen, self._chosen
        else:
            seen, served = np.concatenate(self._seen), np.concatenate(self._chosen)
            before, after = seen[: -self.rows], seen[self.rows :]
        self._seen, self._chosen = self._seen[-1:], []
        return luck.terms(before, served, after, stages.repeat(self.rows)).reshape(len(stages), -1)

    def _add_up(self) -> None:
        """Add the steps that wait to the sums, in order, so that no bit depends on how many wait."""
        stages = np.arange(self.stage - len(self._stats), self.stage)
        table = np.empty((1 + len(stages), *self._sums.shape))
        table[0], table[1:, :-1], self._stats = self._sums, self._stats, []
        table[1:, -1] = self._terms(self.luck, stages) if self.luck else 0
        weights = np.array([self.model.discount**stage for stage in stages.tolist()])
        table[1:, :: len(self._sums) - 1] *= weights[:, None, None]
        if self._ended:
            table[1:] *= (stages[:, None] < self._lengths)[:, None]
        self._sums = table.sum(axis=0)

    def totals(self) -> Array:
        """The score, the statistics and last the luck, which is 0 if it is not kept, of each row so far."""
        if self._stats:
            self._add_up()
        totals = self._sums.copy()
        if self.luck:
            last = np.where((self._lengths > self.stage)[:, None], self._seen[0], self._last)
            totals[-1] += self.luck.closing(totals[0], self._first, last, np.minimum(self._lengths, self.stage))
        return totals
