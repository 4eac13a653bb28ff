"""The relaxation of the long run: the best reward per step if the budget need hold only on average over time.

It is the linear program over stationary distributions of Hong, Xie, Chen and Wang, solved through its dual so that the
time is linear in the kinds of arm. Under one multiplier, policy iteration solves each kind at a discount of 1 - 1e-6.
That needs no single recurrent class: where there are several, the first state decides which can be reached.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from baselines.solvers.cutting_planes import Tangent, best_multiplier
from baselines.solvers.memo import memoised
from rmab_envs.core import waiting
from rmab_envs.core.arms import Bandit
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.types import Array

_LEAK = 1e-6
_ROUNDING = 1e-8  # relative to the rewards, of an advantage at that discount
_ENTRIES = 500_000  # of the transitions that are factorised together


class LongRun(NamedTuple):
    value: float  # of all arms, per step
    multiplier: float
    advantage: Array  # (S,): active less passive, before the multiplier
    occupancy: Array  # (S,): the expected number of arms
    active: Array  # the same for active arms


@memoised
def check(bandit: Bandit) -> None:
    """Raise a `ValueError` unless there is a long run in which to choose."""
    bandit.check_stationary("a plan for the long run")
    if len(bandit.chain) > 1 or np.ptp(bandit.budget):
        raise NotApplicableError("a plan for the long run needs a constant budget, and no random level such as a price")
    if not bandit.ready.all():
        moves = bandit.transitions(0, 0) + bandit.transitions(0, 1)
        count, label = sparse.csgraph.connected_components(moves, connection="strong")
        origin, target = (label[ends] for ends in moves.nonzero())
        if (np.bincount(origin[origin != target], minlength=count)[label[bandit.ready]] > 0).all():
            raise NotApplicableError("every arm can finish for good, so the long run leaves nothing to plan")


class _Kinds:
    """Some kinds of arm, and their best policy under the latest multiplier."""

    def __init__(self, bandit: Bandit, states: slice, rewards: Array) -> None:
        self.law, self.outcome = bandit.law(0), bandit.outcome[:, states]
        self.states, self.rewards = states, rewards[:, states]
        self.ready, self.initial = bandit.ready[states].astype(bool), bandit.initial[states]
        firsts = bandit.blocks[(bandit.blocks >= states.start) & (bandit.blocks <= states.stop)]
        self.kind = np.repeat(np.arange(len(firsts) - 1), np.diff(firsts))
        self.active, self.occupancy = self.ready.copy(), np.zeros(len(self.kind))
        self.gain, self.work, self.size = np.zeros((3, len(self.kind)))  # the advantage is gain - multiplier * work
        self._evaluate(np.arange(len(self.kind)))

    def _moves(self, actions: Array | int, states: Array) -> sparse.csr_array:
        """The discounted transitions among `states`, which are whole kinds."""
        rows, place = self.law[self.outcome[actions, states]], np.empty(len(self.kind), np.int32)
        place[states] = np.arange(len(states))
        entries = ((1 - _LEAK) * rows.data, place[rows.indices - self.states.start], rows.indptr)
        return sparse.csr_array(entries, shape=(len(states), len(states)))

    def _evaluate(self, states: Array) -> None:
        actions = self.active[states].astype(int)
        system = sparse.linalg.splu(sparse.csc_array((sparse.eye_array(len(states)) - self._moves(actions, states)).T))
        values = system.solve(np.column_stack([self.rewards[actions, states], actions]), "T")
        gain, work = (self._moves(1, states) @ values - self._moves(0, states) @ values).T
        self.gain[states], self.work[states] = self.rewards[1, states] - self.rewards[0, states] + gain, 1 + work
        self.size[states] = _LEAK * np.abs(values[:, 0])
        occupancy = self.initial[states]
        for _ in range(3):  # each round leaves a millionth of what the passing states held
            occupancy = _LEAK * system.solve(occupancy)
        self.occupancy[states] = occupancy

    def improve(self, multiplier: float) -> None:
        while True:
            surplus = (self.gain - multiplier * self.work) * np.where(self.active, -1, 1)
            turning = self.ready & (surplus > _ROUNDING * (self.size + abs(multiplier)))
            if not turning.any():
                return
            self.active ^= turning
            self._evaluate(np.flatnonzero(np.isin(self.kind, self.kind[turning])))


@memoised
def solve(bandit: Bandit) -> LongRun:
    """If many multipliers are best and 0 is one of them, that is the multiplier."""
    check(bandit)
    rewards, budget, n_arms = bandit.reward(0)[0], float(bandit.budget[0]), len(bandit.start_of)
    middle = np.median(rewards[0])
    cuts = bandit.cuts(np.diff(bandit.law(0).indptr)[bandit.outcome].sum(axis=0) / _ENTRIES)
    parts = [_Kinds(bandit, states, rewards - middle) for states in cuts]

    def tangent(multiplier: float) -> Tangent:
        waiting.report("planning for the long run")
        for part in parts:
            part.improve(multiplier)
        active = np.hstack([part.active for part in parts]).astype(float)
        occupancy = np.hstack([part.occupancy for part in parts])
        advantage = np.hstack([part.gain - multiplier * part.work + multiplier for part in parts])
        measure = occupancy * [1 - active, active]
        unspent = budget - measure[1].sum()
        return Tangent(
            multiplier, (measure * (rewards - middle)).sum() + multiplier * unspent, unspent, (advantage, measure)
        )

    best, mixture = best_multiplier(
        tangent, bandit.reward_span, not bandit.allow_idle, budget, _ROUNDING * n_arms, 1e-9
    )
    passive, active = measure = np.sum([share * point.policy[1].clip(0) for share, point in mixture], axis=0)
    return LongRun(float((measure * rewards).sum()), best.multiplier, best.policy[0], passive + active, active)
