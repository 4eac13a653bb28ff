"""A lower bound on the least regret of a planner who knows one whole future.

Once the future is drawn, an arm can reach only a few states at each stage, and each action leads to one of them. With
one more tax on each stage in place of the budget, every arm is a shortest path, and the sum of their lengths, less the
taxes on the whole budget, is at most the least regret. That is true of any such taxes, so the result does not rest on
the search for them. After Brown and Smith, "Index Policies and Performance Bounds for Dynamic Selection Problems".
"""

from typing import NamedTuple

import numpy as np

from baselines.solvers.regret import Ledger
from rmab_envs.core import checks, streams
from rmab_envs.core.arms import Bandit
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.compiled import compiled, inlined, kernel
from rmab_envs.core.types import Array

MAX_NODES = 10_000_000  # pairs of a stage and a state that the arms can reach in one future
_WIDTHS = (0.3, 0.1, 0.03, 0.01, 0.002)  # the smoothing of successive searches, as shares of the advantages' scale
ROUGH = (0.2, 0.04)
_STEPS, _MEMORY = 50, 8  # of each search, by L-BFGS


class Future(NamedTuple):
    """All that is random in an episode."""

    levels: Array  # (horizon,)
    draws: Array  # (n_arms, horizon): picks an arm's state at a stage from its law, whichever that is
    given: Array  # (n_arms, horizon), or empty: where it is 0 or more, the arm's state, whatever it did before


class Paths(NamedTuple):
    """The nodes of all arms, arm after arm and stage after stage, so that every edge leads to a later node."""

    stage: Array
    state: Array
    resting: Array  # the regret of not acting
    surplus: Array  # of acting, and minus infinity where the arm is not ready
    following: Array  # (nodes, 2): after each action. The end is the node past the last.
    firsts: Array  # (n_arms,)


@kernel
def _trace(arms: tuple, advantage: Array, taxes: Array, future: Future, paths: Paths, found: Array) -> int:
    """Fill `paths`, and return the number of nodes, or -1 if they do not fit. `found` has a 0 for each state."""
    outcome, phase, later_rows, ready, start_of, laws, starts = arms
    horizon, count, states = len(phase), 0, paths.state
    for arm in range(len(start_of)):
        paths.firsts[arm] = first = count
        states[count] = streams.from_row(starts, start_of[arm], future.draws[arm, 0])
        if len(future.given) and future.given[arm, 0] >= 0:
            states[count] = future.given[arm, 0]
        count += 1
        for t in range(horizon):
            last, level = count, future.levels[t]
            if count + 2 * (last - first) >= len(states):
                return -1
            for node in range(first, last):
                state = states[node]
                paths.stage[node] = t
                paths.surplus[node] = advantage[t, level, state] - taxes[t, level] if ready[state] else -np.inf
                paths.resting[node] = max(paths.surplus[node], 0.0)
                for action in range(2):
                    if t == horizon - 1:
                        paths.following[node, action] = len(states)
                        continue
                    row = outcome[action, state]
                    row = later_rows[0, row] + phase[t] * later_rows[1, row] if phase[t] else row
                    later = streams.from_row(laws, row, future.draws[arm, t + 1])
                    if len(future.given) and future.given[arm, t + 1] >= 0:
                        later = future.given[arm, t + 1]
                    if found[later] < last:
                        found[later], states[count] = count, later
                        count += 1
                    paths.following[node, action] = found[later]
            first = last
    return count


