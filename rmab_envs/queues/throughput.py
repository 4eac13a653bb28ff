"""The closed-form throughput of the myopic policy on queues of capacity 1."""

import numpy as np
from numpy.typing import ArrayLike

from rmab_envs.core import checks
from rmab_envs.core.types import Array


def meets_conditions(moves: Array, n_arms: int, budget: int) -> bool:
    """Conditions (1) of the paper, under which myopic is round robin, and optimal if no server may idle."""
    if moves.shape != (2, 2, 2) or budget == 0 or n_arms % budget:
        return False
    (passive_01, passive_11), (active_01, active_11) = moves[:, :, 1]
    return bool(np.diff([active_11, active_01, passive_01, passive_11]).min() >= -1e-15)


def _geometric(ratio: float, terms: Array) -> Array:
    return terms if ratio == 1 else (1 - ratio**terms) / (1 - ratio)


def myopic_throughput(
    passive: ArrayLike, active: ArrayLike, initial_belief: ArrayLike, budget: int, horizon: int | None, discount: float
) -> float:
    """The expected return of the myopic policy on queues that hold at most one task, in closed form.

    These are equations (49) and (50) of Iannello, Simeone and Spagnolini. They hold under the paper's conditions (1):
    the number of nodes is a multiple of `budget`, and
    `active[1][1] <= active[0][1] <= passive[0][1] <= passive[1][1]`. The myopic policy then serves the nodes in turn,
    and it is optimal if no server may idle.

    Args:
        passive: The 2 by 2 transition matrix of a node that is not scheduled. State 0 is empty, and state 1 is full.
        active: The same for a node that is scheduled.
        initial_belief: A row of chances `[empty, full]` for each node.
        budget: How many nodes are scheduled in each step.
        horizon: The number of time steps. `None` is the infinite horizon, which needs a discount below 1.
        discount: The discount factor.

    Returns:
        The expected discounted number of tasks that are served.

    Raises:
        ValueError: If conditions (1) do not hold.
    """
    moves = np.array([checks.stochastic("passive", passive, size=2), checks.stochastic("active", active, size=2)])
    full = -np.sort(-checks.laws("initial_belief", initial_belief, [2], 2)[:, 1])
    budget = checks.integer("budget", budget, 1, len(full))
    discount = checks.positive("discount", discount, 1)
    if horizon is None and discount == 1:
        raise checks.refuse("discount", discount, "below 1 for an infinite horizon")
    if not meets_conditions(moves, len(full), budget):
        raise ValueError(
            "the closed form needs n_arms to be a multiple of budget, and "
            "active[1][1] <= active[0][1] <= passive[0][1] <= passive[1][1]"
        )
    steps = np.inf if horizon is None else checks.integer("horizon", horizon, 1, 2**53)
    period = len(full) // budget
    turn = np.arange(len(full)) // budget  # the step in which each node is first served
    turn, full = turn[turn < steps], full[turn < steps]
    (passive_01, passive_11), _ = moves[:, :, 1]
    drift = passive_11 - passive_01
    first = full * drift**turn + passive_01 * _geometric(drift, turn)

    # From one visit to the next, the chance of a task follows w -> slope * w + offset, with slope <= 0.
    cycle = moves[1] @ np.linalg.matrix_power(moves[0], period - 1)
    offset, slope = cycle[0, 1], cycle[1, 1] - cycle[0, 1]
    limit = offset / (1 - slope)
    visits = np.floor((steps - 1 - turn) / period) + 1
    lasting = limit * _geometric(discount**period, visits)
    fading = (first - limit) * _geometric(discount**period * slope, visits)
    return float(discount**turn @ (lasting + fading))
