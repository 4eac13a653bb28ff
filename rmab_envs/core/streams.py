"""Counter-based random numbers: a draw is a pure function of seed, episode, time step, stream and arm.

No generator has a state, so a draw does not depend on the draws before it. All agents therefore meet the same arrivals
and prices under one seed: these are common random numbers. Use the stream `ARM` for what happens to one arm, and
`SHARED` for what happens to all of them.

An episode's key selects a SplitMix64 sequence (Steele, Lea and Flood, "Fast Splittable Pseudorandom
Number Generators"), and the time step, stream and arm select a place in it.
"""

import numpy as np

from rmab_envs.core.compiled import inlined, kernel, least
from rmab_envs.core.types import Array

# The streams. ARM is for what happens to one arm, and SHARED for what happens to all. PLACE chooses among arms, HIDDEN
# draws hidden state, and TIES breaks ties between priorities. The last two are for an agent's own draws.
ARM, SHARED, PLACE, HIDDEN, TIES, AGENT, AGENT_TIES = range(7)

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_POISSON_SLICE = 256.0  # exp(-rate) underflows past 745


@inlined
def _mix(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def _write_keys(seeds: Array, episodes: Array, keys: Array) -> None:
    for row in range(len(seeds)):
        keys[row] = _mix(_mix(seeds[row] + _GAMMA) + episodes[row] * _GAMMA)


def episode_keys(seeds: Array, episodes: Array) -> Array:
    """Compute the keys from which episodes draw all their random numbers.

    Args:
        seeds: The seed of each row, as uint64.
        episodes: The number of each row's episode under its seed, from 0, as uint64.

    Returns:
        One uint64 key for each row.
    """
    keys = np.empty(len(seeds), np.uint64)
    _write_keys(seeds, episodes, keys)
    return keys


def consecutive(seed: int, count: int) -> Array:
    """List the seeds of consecutive rows.

    Args:
        seed: The first seed.
        count: How many seeds.

    Returns:
        `seed, seed + 1, ...` modulo 2**64, as uint64.
    """
    return np.arange(count, dtype=np.uint64) + np.uint64(seed % 2**64)


@inlined
def bits(key: np.uint64, stage: int, stream: int, arm: int) -> np.uint64:
    """Draw 64 random bits. The same arguments always give the same bits.

    Args:
        key: The episode's key, `keys[row]`.
        stage: The time step.
        stream: What the draw is for, such as `ARM` or `SHARED`.
        arm: The arm, or any other number below 2**32 that tells the draws of one step apart.

    Returns:
        A uint64.
    """
    counter = (np.uint64(stage) << np.uint64(35)) + (np.uint64(stream) << np.uint64(32)) + np.uint64(arm)
    return _mix(key + counter * _GAMMA)


@inlined
def uniform(key: np.uint64, stage: int, stream: int, arm: int) -> float:
    """Draw a uniform number. The same arguments always give the same number.

    Args:
        key: The episode's key, `keys[row]`.
        stage: The time step.
        stream: What the draw is for, such as `ARM` or `SHARED`.
        arm: The arm, or any other number below 2**32 that tells the draws of one step apart.

    Returns:
        A number in `[0, 1)`.
    """
    return np.int64(bits(key, stage, stream, arm) >> np.uint64(11)) * 2.0**-53


@inlined
def draw_rows(lo: int, hi: int, keys: Array, stages: Array, stream: int, n_arms: int, out: Array) -> None:
    """Draw `uniform` for every arm of some rows, inside a kernel.

    Args:
        lo: The first row.
        hi: The row after the last.
        keys: The key of each row of the batch.
        stages: The time step of each row of the batch.
        stream: What the draw is for, such as `ARM` or `SHARED`.
        n_arms: The number of draws for each row.
        out: A vector that receives the draws, row by row from its start.
    """
    for row in range(hi - lo):
        key, stage = keys[np.uintp(lo + row)], stages[np.uintp(lo + row)]
        for arm in range(n_arms):
            out[np.uintp(row * n_arms + arm)] = uniform(key, stage, stream, arm)


def uniforms(keys: Array, stages: Array, stream: int, n_arms: int) -> Array:
    """Draw `uniform` for every row and arm, outside a kernel.

    Args:
        keys: The key of each row.
        stages: The time step of each row.
        stream: What the draw is for, such as `ARM` or `SHARED`.
        n_arms: The number of draws for each row.

    Returns:
        A new array, `(rows, n_arms)`.
    """
    draws = np.empty(len(keys) * n_arms)
    draw_rows(0, len(keys), keys, stages, stream, n_arms, draws)
    return draws.reshape(len(keys), n_arms)


def cumulative(laws: Array) -> Array:
    """Prepare distributions for `categorical`. Call it once, outside the kernels.

    Args:
        laws: Probabilities along the last axis.

    Returns:
        Their running sums along that axis, scaled to end in exactly 1.
    """
    sums = np.cumsum(laws, axis=-1, out=np.empty(np.shape(laws)))
    sums /= sums[..., -1:].copy()
    return sums


@inlined
def categorical(sums: Array, draw: float) -> int:
    """Turn a uniform draw into an outcome of a discrete distribution.

    Args:
        sums: The running sums of the probabilities, from `cumulative`.
        draw: A result of `uniform`.

    Returns:
        The index of the first running sum that exceeds `draw`.
    """
    # Bisect, and then count the last few sums. Neither loop branches on the data, which would be slower.
    first, size = 0, len(sums)
    while size > 8:
        half = size >> 1
        first += half * (sums[np.uintp(first + half - 1)] <= draw)
        size -= half
    passed = 0
    for i in range(size - 1):
        passed += sums[np.uintp(first + i)] <= draw
    return first + passed


@inlined
def from_row(laws: tuple[Array, Array, Array], row: int, draw: float) -> int:
    """Turn a uniform draw into an outcome of one row of a sparse matrix of probabilities.

    Args:
        laws: The `indptr`, `indices` and `data` of a CSR matrix whose rows are distributions.
        row: The row to draw from.
        draw: A result of `uniform`.

    Returns:
        The column that was drawn.
    """
    starts, columns, chances = laws
    place = starts[row]
    while place < starts[row + 1] - 1 and draw >= chances[place]:
        draw -= chances[place]
        place += 1
    return columns[place]


@inlined
def poisson(rate: float, most: int, key: np.uint64, stage: int) -> int:
    """Draw a Poisson count. It uses the stream `SHARED` from `arm=1` on, and leaves `arm=0` to the caller.

    Args:
        rate: The mean.
        most: The largest count to return.
        key: The episode's key, `keys[row]`.
        stage: The time step.

    Returns:
        The count, or `most` if that is less.
    """
    count, turn = 0, 1
    while rate > 0 and count < most:
        part = least(rate, _POISSON_SLICE)
        mass = np.exp(-part)
        left = uniform(key, stage, SHARED, turn) - mass
        drawn = 0
        while left >= 0 and mass > 0:
            drawn += 1
            mass *= part / drawn
            left -= mass
        count += drawn
        rate -= part
        turn += 1
    return least(count, most)


@inlined
def pick(places: Array, size: int, count: int, key: np.uint64, stage: int, stream: int) -> None:
    """Choose items uniformly at random without replacement, and move them to the front of their array.

    Args:
        places: The items, which are reordered in place.
        size: How many of the first items to choose among.
        count: How many to choose.
        key: The episode's key, `keys[row]`.
        stage: The time step.
        stream: What the draw is for, such as `ARM` or `SHARED`.
    """
    for i in range(count):
        j = np.uintp(i + np.intp(uniform(key, stage, stream, i) * (size - i)))
        places[i], places[j] = places[j], places[i]
