"""A scenario as users name and store it: an id with arguments, or a file that holds both."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import gymnasium

from rmab_envs import files, packages
from rmab_envs.core import checks
from rmab_envs.core.model import Model
from rmab_envs.registry import definition, full_id, make_model, split_package

FORMAT = 1
MAX_BYTES = 2**28
KWH_IN = {"kWh": 1, "MWh": 1000}


def _canonical(value: Any) -> Any:
    """`value` with all numbers as floats, so that 1 and 1.0 have one digest."""
    if isinstance(value, dict):
        return {key: _canonical(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_canonical(item) for item in value]
    return float(value) if type(value) is int else value


def digest(model: Model) -> str:
    """A fingerprint of the family and all its arguments, defaults included."""
    return value_digest([model.family, model.arguments])


def value_digest(value: Any) -> str:
    """A fingerprint of an argument's value."""
    text = json.dumps(_canonical(checks.plain(value)), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Scenario:
    """An id, and the arguments that replace its defaults. A scenario file holds one of these.

    Args:
        env: The id.
        kwargs: The arguments, as `gym.make` takes them.
        source: For a fitted scenario, the files and settings that it came from. It does not affect the episodes.

    Example:
        >>> Scenario("rmab/EVCharging-v0", {"n_arms": 12}).save("depot.json")
        >>> env = load_scenario("depot.json").make()
    """

    env: str
    kwargs: dict[str, Any] = field(default_factory=dict)
    source: dict[str, Any] = field(default_factory=dict)

    def model(self) -> Model:
        """Make the validated model. An unknown id or a bad argument raises a `ValueError`."""
        return make_model(self.env, **self.kwargs)

    @property
    def units(self) -> dict[str, Any] | None:
        """The real units of a scenario that was fitted to a charging log, or `None` for any other.

        The key `kwh` is the energy of one unit of work. If prices were fitted too, `money` is what that energy costs
        when the scenario's cost is 1, and `currency` names the currency, or is empty.
        """
        log, prices = (
            part if isinstance(part := self.source.get(key), dict) else {} for key in ("charging_log", "prices")
        )
        if "unit_kwh" not in log:
            return None
        units: dict[str, Any] = {"kwh": checks.positive("unit_kwh", log["unit_kwh"])}
        if "per" in prices:
            per_kwh = (
                checks.positive("tariff", prices.get("tariff")) / KWH_IN[checks.choice("per", prices["per"], KWH_IN)]
            )
            units |= {"money": units["kwh"] * per_kwh, "currency": str(prices.get("currency", ""))}
        return units

    def make(self) -> gymnasium.Env:
        """The environment, as `gym.make` returns it."""
        self.model()  # so that `render_mode` and Gymnasium's other arguments cannot pass for a scenario's
        return gymnasium.make(full_id(self.env), **self.kwargs)

    def updated(self, settings: Mapping[str, Any]) -> Self:
        """Change some of the arguments.

        Args:
            settings: The new arguments. One that excludes another drops it, as `budget` drops `budget_share`.

        Returns:
            A new scenario. It is validated only when it is made or saved.
        """
        found = definition(self.env)
        excluded = {rival for pair in found.model.rivals for name, rival in (pair, pair[::-1]) if name in settings}
        kept = {name: value for name, value in self.kwargs.items() if name not in excluded}
        return replace(self, kwargs={**dict.fromkeys(excluded & set(found.presets)), **kept, **settings})

    def save(self, path: files.PathLike) -> None:
        """Validate the scenario, and write it as JSON. A crash leaves the old file or the new one, never a part.

        Args:
            path: The file to write.
        """
        self.model()
        content = {"format": FORMAT, "env": full_id(self.env), "kwargs": self.kwargs}
        source = {"source": self.source} if self.source else {}
        files.write_atomically(path, files.dump_json(checks.plain(content | source)) + "\n")


def named_id(name: files.PathLike) -> str | None:
    """The id that `name` gives, after importing any package in it. `None` if it is the path of a file."""
    package, id = split_package(str(name))
    if package and not Path(name).exists() and not Path(id).suffix:
        packages.import_package(package)
    try:
        return full_id(id, any_case=not Path(name).is_file())
    except ValueError:
        if Path(id).suffix or Path(name).exists():
            return None
        raise


def load_scenario(name: files.PathLike) -> Scenario:
    """Read a scenario file, or look an id up. The content of a file never causes an import.

    Args:
        name: The path of a scenario file; an id, with or without `rmab/` and `-v0`; or `package:namespace/Name-v0`,
            which imports the package first.

    Returns:
        The scenario. One from a file has been validated.

    Raises:
        ValueError: If the id is unknown, or the file is not a valid scenario.
        OSError: If the file cannot be read.
    """
    if id := named_id(name):
        return Scenario(id)
    content = files.read_json(name, MAX_BYTES)
    if isinstance(content, dict) and "format" in content:
        files.check_format(str(name), content["format"], FORMAT)
    try:
        checks.mapping("a scenario file", content, ["format", "env"], ["kwargs", "source"])
        for key, kind in (("env", str), ("kwargs", dict), ("source", dict)):
            if not isinstance(content.get(key, {}), kind):
                raise checks.refuse(key, content[key], "an id" if kind is str else "a mapping")
        scenario = Scenario(full_id(content["env"]), content.get("kwargs", {}), content.get("source", {}))
        scenario.model()
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    return scenario
