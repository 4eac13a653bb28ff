"""Gymnasium environments for restless-bandit scheduling. Importing the package registers the ids."""

from typing import TYPE_CHECKING

import gymnasium

from rmab_envs import lazy
from rmab_envs.scenarios import ENTRY_POINTS, SCENARIOS

if TYPE_CHECKING:
    from rmab_envs.conformance import check_family
    from rmab_envs.registry import register

__version__ = "0.2.0"
__all__ = ["SCENARIOS", "check_family", "register"]
__getattr__ = lazy.attributes(__name__, {"rmab_envs.conformance": ["check_family"], "rmab_envs.registry": ["register"]})


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


for _name in SCENARIOS:
    # The defaults stay out of the spec, so that a model can tell them from a user's arguments.
    gymnasium.register(f"rmab/{_name}", kwargs={"scenario": _name}, **ENTRY_POINTS)
