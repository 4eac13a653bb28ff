"""Reads the `replay` argument: recorded windows of jobs, costs and budgets."""

from typing import Any, NamedTuple

import numpy as np

from rmab_envs.core import checks
from rmab_envs.core.stepping import schedule
from rmab_envs.core.types import Array
from rmab_envs.deadline import kernel
from rmab_envs.deadline.arguments import MAX_LEAD, MAX_TABLE, MAX_WORK, Cost, by_stage

MAX_WINDOWS = 100_000


class Window(NamedTuple):
    """One recorded episode. If the user gave it no cost or no budget, it holds the scenario's."""

    name: str
    jobs: Array | None  # rows [charger, step, lead, work], sorted by step; `None` if they are drawn
    cost: Array  # (horizon, levels)
    budget: Array  # (horizon + 1,)


def _read_jobs(name: str, jobs: Any, n_arms: int, horizon: int) -> Array:
    table = (
        np.zeros((0, 4)) if checks.shape(jobs)[:1] == (0,) else checks.numbers(f"{name} jobs", jobs, [2], 0, whole=True)
    )
    if table.shape[1] != 4:
        raise checks.refuse(f"{name} jobs", jobs, "rows [charger, step, lead, work]")
    table = table[np.lexsort(table.T[1::-1])].astype(np.int64)
    charger, stage, lead, work = table.T
    faults = {
        f"is on no charger from 0 to {n_arms - 1}": charger >= n_arms,
        f"needs a lead from 1 to {MAX_LEAD:,}, and a work of at most {MAX_WORK:,}": (
            (lead < 1) | (lead > MAX_LEAD) | (work > MAX_WORK)
        ),
        f"ends past the horizon of {horizon}": stage + lead > horizon,
    }
    for fault, rows in faults.items():
        if rows.any():
            raise ValueError(f"{name}: the job {table[rows.argmax()].tolist()} {fault}")
    if (overlaps := (charger[1:] == charger[:-1]) & (stage[1:] < (stage + lead)[:-1])).any():
        first, second = table[overlaps.argmax() :][:2].tolist()
        raise ValueError(f"{name}: the jobs {first} and {second} overlap on charger {first[0]}")
    return table[np.argsort(stage, kind="stable")]


def read_windows(replay: Any, n_arms: int, cost: Cost, budget: Array) -> tuple[Window, ...]:
    """The windows of the argument `replay`. `cost` and `budget` are the scenario's, for a window that has none."""
    listed = checks.items("replay", replay, MAX_WINDOWS)
    horizon = len(cost.values)
    windows = []
    checks.within("the windows of replay x horizon", [len(listed), horizon], MAX_TABLE)
    for i, item in enumerate(listed):
        given = checks.mapping(f"replay[{i}]", item, [], ["name", "jobs", "cost", "budget"])
        given = {key: value for key, value in given.items() if value is not None}
        if not isinstance(given.get("name", ""), str):
            raise checks.refuse(f"replay[{i}] name", given["name"], "text")
        name = f"replay[{i}]" + (f" ({checks.shown(given['name'])})" if "name" in given else "")
        window = Window(given.get("name", f"window {i}"), None, cost.values, budget)
        if "jobs" in given:
            window = window._replace(jobs=_read_jobs(name, given["jobs"], n_arms, horizon))
        if "cost" in given:
            if len(cost.chain) > 1:
                raise ValueError(f"{name} has a cost, which is known ahead, but the scenario's cost is a Markov chain")
            costs = by_stage(f"{name} cost", given["cost"], horizon, -checks.MAX_MAGNITUDE, checks.MAX_MAGNITUDE)
            window = window._replace(cost=costs[:, None])
        if "budget" in given:
            budgets = by_stage(f"{name} budget", given["budget"], horizon, 0, n_arms, whole=True)
            window = window._replace(budget=np.append(budgets, 0).astype(np.int32))
        windows.append(window)
    return tuple(windows)


def tables(windows: tuple[Window, ...], series: list[list[Array]], lookahead: int) -> kernel.Replay:
    """The windows as arrays for the kernel. `series` has each window's budgets and costs, as they are observed."""
    horizon = len(windows[0].cost)
    jobs = [np.zeros((0, 4), int) if w.jobs is None else w.jobs for w in windows]
    firsts = np.cumsum([0, *map(len, jobs)])
    starts = [
        first + np.searchsorted(own[:, 1], np.arange(horizon + 2)) for first, own in zip(firsts, jobs, strict=False)
    ]
    return kernel.Replay(
        np.array([window.budget for window in windows]),
        np.array([window.cost for window in windows]),
        np.array([schedule(own, horizon, lookahead) for own in series]),
        np.array(starts),
        np.concatenate(jobs).astype(np.int32),
    )
