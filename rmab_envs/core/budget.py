"""The budget rule: serve the highest priorities, and break ties uniformly at random."""

from typing import Any, Protocol, TypeAlias

import numpy as np

from rmab_envs.core import bitmasks, streams
from rmab_envs.core.compiled import flat, inlined, kernel, least
from rmab_envs.core.types import Array

Scratch: TypeAlias = tuple[Array, Array]  # working memory: floats, and as many int32

_LANES = 128  # rows that are ranked together
_FEWEST_LANES = 8  # with fewer rows than one SIMD register holds, ranking them together gains nothing
_SHORT = 32  # the budget up to which ranking rows together beats partitioning each row


class BudgetTables(Protocol):
    """What `allocate_rows` reads of a model's `tables`."""

    budget: Array
    allow_idle: bool


@kernel
def all_finite(lo: int, hi: int, table: Array) -> bool:
    """Check some rows of an array for NaN and infinity. A step kernel does this first, to its actions.

    Args:
        lo: The first row.
        hi: The row after the last.
        table: An array in C order.

    Returns:
        Whether every value in those rows is finite.
    """
    values = flat(table, lo, hi)
    bad = False
    for i in range(len(values)):
        bad |= values[i] - values[i] != 0  # the difference is NaN unless the value is finite
    return not bad


@inlined
def _threshold(priorities: Array, wanted: Array, rank: int, key: np.uint64, values: Array, places: Array) -> Any:
    """The `rank`-th highest of the wanted priorities of one row, in linear expected time."""
    size = bitmasks.places(wanted, places)
    for i in range(size):
        values[i] = priorities[np.uintp(places[i])]
    while rank:
        pivot = values[np.uintp(streams.uniform(key, 0, streams.PLACE, size) * size)]
        above = equal = 0
        for i in range(size):
            above += values[i] > pivot
            equal += values[i] == pivot
        higher = rank <= above
        if not higher:
            rank -= above + equal
            if rank <= 0:
                return pivot
        kept = 0
        for i in range(size):
            value = values[np.uintp(kept)] = values[i]
            kept += value > pivot if higher else value < pivot
        size = kept
    return np.float32(np.inf)


@inlined
def _rank_across(priorities: Array, wanted: Array, rows: Array, most: int, top: Array, places: Array) -> None:
    """Write the highest wanted priorities of `rows[i]` to `top[i]`, `top[len(rows) + i]` and so on, `most` of them.

    This is an insertion sort in which no step depends on the data, so SIMD takes many rows at once.
    """
    count, longest = len(rows), 0
    for i in range(count * wanted.shape[1]):
        top[i] = -np.inf
    for i in range(count):
        row = np.uintp(rows[i])
        size, own = bitmasks.places(wanted[row], places), priorities[row]
        longest = size if size > longest else longest
        for k in range(size):
            top[np.uintp(k * count + i)] = own[np.uintp(places[k])]
    for last in range(longest):
        new = flat(top, last * count, last * count + count)
        for k in range(least(last, most)):
            old = flat(top, k * count, k * count + count)
            for i in range(count):
                one, two = new[i], old[i]
                new[i], old[i] = least(one, two), -least(-one, -two)


@inlined
def _break_ties(
    priorities: Array,
    served: Array,
    threshold: float,
    excess: int,
    key: np.uint64,
    stage: int,
    stream: int,
    places: Array,
) -> None:
    """Unmark a random `excess` of one row's served arms whose priority equals the threshold."""
    tied = 0
    for arm in range(len(served)):
        places[np.uintp(tied)] = arm
        tied += served[arm] & (priorities[arm] == threshold)
    first = 0 if 2 * excess <= tied else tied - excess  # the smaller side is drawn, and comes to the front
    streams.pick(places, tied, first if 2 * excess > tied else excess, key, stage, stream)
    for i in range(excess):
        served[np.uintp(places[np.uintp(first + i)])] = 0


