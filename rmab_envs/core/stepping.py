"""What the step kernels of all families share: counting time, and writing the context of an observation."""

import numpy as np

from rmab_envs.core.compiled import copy, flat, inlined, least
from rmab_envs.core.types import Array

#: What a step kernel returns for an action that is not finite.
INVALID = -1


def schedule(rows: list[Array], horizon: int, lookahead: int) -> Array:
    """A table of series by time step, padded with zeros so that `write_context` can read past the end."""
    table = np.zeros((len(rows), horizon + lookahead), np.float32)
    for target, row in zip(table, rows, strict=True):
        target[:horizon] = row[:horizon]
    return table


@inlined
def advance(stages: Array, lo: int, hi: int, horizon: int) -> int:
    """Move rows on to their next time step. A row that has reached the horizon stays there.

    Args:
        stages: The time step of each row, which is changed in place.
        lo: The first row.
        hi: The row after the last.
        horizon: The steps of an episode.

    Returns:
        How many of these rows are now at the horizon. A step kernel returns this number.
    """
    ended = 0
    for row in range(np.uintp(lo), np.uintp(hi)):
        stages[row] = least(stages[row] + 1, horizon)
        ended += stages[row] == horizon
    return ended


@inlined
def write_context(lo: int, hi: int, stages: Array, horizon: int, series: Array, obs: Array, first: int) -> None:
    """From column `first` of rows `lo` to `hi`, write the time left and then the coming values of each series."""
    lookahead = series.shape[1] - horizon
    for row in range(np.uintp(lo), np.uintp(hi)):
        stage = stages[row]
        out = obs[row]
        out[np.uintp(first)] = (horizon - stage) / horizon
        for i in range(len(series)):
            copy(flat(out, first + 1 + i * lookahead, len(out)), flat(series[i], stage, stage + lookahead), lookahead)
