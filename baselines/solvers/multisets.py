"""Multisets of states, which is all that tells the joint states of identical arms apart.

A multiset is a sorted row. Those of one size are numbered in colexicographic order.
"""

import math

import numpy as np
from scipy import sparse

from rmab_envs.core.compiled import kernel
from rmab_envs.core.types import Array


def count(n_states: int, size: int) -> float:
    """How many multisets of `size` there are over `n_states`, as a float that stops at 1e300."""
    if n_states == 0 or size == 0:
        return float(size == 0)
    logarithm = math.lgamma(n_states + size) - math.lgamma(size + 1) - math.lgamma(n_states)
    return float(math.comb(n_states + size - 1, size)) if logarithm < 30 else math.exp(min(logarithm, 690))


def rank(rows: Array, n_states: int) -> Array:
    """The number of each multiset along the last axis, which need not be sorted."""
    rows = np.sort(rows, axis=-1)
    numbers, below = np.zeros(rows.shape[:-1], np.int64), np.arange(n_states)
    for i in range(rows.shape[-1]):
        numbers += below[rows[..., i]]  # the multisets of size i + 1 that hold only smaller states
        below = np.cumsum(below)
    return numbers


def _extensions(n_states: int, size: int) -> tuple[Array, Array]:
    """For each multiset of `size`: the number of the multiset without its last state, and that state."""
    lengths = np.ones(n_states, np.int64)
    for _ in range(size - 1):
        lengths = np.cumsum(lengths)
    last = np.repeat(np.arange(n_states, dtype=np.int32), lengths)
    return np.arange(len(last)) - np.repeat(np.cumsum(lengths) - lengths, lengths), last


def listing(n_states: int, most: int) -> list[Array]:
    """All multisets of each size up to `most`, in order."""
    tables = [np.zeros((1, 0), np.int32)]
    for size in range(1, most + 1):
        rest, last = _extensions(n_states, size)
        tables.append(np.column_stack([tables[-1][rest], last]))
    return tables


def unions(left: Array, right: Array, n_states: int) -> Array:
    """The number of the union of each multiset in `left` with each in `right`."""
    numbers = np.empty((len(left), len(right)), np.int64)
    step = max(1, 2**22 // (len(right) * (left.shape[1] + right.shape[1]) or 1))
    for first in range(0, len(left), step):
        part = left[first : first + step]
        pairs = np.hstack([np.repeat(part, len(right), axis=0), np.tile(right, (len(part), 1))])
        numbers[first : first + step] = rank(pairs, n_states).reshape(len(part), -1)
    return numbers


def adding(law: sparse.csr_array, smaller: Array) -> sparse.csr_array:
    """Row `j * len(smaller) + m`: the distribution of multiset `m` with one more state, drawn from row `j` of `law`."""
    n_states, entries = law.shape[1], law.tocoo()
    joined = unions(np.arange(n_states, dtype=np.int32)[:, None], smaller, n_states)
    rows = entries.row[:, None].astype(np.int64) * len(smaller) + np.arange(len(smaller))
    values = np.repeat(entries.data, len(smaller))
    shape = (law.shape[0] * len(smaller), int(count(n_states, smaller.shape[1] + 1)))
    return sparse.csr_array((values, (rows.ravel(), joined[entries.col].ravel())), shape=shape)


def powers(law: sparse.csr_array, tables: list[Array], most: int) -> list[sparse.csr_array]:
    """For each size up to `most`: the distribution of the multiset of states drawn from a multiset of `law`'s rows."""
    laws = [sparse.csr_array(np.ones((1, 1)))]
    for size in range(1, most + 1):
        rest, last = _extensions(law.shape[0], size)
        drawn, width = laws[-1][rest], len(tables[size - 1])
        columns = drawn.indices + np.repeat(last.astype(np.int64) * width, np.diff(drawn.indptr))
        shifted = sparse.csr_array((drawn.data, columns, drawn.indptr), shape=(len(rest), law.shape[0] * width))
        laws.append(shifted @ adding(law, tables[size - 1]))
    return laws


@kernel
def _count_earlier(states: Array, seen: Array, earlier: Array) -> None:
    for row in range(len(states)):
        for arm in range(states.shape[1]):
            earlier[row, arm] = seen[states[row, arm]]
            seen[states[row, arm]] += 1
        for arm in range(states.shape[1]):
            seen[states[row, arm]] = 0


def earlier_alike(states: Array) -> Array:
    """For each entry of `(rows, n_arms)` states, how many earlier ones in its row equal it."""
    earlier = np.empty(states.shape, np.int32)
    _count_earlier(np.ascontiguousarray(states, np.int32), np.zeros(states.max() + 1, np.int32), earlier)
    return earlier
