"""A Stable-Baselines3 `VecEnv` on the compiled batch."""

import secrets
from collections import deque
from collections.abc import Sequence
from itertools import repeat
from operator import setitem
from typing import Any, cast

import gymnasium
import numpy as np

try:
    from stable_baselines3.common.vec_env import VecEnv
    from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn
except ImportError as error:
    raise ImportError('this needs Stable-Baselines3: in a clone of rmab-envs, run pip install ".[sb3]"') from error

from rmab_envs.core import checks
from rmab_envs.core.model import Model
from rmab_envs.core.per_arm import ArmOutcomes
from rmab_envs.core.render import RenderMode
from rmab_envs.core.types import Array
from rmab_envs.core.vector import VectorEnv
from rmab_envs.registry import full_id, make_model

__all__ = ["BatchVecEnv", "make_vec_env"]
_ROW_METHODS = ("action_masks", "render")


class BatchVecEnv(VecEnv):
    """A Stable-Baselines3 `VecEnv` whose rows are stepped in one compiled call. `make_vec_env` makes one from an id.

    It gives the same results as a `DummyVecEnv` of single environments, step for step. All rows share their attributes.

    Args:
        model: The rules.
        n_envs: The number of rows.
        render_mode: `"ansi"` for text, `"rgb_array"` for images, or `None`.
        max_episode_steps: Truncates episodes before the horizon. The ceilings refuse such a limit, so prefer `horizon`.
        num_threads: The most threads to step with. By default `RMAB_NUM_THREADS`, or else all cores.
        per_arm: Whether each row's `info` also holds `arm_actions` and `arm_rewards`, as a single environment's does.
    """

    def __init__(
        self,
        model: Model,
        n_envs: int,
        render_mode: RenderMode | None = None,
        max_episode_steps: int | None = None,
        num_threads: int | None = None,
        per_arm: bool = False,
    ) -> None:
        self.model = model
        self.env = VectorEnv(model, n_envs, "disabled", max_episode_steps, num_threads, render_mode, per_arm)
        self.metadata = self.env.metadata
        super().__init__(self.env.num_envs, self.env.single_observation_space, self.env.single_action_space)
        self._blank: dict[str, Any] = {**dict.fromkeys(model.statistics), "TimeLimit.truncated": False}
        self._actions: Any = None

    def seed(self, seed: int | None = None, replicas: int = 1) -> Sequence[int | None]:
        """Set the seeds that the next `reset` uses. Row `i` gets `seed + i // replicas`.

        Args:
            seed: The first seed. With `None` it is drawn at random.
            replicas: How many neighbouring rows share a seed, and so play with common random numbers.

        Returns:
            The seed of each row.
        """
        first = secrets.randbits(63) if seed is None else checks.seed(seed)
        replicas = checks.integer("replicas", replicas, 1, self.num_envs)
        self._seeds = [first + row // replicas for row in range(self.num_envs)]
        return self._seeds

    def reset(self) -> Array:
        """Begin an episode in every row, and return the observations, `(n_envs, observation_size)`."""
        options = {name: value for own in self._options for name, value in own.items()}
        obs, info = self.env.reset(seed=self._seeds, options=options)
        self.reset_infos = [dict.fromkeys(self.model.statistics, 0.0) for _ in range(self.num_envs)]
        self._add_arms(self.reset_infos, info)
        self._reset_seeds()
        self._reset_options()
        return obs

    def _add_arms(self, infos: list[dict[str, Any]], info: dict[str, Any]) -> None:
        """With `per_arm`, give each row's entry of `infos` its part of the arrays in the vector's `info`."""
        if not self.env.per_arm:
            return
        for name in ArmOutcomes._fields:
            for own, by_arm in zip(infos, info[name], strict=True):
                own[name] = by_arm

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        obs, rewards, terminated, truncated, info = self.env.step(self._actions)
        infos = list(map(dict.copy, repeat(self._blank, self.num_envs)))
        for name in self.model.statistics:  # by column, which keeps the loops in C
            deque(map(setitem, infos, repeat(name), info[name].tolist()), maxlen=0)
        self._add_arms(infos, info)
        dones = terminated | truncated
        if dones.any():
            for row in np.flatnonzero(dones):
                infos[row]["terminal_observation"] = obs[row].copy()
                infos[row]["TimeLimit.truncated"] = not terminated[row]
            obs, _ = self.env.reset(options={"reset_mask": dones})
        return obs, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Sequence[Array | None]:
        if self.render_mode != "rgb_array":
            return [None] * self.num_envs
        return cast(Sequence[Array], self.env.render())

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        name = f"single_{attr_name}" if attr_name.endswith("_space") else attr_name
        return [getattr(self.env, name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute that all rows share. This cannot change the scenario: naming one of its arguments warns.

        Args:
            attr_name: The attribute's name.
            value: Its new value.
            indices: `None`, or all the rows.

        Raises:
            ValueError: If `indices` leaves out a row.
        """
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise ValueError("the rows share their attributes: set one for all of them")
        setattr(self.env, attr_name, value)

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **method_kwargs: Any
    ) -> list[Any]:
        if method_name not in _ROW_METHODS:
            raise AttributeError(f"the rows offer {' and '.join(_ROW_METHODS)}, not {method_name!r}")
        results = getattr(self.env, method_name)(*method_args, **method_kwargs)
        return [None if results is None else results[row] for row in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def make_vec_env(id: str, n_envs: int = 64, seed: int | None = 0, **kwargs: Any) -> BatchVecEnv:
    """Make a fast vector environment for Stable-Baselines3.

    Args:
        id: The id of the scenario.
        n_envs: The number of rows.
        seed: Row `i` begins with the episode of `seed + i`. With `None` the seed is drawn at random.
        **kwargs: The scenario's arguments, and
            `BatchVecEnv`'s `render_mode`, `max_episode_steps`, `num_threads` and `per_arm`.

    Returns:
        The environment. Wrap it in `VecMonitor` to see the episodes' total rewards in the logs.

    Example:
        >>> envs = make_vec_env("rmab/EVCharging-v0", n_envs=64, n_arms=10)
        >>> agent = PPO("MlpPolicy", envs).learn(100_000)
    """
    options = {name: kwargs.pop(name, None) for name in ("render_mode", "max_episode_steps", "num_threads")}
    per_arm = kwargs.pop("per_arm", None)
    model = make_model(id, **kwargs)
    if per_arm is None:  # an id may be registered with it
        per_arm = gymnasium.spec(full_id(id)).kwargs.get("per_arm", False)
    envs = BatchVecEnv(model, n_envs, per_arm=per_arm, **options)
    envs.seed(seed)
    return envs
