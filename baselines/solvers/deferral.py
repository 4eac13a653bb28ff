"""Optimal deferral by dynamic programming on a grid of backlogs, and the long-run cost of any policy.

`requests` is 0 and then each size, and `transitions` is their chain. A policy maps arrays of backlogs and
of places in `requests` to the amounts deferred.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from rmab_envs.core.chains import stationary_law
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.types import Array

Policy: TypeAlias = Callable[[Array, Array], Array]

CELLS = 4096
_MAX_SWEEPS = 200_000  # of one request's grid
_MAX_KEPT = 8_000  # grids of the policy near the end


class Plan(NamedTuple):
    """The least expected cost lies in `[cost - error, cost + error]`."""

    cost: float
    error: float
    deferred: Array  # (steps left - 1, request, grid); the last entry serves for all earlier steps
    surprise: Array  # the same on a coarser grid: the cost from here on, less that if no request had come


def on_grid(table: Array, largest: float, backlog: Array, *entry: Array) -> Array:
    """`table[*entry]` at `backlog`, by linear interpolation along the last axis."""
    place = np.clip(backlog / largest, 0, 1) * (table.shape[-1] - 1)
    left = np.minimum(place.astype(int), table.shape[-1] - 2)
    return table[*entry, left] * (left + 1 - place) + table[*entry, left + 1] * (place - left)


def _sweep(grid: Array, requests: Array, waiting_cost: float, later: Array) -> tuple[Array, Array]:
    """The best deferral and cost at each request and backlog, if deferring `u` costs `later[request]` at `u`.

    `later` is convex and linear between the grid's points, so the minimum is exact: it is where
    `u + slope(u) / 2` passes the work at hand.
    """
    deferred, costs = np.empty((2, *later.shape))
    corners = np.repeat(grid, 2)[1:-1]
    for i, size in enumerate(requests):
        slopes = np.maximum.accumulate(np.diff(later[i]) / grid[1])
        deferred[i] = np.minimum(np.interp(grid + size, corners + np.repeat(slopes, 2) / 2, corners), size)
        costs[i] = (grid + size - deferred[i]) ** 2 + waiting_cost * grid + np.interp(deferred[i], grid, later[i])
    return deferred, costs


def plan(requests: Array, transitions: Array, waiting_cost: float, horizon: int, discount: float = 1.0) -> Plan:
    """Backward induction from no backlog and a stationary request.

    Each cost-to-go is convex with a curvature of at most 2. Replacing it by its chords on cells of width `h`
    therefore adds between 0 and `h**2 / 4` in each step, about 1.5e-8 of the largest size squared. Once the
    shape stops changing only its height is carried on, and the last change is counted in the error too.
    """
    grid = np.linspace(0, requests.max(), CELLS + 1)
    shape = np.tile(grid**2 + waiting_cost * grid, (len(requests), 1))
    height = np.zeros(len(requests))
    kept: list[Array] = []
    surprise: list[Array] = []
    settled, change = 1e-13 * shape.max(), np.inf
    for slots in range(1, horizon + 1):
        if change > settled:
            if slots * len(requests) > _MAX_SWEEPS:
                raise NotApplicableError(
                    f"the optimum has not settled after {slots:,} steps, the limit: shorten horizon"
                )
            deferred, costs = _sweep(grid, requests, waiting_cost, shape)
            if len(kept) * len(requests) >= _MAX_KEPT:
                del kept[-1], surprise[-1]
            kept.append(deferred.astype(np.float32))
            surprise.append(costs[:, ::16] - costs[0, ::16] + (height - height[0])[:, None])
            later = discount * transitions @ (costs - costs[:, :1])
            shape, change = later, np.abs(later - shape).max()
        value = costs[:, 0] + height
        height = discount * transitions @ value
    weight = (discount ** np.arange(horizon)).sum()
    excess = weight * grid[1] ** 2 / 4
    cost = stationary_law("transitions", transitions) @ value - excess / 2
    return Plan(float(cost), float(excess / 2 + weight * settled), np.array(kept), np.array(surprise))


def stationary_policy(requests: Array, transitions: Array, waiting_cost: float) -> Policy:
    """The optimum for the long run: the first step's policy of a long horizon.

    It is what Algorithm 1 of Burra, Singh and Kuri converges to, but its size does not double with each step.
    """
    table = plan(requests, transitions, waiting_cost, min(5000, _MAX_SWEEPS // len(requests))).deferred[-1]
    return partial(on_grid, table, requests.max())


def average_cost(policy: Policy, requests: Array, transitions: Array, waiting_cost: float) -> tuple[float, float]:
    """The long-run cost of service and of waiting in a step, from no backlog, good to about 1e-6."""
    grid = np.linspace(0, requests.max(), CELLS + 1)
    request, backlog = (axis.ravel() for axis in np.meshgrid(np.arange(len(requests)), grid, indexing="ij"))
    deferred = np.clip(policy(backlog, request), 0, requests[request])
    place = deferred / grid[1]
    left, state = np.minimum(place.astype(int), CELLS - 1), np.arange(len(place))
    targets = np.concatenate([left, left + 1]) + np.tile(request, 2) * len(grid)
    shares = np.concatenate([left + 1 - place, place - left])
    moves = sparse.csr_array((shares, (targets, np.tile(state, 2))), shape=(len(state), len(state)))
    law = np.outer(stationary_law("transitions", transitions), grid == 0).ravel()
    for _ in range(20_000):
        moved = (transitions.T @ (moves @ law).reshape(len(requests), -1)).ravel()
        if np.abs(moved - law).sum() < 1e-10:
            break
        law += 0.8 * (moved - law)  # a lazy step, so that a periodic chain settles too
    return float(law @ (backlog + requests[request] - deferred) ** 2), float(waiting_cost * law @ backlog)