@kernel
def _dual(paths: Paths, rules: tuple, extra: Array, width: float, work: Array, slope: Array) -> float:
    """The bound at the `extra` taxes, with each choice smoothed over `width`. Writes its slope in them."""
    weights, budget, discount, _, _ = rules
    length, active, flow = work[0], work[1], work[2]
    for node in range(len(paths.stage) - 1, -1, -1):
        surplus, (passive, acting) = paths.surplus[node], paths.following[node]
        resting = paths.resting[node] + discount * length[np.uintp(passive)]
        saved = surplus - extra[np.uintp(paths.stage[node])]
        saved += discount * (length[np.uintp(passive)] - length[np.uintp(acting)])
        share = min(max((saved + width) * (0.5 / width), 0.0), 1.0)
        length[node], active[node], flow[node] = resting - share * (max(saved, -width) + width * (1 - share)), share, 0
    total = 0.0
    for t in range(len(extra)):
        total -= weights[t] * extra[t] * budget[t]
        slope[t] = -budget[t]
    for node in paths.firsts:
        total, flow[node] = total + length[node], 1.0
    for node in range(len(paths.stage)):
        served = flow[node] * active[node]
        slope[np.uintp(paths.stage[node])] += served
        flow[np.uintp(paths.following[node, 0])] += flow[node] - served
        flow[np.uintp(paths.following[node, 1])] += served
    return total


@inlined
def _dot(weights: Array, first: Array, second: Array) -> float:
    total = 0.0
    for t in range(len(weights)):
        total += weights[t] * first[t] * second[t]
    return total


@kernel
def _direction(
    metric: Array, slope: Array, history: Array, count: int, reach: float, shares: Array, out: Array
) -> None:
    """L-BFGS's two loops, over the last `count` pairs in `history` of a step and the fall in the slope."""
    for t in range(len(out)):
        out[t] = slope[t] * (metric[t] > 0)
    for k in range(2 * min(count, _MEMORY)):
        back = k < min(count, _MEMORY)
        pair = (count - 1 - (k if back else 2 * min(count, _MEMORY) - 1 - k)) % _MEMORY
        step, fall = history[pair, 0], history[pair, 1]
        if k == min(count, _MEMORY):
            for t in range(len(out)):
                out[t] *= reach
        curvature = _dot(metric, step, fall)
        if curvature > 0:
            if back:
                shares[pair] = _dot(metric, step, out) / curvature
            factor, along = (
                (-shares[pair], fall) if back else (shares[pair] - _dot(metric, fall, out) / curvature, step)
            )
            for t in range(len(out)):
                out[t] += factor * along[t] * (metric[t] > 0)
    for t in range(len(out) * (count == 0)):
        out[t] *= reach


@kernel
def _ascend(
    paths: Paths, rules: tuple, extra: Array, width: float, work: Array, vectors: Array, history: Array
) -> None:
    """Raise the smoothed bound by moving `extra`, which stays above its floor."""
    weights, _, _, floor, shares = rules
    slope, trial, trial_slope, metric, direction = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    value, count, size = _dual(paths, rules, extra, width, work, slope), 0, 1.0
    reach = 4 * width / len(paths.firsts)
    for _ in range(_STEPS):
        if size == 1:
            for t in range(len(extra)):
                metric[t] = weights[t] * (extra[t] > floor[t] or slope[t] > 0)
            _direction(metric, slope, history, count, reach, shares, direction)
        for t in range(len(extra)):
            trial[t] = max(extra[t] + size * direction[t], floor[t])
        found = _dual(paths, rules, trial, width, work, trial_slope)
        if not found > value:
            size /= 4
            if size < 1e-3 and count == 0:
                return
            if size < 1e-3:
                count, size = 0, 1.0
            continue
        step, fall = history[count % _MEMORY, 0], history[count % _MEMORY, 1]
        for t in range(len(extra)):
            step[t], fall[t] = trial[t] - extra[t], slope[t] - trial_slope[t]
            extra[t], slope[t] = trial[t], trial_slope[t]
        curvature = _dot(metric, step, fall)
        reach = curvature / _dot(metric, fall, fall) if curvature > 0 else 4 * reach
        value, count, size = found, count + 1, 1.0


@compiled
def _levels(sums: Array, draws: Array) -> Array:
    """A path of the chain. The last row of `sums` is the first level's."""
    levels, level = np.empty(len(draws), np.int64), len(sums) - 1
    for t in range(len(draws)):
        levels[t] = level = streams.categorical(sums[level], draws[t])
    return levels


