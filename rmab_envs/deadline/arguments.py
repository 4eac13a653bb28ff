"""Reads the deadline family's compound arguments: values by time step, the cost, jobs and groups."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from rmab_envs.core import checks
from rmab_envs.core.chains import stationary_law
from rmab_envs.core.model import default_budget
from rmab_envs.core.types import Array

MAX_LEAD = MAX_WORK = 10_000
MAX_LEVELS = 256
MAX_GROUPS = 4000
MAX_TABLE = 2**24  # groups x steps, or groups x jobs
_BY_STAGE = ("budget", "budget_share", "cost", "arrival_prob", "arrival_rate")


class Group(NamedTuple):
    """Chargers that are alike. Jobs are sorted by lead, and their chances add up to 1."""

    n_arms: int
    arrival_prob: Array  # (horizon,)
    lead: Array
    work: Array
    chance: Array


class Cost(NamedTuple):
    """The cost at each step and level, and the chain of levels. A known cost has one level."""

    values: Array  # (horizon, levels)
    chain: Array
    first_level: Array

    @property
    def constant(self) -> bool:
        return bool(self.values.min() == self.values.max())


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def by_stage(name: str, value: Any, horizon: int, low: float, high: float, whole: bool = False) -> Array:
    """One value, or one for each step, as `(horizon,)`."""
    values = checks.numbers(name, value, [0, 1], low, high, whole)
    if values.ndim and len(values) != horizon:
        raise ValueError(f"{name} must have one value for each of the {horizon} steps; it has {len(values)}")
    return np.broadcast_to(values, horizon)


def read_cost(value: Any, horizon: int) -> Cost:
    if not isinstance(value, Mapping):
        values = by_stage("cost", value, horizon, -checks.MAX_MAGNITUDE, checks.MAX_MAGNITUDE)
        return Cost(values[:, None], np.ones((1, 1)), np.ones(1))
    checks.mapping("cost", value, ["levels", "transitions"])
    levels = checks.numbers("cost levels", value["levels"], [1])
    checks.within("the number of cost levels", [len(levels)], MAX_LEVELS)
    chain = checks.stochastic("cost transitions", value["transitions"], size=len(levels))
    return Cost(np.broadcast_to(levels, (horizon, len(levels))), chain, stationary_law("cost transitions", chain))


def _read_group(prefix: str, n_arms: Any, arrival_prob: Any, jobs: Any, horizon: int) -> Group:
    name = f"{prefix}jobs"
    table = checks.numbers(name, jobs, [2], 0)
    if table.shape[1] != 3 or not table[:, 2].any():
        raise checks.refuse(name, jobs, "rows [lead, work, weight] with some weight above 0")
    checks.numbers(f"the lead of {name}", table[:, 0], [1], 1, MAX_LEAD, whole=True)
    checks.numbers(f"the work of {name}", table[:, 1], [1], 0, MAX_WORK, whole=True)
    table = table[table[:, 2] > 0]
    kinds, which = np.unique(table[:, :2].astype(np.int64), axis=0, return_inverse=True)
    weight = np.bincount(which.ravel(), table[:, 2])
    return Group(
        checks.integer(f"{prefix}n_arms", n_arms, 1, checks.MAX_ARMS),
        by_stage(f"{prefix}arrival_prob", arrival_prob, horizon, 0, 1),
        kinds[:, 0],
        kinds[:, 1],
        weight / weight.sum(),
    )


def _listed_groups(groups: Any) -> list[Mapping]:
    return [
        checks.mapping(f"groups[{i}]", group, ["n_arms"], ["arrival_prob", "jobs"])
        for i, group in enumerate(checks.items("groups", groups, MAX_GROUPS))
    ]


def read_groups(groups: Any, n_arms: Any, arrival_prob: Any, jobs: Any, horizon: int) -> tuple[Group, ...]:
    """The groups of chargers. What a group leaves out, it takes from the arguments of the whole site."""
    if groups is None:
        return (_read_group("", n_arms, arrival_prob, jobs, horizon),)
    listed = _listed_groups(groups)
    checks.within("groups x horizon", [len(listed), horizon], MAX_TABLE)
    result = []
    for i, group in enumerate(listed):
        own = {"arrival_prob": arrival_prob, "jobs": jobs, **group}
        result.append(_read_group(f"groups[{i}] ", own["n_arms"], own["arrival_prob"], own["jobs"], horizon))
    checks.within("groups x jobs", [len(result), max(len(group.lead) for group in result)], MAX_TABLE)
    total = sum(group.n_arms for group in result)
    if total != checks.integer("n_arms", n_arms, 1, checks.MAX_ARMS):
        raise checks.refuse("n_arms", n_arms, f"{total}, the sum over groups")
    return tuple(result)


def _fit_groups(groups: Any, given: Mapping[str, Any]) -> list[dict[str, Any]]:
    """An id's default groups, fitted to a user's arguments.

    Each group keeps its share of the user's `n_arms`. The user's `arrival_prob` and `jobs` replace the group's own.
    """
    ends = np.cumsum([0] + [group["n_arms"] for group in _listed_groups(groups)])
    n_arms = checks.integer("n_arms", given.get("n_arms", ends[-1]), 1, checks.MAX_ARMS)
    sizes = np.diff((2 * ends * n_arms + ends[-1]) // (2 * ends[-1])).tolist()
    kept = [{name: value for name, value in group.items() if name not in given} for group in groups]
    return [group | {"n_arms": size} for group, size in zip(kept, sizes, strict=True) if size]


def fit_defaults(defaults: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """An id's defaults, fitted to a user's arguments.

    The length of the user's lists sets the horizon, and the user's groups set `n_arms`. A default list is cut to that
    horizon or extended to it: costs and budgets repeat, and arrivals keep their last value.
    """
    lists = {name: given[name] for name in _BY_STAGE if _is_list(given.get(name))}
    if "groups" in given:
        groups = _listed_groups(given["groups"])
        defaults["n_arms"] = sum(
            checks.integer(f"groups[{i}] n_arms", group["n_arms"], 1, checks.MAX_ARMS) for i, group in enumerate(groups)
        )
        for i, group in enumerate(groups):
            if _is_list(group.get("arrival_prob")):
                lists[f"groups[{i}] arrival_prob"] = group["arrival_prob"]
    elif defaults.get("groups") is not None:
        defaults["groups"] = _fit_groups(defaults["groups"], given)
    first = given["replay"][0] if isinstance(given.get("replay"), list | tuple) and given["replay"] else None
    if isinstance(first, Mapping):
        lists |= {f"replay[0] {name}": first[name] for name in ("cost", "budget") if _is_list(first.get(name))}
    lengths = {name: len(values) for name, values in lists.items()}
    for name, length in lengths.items():
        checks.integer(f"the length of {name}", length, 1, checks.MAX_HORIZON)
    if "horizon" in given:
        lengths["horizon"] = checks.integer("horizon", given["horizon"], 1, checks.MAX_HORIZON)
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"lists with a value for each step must have one length, which is the horizon: {found}")
    horizon = defaults["horizon"] = next(iter(lengths.values()), defaults["horizon"])
    for name in _BY_STAGE:
        values = defaults.get(name)
        if name not in given and values is not None and _is_list(values):
            mode: Literal["edge", "wrap"] = "edge" if name.startswith("arrival") else "wrap"
            defaults[name] = np.pad(values, (0, max(0, horizon - len(values))), mode)[:horizon]
    return default_budget(defaults, given.get("n_arms", defaults["n_arms"]))
