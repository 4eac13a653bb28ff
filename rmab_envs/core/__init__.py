"""What every family shares: the environments, random streams, the budget rule, the description of arms."""

from rmab_envs import moved

__getattr__ = moved.attributes(__name__)
