"""Indices, relaxations and exact optima. Arrays in, arrays out: nothing here knows an environment."""

from rmab_envs import moved

__getattr__ = moved.attributes(__name__)
