"""Statistical tests of whether observed counts and means agree with a description. `check_family` is built on them."""

import math
from typing import Any

import numpy as np
from scipy import sparse, special

from rmab_envs.core.types import Array

# The tilts that are tried. The best for a chance that is off by a share x is about x, and a factor of two is near it.
_TILTS = np.outer([-1, 1], 2.0 ** np.arange(-12, 4)).reshape(-1, 1)


def counts_agree(seen: Any, expected: Any, false_alarm: float) -> bool:
    """Whether trials ended as they should. Each row is a kind of trial, and each column a way for it to end.

    `seen` counts the trials, and `expected` adds up their chances. Both may be sparse. Right chances are refused with
    a probability of at most `false_alarm`, even if they differ from trial to trial, and if earlier results decide
    which trials take place.

    The test is Chernoff's bound. After `n` trials with `k` hits and a mean chance `p`, the figure
    `exp(t * k) / (1 - p + p * exp(t)) ** n` is at most a martingale of mean 1, for each tilt `t`. By Ville's inequality
    it ever reaches `x` with a probability of at most `1 / x`.
    """
    seen, expected = sparse.csr_array(seen), sparse.csr_array(expected)
    places = (seen + expected).nonzero()
    hits, mean = np.ravel(seen[places]), np.ravel(expected[places])
    if (mean <= 0).any():  # something impossible has happened
        return False
    trials = np.ravel(seen.sum(axis=1))[places[0]]
    chance = np.minimum(mean / trials, 1)
    bar = math.log(math.prod(seen.shape) * len(_TILTS) / false_alarm)
    # No tilt gives more than the log-likelihood ratio, which spares nearly all entries the work.
    ratio = special.rel_entr(hits, trials * chance) + special.rel_entr(trials - hits, trials * (1 - chance))
    doubtful = ratio > bar
    evidence = _TILTS * hits[doubtful] - trials[doubtful] * np.log1p(chance[doubtful] * np.expm1(_TILTS))
    return not (evidence > bar).any()


def mean_is_zero(values: Array, jump: float, rounding: float, false_alarm: float) -> bool:
    """Whether uncorrelated `values` may have a mean of zero, give or take `rounding`.

    The margin is Bernstein's, with the sample's variance, so `false_alarm` is approximate. Its second term allows for
    a value as large as `jump` that is too rare to have shown its share of the variance.
    """
    level = math.log(2 / false_alarm) / values.size
    return bool(abs(values.mean()) <= math.sqrt(2 * values.var() * level) + jump * level + rounding)
