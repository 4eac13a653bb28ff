"""Learners and their files. Each loads on first use, and those with a network need the `sb3` extra."""

from typing import TYPE_CHECKING, Any

from rmab_envs import lazy

if TYPE_CHECKING:
    from baselines.learning.loading import load_agent
    from baselines.learning.online import online_regret
    from baselines.learning.shared import SharedArmPolicy, shared_policy_kwargs
    from baselines.learning.training import ALGORITHMS, Training, train

_HOMES = {
    "baselines.learning.loading": ("load_agent",),
    "baselines.learning.online": ("online_regret",),
    "baselines.learning.training": ("ALGORITHMS", "Training", "train"),
}
_NETWORKS = ("SharedArmPolicy", "shared_policy_kwargs")
__all__ = ["ALGORITHMS", "SharedArmPolicy", "Training", "load_agent", "online_regret", "shared_policy_kwargs", "train"]


def __getattr__(name: str) -> Any:
    homes = {**_HOMES, "baselines.learning.shared": _NETWORKS}
    return lazy.attributes(__name__, homes, "rmab_envs.sb3" if name in _NETWORKS else None)(name)


def __dir__() -> list[str]:
    return __all__
