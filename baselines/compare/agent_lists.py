"""Reads the `agents` of `compare_agents`: names, files and live objects, each with one or more training seeds."""

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

from baselines.agents.base import Agent, AgentLike, check_playable
from baselines.compare.agent_specs import AgentSpec, Loaded, expand, parse, unwrapped
from baselines.compare.trained import AgentFactory, Trained
from rmab_envs.core import checks
from rmab_envs.unwrap import EnvLike

OneSeed: TypeAlias = AgentLike | os.PathLike[str] | Trained | AgentFactory
#: The agents of a comparison: a dict from names to agents or to lists of training seeds, or a list of names.
Agents: TypeAlias = Mapping[str, OneSeed | Sequence[OneSeed]] | Sequence[str] | str | None


@dataclass(frozen=True, eq=False)
class LiveAgent:
    """One training seed that exists as an object. It has the methods of `AgentSpec` that playing needs."""

    name: str
    agent: Any

    def importing(self) -> AbstractContextManager[None]:
        return nullcontext()

    def load(self, env: EnvLike) -> Loaded:
        return unwrapped(self.agent, env)


Contender: TypeAlias = AgentSpec | LiveAgent


def _contenders(name: str, seed: Any, scenario: str) -> list[Contender]:
    """One item of an agent's list. A pattern of files may stand for several seeds."""
    agent, history = (seed.agent, seed.history()) if isinstance(seed, Trained) else (seed, {})
    if isinstance(agent, str | os.PathLike):
        target = os.fspath(agent) if isinstance(agent, str) else str(Path(agent).absolute())
        return [replace(spec, stated=history) for spec in expand(name, target, scenario)]
    if not isinstance(agent, AgentFactory):
        check_playable(f"the agent {name!r}", agent)
    return [LiveAgent(name, seed)]


def read_agents(agents: Agents, scenario: str) -> list[Contender]:
    """Every training seed of every agent, for the scenario of this name."""
    if isinstance(agents, str):
        return list(parse(agents, scenario))
    if isinstance(agents, Mapping):
        found = []
        for name, seeds in agents.items():
            if not isinstance(name, str) or not name.strip():
                raise checks.refuse("an agent's name", name, "some text")
            if isinstance(seeds, list | tuple) and not seeds:
                raise ValueError(f"the agent {name!r} has an empty list of training seeds")
            for seed in seeds if isinstance(seeds, list | tuple) else [seeds]:
                found += _contenders(name, seed, scenario)
        return found
    if isinstance(agents, list | tuple) and all(isinstance(item, str) for item in agents):
        return list(dict.fromkeys(spec for item in agents for spec in parse(item, scenario)))
    raise checks.refuse("agents", agents, 'a list of names, or a dict that names your own, such as {"mine": policy}')


def _spaces(agent: Any) -> tuple[Any, Any] | None:
    """The spaces that an agent was made for, if it says."""
    if isinstance(agent, Agent):
        return agent.model.observation_space(), agent.model.action_space()
    if hasattr(agent, "observation_space") and hasattr(agent, "action_space"):
        return agent.observation_space, agent.action_space
    return None


def check_same_spaces(name: str, seeds: Sequence[Any]) -> None:
    """Refuse training seeds of one agent that were made for different observations or actions."""
    known = [(run, spaces) for run, agent in enumerate(seeds) if (spaces := _spaces(agent))]
    for run, spaces in known[1:]:
        first, expected = known[0]
        for what, ours, theirs in zip(("observation", "action"), expected, spaces, strict=True):
            if ours != theirs:
                expected_form, form = (
                    f"{type(space).__name__}{getattr(space, 'shape', '')}" for space in (ours, theirs)
                )
                raise ValueError(
                    f"the training seeds of {name!r} have different {what} spaces: seed {first} has {expected_form}, "
                    f"and seed {run} has {'other bounds' if form == expected_form else form}"
                )