class Planner:
    """Bounds the least regret under a ledger's taxes. `scale` is the usual size of an advantage."""

    def __init__(self, bandit: Bandit, ledger: Ledger, scale: float) -> None:
        checks.within(
            "n_arms x horizon, for the hindsight bound,", [len(bandit.start_of), len(bandit.phase)], MAX_NODES
        )
        self.bandit, self.ledger, self.scale = bandit, ledger, scale
        places = [np.array(part, np.int64, order="C") for part in (bandit.outcome, bandit.phase, bandit.start_of)]
        laws, starts = (
            (np.array(table.indptr, np.int64), np.array(table.indices, np.int64), np.asarray(table.data, float))
            for table in (bandit.laws, bandit.starts.sorted_indices())
        )
        self._arms = (*places[:2], bandit.later_rows, np.array(bandit.ready, bool), places[2], laws, starts)
        self._room = 8 * len(bandit.start_of) * len(bandit.phase) + 2

    def draw(self, seed: int) -> Future:
        """The future of one seed, as the description of the arms has it."""
        bandit, stages = self.bandit, np.arange(len(self.bandit.phase), dtype=np.int32)
        keys = np.repeat(streams.episode_keys(streams.consecutive(seed, 1), np.zeros(1, np.uint64)), len(stages))
        sums = streams.cumulative(np.vstack([bandit.chain, bandit.first_level]))
        levels = _levels(sums, streams.uniforms(keys, stages, streams.SHARED, 1).ravel())
        draws = streams.uniforms(keys, stages, streams.ARM, len(bandit.start_of)).T.copy()
        return Future(levels, draws, np.empty((0, 0), np.int32))

    def paths(self, future: Future) -> Paths:
        """Raises `ValueError` past `MAX_NODES`."""
        room = min(self._room, MAX_NODES)
        while True:
            nodes = (*np.empty((2, room), np.int32), *np.empty((2, room)), np.empty((room, 2), np.int32))
            paths = Paths(*nodes, firsts=np.empty(len(future.draws), np.int64))  # type: ignore[misc]
            tables = (self.ledger.taxed.advantage, self.ledger.taxes)
            count = _trace(self._arms, *tables, future, paths, np.zeros(len(self.bandit.ready), np.int64))
            if count >= 0:
                paths.following[:count].clip(max=count, out=paths.following[:count])
                return Paths._make([*(part[:count] for part in nodes), paths.firsts])
            if room == MAX_NODES:
                raise NotApplicableError(
                    f"the arms can reach more than the limit of {MAX_NODES:,} states in one future"
                )
            self._room = room = min(4 * room, MAX_NODES)

    def least_regret(self, future: Future) -> float:
        """At most the least discounted regret in this future, and never negative."""
        return max(0.0, self.plan(future, self.paths(future))[0])

    def plan(self, future: Future, paths: Paths, widths: tuple[float, ...] = _WIDTHS) -> tuple[float, Array]:
        """The best bound found, and the share of an arm that rests, and that acts, at each node of the plan."""
        bandit, horizon = self.bandit, len(future.levels)
        taxes = self.ledger.taxes[np.arange(horizon), future.levels]
        floor = -taxes if bandit.allow_idle else np.full(horizon, -np.inf)
        weights = bandit.discount ** np.arange(horizon, dtype=float)
        rules = (weights, self.ledger.budget, float(bandit.discount), floor, np.empty(_MEMORY))
        extra, work, vectors = np.zeros(horizon), np.zeros((3, len(paths.stage) + 1)), np.empty((5, horizon))
        best = -np.inf
        for width in widths:
            _ascend(paths, rules, extra, width * self.scale, work, vectors, np.empty((_MEMORY, 2, horizon)))
            best = max(best, _dual(paths, rules, extra, 1e-100 * self.scale, work, vectors[0]))  # only this is a bound
        _dual(paths, rules, extra, widths[-1] * self.scale, work, vectors[0])
        return best, work[2, :-1] * [1 - work[1, :-1], work[1, :-1]]
