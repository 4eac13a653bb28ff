"""The native vector environment of every family."""

import copy
import secrets
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from rmab_envs.core import checks, render, streams
from rmab_envs.core.batch import Batch
from rmab_envs.core.env import METADATA, FixedScenarioMixin
from rmab_envs.core.model import Model
from rmab_envs.core.per_arm import ArmOutcomes, PerArmMixin, step_by_arm
from rmab_envs.core.threads import thread_count
from rmab_envs.core.types import Array

Autoreset: TypeAlias = AutoresetMode | Literal["next-step", "same-step", "disabled"]


def _autoreset_mode(value: AutoresetMode | str) -> AutoresetMode:
    """The mode, from the enum or from a string such as "SameStep" or "same-step"."""
    for mode in AutoresetMode:
        if value is mode or str(value).lower().replace("-", "").replace("_", "") == mode.value.lower():
            return mode
    raise checks.unknown("autoreset_mode", value, [mode.value for mode in AutoresetMode])


class VectorEnv(FixedScenarioMixin, PerArmMixin, gymnasium.vector.VectorEnv):  # type: ignore[misc]
    """The vector environment of every family, which `gym.make_vec` returns. One compiled call steps all its rows.

    After `reset(seed=s)`, row `i` plays the episodes that a single environment plays after `reset(seed=s + i)`.

    Args:
        model: The rules, which all rows share.
        num_envs: The number of rows.
        autoreset_mode: When a row that has ended begins its next episode: `"next-step"`, `"same-step"` or `"disabled"`.
            Gymnasium's enum is taken too.
        max_episode_steps: Truncates episodes before the horizon. The ceilings refuse such a limit, so prefer `horizon`.
        num_threads: The most threads to step with. By default `RMAB_NUM_THREADS`, or else all cores.
        render_mode: `"ansi"` for text, `"rgb_array"` for images, or `None`.
        per_arm: Whether `info` also holds `arm_actions`, which is 1 for each arm that was really served, and
            `arm_rewards`, what each arm really earned. Both have the shape `(num_envs, n_arms)`.

    Raises:
        NotApplicableError: For `per_arm`, if the model has no arms, or lacks the method `rewards_by_arm`.

    Example:
        >>> envs = gym.make_vec("rmab/EVCharging-v0", num_envs=256)
        >>> obs, info = envs.reset(seed=0)
        >>> obs, rewards, terminated, truncated, info = envs.step(envs.action_space.sample())
    """

    metadata = METADATA

    def __init__(
        self,
        model: Model,
        num_envs: int,
        autoreset_mode: Autoreset = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        num_threads: int | None = None,
        render_mode: render.RenderMode | None = None,
        per_arm: bool = False,
    ) -> None:
        self.model = model
        self.per_arm = per_arm
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = {**copy.deepcopy(METADATA), "autoreset_mode": self.autoreset_mode}
        self.render_mode = render.checked_mode(render_mode)
        self.max_episode_steps = (
            None if max_episode_steps is None else checks.integer("max_episode_steps", max_episode_steps, 1, 2**53)
        )
        if (self.max_episode_steps or 0) > model.horizon:
            checks.warn(f"max_episode_steps has no effect: episodes end after {model.horizon} steps. Set horizon")
        self._batch = Batch(model, num_envs, thread_count(num_threads))
        self.num_envs = self._batch.rows
        self.single_observation_space = model.observation_space()
        self.single_action_space = model.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._batch.seed_from(secrets.randbits(64))
        self._mask_keys = [f"_{name}" for name in model.statistics]
        self._elapsed = np.zeros(self.num_envs, np.int64)
        self._ended = np.zeros(0, np.int64)  # the rows that wait for a reset
        self._started = False

    def _reset_rows(self, options: dict[str, Any] | None) -> Array:
        if not options or "reset_mask" not in options:
            return np.arange(self.num_envs)
        mask = np.asarray(options["reset_mask"])
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise checks.refuse("reset_mask", mask, f"{self.num_envs} booleans")
        if not self._started and not mask.all():
            raise ResetNeeded("the first reset must reset every row")
        return np.flatnonzero(mask)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin an episode in every row, or in some of them.

        Args:
            seed: One number `s`, which gives row `i` the seed `s + i`, or a list with a seed for each row. With `None`,
                alone or in the list, a row goes on to the next episode of its last seed.
            options: `{"reset_mask": mask}` resets only the rows where the boolean array `mask` is true.

        Returns:
            The observations of all rows, and an `info` in which the statistics of the rows that were reset are 0.
        """
        self._check_options(options, ["reset_mask"])
        rows = self._reset_rows(options)
        if isinstance(seed, Sequence | np.ndarray):
            if len(seed) != self.num_envs:
                raise checks.refuse("seed", seed, f"one number, or a list of {self.num_envs}")
            given = {row: checks.seed(seed[row]) % 2**64 for row in rows.tolist() if seed[row] is not None}
            self._batch.seed(np.array(list(given), np.int64), np.array(list(given.values()), np.uint64))
        elif seed is not None:
            super().reset(seed=checks.seed(seed))
            self._batch.seed(rows, streams.consecutive(int(seed), self.num_envs)[rows])
        self._started = True
        self._ended = np.setdiff1d(self._ended, rows)
        mask = np.zeros(self.num_envs, bool)
        mask[rows] = True
        arms = ArmOutcomes.zeros(self.num_envs, self.model.n_arms) if self._per_arm else None
        info = self._info(np.zeros((1 + len(self._mask_keys), self.num_envs)), arms, mask)
        return self._restart(rows, None if mask.all() else self._batch.observe()), info

    def _restart(self, rows: Array, obs: Array | None) -> Array:
        self._elapsed[rows] = 0
        return self._batch.reset(rows, obs)

    def _info(self, stats: Array, arms: ArmOutcomes | None, mask: Array | None = None) -> dict[str, Any]:
        """Gymnasium's form: each key with its `_key` mask, zero where that is off, and absent if all is."""
        masks = np.empty((len(self._mask_keys), self.num_envs), bool)
        masks[:] = True if mask is None else mask
        if mask is not None and not mask.any():
            return {}
        values = stats[1:] if mask is None else np.where(mask, stats[1:], 0.0)
        info = dict(zip((*self.model.statistics, *self._mask_keys), (*values, *masks), strict=True))
        if arms is not None:
            shown = arms if mask is None else arms.only(mask)
            for name, by_arm in shown._asdict().items():
                info[name] = by_arm
                info[f"_{name}"] = np.ones(self.num_envs, bool) if mask is None else mask.copy()
        return info

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Play one time step in every row.

        Args:
            actions: One action for each row, as `Env.step` takes them.

        Returns:
            The observations, the rewards, `terminated` and `truncated`, each with an entry for each row, and an `info`
            with an array for each statistic. In the same-step mode it also holds `final_obs` and `final_info` when
            rows end. The arrays of `per_arm` are treated like the statistics: they are 0 in a row that was just reset,
            and in the same-step mode those of an episode's last step are in `final_info`.

        Raises:
            ValueError: If the actions have the wrong shape, or are not finite. All rows are then unchanged.
            ResetNeeded: Before the first `reset`, or if a row has ended and autoreset is disabled.
        """
        waiting = self._ended
        if not self._started:
            raise ResetNeeded("no episode is running: call reset()")
        if len(waiting) and self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeeded(f"row {waiting[0]} has ended: call reset() with options['reset_mask']")
        batch = self._batch
        priorities = batch.priorities(actions, (self.num_envs,))
        arms = None
        if self._per_arm:
            obs, stats, n_ended, arms = step_by_arm(batch, priorities)
        else:
            obs, stats, n_ended = batch.step(priorities)
        terminated, truncated = np.zeros(self.num_envs, bool), np.zeros(self.num_envs, bool)
        if not n_ended and not len(waiting) and self.max_episode_steps is None:
            return obs, stats[0], terminated, truncated, self._info(stats, arms)

        at_horizon = terminated if self.model.terminates else truncated
        at_horizon[:] = batch.stages == self.model.horizon
        if self.max_episode_steps is not None:
            self._elapsed += 1
            truncated |= self._elapsed >= self.max_episode_steps
        if len(waiting):
            self._restart(waiting, obs)
            terminated[waiting] = truncated[waiting] = False
            stats[:, waiting] = 0
            for by_arm in arms or ():
                by_arm[waiting] = 0
        done = terminated | truncated
        if self.autoreset_mode is not AutoresetMode.SAME_STEP or not done.any():
            self._ended = np.flatnonzero(done)
            return obs, stats[0], terminated, truncated, self._info(stats, arms)

        rows = np.flatnonzero(done)
        final_obs = np.full(self.num_envs, None, object)
        final_obs[rows] = np.fromiter(obs[rows], object, len(rows))
        final = {"final_obs": final_obs, "final_info": self._info(stats, arms, done)}
        running = self._info(np.where(done, 0.0, stats), None if arms is None else arms.only(~done))
        info = {**running, **final, "_final_obs": done, "_final_info": done.copy()}
        return self._restart(rows, obs), stats[0], terminated, truncated, info

    def action_masks(self) -> Array:
        """Each row's `Env.action_masks`, as one array. Only the discrete and the binary mode have masks."""
        return self.model.action_masks(self._batch.observe())

    def render(self) -> tuple[str | Array, ...] | None:  # type: ignore[override]
        """A tuple with each row's `Env.render`, or `None` if there is no render mode."""
        if self.render_mode is None:
            return None
        return tuple(render.MODES[self.render_mode](self._batch.picture(row)) for row in range(self.num_envs))
