"""Results and their file format: plain JSON, checked as it is read."""

import platform
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from baselines.ceilings.proven import KINDS, Ceiling
from baselines.compare import standings, tables
from baselines.evaluation.adjustment import Sample
from baselines.evaluation.play import MAX_EPISODES
from baselines.evaluation.result import Evaluation
from baselines.evaluation.statistics import by_window
from rmab_envs import __version__, files, lazy
from rmab_envs.core import checks
from rmab_envs.core.types import Array

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Entry", "Results", "Run", "ScenarioResult", "load_results"]
__getattr__ = lazy.attributes(__name__, {"baselines.compare.merging": ["check_alike", "merge", "_same"]})

FORMAT = 4
INTERVALS = ("student", "cautious")
MAX_BYTES = 2**30
_LARGEST = 1e100  # of a return, so that its square is finite


@dataclass(frozen=True)
class Run:
    """One policy on all episodes of a scenario."""

    returns: Array
    completed: float | None = None  # the share of jobs that were done by their deadlines
    curve: list[list[float]] = field(default_factory=list)
    luck: Array | None = None
    energy: dict[str, float] | None = None  # the units `served`, `asked` for, and `paid` for at cost, in a mean episode
    regret: list[list[float]] | None = None  # of an online learner, by arm-steps
    arm_steps: list[float] | None = None  # at each point of `curve`
    warnings: Sequence[str] = ()  # that were given while it was loaded and played


@dataclass(frozen=True)
class Entry:
    """An agent's runs, one for each training seed, or why it failed."""

    name: str
    runs: list[Run]
    error: str | None = None
    windows: int = 0  # of its scenario, if that is a replay
    interval: str = INTERVALS[0]  # over the training seeds

    @property
    def returns(self) -> Array:
        """`(runs, episodes)`."""
        return np.array([run.returns for run in self.runs])

    @cached_property
    def sample(self) -> Sample:
        """The returns, with their luck if every run has it."""
        lucks = [run.luck for run in self.runs if run.luck is not None]
        luck = np.array(lucks) if len(lucks) == len(self.runs) > 0 else None
        return Sample(by_window(self.returns, self.windows), luck, cautious=self.interval == "cautious")


class _Shown:
    """How the results of some `scenarios` show in a notebook, and leave for pandas or a paper."""

    scenarios: list["ScenarioResult"]

    def to_dataframe(self, by: str = "agent") -> "pd.DataFrame":
        """The figures as a table.

        Args:
            by: `"agent"` gives a row for each scenario and agent, with the columns of `leaderboard.csv`. `"seed"` gives
                a row for each training seed: its `scenario`, `agent`, `run`, `mean` and `score`.
        """
        import pandas as pd

        forms = {"agent": (tables.records, tables.COLUMNS), "seed": (tables.seed_records, tables.SEED_COLUMNS)}
        rows, columns = forms[checks.choice("by", by, forms)]
        return pd.DataFrame([row for result in self.scenarios for row in rows(result)], columns=columns)

    def to_latex(self) -> str:
        """A table for each scenario, for the `booktabs` package."""
        return "\n".join(map(tables.latex, self.scenarios))

    def _repr_html_(self) -> str:
        return f"{''.join(map(tables.html, self.scenarios))}<p>{standings.SCORES} {standings.LEGEND}</p>"

    def __repr__(self) -> str:
        parts = (f"{each.name!r}: {len(each.entries)} agents on {each.episodes} episodes" for each in self.scenarios)
        return f"{type(self).__name__}({', '.join(parts)})"


