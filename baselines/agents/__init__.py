"""The baselines: policies that are built from a model and the solvers."""

from typing import TYPE_CHECKING

from baselines.agents.base import Agent
from rmab_envs import moved

if TYPE_CHECKING:
    from baselines.families.catalogue import AGENTS, agents_for, make_agent, register_agent

__all__ = ["AGENTS", "Agent", "agents_for", "make_agent", "register_agent"]
__getattr__ = moved.attributes(
    __name__, {"baselines.families.catalogue": "AGENTS agents_for make_agent register_agent"}
)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
