"""Statistical tests of whether observed counts and means agree with a description. `check_family` is built on them."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse, special

from rmab_envs.core.types import Array

Table: TypeAlias = Array | sparse.csr_array

# The tilts that are tried. The best for a chance that is off by a share x is about x, and a factor of two is near it.
_TILTS = np.outer([-1, 1], 2.0 ** np.arange(-12, 4)).reshape(-1, 1)


class Mismatch(NamedTuple):
    """One result of one kind of trial: its row and column in the counts, and its two probabilities."""

    row: int
    column: int
    trials: int
    described: float
    observed: float

    @property
    def gap(self) -> float:
        return abs(self.observed - self.described)


def worst_mismatch(seen: Table, expected: Table, false_alarm: float) -> Mismatch | None:
    """Of the counts that chance cannot explain, the one whose share is furthest from its probability. Else `None`.

    Each row is a kind of trial, and each column a way for it to end. `seen` counts the trials, and `expected` adds up
    their probabilities. Right ones are refused with a probability of at most `false_alarm`, even if they differ from
    trial to trial, and if earlier results decide which trials take place.

    The test is Chernoff's bound. After `n` trials with `k` hits and a mean chance `p`, the figure
    `exp(t * k) / (1 - p + p * exp(t)) ** n` is at most a martingale of mean 1, for each tilt `t`. By Ville's inequality
    it ever reaches `x` with a probability of at most `1 / x`.
    """
    seen, expected = sparse.csr_array(seen), sparse.csr_array(expected)
    rows, columns = (seen + expected).nonzero()
    hits = np.ravel(seen[rows, columns])
    trials = np.ravel(seen.sum(axis=1))[rows]
    chance = np.clip(np.ravel(expected[rows, columns]) / trials, 0, 1)
    threshold = math.log(math.prod(seen.shape) * len(_TILTS) / false_alarm)
    # No tilt gives more than the log-likelihood ratio, which spares nearly all entries the work.
    ratio = special.rel_entr(hits, trials * chance) + special.rel_entr(trials - hits, trials * (1 - chance))
    doubtful = ratio > threshold
    evidence = _TILTS * hits[doubtful] - trials[doubtful] * np.log1p(chance[doubtful] * np.expm1(_TILTS))
    refused = chance == 0  # something impossible has happened
    refused[doubtful] |= (evidence > threshold).any(axis=0)
    if not refused.any():
        return None
    shares = hits / trials
    worst = np.argmax(np.where(refused, np.abs(shares - chance), -1))
    return Mismatch(int(rows[worst]), int(columns[worst]), int(trials[worst]), chance[worst], shares[worst])


def counts_agree(seen: Table, expected: Table, false_alarm: float) -> bool:
    """Whether `worst_mismatch` finds none."""
    return worst_mismatch(seen, expected, false_alarm) is None


def mean_is_zero(values: Array, jump: float, rounding: float, false_alarm: float) -> bool:
    """Whether uncorrelated `values` may have a mean of zero, give or take `rounding`.

    The margin is Bernstein's, with the sample's variance, so `false_alarm` is approximate. Its second term allows for
    a value as large as `jump` that is too rare to have shown its share of the variance.
    """
    log_odds = math.log(2 / false_alarm) / values.size
    return bool(abs(values.mean()) <= math.sqrt(2 * values.var() * log_odds) + jump * log_odds + rounding)