@dataclass(frozen=True, repr=False)
class ScenarioResult(_Shown):
    """Episode `i` of every run is that of `seed + i`. `arguments` has the defaults filled in."""

    name: str
    env: str
    arguments: dict[str, Any]
    digest: str
    seed: int
    episodes: int
    ceiling: Ceiling | None
    entries: list[Entry]
    hindsight: Evaluation | None = None  # as `hindsight_bound` gives it
    units: dict[str, Any] | None = None  # of a fitted site: a unit's `kwh`, its `money` at cost 1, and the `currency`
    changed: list[str] | None = None  # the arguments that differ from the id's; older files do not say
    interval: str = INTERVALS[0]  # over the training seeds. It is a way to show the results, and is not stored.

    def __post_init__(self) -> None:
        entries = [
            entry
            if (entry.windows, entry.interval) == (self.windows, self.interval)
            else replace(entry, windows=self.windows, interval=self.interval)
            for entry in self.entries
        ]
        object.__setattr__(self, "entries", entries)

    def with_interval(self, interval: str) -> Self:
        """The same results with another interval over the training seeds. See `Results.with_interval`."""
        return replace(self, interval=checks.choice("interval", interval, INTERVALS))

    @property
    def scenarios(self) -> list["ScenarioResult"]:  # type: ignore[override]
        return [self]

    @property
    def windows(self) -> int:
        """How many a replay has, or 0."""
        replay = self.arguments.get("replay")
        return len(replay) if isinstance(replay, list) else 0


def installed_versions() -> dict[str, str]:
    versions = {"rmab-envs": __version__, "python": platform.python_version()}
    for name in ("gymnasium", "numpy", "scipy", "numba", "torch", "stable-baselines3"):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return versions


@dataclass(frozen=True, repr=False)
class Results(_Shown):
    """`protocol` is `None` outside a leaderboard. `versions` has an item for each set-up that contributed."""

    protocol: str | None
    scenarios: list[ScenarioResult]
    versions: list[dict[str, str]] = field(default_factory=lambda: [installed_versions()])

    def with_interval(self, interval: str) -> Self:
        """The same results with another interval over the training seeds.

        Args:
            interval: `"student"`, the default, or `"cautious"`. The cautious interval is about twice as wide. It holds
                its 95% even if a rare seed ends far from the rest.
        """
        return replace(self, scenarios=[result.with_interval(interval) for result in self.scenarios])

    def save(self, path: files.PathLike) -> None:
        """The version is the earliest that holds these results, so that earlier releases read what they can."""
        version = max(map(_version, self.scenarios), default=1)
        content = {"format": version, "protocol": self.protocol, "versions": self.versions}
        content["scenarios"] = [_written(result) for result in self.scenarios]
        files.write_atomically(path, files.dump_json(checks.plain(content)) + "\n")


def _version(result: ScenarioResult) -> int:
    runs = [run for entry in result.entries for run in entry.runs]
    if any(run.warnings for run in runs):
        return 4
    if any(run.regret for run in runs) or result.windows or result.units:
        return 3
    return 2 if any(run.luck is not None for run in runs) or result.hindsight else 1


def _written(result: ScenarioResult) -> dict[str, Any]:
    def run_of(run: Run) -> dict[str, Any]:
        own = {key: value for key, value in vars(run).items() if key == "completed" or value is not None}
        if not run.warnings:
            own.pop("warnings", None)
        return {"mean": run.returns.mean(), **own}

    content = {key: getattr(result, key) for key in ("name", "env", "arguments", "digest", "seed", "episodes")}
    if result.changed:
        content["changed"] = result.changed
    content["ceiling"] = result.ceiling and result.ceiling._asdict()
    if result.hindsight:
        content["hindsight"] = {"seed": result.hindsight.seed, "bounds": result.hindsight.returns}
    if result.units:
        content["units"] = result.units
    agents = [{"name": each.name, "runs": list(map(run_of, each.runs)), "error": each.error} for each in result.entries]
    return content | {"agents": agents}


def _typed(content: Any, key: str, kind: Any) -> Any:
    if not isinstance(content, dict) or key not in content:
        raise ValueError(f"the key {key!r} is missing")
    if not isinstance(content[key], kind):
        raise checks.refuse(key, content[key], f"of the type {getattr(kind, '__name__', kind)}")
    return content[key]


def _series(content: Any, key: str, episodes: int | None = None) -> Array:
    values = checks.numbers(key, _typed(content, key, list), [1], -_LARGEST, _LARGEST)
    if episodes not in (None, len(values)):
        raise ValueError(f"{key} must have one value for each of {episodes} episodes; it has {len(values)}")
    return values


