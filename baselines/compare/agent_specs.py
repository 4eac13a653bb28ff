"""The agents that a user names in text: baselines, agent files, and `package.module:function` with or without files."""

import glob
import importlib
import importlib.util
import re
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from baselines.agents.base import Agent, AgentLike, check_playable
from baselines.compare.trained import AgentFactory, Trained, file_history
from baselines.families.catalogue import is_registered, make_agent
from baselines.learning import agent_file
from rmab_envs import moved, packages
from rmab_envs.unwrap import EnvLike

__getattr__ = moved.attributes(__name__, renamed={"Entrant": "AgentSpec"})

_FUNCTION = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")
_WITH_FILES = re.compile(rf"(?:([^=]*)=)?({_FUNCTION.pattern})@(.+)")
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


class Loaded(NamedTuple):
    agent: AgentLike
    history: dict[str, Any]  # the fields of a `Run` that describe its training


def unwrapped(agent: Any, env: Any) -> Loaded:
    """The agent inside any `Trained` and `AgentFactory`, with all that is known of its training."""
    if isinstance(agent, AgentFactory):
        return unwrapped(agent.build(env), env)
    if isinstance(agent, Trained):
        inner, history = unwrapped(agent.agent, env)
        return Loaded(inner, _overridden(history, agent.history()))
    check_playable("agent", agent)
    path = getattr(agent, "loaded_from", None) if isinstance(agent, Agent) else None
    return Loaded(agent, file_history(Path(path), str(path)) if path and Path(path).is_file() else {})


def _overridden(history: dict[str, Any], stated: dict[str, Any]) -> dict[str, Any]:
    """`history` with what the user has stated. A new curve has other points than the old one's arm-steps."""
    return history | ({"arm_steps": None} if "curve" in stated else {}) | stated


@dataclass(frozen=True)
class AgentSpec:
    """Says how to build one policy. Several specs with the same `name` are the training seeds of one agent."""

    name: str
    target: str  # the name of a baseline, `package.module:function`, or the path of an agent file
    folder: Path  # the user's working folder, so that a worker finds the same files and modules
    path: str | None = None  # a file that the function is given, after the environment
    stated: dict[str, Any] = field(default_factory=dict, compare=False)  # of its training, as in `Loaded`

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

    def load(self, env: EnvLike) -> Loaded:
        """The agent, and what is known of its training."""
        history: dict[str, Any] = {}
        if self.is_baseline:
            agent: AgentLike = make_agent(self.target, env, seed=0)
        elif self.is_file:
            from baselines.learning import load_agent

            agent = load_agent(self.folder / self.target, env)
            history = file_history(self.folder / self.target, self.target)
        else:
            module, attributes = self.target.split(":")
            if module.endswith(".py") and (self.folder / module).is_file():
                raise ValueError(f"name the module without .py: {module.removesuffix('.py')}:{attributes}")
            with self.importing():
                factory: Any = importlib.import_module(module)
                for attribute in attributes.split("."):
                    factory = getattr(factory, attribute)
                built = factory(env) if self.path is None else factory(env, str(self.folder / self.path))
                agent, history = unwrapped(built, env)
        return Loaded(agent, _overridden(history, self.stated))

    def build(self, env: EnvLike) -> AgentLike:
        """The agent, ready for `evaluate`."""
        return self.load(env).agent

    def files(self) -> list[Path]:
        """The agent's file and its normalisation, or its module and the file that it is given."""
        paths: list[Any] = []
        if self.is_file:
            paths = [self.folder / self.target, agent_file.normalisation_file(self.folder / self.target)]
        elif self.is_function:
            with self.importing():
                found = importlib.util.find_spec(self.target.split(":")[0])
            paths = [found.origin] if found and found.has_location else []
            paths.append(self.path and self.folder / self.path)
        return [Path(path) for path in paths if path]

    def fingerprint(self) -> str:
        """A text that changes when the agent's file or module does."""
        return f"{'' if self.is_file else self.target} {self.path or ''} {packages.file_digest(*self.files())}"


def _matches(pattern: str, scenario: str) -> list[str]:
    """The files that a path or a pattern names. Only a pattern with the placeholder may name none."""
    if Path(pattern).is_file():
        return [pattern]
    paths = sorted(glob.glob(str(Path(pattern.replace(PLACEHOLDER, glob.escape(scenario))).expanduser())))
    if not paths and PLACEHOLDER not in pattern:
        raise ValueError(f"there is no agent file {pattern}")
    return paths


def expand(name: str, target: str, scenario: str = "") -> list[AgentSpec]:
    """The training seeds that one target stands for: one for each file of a pattern, and otherwise one."""
    folder = Path.cwd()
    if (found := _WITH_FILES.fullmatch(target)) and not Path(target).is_file():
        return [AgentSpec(name, found[2], folder, path) for path in _matches(found[3], scenario)]
    spec = AgentSpec(name, target, folder)
    return [AgentSpec(name, path, folder) for path in _matches(target, scenario)] if spec.is_file else [spec]


def split_label(item: str) -> tuple[str, str]:
    """The name and the target in `name=target`. Without a name, the target is both."""
    if Path(item).is_file():
        return item, item
    if found := _WITH_FILES.fullmatch(item):
        name, target = found[1], f"{found[2]}@{found[3]}"
    else:
        name, _, target = item.rpartition("=")
    return name or target, target


def parse(listing: str, scenario: str = "") -> list[AgentSpec]:
    """The specs in a list such as `whittle,my.module:agent,ppo=runs/*.zip,mine=my.module:load@runs/*.pt`.

    `name=` labels an agent. A pattern gives one training seed for each file, and `{scenario}` in it stands for the
    scenario's short name; a scenario without such files is then passed over.
    """
    items = filter(None, (part.strip() for part in listing.split(",")))
    return list(dict.fromkeys(spec for item in items for spec in expand(*split_label(item), scenario)))


def agent_files(listing: str, scenario: str = "") -> list[Path]:
    """The agent files that a list reads, which no output may replace."""
    specs = parse(listing, scenario)
    given = [spec.folder / spec.path for spec in specs if spec.path]
    return given + [path for spec in specs if spec.is_file for path in spec.files()]
