"""What an evaluation finds."""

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
    """Each episode's score, its undiscounted sum of each key of `info` and, if that was asked for, its luck."""

    returns: Array
    totals: dict[str, Array]
    seed: int
    luck: Array | None = None  # of mean zero
    windows: int = 0  # of a replay. The mean and its error are then over the windows.

    @property
    def _values(self) -> Array:
        return statistics.by_window(self.returns, self.windows)

    @property
    def mean(self) -> float:
        """The plain mean of the scores."""
        return float(self._values.mean())

    @property
    def stderr(self) -> float:
        """The standard error of the mean: NaN for a single episode."""
        return statistics.standard_error(self._values)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of the mean."""
        return statistics.mean(self._values)[1:]

    @property
    def sample(self) -> adjustment.Sample:
        """The episodes in the form in which agents are compared: `first.sample.less(second.sample)`."""
        return adjustment.Sample(self._values[None], None if self.luck is None else self.luck[None])

    @cached_property
    def _adjusted(self) -> adjustment.Adjusted:
        return adjustment.adjusted(self._values, self.luck)

    @property
    def estimate(self) -> float:
        """The expected score with luck removed. Without luck, it and its errors are the plain figures."""
        return self._adjusted.estimate.value

    @property
    def estimate_stderr(self) -> float:
        """The standard error of `estimate`."""
        return self._adjusted.stderr

    @property
    def estimate_interval(self) -> tuple[float, float]:
        """The 95% interval of `estimate`. It allows for rare, large regrets, so it may be lopsided."""
        return self._adjusted.estimate[1:]

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each episode, by its seed: the `return`, the `luck` if it was read, and the totals."""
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
        adjusted = f"estimate={self.estimate:.6g}, estimate_stderr={self.estimate_stderr:.3g}, " * (
            self.luck is not None
        )
        return f"Evaluation({adjusted}mean={self.mean:.6g}, stderr={self.stderr:.3g}, episodes={len(self.returns)})"