def _texts(content: Any, key: str) -> list[str]:
    """An optional list of strings."""
    texts = content.get(key, [])
    if not isinstance(texts, list) or not all(isinstance(text, str) for text in texts):
        raise checks.refuse(key, texts, "a list of strings")
    return texts


def read_history(content: Any) -> dict[str, Any]:
    """The fields of a `Run` that tell of its training, checked."""
    curve = _typed(content, "curve", list)
    for key in ("curve", "regret"):
        if content.get(key) and checks.numbers(key, content[key], [2], -_LARGEST, _LARGEST).shape[1] != 2:
            raise checks.refuse(key, content[key], "pairs [steps, value]")
    if (arm_steps := content.get("arm_steps")) is not None and len(_series(content, "arm_steps")) != len(curve):
        raise checks.refuse("arm_steps", arm_steps, "one for each point of the curve")
    return {"curve": curve, "regret": content.get("regret") or None, "arm_steps": arm_steps}


def _read_run(content: Any, episodes: int) -> Run:
    returns = _series(content, "returns", episodes)
    if (completed := content.get("completed")) is not None:
        completed = checks.number("completed", completed, 0, 1)
    luck = None if content.get("luck") is None else _series(content, "luck", episodes)
    if (energy := content.get("energy")) is not None:
        checks.mapping("energy", energy, ["served", "asked", "paid"])
        energy = {key: checks.number(key, value, -_LARGEST, _LARGEST) for key, value in energy.items()}
    warnings = tuple(_texts(content, "warnings"))
    return Run(returns, completed, luck=luck, energy=energy, warnings=warnings, **read_history(content))


def _read_scenario(content: Any) -> ScenarioResult:
    episodes = checks.integer("episodes", _typed(content, "episodes", int), 1, MAX_EPISODES)
    entries = []
    for agent in _typed(content, "agents", list):
        runs = [_read_run(run, episodes) for run in _typed(agent, "runs", list)]
        entries.append(Entry(_typed(agent, "name", str), runs, _typed(agent, "error", str | None if runs else str)))
    ceiling = _typed(content, "ceiling", dict | None)
    if ceiling is not None:
        value = checks.number("the ceiling's value", ceiling.get("value"), -_LARGEST, _LARGEST)
        ceiling = Ceiling(value, checks.choice("kind of ceiling", ceiling.get("kind"), KINDS))
    name, env, digest = (_typed(content, key, str) for key in ("name", "env", "digest"))
    seed = checks.seed(_typed(content, "seed", int))
    if (hindsight := content.get("hindsight")) is not None:
        hindsight = Evaluation(_series(hindsight, "bounds"), {}, checks.seed(_typed(hindsight, "seed", int)))
    arguments = _typed(content, "arguments", dict)
    if (units := content.get("units")) is not None:
        for key, value in checks.mapping("units", units, [], ["kwh", "money", "currency"]).items():
            _typed(units, key, str) if key == "currency" else checks.number(key, value, 0, _LARGEST)
    changed = _texts(content, "changed") or None
    return ScenarioResult(name, env, arguments, digest, seed, episodes, ceiling, entries, hindsight, units, changed)


def load_results(path: files.PathLike) -> Results:
    """Read a result file, or the one in a leaderboard's folder. This never runs code."""
    path = Path(path) / "results.json" if Path(path).is_dir() else path
    content = files.read_json(path, MAX_BYTES)
    files.check_format(str(path), content.get("format") if isinstance(content, dict) else None, FORMAT)
    try:
        scenarios = [_read_scenario(scenario) for scenario in _typed(content, "scenarios", list)]
        versions = _typed(content, "versions", list)
        if not all(isinstance(item, dict) for item in versions):
            raise checks.refuse("versions", versions, "a list of mappings")
        return Results(_typed(content, "protocol", str | None), scenarios, versions)
    except ValueError as error:
        raise ValueError(f"{path} is not a valid result file: {error}") from None
