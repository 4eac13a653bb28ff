"""The compiled passes over the stages, for a piece of a bandit: a few kinds of arm, whose arrays fit in the cache."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rmab_envs.core.arms import Bandit
from rmab_envs.core.compiled import compiled, inlined
from rmab_envs.core.types import Array

_CACHED, _NODES = 24_000, 1_000_000  # numbers that a piece reads at a stage; and its stages x levels x states
_LONG = 8  # entries of a draw
_quick = partial(compiled, _nrt=False, fastmath={"contract", "reassoc"})  # so that sums may use SIMD


class Piece(NamedTuple):
    """An action leads to a state for certain, or to a draw. The draws are numbered on from the states.

    The first draws are long, and read from the bandit's laws. The entries of the others are listed, phase by phase.
    """

    first: int  # of its states
    places: int  # states and draws
    following: Array  # (2, states)
    rewards: Array  # (phases or 1, 2, states)
    ready: Array
    rows: Array  # (phases, long draws, 3): the first entry, their count, and the first state if the rest follow on
    listed: Array  # (phases + 1,): where each phase's entries begin
    links: Array  # (entries, 2): the draw and the state
    weights: Array  # (entries,)
    phase: Array
    gain: Array
    columns: Array  # these two are the entries of the laws
    chances: Array


def _read_only(array: Array, dtype: type) -> Array:
    """One type for numba, without a copy where none is needed."""
    view: Array = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


def pieces(bandit: Bandit) -> list[Piece]:
    laws, (horizon, n_levels, _), phases = bandit.laws, bandit.shape, np.arange(len(bandit.rewards))[:, None]
    counts = np.diff(laws.indptr[: bandit.n_outcomes + 1])
    certain = (counts == 1) & (bandit.later_rows[1] == 0)
    loads = np.maximum((counts[bandit.outcome].sum(axis=0) + 4 * n_levels) / _CACHED, horizon * n_levels / _NODES)
    shared = ((bandit.phase, np.int64), (bandit.gain, float), (laws.indices, np.int32))
    arrays, place = [_read_only(*pair) for pair in (*shared, (laws.data, float))], np.empty(len(counts), np.int64)
    found = []
    for states in bandit.cuts(loads):
        outcome, size = bandit.outcome[:, states], states.stop - states.start
        drawn = np.unique(outcome[~certain[outcome]])
        rows = np.where(phases, bandit.later_rows[0, drawn] + phases * bandit.later_rows[1, drawn], drawn)
        start, count = laws.indptr[rows], laws.indptr[rows + 1] - laws.indptr[rows]
        long, whole = count.max(axis=0) >= _LONG, laws.indices[start + count - 1] - laws.indices[start] == count - 1
        column = np.where(whole, laws.indices[start] - states.start, size)
        place[outcome] = laws.indices[laws.indptr[outcome]] - states.start
        place[np.append(drawn[long], drawn[~long])] = size + np.arange(len(drawn))
        short = laws[rows[:, ~long].ravel()]
        draws = np.tile(place[drawn[~long]], len(phases)).repeat(np.diff(short.indptr))
        own = (
            (place[outcome], np.uint32),
            (bandit.distinct_rewards[:, :, states], float),
            (bandit.ready[states], np.float32),
            (np.dstack([start, count, column])[:, long], np.uintp),
            (short.indptr[np.arange(len(phases) + 1) * np.count_nonzero(~long)], np.uintp),
            (np.column_stack([draws, short.indices - states.start]), np.uint32),
            (short.data, float),
        )
        found.append(Piece(states.start, size + len(drawn), *(_read_only(*pair) for pair in own), *arrays))
    return found


def work(parts: list[Piece]) -> float:
    """About how long both passes take, in the time for one state of arms that move for certain."""
    total, (horizon, n_levels) = 0.0, parts[0].gain.shape
    for piece in parts:
        total += (
            30 + len(piece.ready) * (1 + n_levels / 30) + piece.listed[1] / 2 + (1 + piece.rows[0, :, 1] / 15).sum()
        )
    return float(horizon * n_levels * total)


@inlined
def _activity(surplus: float, steepness: float) -> float:
    """The chance that `surplus` exceeds a uniform draw from `[-width, width]`, where `steepness` is `0.5 / width`."""
    share = surplus * steepness + 0.5 * (steepness < 1e300)
    return 0.0 if share < 0 else 1.0 if share > 1 else share


def steepness(width: float) -> float:
    return 0.5 / width if width > 1e-290 else 1e305


@_quick
def _mix(chain: Array, source: Array, size: int, out: Array) -> None:
    """`out[:, :size] = chain @ source[:, :size]`, mostly two rows from four at a time, which spares loads."""
    count = len(chain)
    whole = count - count % 4
    for level in range(count):
        own, chance, row = out[level], chain[level, count - 1] * (whole < count), source[count - 1]
        for s in range(size):
            own[s] = chance * row[s]
        for i in range(whole if level < whole else 0, count - 1):
            chance, row = chain[level, i], source[i]
            for s in range(size):
                own[s] += chance * row[s]
    for i in range(0, whole, 4):
        one, two, three, four = source[i], source[i + 1], source[i + 2], source[i + 3]
        for level in range(0, whole, 2):
            first, second = out[level], out[level + 1]
            a, b, c, d = chain[level, i], chain[level, i + 1], chain[level, i + 2], chain[level, i + 3]
            e, f, g, h = chain[level + 1, i], chain[level + 1, i + 1], chain[level + 1, i + 2], chain[level + 1, i + 3]
            for s in range(size if a + b + c + d + e + f + g + h > 0 else 0):
                w, x, y, z = one[s], two[s], three[s], four[s]
                first[s] += a * w + b * x + c * y + d * z
                second[s] += e * w + f * x + g * y + h * z


@_quick
def backward(piece: Piece, chain: Array, taxes: Array, width: float, steep: float, out: tuple, work: Array) -> None:
    """Write each stage's advantage at its slot, and the values of as many stages as fit, from the column `at` on."""
    values, advantage, slots, at = out
    size, n_levels, following = len(piece.ready), len(chain), piece.following
    later, mixed = work[0], work[1]
    for level in range(n_levels):
        for s in range(size):
            later[level, s] = 0
    for t in range(len(taxes) - 1, -1, -1):
        phase = piece.phase[t]
        rows = piece.rows[phase]
        rewards = piece.rewards[phase if len(piece.rewards) > 1 else 0]
        _mix(chain, later, size, mixed)
        for level in range(n_levels):
            ahead = mixed[level]
            for i in range(np.uintp(size), np.uintp(piece.places)):
                ahead[i] = 0
            for i in range(piece.listed[phase], piece.listed[phase + 1]):
                ahead[piece.links[i, 0]] += piece.weights[i] * ahead[piece.links[i, 1]]
            for draw in range(len(rows)):
                start, count, column, total = rows[draw, 0], rows[draw, 1], rows[draw, 2], 0.0
                if column < np.uintp(size):
                    for i in range(count):
                        total += piece.chances[start + i] * ahead[column + i]
                else:
                    for i in range(count):
                        total += piece.chances[start + i] * ahead[np.uintp(piece.columns[start + i] - piece.first)]
                ahead[np.uintp(size + draw)] = total
            value, edge, gain = later[level], advantage[slots[t], level, at:], piece.gain[t, level]
            for s in range(size):
                value[s] = resting = rewards[0, s] + ahead[following[0, s]]
                edge[s] = rewards[1, s] + ahead[following[1, s]] - resting
            for s in range(size):
                edge[s] += piece.ready[s] * gain
            share = 1 / taxes.shape[2]
            for tax in taxes[t, level]:
                for s in range(size):
                    active = _activity(edge[s] - tax, steep)
                    value[s] += piece.ready[s] * active * (edge[s] - tax + width * (1 - active)) * share
            if t < len(values):
                kept = values[t, level, at:]
                for s in range(size):
                    kept[s] = value[s]


