"""The result of an evaluation."""

from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from baselines.evaluation import adjustment, statistics
from rmab_envs.core.types import Array

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Evaluation:
    """The result of `evaluate`: each episode's return, and estimates of the expected return.

    Report `estimate` with `estimate_interval`. Without luck, they are the plain `mean` and its `interval`.

    Attributes:
        returns: Each episode's return, which is the discounted sum of its rewards.
        totals: For each key of the environment's `info`, its undiscounted sum in each episode.
        seed: The seed of the first episode. Episode `i` has the seed `seed + i`.
        luck: Each episode's luck, a control variate whose expectation is zero, or `None` if it was not computed.
        windows: The number of windows of a replay, or 0 for any other scenario. A replay's mean and errors are taken
            over its windows, so playing them again does not narrow an interval.
    """

    returns: Array
    totals: dict[str, Array]
    seed: int
    luck: Array | None = None
    windows: int = 0

    @property
    def _values(self) -> Array:
        return statistics.by_window(self.returns, self.windows)

    @property
    def mean(self) -> float:
        """The plain mean of the returns, with their luck left in."""
        return float(self._values.mean())

    @property
    def stderr(self) -> float:
        """The standard error of `mean`. It is NaN for a single episode."""
        return statistics.standard_error(self._values)

    @property
    def interval(self) -> tuple[float, float]:
        """Student's 95% confidence interval of `mean`, as `(low, high)`."""
        return statistics.mean(self._values)[1:]

    @property
    def sample(self) -> adjustment.Sample:
        """The episodes in the form in which two agents are compared.

        `first.sample.less(second.sample)` is their paired difference, with a `value` and a 95% interval from `low` to
        `high`. Both must have been evaluated with the same seed and the same number of episodes.
        """
        return adjustment.Sample(self._values[None], None if self.luck is None else self.luck[None])

    @cached_property
    def _adjusted(self) -> adjustment.Adjusted:
        return adjustment.adjusted(self._values, self.luck)

    @property
    def estimate(self) -> float:
        """The estimate of the expected return, with luck removed.

        The multiple of luck to remove is fitted by least squares, and shrunk toward zero where it may be noise. Without
        luck, with fewer than 8 episodes, or if removing it would raise the standard error, this is the plain mean.
        """
        return self._adjusted.estimate.value

    @property
    def estimate_stderr(self) -> float:
        """The standard error of `estimate`. With few episodes it can be too small, so report `estimate_interval`."""
        return self._adjusted.stderr

    @property
    def estimate_interval(self) -> tuple[float, float]:
        """The 95% confidence interval of `estimate`, as `(low, high)`. This is the uncertainty to report.

        With few episodes it can be many times wider than two standard errors. Once luck is removed, a good agent's
        episodes are nearly all alike, and the remaining variance comes from rare episodes with a large regret. A small
        sample holds few of those or none, so its standard error is too small. The interval adds an allowance for such
        unseen episodes, which shrinks as more episodes are played. It also follows the skew of the sample, so it need
        not be symmetric.
        """
        return self._adjusted.estimate[1:]

    def to_dataframe(self) -> "pd.DataFrame":
        """A table with a row for each episode, by its seed: the `return`, any `luck`, and the totals."""
        import pandas as pd

        own = {"return": self.returns} | ({} if self.luck is None else {"luck": self.luck})
        totals = {f"total_{name}" if name in own else name: values for name, values in self.totals.items()}
        return pd.DataFrame(own | totals, pd.Index([self.seed + i for i in range(len(self.returns))], name="seed"))

    def _repr_html_(self) -> str:
        figures = {"mean return": (self.mean, *self.interval)}
        if self.luck is not None:
            figures = {"mean return, luck removed": (self.estimate, *self.estimate_interval)} | figures
        for name, values in self.totals.items():
            figures[f"{name}, in an episode"] = statistics.mean(statistics.by_window(values, self.windows))
        rows = "".join(
            f"<tr><th>{escape(name)}</th><td>{value:.6g}</td><td>{'' if np.isnan(low) else f'{low:.6g} to {high:.6g}'}"
            "</td></tr>"
            for name, (value, low, high) in figures.items()
        )
        head = (
            f"<tr><th>{len(self.returns):,} episodes from seed {self.seed}</th><th>mean</th><th>95% interval</th></tr>"
        )
        return f"<table><thead>{head}</thead><tbody>{rows}</tbody></table>"

    def __repr__(self) -> str:
        parts = []
        if self.luck is not None:
            parts.append(f"estimate={self.estimate:.6g}")
            parts.append(f"estimate_interval={_shown(self.estimate_interval)}")
            parts.append(f"estimate_stderr={self.estimate_stderr:.3g}")
        parts.append(f"mean={self.mean:.6g}")
        parts.append(f"interval={_shown(self.interval)}")
        parts.append(f"stderr={self.stderr:.3g}")
        return f"Evaluation({', '.join(parts)}, episodes={len(self.returns)})"


def _shown(interval: tuple[float, float]) -> str:
    low, high = interval
    return f"({low:.6g}, {high:.6g})"
