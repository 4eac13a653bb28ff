"""What a user may wrap around an agent for a comparison: how it was trained, or how to build it for each scenario."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from baselines.agents.base import AgentLike
from baselines.compare.results_file import read_history
from baselines.learning import agent_file
from rmab_envs.core import checks

_GIVEN_THE_MODEL = ("crowd",)  # the algorithms of `rmab train` that read the scenario's rules


@dataclass(frozen=True)
class Trained:
    """An agent with the facts of its training, which the tables and `plot_curves` show.

    Args:
        agent: The agent from one training seed.
        curve: Its learning curve, as pairs `(training steps, return)` in the order of the steps.
        steps: The time steps that it trained for. By default, those of the curve's last point.
        given_model: Whether the agent or its training was given the scenario's rules. By default it is not stated.

    Example:
        >>> seed0 = Trained(lambda obs: obs[:8], curve=[(0, 41.0), (5000, 55.5)], given_model=False)
    """

    agent: "AgentLike | AgentFactory"
    curve: Any = ()
    steps: int | None = None
    given_model: bool | None = None

    def __post_init__(self) -> None:
        self.history()

    def history(self) -> dict[str, Any]:
        """The stated facts, checked, as fields of a `Run`."""
        curve = checks.plain(list(self.curve) if hasattr(self.curve, "__next__") else self.curve)
        if not isinstance(curve, list) or not all(isinstance(point, list) for point in curve):
            raise checks.refuse("curve", self.curve, "a list of pairs (training steps, return)")
        found = read_history({"curve": curve, "steps": checks.plain(self.steps), "given_model": self.given_model})
        if curve:
            steps = np.array(curve)[:, 0]
            if steps[0] < 0 or (np.diff(steps) <= 0).any():
                raise checks.refuse("curve", curve, "pairs (steps, return) whose steps rise from 0 or more")
            found["steps"] = found["steps"] if self.steps is not None else round(steps[-1])
        return {name: value for name, value in found.items() if value not in (None, [])}


@dataclass(frozen=True)
class AgentFactory:
    """Builds an agent anew for each scenario of a comparison, such as for each number of arms in a sweep.

    Args:
        build: A function from an environment to an agent, or to a `Trained`.

    Example:
        >>> most_work = AgentFactory(lambda env: lambda obs: env.unwrapped.model.split(obs)["work"])
    """

    build: Callable[[gymnasium.Env], "AgentLike | Trained"]

    def __post_init__(self) -> None:
        if not callable(self.build):
            raise checks.refuse("build", self.build, "a function from an environment to an agent")


def file_history(path: Path, label: str) -> dict[str, Any]:
    """The fields of a `Run` that `rmab train` left in an agent's file."""
    notes = agent_file.notes(path) or {}
    try:
        history = read_history({"curve": notes.get("curve", []), "arm_steps": notes.get("arm_steps")})
        regret = notes.get("regret") or []
        if not isinstance(regret, list):
            raise checks.refuse("regret", regret, "a list of numbers")
        history["regret"] = list(map(list, zip(history["arm_steps"] or [], regret, strict=False)))
        if history["curve"]:
            history["steps"] = round(history["curve"][-1][0])
        if "algo" in notes:
            history["given_model"] = notes["algo"] in _GIVEN_THE_MODEL
        return read_history(history)
    except ValueError as error:
        raise ValueError(f"the notes in {label} are damaged: {error}") from None
