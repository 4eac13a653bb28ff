"""The agents that a user lists: baselines by name, `package.module:function`, and agent files."""

import glob
import importlib
import importlib.util
import re
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from baselines.agents.base import AgentLike
from baselines.compare.results_file import read_history
from baselines.families.catalogue import is_registered, make_agent
from baselines.learning import agent_file
from rmab_envs import moved, packages
from rmab_envs.core import checks
from rmab_envs.unwrap import EnvLike

__getattr__ = moved.attributes(__name__, renamed={"Entrant": "AgentSpec"})

_FUNCTION = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")
PLACEHOLDER = "{scenario}"


def reason(error: BaseException) -> str:
    """An exception as one line of text.

    Compiled code may wrap a `KeyboardInterrupt` in another exception. The interrupt is then raised again.
    """
    cause: BaseException | None = error
    while cause := cause and (cause.__cause__ or cause.__context__):
        if isinstance(cause, KeyboardInterrupt):
            raise cause
    text = " ".join(str(error).split())
    return text if isinstance(error, ValueError) and text else f"{type(error).__name__}: {text}".rstrip(": ")


@dataclass(frozen=True)
class AgentSpec:
    """Says how to build one policy. Several specs with the same `name` are the training seeds of one agent."""

    name: str
    target: str  # the name of a baseline, `package.module:function`, or the path of an agent file
    folder: Path  # the user's working folder, so that a worker finds the same files and modules

    @property
    def is_function(self) -> bool:
        return bool(_FUNCTION.fullmatch(self.target))

    @property
    def is_file(self) -> bool:
        return not self.is_function and (self.target.lower().endswith(".zip") or "/" in self.target)

    @property
    def is_baseline(self) -> bool:
        return not (self.is_function or self.is_file)

    @property
    def is_ours(self) -> bool:
        """Whether the agent is a baseline that ships with this package, and not one that a user has registered."""
        return self.is_baseline and not is_registered(self.target)

    def importing(self) -> AbstractContextManager[None]:
        """A context in which the agent can import the modules in the user's folder, also while it plays."""
        modules = (self.target.split(":")[0],) if self.is_function else ()
        return packages.searching(self.folder, packages=modules)

    def build(self, env: EnvLike) -> AgentLike:
        """The agent, ready for `evaluate`."""
        if self.is_baseline:
            return make_agent(self.target, env, seed=0)
        if self.is_file:
            from baselines.learning import load_agent

            return load_agent(self.folder / self.target, env)
        module, attributes = self.target.split(":")
        with self.importing():
            factory: Any = importlib.import_module(module)
            for attribute in attributes.split("."):
                factory = getattr(factory, attribute)
            return factory(env)

    def files(self) -> list[Path]:
        """The agent's file and its normalisation, or its module."""
        paths: list[Any] = []
        if self.is_file:
            paths = [self.folder / self.target, agent_file.normalisation_file(self.folder / self.target)]
        elif self.is_function:
            with self.importing():
                found = importlib.util.find_spec(self.target.split(":")[0])
            paths = [found.origin] if found and found.has_location else []
        return [Path(path) for path in paths if path]

    def fingerprint(self) -> str:
        """A text that changes when the agent's file or module does."""
        return f"{'' if self.is_file else self.target} {packages.file_digest(*self.files())}"

    def history(self) -> dict[str, Any]:
        """The fields of a `Run` that `rmab train` left in the file."""
        notes = (agent_file.notes(self.folder / self.target) if self.is_file else None) or {}
        try:
            history = read_history({"curve": notes.get("curve", []), "arm_steps": notes.get("arm_steps")})
            regret = notes.get("regret") or []
            if not isinstance(regret, list):
                raise checks.refuse("regret", regret, "a list of numbers")
            points = list(map(list, zip(history["arm_steps"] or [], regret, strict=False)))
            return read_history(history | {"regret": points})
        except ValueError as error:
            raise ValueError(f"the notes in {self.target} are damaged: {error}") from None


def parse(listing: str, scenario: str = "") -> list[AgentSpec]:
    """The specs in a list such as `whittle,my.module:agent,ppo=runs/*.zip`.

    `name=` labels an agent. A pattern gives one run for each file, and `{scenario}` in it stands for the
    scenario's short name; a scenario without such files is then passed over.
    """
    specs = []
    folder = Path.cwd()
    for item in filter(None, (part.strip() for part in listing.split(","))):
        name, _, target = ("", "", item) if (folder / item).is_file() else item.rpartition("=")
        spec = AgentSpec(name or target, target, folder)
        if spec.is_file and not (folder / target).is_file():
            pattern = str(Path(target.replace(PLACEHOLDER, glob.escape(scenario))).expanduser())
            paths = sorted(glob.glob(pattern, root_dir=folder))
            if not paths and PLACEHOLDER not in target:
                raise ValueError(f"there is no agent file {target}")
            specs += [AgentSpec(spec.name, path, folder) for path in paths]
        else:
            specs.append(spec)
    return list(dict.fromkeys(specs))


def agent_files(listing: str, scenario: str = "") -> list[Path]:
    """The agent files that a list reads, which no output may replace."""
    return [path for spec in parse(listing, scenario) if spec.is_file for path in spec.files()]