@_quick
def forward(piece: Piece, chain: Array, taxes: Array, steep: float, advantage: Array, out: tuple, work: Array) -> None:
    """From the arms in `work[0]`, write how many are active, and add each stage's arms at its slot, if it has one."""
    spent, present, active, slots = out
    size, n_levels, following = len(piece.ready), len(chain), piece.following
    arms, moved, served = work[0], work[1], work[2, 0]
    for t in range(len(taxes)):
        phase = piece.phase[t]
        rows = piece.rows[phase]
        for level in range(n_levels):
            here, sent, edge, tax, total = arms[level], moved[level], advantage[t, level], taxes[t, level, 0], 0.0
            for s in range(size):
                served[s] = here[s] * piece.ready[s] * _activity(edge[s] - tax, steep)
                total += served[s]
            spent[t, level] = total
            if slots[t] < len(present):
                all_kept, active_kept = present[slots[t], level, piece.first :], active[slots[t], level, piece.first :]
                for s in range(size):
                    all_kept[s] += here[s]
                    active_kept[s] += served[s]
            for s in range(piece.places):
                sent[s] = 0
            for s in range(size):
                sent[following[0, s]] += here[s] - served[s]
                sent[following[1, s]] += served[s]
            for i in range(piece.listed[phase], piece.listed[phase + 1]):
                sent[piece.links[i, 1]] += piece.weights[i] * sent[piece.links[i, 0]]
            for draw in range(len(rows)):
                flow = sent[np.uintp(size + draw)]
                start, count, column = rows[draw, 0], rows[draw, 1], rows[draw, 2]
                if column < np.uintp(size):
                    for i in range(count):
                        sent[column + i] += piece.chances[start + i] * flow
                else:
                    for i in range(count):
                        target = np.uintp(piece.columns[start + i] - piece.first)
                        sent[target] += piece.chances[start + i] * flow
        _mix(chain, moved, size, arms)
