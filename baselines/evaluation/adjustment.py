"""Takes luck out of a mean, as a control variate, and gives an interval that allows for what is left."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from baselines.evaluation import statistics
from baselines.evaluation.statistics import Estimate
from rmab_envs.core.types import Array

LEAST_EPISODES = 8  # episodes, below which a weight for the luck cannot be told
_ROUNDING = 1e-10  # of the size of the scores
_UNSEEN = 5  # so many episodes in a sample's worth may be of a kind that it has missed
_FEW = 5  # episodes that carry the residual, around which that allowance fades
SUSPECT = (
    "the mean luck is far from zero, so the interval also holds the plain one: the agent sees the future, the "
    "model's bandit does not match its kernels (see check_family), or a rare event has not shown yet"
)


class Adjusted(NamedTuple):
    estimate: Estimate
    stderr: float
    values: Array  # each episode's, with luck removed


def _regression(values: Array, controls: Array, rounding: float) -> tuple[Array, Array]:
    """Each value less its fitted luck, and its share of the error of their mean.

    The weights are those of least squares, shrunk by the chance that they are only noise (James and Stein). A share is
    a residual as it would be if its episode had been left out of the fit.
    """
    count, centred = len(values), values - values.mean()
    basis, sizes, turn = np.linalg.svd(controls - controls.mean(axis=0), full_matrices=False)
    kept = sizes > max(rounding * math.sqrt(count), 1e-9 * sizes.max())
    basis, offset = basis[:, kept], turn[kept] @ controls.mean(axis=0) / sizes[kept]
    weights = basis.T @ centred
    noise = np.sum((centred - basis @ weights) ** 2) / (count - 1 - len(weights))
    trust = max(0.0, 1 - 2 * len(weights) * noise / (weights @ weights)) if weights.any() else 0.0
    adjusted = values - trust * (basis @ weights + offset @ weights)
    left_out = (adjusted - adjusted.mean()) / np.maximum(1 - 1 / count - trust * (basis**2).sum(axis=1), 1 / count)
    return adjusted, (1 / count - trust * basis @ offset) * left_out * math.sqrt(1 - 1 / count)


def _reaches(values: Array, luck: Array, shares: Array, rounding: float) -> tuple[float, float]:
    """How far the 95% interval reaches below and above the estimate.

    Regret is small in most episodes and large in a few, so Student's factor is not enough. The interval leans the way
    that the residuals are skewed, by one and a half times Johnson's correction. Where only a few episodes carry them,
    it also allows for episodes of a kind that has not been seen, which a mean luck far from zero gives away.
    """
    count, stderr = len(values), float(np.linalg.norm(shares))
    scaled, t = shares / stderr if stderr > rounding else np.zeros(1), statistics.student(count) * (1 + 2 / count)
    lean, carriers = np.sum(scaled**3) * (2 * t**2 + 1) / 4, 1 / (np.sum(scaled**4) or np.inf)
    missing = max(0.0, abs(luck.mean()) - statistics.student(count) * statistics.standard_error(luck))
    unseen = (_UNSEEN * values.std() / count + 2 * missing) / (1 + (carriers / _FEW) ** 2)
    below, above = (math.hypot(stderr * (t + max(side * lean, 0)), unseen) + rounding for side in (-1, 1))
    return below, above


def is_suspect(luck: Array, returns: Array) -> bool:
    """Whether luck that is plainly varied lies so far from its mean of zero that something must be amiss."""
    size = np.abs(returns).max()
    if len(luck) < 30 or not size or luck.std() <= max(1e-9 * size, 1e-6 * abs(luck.mean())):
        return False
    squares = (luck - luck.mean()) ** 2
    widespread = squares.sum() ** 2 > 2 * _FEW * (squares**2).sum()
    return bool(widespread and abs(luck.mean()) > 6 * statistics.standard_error(luck))


def adjusted(values: Array, *lucks: Array | None, size: float = 0.0) -> Adjusted:
    """The mean of `values` less what the `lucks` explain. The first is their own, and any may be `None`.

    `size` is that of the scores, if `values` are differences. The standard error is never above the plain one.
    """
    plain = Adjusted(statistics.mean(values), statistics.standard_error(values), values)
    known, count = [luck for luck in lucks if luck is not None], len(values)
    if not known or count < LEAST_EPISODES:
        return plain
    rounding = _ROUNDING * float(max(size, np.abs(values).max()))
    found, shares = _regression(values, np.column_stack(known), rounding)
    if np.linalg.norm(shares) >= plain.stderr:
        found, shares = values, (values - values.mean()) / math.sqrt(count * (count - 1))
    below, above = _reaches(values, 0 * values if lucks[0] is None else lucks[0], shares, rounding)
    value, low, high = float(found.mean()) + np.array([0, -below, above])
    estimate = Estimate(*map(float, (value, low, high)))
    if any(is_suspect(luck, np.append(values, size)) for luck in known):  # it is open which of the two is right
        estimate = estimate.covering(plain.estimate)
    return Adjusted(estimate, float(np.linalg.norm(shares)), found)


@dataclass(frozen=True, eq=False)
class Sample:
    """An agent's `(runs, episodes)` returns, and their luck if that is known. Each run is one training seed.

    A `cautious` sample has wider intervals over the seeds: see `statistics.seed_margin`.
    """

    returns: Array
    luck: Array | None = None
    cautious: bool = False

    @cached_property
    def _runs(self) -> list[Adjusted]:
        return [adjusted(run, None if self.luck is None else self.luck[i]) for i, run in enumerate(self.returns)]

    @property
    def values(self) -> Array:
        """The returns with luck removed."""
        return np.array([run.values for run in self._runs])

    @property
    def run_estimates(self) -> list[Estimate]:
        """Each run's expected return, with an interval over the episodes."""
        return [run.estimate for run in self._runs]

    @property
    def run_means(self) -> Array:
        """Each run's expected return."""
        return np.array([run.estimate.value for run in self._runs])

    @cached_property
    def is_suspect(self) -> bool:
        """Whether the mean luck of some run is far from zero."""
        return self.luck is not None and any(map(is_suspect, self.luck, self.returns))

    @property
    def plain(self) -> "Sample":
        """The same without luck."""
        return replace(self, luck=None)

    def _mean_run(self) -> tuple[Array, Array | None]:
        """Each episode's return and luck, averaged over the runs."""
        return self.returns.mean(axis=0), None if self.luck is None else self.luck.mean(axis=0)

    @cached_property
    def estimate(self) -> Estimate:
        """The mean over the runs. Its interval is Student's over the runs, plus the error of the episodes."""
        if len(self.returns) == 1:
            return self._runs[0].estimate
        means = self.run_means
        margin = statistics.seed_margin([means], self.cautious)
        found = statistics.over_seeds(float(means.mean()), adjusted(*self._mean_run()).estimate, margin)
        if self.cautious:  # it also holds the true interquartile mean
            shift = float(statistics.interquartile_mean(means)) - found.value
            found = found.covering(Estimate(*(end + shift for end in found)))
        return found.covering(self.plain.estimate) if self.is_suspect else found

    def less(self, other: "Sample") -> Estimate:
        """This agent less another, on the same episodes. The differences are regressed on the luck of both."""
        if self.returns.shape[1] != other.returns.shape[1]:
            raise ValueError(
                f"a paired difference needs the same episodes; got {self.returns.shape[1]} and {other.returns.shape[1]}"
            )
        our_returns, ours = self._mean_run()
        their_returns, theirs = other._mean_run()
        lucks = (None, ours, theirs) if ours is None or theirs is None else (ours - theirs, ours + theirs)
        episodes = adjusted(our_returns - their_returns, *lucks, size=np.abs(self.returns).max()).estimate
        if len(self.returns) == len(other.returns) == 1:
            return episodes
        margin = statistics.seed_margin([self.run_means, other.run_means], self.cautious or other.cautious)
        found = statistics.over_seeds(self.estimate.value - other.estimate.value, episodes, margin)
        return found.covering(self.plain.less(other.plain)) if self.is_suspect or other.is_suspect else found
