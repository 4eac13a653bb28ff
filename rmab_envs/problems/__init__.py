"""The field's standard problems. Each class is the model of the id with its name, and builds tabular arms."""

from rmab_envs.problems.health import Adherence, Engagement
from rmab_envs.problems.networks import AgeOfInformation, Wireless
from rmab_envs.problems.synthetic import Circulant, Conveyor, RandomArms, Restart, ThreeState
from rmab_envs.problems.wear import Maintenance, Recovering

__all__ = [
    "Adherence",
    "AgeOfInformation",
    "Circulant",
    "Conveyor",
    "Engagement",
    "Maintenance",
    "RandomArms",
    "Recovering",
    "Restart",
    "ThreeState",
    "Wireless",
]
