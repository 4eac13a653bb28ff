"""What the standard problems share: their rules, and a few ways to make arms."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from rmab_envs.core import checks, streams
from rmab_envs.core.model import ActionMode, End
from rmab_envs.core.model.construction import same_share
from rmab_envs.core.types import Array
from rmab_envs.tabular.model import Arms, TabularModel, check_size


class Problem(TabularModel):
    """A tabular model whose arrays are built by the subclass's function `arms`.

    Args:
        **story: The problem's own arguments, which are passed on to `arms` after `n_arms`.
    """

    rivals = ()
    arms: ClassVar[Callable[..., Arms]]
    dealt: ClassVar[tuple[str, ...]] = ()  # the arguments that list types of arm

    def __init_subclass__(cls, **options: Any) -> None:
        if "arms" in vars(cls):  # two problems may have equal arguments, and only the family tells their results apart
            cls.family = cls.__name__
        super().__init_subclass__(**options)

    def __init__(
        self,
        *,
        n_arms: int,
        budget: int,
        horizon: int,
        discount: float,
        allow_idle: bool = False,
        end: End = "truncate",
        action_mode: ActionMode = "priority",
        **story: Any,
    ) -> None:
        self.set_rules(n_arms, budget, horizon, discount, allow_idle, end, action_mode)
        arms = type(self).arms(self.n_arms, **story)
        if arms.finished is not None and not self.allow_idle:
            raise ValueError("allow_idle must be true: once the arms have finished, the budget cannot be spent")
        self.set_arms(arms)

    @classmethod
    def argument_names(cls) -> list[str]:
        arrays = set(TabularModel.argument_names()) - set(inspect.signature(Problem.__init__).parameters)
        names = [name for name in super().argument_names() if name not in arrays]
        return list(dict.fromkeys([*names, *inspect.signature(cls.arms).parameters]))

    @classmethod
    def fit_defaults(cls, defaults: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """The budget keeps its share of the arms: to the nearest arm, halves up, and one at least."""
        n_arms = checks.integer("n_arms", given.get("n_arms", defaults["n_arms"]), 1, checks.MAX_ARMS)
        return {**defaults, "budget": same_share(defaults["budget"], defaults["n_arms"], n_arms)}

    @classmethod
    def remarks(cls, defaults: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
        n_arms = given.get("n_arms", defaults.get("n_arms"))
        long = [name for name in cls.dealt if name in given and len(np.atleast_1d(given[name])) > n_arms]
        return [f"{name} lists more types than there are arms: only the first {n_arms} are used" for name in long]


def types(n_arms: int, n_states: int, **lists: Array) -> list[Array]:
    """Columns with a row for each type of arm, from lists of one length and single values."""
    lengths = {name: values.size for name, values in lists.items() if values.size > 1}
    if len(set(lengths.values())) > 1:
        found = " and ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"lists of types must be of one length: {found}")
    count = min(max(lengths.values(), default=1), n_arms)
    check_size(count, n_states)
    return [np.resize(values, (count, 1)) for values in lists.values()]


def draws(arm_seed: Any, count: int, each: int) -> Array:
    """Uniform draws, `(count, each)`, that no library's version changes. Row `i` does not depend on `count`."""
    seeds = np.full(count, checks.seed(arm_seed) % 2**64, np.uint64)
    keys = streams.episode_keys(seeds, streams.consecutive(0, count))
    return streams.uniforms(keys, np.zeros(count, np.int32), streams.HIDDEN, each)


def between(low: Array | float, high: Array | float, draw: Array) -> Array:
    return low + (high - low) * draw


def moves(n_states: int, *branches: tuple[Array | int, Array | float]) -> Array:
    """A transition matrix, as a sum of branches `(next state, chance)`.

    Each part of a branch is one value, or one for each state. If a chance has a first axis over the types of arm, so
    has the result.
    """
    shape = np.broadcast_shapes((n_states,), *(np.shape(chance) for _, chance in branches))
    table = np.zeros((*shape, n_states))
    for target, chance in branches:
        table[..., np.arange(n_states), target] += chance
    return table
