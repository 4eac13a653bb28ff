"""The agents that a user lists: baselines by name, `package.module:function`, and agent files."""

import glob
import importlib
import importlib.util
import re
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from baselines.agents.catalogue import is_registered, make_agent
from baselines.learning import agent_file
from rmab_envs import packages

_FUNCTION = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")
PLACEHOLDER = "{scenario}"


def reason(error: BaseException) -> str:
    """An exception as one line. One that only stands for Ctrl-C, as a compiled call's may, is raised as that."""
    cause: BaseException | None = error
    while cause := cause and (cause.__cause__ or cause.__context__):
        if isinstance(cause, KeyboardInterrupt):
            raise cause
    text = " ".join(str(error).split())
    return text if isinstance(error, ValueError) and text else f"{type(error).__name__}: {text}".rstrip(": ")


@dataclass(frozen=True)
class Entrant:
    """One run of an agent. Entrants of one `name` are its training seeds."""

    name: str
    target: str
    folder: Path  # where the user was, so that a worker finds the same files and modules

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
        """Whether all of the agent is code of this package."""
        return self.is_baseline and not is_registered(self.target)

    def importing(self) -> AbstractContextManager[None]:
        """Where the agent finds the modules of the user's folder, also as it plays."""
        return packages.searching(self.folder, packages=(self.target.split(":")[0],) * self.is_function)

    def build(self, env: Any) -> Any:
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

    def fingerprint(self) -> str:
        """Changes when the agent's file or module does."""
        paths: list[Any] = []
        if self.is_file:
            paths = [self.folder / self.target, agent_file.normalisation_file(self.folder / self.target)]
        elif self.is_function:
            with self.importing():
                spec = importlib.util.find_spec(self.target.split(":")[0])
            paths = [spec.origin] if spec and spec.has_location else []
        return f"{'' if self.is_file else self.target} {packages.file_digest(*filter(None, paths))}"

    def history(self) -> dict[str, Any]:
        """The fields of a `Run` that `rmab train` left in the file."""
        notes = (agent_file.notes(self.folder / self.target) if self.is_file else None) or {}
        regret = list(map(list, zip(notes.get("arm_steps", []), notes.get("regret", []), strict=False)))
        return {"curve": notes.get("curve", []), "arm_steps": notes.get("arm_steps"), "regret": regret or None}

    def curve(self) -> list[list[float]]:
        return self.history()["curve"]


def parse(listing: str, scenario: str = "") -> list[Entrant]:
    """Entrants from a list such as `whittle,my.module:agent,ppo=runs/*.zip`.

    `name=` labels an agent. A pattern gives one run for each file, and `{scenario}` in it stands for the
    scenario's short name; a scenario without such files is then passed over.
    """
    entrants, folder = [], Path.cwd()
    for item in filter(None, (part.strip() for part in listing.split(","))):
        name, _, target = ("", "", item) if (folder / item).is_file() else item.rpartition("=")
        entrant = Entrant(name or target, target, folder)
        if entrant.is_file and not (folder / target).is_file():
            pattern = str(Path(target.replace(PLACEHOLDER, glob.escape(scenario))).expanduser())
            paths = sorted(glob.glob(pattern, root_dir=folder))
            if not paths and PLACEHOLDER not in target:
                raise ValueError(f"there is no agent file {target}")
            entrants += [Entrant(entrant.name, path, folder) for path in paths]
        else:
            entrants.append(entrant)
    return list(dict.fromkeys(entrants))