@kernel
def allocate(
    lo: int,
    hi: int,
    priorities: Array,
    ready: Array,
    budgets: Array,
    allow_idle: bool,
    keys: Array,
    stages: Array,
    stream: int,
    scratch: Scratch,
    served: Array,
    counts: Array,
) -> None:
    """Mark in `served` the arms that rows `lo` to `hi` serve, and write how many to `counts`.

    `ready` is not zero where an arm has something to serve. `budgets` holds one value for each time step.

    A row is crowded if more arms are wanted than its budget allows. Only those rows need ranking. Each gets a
    threshold, the lowest priority that is served, and ties at the threshold are broken at random.
    """
    floor = np.float32(0 if allow_idle else -np.inf)
    n_arms = served.shape[1]
    places = scratch[1]
    wishes, able, wanted = flat(priorities, lo, hi), flat(ready, lo, hi), flat(served, lo, hi)
    for i in range(len(wanted)):
        wanted[i] = (wishes[i] > floor) & (able[i] != 0)
    lanes = least(len(places) // (n_arms + 1), _LANES)
    top = flat(scratch[0], 0, len(places), floor + wishes[0])  # float32 if that will do
    row = np.uintp(lo)
    while row < np.uintp(hi):
        rows = flat(places, n_arms, n_arms + lanes)
        crowded = most = 0
        while row < np.uintp(hi) and crowded < lanes:
            count = bitmasks.count(served[row])
            budget = budgets[np.uintp(stages[row])]
            counts[row] = least(count, budget)
            rows[np.uintp(crowded)] = row  # the next row overwrites this one unless it is crowded
            most = budget if (count > budget) & (budget > most) else most
            crowded += count > budget
            row += np.uintp(1)
        across = crowded >= _FEWEST_LANES and most <= _SHORT
        if across:
            _rank_across(priorities, served, flat(rows, 0, crowded), most, top, places)
        for i in range(crowded):
            at = np.uintp(rows[i])
            own, marked = priorities[at], served[at]
            budget = budgets[np.uintp(stages[at])]
            ranked = top[np.uintp(budget * crowded - crowded + i)] if across and budget else np.float32(np.inf)
            threshold = ranked if across else _threshold(own, marked, budget, keys[at], top, places)
            for arm in range(n_arms):
                marked[arm] &= own[arm] >= threshold
            excess = bitmasks.count(marked) - budget
            if excess:
                _break_ties(own, marked, threshold, excess, keys[at], stages[at], stream, places)


@kernel
def allocate_rows(
    lo: int,
    hi: int,
    actions: Array,
    ready: Array,
    rules: BudgetTables,
    keys: Array,
    stages: Array,
    scratch: Scratch,
    served: Array,
    counts: Array,
) -> None:
    """Spend the budget inside a step kernel: serve the ready arms with the highest priorities.

    Ties are broken uniformly at random. If idling is allowed, only arms with a priority above 0 are served.

    Args:
        lo: The first row.
        hi: The row after the last.
        actions: The priorities, `(rows, n_arms)`.
        ready: Not zero where an arm has something to serve, `(rows, n_arms)`.
        rules: The model's `tables`, which must have the fields `budget` and `allow_idle`.
        keys: The random key of each row.
        stages: The time step of each row.
        scratch: The working memory that the step kernel was given.
        served: Receives 1 for each arm that is served and 0 for the others, `(rows, n_arms)`.
        counts: Receives the number of arms that each row serves, `(rows,)`.
    """
    own = room(scratch, lo, hi, served.shape[1])
    allocate(lo, hi, actions, ready, rules.budget, rules.allow_idle, keys, stages, streams.TIES, own, served, counts)


def make_scratch(rows: int, n_arms: int) -> Scratch:
    """Working memory for `allocate`: a float and an index for each arm, and one more of each for each row."""
    return np.empty(rows * (n_arms + 1)), np.empty(rows * (n_arms + 1), np.int32)


@inlined
def room(scratch: Scratch, lo: int, hi: int, n_arms: int) -> Scratch:
    """The part of `scratch` that belongs to rows `lo` to `hi`. Threads keep to theirs."""
    first, last = lo * (n_arms + 1), hi * (n_arms + 1)
    return flat(scratch[0], first, last), flat(scratch[1], first, last)
