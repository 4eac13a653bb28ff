"""Playing episodes, their seeds, and the statistics of their returns."""

from rmab_envs import moved

__getattr__ = moved.attributes(__name__)
