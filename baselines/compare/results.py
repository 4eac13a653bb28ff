"""The results of comparisons and leaderboards: load them, and turn them into DataFrames and LaTeX tables."""

import platform
from dataclasses import dataclass, field, replace
from importlib import metadata
from typing import TYPE_CHECKING, Literal, Self

from baselines.compare import captions, results_file, tables
from baselines.compare.entries import Entry, IntervalKind, Run, ScenarioData, interval_kind
from rmab_envs import __version__, files, moved
from rmab_envs.core import checks

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Entry", "Results", "Run", "ScenarioResult", "load_results"]
__getattr__ = moved.attributes(
    __name__,
    homes={
        "baselines.compare.entries": "INTERVALS",
        "baselines.compare.merging": "check_alike merge _same",
        "baselines.compare.results_file": "FORMAT MAX_BYTES read_history",
    },
)


class _Tabulated:
    """Shows the results of some `scenarios` as tables: in a notebook, in pandas and in LaTeX."""

    scenarios: list["ScenarioResult"]

    def to_dataframe(self, by: Literal["agent", "seed"] = "agent") -> "pd.DataFrame":
        """The figures as a pandas table.

        Args:
            by: `"agent"` gives a row for each scenario and agent, with the columns of `leaderboard.csv`. `"seed"` gives
                a row for each training seed, with the columns `scenario`, `agent`, `run`, `mean` and `score`.

        Returns:
            The table, with each scenario's best agent first. `mean` is the mean return, and `low` and `high` are the
            ends of its 95% interval. `interval` names the kind of interval over training seeds. `vs_best` is the
            paired difference from the best agent. `like_best` is 1 if that difference is not significant, which may
            only mean that its interval is wide.
        """
        import pandas as pd

        forms = {"agent": (tables.records, tables.COLUMNS), "seed": (tables.seed_records, tables.SEED_COLUMNS)}
        rows, columns = forms[checks.choice("by", by, forms)]
        return pd.DataFrame([row for result in self.scenarios for row in rows(result)], columns=columns)

    def to_latex(self) -> str:
        """LaTeX source with one table for each scenario. It needs the `booktabs` package."""
        return "\n".join(map(tables.latex, self.scenarios))

    def _repr_html_(self) -> str:
        return f"{''.join(map(tables.html, self.scenarios))}<p>{captions.SCORES} {captions.LEGEND} {captions.BOLD}</p>"

    def __repr__(self) -> str:
        parts = (f"{each.name!r}: {len(each.entries)} agents on {each.episodes} episodes" for each in self.scenarios)
        return f"{type(self).__name__}({', '.join(parts)})"


@dataclass(frozen=True, repr=False)
class ScenarioResult(ScenarioData, _Tabulated):
    """The results of several agents on the same episodes of one scenario.

    Attributes:
        name: The scenario's name in the tables: its id, or the name of its file.
        env: The id of the environment.
        arguments: All the arguments of the environment, with the defaults filled in.
        digest: A hash of the scenario. Results merge only if their digests are equal.
        seed: The seed of the first episode. Episode `i` of every run has the seed `seed + i`.
        episodes: The number of episodes in each run.
        ceiling: The proven ceiling, with its `value` and its `kind`. `None` if the scenario has none.
        entries: One entry for each agent.
        hindsight: The hindsight bound, as `hindsight_bound` gives it. `None` if it was not computed.
        units: For a fitted site, the `"kwh"` in a unit of work, the `"money"` that the unit costs at a cost of 1, and
            the `"currency"`.
        changed: The names of the arguments that differ from the id's defaults. Older files do not record them.
        interval: The kind of interval over the training seeds. See `Results.with_interval`.
    """

    def with_interval(self, interval: IntervalKind) -> Self:
        """The same results with another interval over the training seeds. See `Results.with_interval`."""
        return replace(self, interval=interval_kind(interval))

    @property
    def scenarios(self) -> list["ScenarioResult"]:  # type: ignore[override]
        """A list of this result alone, so that code which takes `Results` takes one scenario too."""
        return [self]


def installed_versions() -> dict[str, str]:
    """The versions of Python and of the packages that a result may depend on."""
    versions = {"rmab-envs": __version__, "python": platform.python_version()}
    for name in ("gymnasium", "numpy", "scipy", "numba", "torch", "stable-baselines3"):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return versions


@dataclass(frozen=True, repr=False)
class Results(_Tabulated):
    """All that a results file holds: one scenario from `rmab compare`, or several from `rmab leaderboard`.

    Attributes:
        protocol: The name of the leaderboard's protocol, or `None` for results from `rmab compare`.
        scenarios: The results of each scenario.
        versions: The versions of Python and of the packages. Merged results have an item for each set-up.
    """

    protocol: str | None
    scenarios: list[ScenarioResult]
    versions: list[dict[str, str]] = field(default_factory=lambda: [installed_versions()])

    def with_interval(self, interval: IntervalKind) -> Self:
        """The same results with another interval over the training seeds.

        Args:
            interval: `"student"` is Student's t interval, which assumes that the seeds' mean returns are normally
                distributed. `"cautious"` is about twice as wide, and allows for a rare seed that ends far from the
                rest: it is sized to cover the true mean 95% of the time if the seeds are lognormal.

        Returns:
            A copy whose tables use that interval. `save` stores the choice.
        """
        return replace(self, scenarios=[result.with_interval(interval) for result in self.scenarios])

    def save(self, path: files.PathLike) -> None:
        """Write the results as JSON, for `load_results` to read.

        The file has the earliest version of the format that can hold these results, so that as many earlier releases
        as possible can read it.

        Args:
            path: The file to write. If its name ends in `.xz`, it is compressed, and no digit is lost.
        """
        results_file.write(path, results_file.Content(self.protocol, self.scenarios, self.versions))


def load_results(path: files.PathLike) -> Results:
    """Read a results file. This never runs code, so a stranger's file is safe to read.

    Args:
        path: A file from `rmab compare --out` or `Results.save`, or the folder of a leaderboard. The file may be
            compressed with xz. If `results.json` does not exist and `results.json.xz` does, that one is read.

    Returns:
        The results, with the kind of interval that they were saved with.

    Raises:
        ValueError: If the file is damaged, is from a later release, or holds more than 1 GiB of JSON.
        OSError: If the file cannot be opened.

    Example:
        >>> results = load_results("benchmarks/leaderboard/hard-v1")
        >>> table = results.to_dataframe()[["scenario", "agent", "score"]]
    """
    content = results_file.read(path)
    scenarios = [ScenarioResult(**vars(data)) for data in content.scenarios]
    return Results(content.protocol, scenarios, content.versions)
