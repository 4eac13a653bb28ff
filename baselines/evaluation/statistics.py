"""Means over episodes and over training seeds, with their 95% intervals, and ranks."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from rmab_envs.core.types import Array

_ROUNDING = 1e-9  # the share of a figure's size within which two figures are equal
_LOGNORMAL_SAMPLES = 40_000  # simulated, to find the cautious interval's factor
_MOST_SIMULATED_SEEDS = 100  # more seeds get the factor of this many, which is on the safe side


class Estimate(NamedTuple):
    """A value with its 95% interval, which is NaN if one episode is all there is."""

    value: float
    low: float
    high: float

    @property
    def margin(self) -> float:
        """Half the width of the interval."""
        return (self.high - self.low) / 2

    def covering(self, other: "Estimate") -> "Estimate":
        """The same value, with an interval that also holds the other's."""
        return Estimate(self.value, min(self.low, other.low), max(self.high, other.high))


def standard_error(values: Array) -> float:
    """The standard error of the mean. It is NaN for a single value."""
    return float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else np.nan


def mean(values: Array) -> Estimate:
    """The mean, with Student's interval."""
    centre = float(values.mean())
    margin = student(len(values)) * standard_error(values)
    return Estimate(centre, centre - margin, centre + margin)


def by_window(values: Array, windows: int) -> Array:
    """Reduce the episodes of a replay, along the last axis, to one value for each of its `windows`.

    A replay plays its windows in turn, and then starts again. Playing a window twice tells nothing about other days, so
    it must not narrow an interval. The result is therefore the first pass over the windows, shifted so that its mean is
    that of all episodes, with equal weight on each window. If `windows` is 0, the values are returned as they are.
    """
    if not 0 < windows < values.shape[-1]:
        return values
    window_of_episode = np.arange(values.shape[-1]) % windows
    weights = 1 / windows / np.bincount(window_of_episode)[window_of_episode]
    first_pass = values[..., :windows]
    shift = values @ weights - first_pass.mean(axis=-1)
    return first_pass + shift[..., None]


def interquartile_mean(values: Array) -> Array:
    """The mean of the middle half along the last axis. With fewer than four values, it is their mean."""
    cut = values.shape[-1] // 4
    return np.sort(values, axis=-1)[..., cut : values.shape[-1] - cut].mean(axis=-1)


def student(count: float) -> float:
    """How many standard errors a 95% interval reaches, for a sample from a normal distribution."""
    return float(special.stdtrit(count - 1, 0.975))


@functools.cache
def _lognormal_factor(count: int) -> float:
    """Like `student`, for a sample from the standard lognormal distribution. It is about twice as large."""
    draws = np.random.default_rng(0).lognormal(size=(_LOGNORMAL_SAMPLES, min(count, _MOST_SIMULATED_SEEDS)))
    errors = np.abs(draws.mean(axis=1) - np.exp(0.5)) / draws.std(axis=1, ddof=1)
    return float(np.quantile(errors, 0.95) * np.sqrt(draws.shape[1]))


def seed_margin(agents: Sequence[Array], cautious: bool = False) -> float:
    """The 95% margin that training adds to one agent's mean, or to the difference of two, given the seeds' means.

    It is Student's for one agent and Welch's for two. An agent with one seed adds nothing. The `cautious` margin holds
    even if the seeds are lognormal: a few seeds cannot show that a rare one ends far from the rest.
    """
    trained = [means for means in agents if np.ptp(means) > 0]
    if not trained:
        return 0.0
    counts = np.array([len(means) for means in trained])
    errors = np.array([standard_error(means) for means in trained])
    error = math.hypot(*errors)
    if cautious:
        return _lognormal_factor(int(counts.min())) * error
    freedom = 1 / np.sum((errors / error) ** 4 / (counts - 1))  # the Welch-Satterthwaite degrees of freedom
    return student(freedom + 1) * error


def over_seeds(value: float, episodes: Estimate, margin: float) -> Estimate:
    """`value` with an interval for both sources of chance: that of the `episodes`, and the seeds' `margin`."""
    below = max(value, episodes.value) - episodes.low
    above = episodes.high - min(value, episodes.value)
    return Estimate(value, value - math.hypot(below, margin), value + math.hypot(above, margin))


def average(estimates: Sequence[Estimate]) -> Estimate:
    """The mean of several estimates. The ends of the intervals are averaged, which holds whatever their correlation."""
    return Estimate(*map(float, np.mean(estimates, axis=0)))


def rounding(values: Sequence[float]) -> float:
    """The difference within which figures of this size are equal."""
    return _ROUNDING * max(map(abs, values), default=0.0)


class Ranking(NamedTuple):
    ranks: list[int]
    places: int  # the decimal places at which figures of different ranks differ


def ranking(figures: Sequence[float], places: int, spare: int, clear: Sequence[bool] = ()) -> Ranking:
    """The ranks of `figures`, which are in descending order. Figures that print alike share a rank, and no others do.

    They print with `places` decimal places, and up to `spare` more if that tells two of them apart. `clear` says for
    each pair of neighbours whether its difference is significant. Such a difference gets all the places that it needs.
    """
    noise = rounding(figures)
    steps = [first - second for first, second in itertools.pairwise(figures)]
    needed = [
        -math.floor(math.log10(step)) for step, matters in zip(steps, clear, strict=False) if matters and step > noise
    ]
    most = max([places + spare, *needed])
    places = max([places, *needed])

    def ranks_at(places: int) -> list[int]:
        ranks = [1] if figures else []
        for i, step in enumerate(steps):
            equal = step <= noise or round(figures[i], places) == round(figures[i + 1], places)
            ranks.append(ranks[-1] if equal else i + 2)
        return ranks

    finest = len(set(ranks_at(most)))
    while len(set(ranks_at(places))) < finest:
        places += 1
    return Ranking(ranks_at(places), places)
