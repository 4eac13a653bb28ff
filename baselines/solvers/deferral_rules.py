"""The closed forms of Burra, Singh and Kuri: the optimum, the Nash equilibrium, the approximation, the tuning.

In the formulas `size` is the paper's ψ, `prob` its p and `waiting_cost` its d.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from baselines.solvers.deferral import Policy, average_cost
from rmab_envs.core import checks
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.types import Array

_MAX_PIECES = 10_000


def _piecewise(pieces: list[tuple[float, float, float]], x: Array) -> Array:
    """A function that is `slope * x + offset` from each piece's `start` on, and 0 before the first."""
    starts, slopes, offsets = np.transpose(pieces)
    piece = np.searchsorted(starts, x, side="right")
    return np.append(0, slopes)[piece] * x + np.append(0, offsets)[piece]


def optimal_deferral(backlog: Array, size: float, prob: float, waiting_cost: float) -> Array:
    """Theorem 3.1, before it is clipped to the request. It holds for backlogs past `size` too."""
    if waiting_cost <= 2 * size * (1 - prob):
        a = np.sqrt(1 - prob)
        b = 2 * prob * size / (1 + a) + (waiting_cost / a if waiting_cost else 0)
        return (backlog + size - b / 2) / (1 + a)
    a, b, start, most = 1.0, 2 * prob * size + waiting_cost, 0.0, np.max(backlog, initial=0)
    pieces: list[tuple[float, float, float]] = []
    while len(pieces) < _MAX_PIECES and start <= most:
        start = (1 + a) * start + b / 2 - size
        pieces.append((start, 1 / (1 + a), (size - b / 2) / (1 + a)))
        a, b = 1 - prob / (1 + a), prob * (2 * a * size + b) / (1 + a) + waiting_cost
    return _piecewise(pieces, backlog)


def nash_deferral(backlog: Array, size: float, prob: float, waiting_cost: float) -> Array:
    """Theorem 4.1: what each selfish request defers, if the next one does the same.

    It is a best response to itself up to its second jump. Past that, the paper's piece can defer too little
    for the next request to act as assumed, and a request could save up to about `1e-3 * size**2`. No episode
    gets there: where the policy jumps, nobody defers from an empty start.
    """
    lead = (2 - prob) * size - waiting_cost
    if lead >= 0 or prob == 0:
        a = 1 / (2 + np.sqrt(4 - 2 * prob))
        return np.clip(a * backlog + a * lead / (1 - a * prob), 0, size)
    pieces = [(-lead, 0.25, lead / 4)]
    while pieces[-1][0] <= size:
        _, last_a, last_b = pieces[-1]
        a = 1 / (4 - 2 * prob * last_a)
        b = a * (lead + prob * last_b)
        # A piece saves (a * x + b)**2 / (2 * a) over deferring nothing; the next takes over once it saves more.
        root, last_root = np.sqrt(a), np.sqrt(last_a)
        if root - last_root < 1e-13:
            break
        pieces.append(((last_b / last_root - b / root) / (root - last_root), a, b))
    return np.clip(_piecewise(pieces, backlog), 0, size)


def has_closed_form(transitions: Array) -> bool:
    """Whether requests have one size and arrive independently."""
    return len(transitions) == 2 and transitions[0, 1] == transitions[1, 1]


def _nash_of_one_size(size: float, prob: float, waiting_cost: float, backlog: Array, request: Array) -> Array:
    return nash_deferral(backlog, size, prob, waiting_cost) * request


def _linear(slopes: Array, offsets: Array, backlog: Array, request: Array) -> Array:
    return slopes[request] * backlog + offsets[request]


def nash_policy(requests: Array, transitions: Array, waiting_cost: float) -> Policy:
    """A symmetric equilibrium: Theorem 4.1, or for several sizes or Markov arrivals its linear regime.

    Equations (10) and (11) then hold for each size, with expectations over the next request. Their limit is
    an equilibrium only if it needs no clipping, and a `NotApplicableError` says so otherwise.
    """
    if has_closed_form(transitions):
        return partial(_nash_of_one_size, requests[1], transitions[1, 1], waiting_cost)
    slopes, offsets = np.zeros((2, len(requests)))
    for _ in range(100):  # each round shrinks the error by a factor of 3
        slopes = (requests > 0) / (4 - 2 * transitions @ slopes)
        offsets = slopes * (2 * requests - waiting_cost - transitions @ (requests - offsets))
    if (offsets < 0).any() or (slopes * requests.max() + offsets > requests).any():
        raise NotApplicableError(
            "with several sizes or Markov arrivals, the equilibrium is known only in its linear regime"
        )
    return partial(_linear, slopes, offsets)


def _mean_request(requests: Array, law: Array) -> tuple[float, float]:
    """The mean size of a request, and the chance of one."""
    prob = float(law[1:].sum())
    return float(requests @ law / prob if prob else requests.max()), min(prob, 1.0)


def _as_if_mean(requests: Array, law: Array, waiting_cost: float, backlog: Array, request: Array) -> Array:
    size, prob = _mean_request(requests, law)
    deferred = optimal_deferral(backlog + requests[request] - size, size, prob, waiting_cost)
    return np.clip(deferred, 0, requests[request])


def approximate_policy(requests: Array, law: Array, waiting_cost: float) -> Policy:
    """Section V-C: the best deferral if all later requests had the mean size. `law` is that of a request."""
    return partial(_as_if_mean, requests, law, waiting_cost)


def approximation_bound(sizes: Any, arrival_probs: Any) -> float:
    """How much the `approximate` rule for deferred service can lose: Theorem 5.1 of Burra, Singh and Kuri.

    Args:
        sizes: The sizes that a request may have.
        arrival_probs: For each size, the chance that such a request comes in a step.

    Returns:
        The most by which the rule exceeds the optimal cost of one unbroken run of requests. A run begins in a share
        `p * (1 - p)` of the steps, where `p` is the chance of a request.
    """
    requests = np.append(0, checks.numbers("sizes", sizes, [1], 0))
    probs = checks.numbers("arrival_probs", arrival_probs, [1], 0, 1)
    law = checks.laws(
        "arrival_probs, with the chance of none,", np.append(max(0, 1 - probs.sum()), probs), [1], len(requests)
    )
    size, prob = _mean_request(requests, law)
    excess = requests[1:] - size
    spread = probs @ ((-excess).clip(0) * (2 * requests.max() + excess) + excess**2 + size * np.abs(excess))
    return float(spread / (1 - prob)) if prob < 1 else np.inf


class Tuning(NamedTuple):
    """Selfish agents who pay `price_scale` times the cost of service, and get `incentive` for each unit deferred,
    act as if waiting cost `effective_waiting_cost`. The costs are the true ones, per step."""

    incentive: float
    price_scale: float
    effective_waiting_cost: float
    cost: float
    untuned_cost: float
    optimal_cost: float


def tune_incentives(size: float, prob: float, waiting_cost: float) -> Tuning:
    """The prices that bring selfish requests closest to the optimum: Section VI of Burra, Singh and Kuri.

    A request pays `price_scale` times the cost of its service, and gets `incentive` for each unit that it defers. Only
    the ratio `(waiting_cost - incentive) / price_scale` changes what it does. Of the pairs with the best ratio, this
    returns the one at which the higher price exactly pays for the incentive.

    Args:
        size: The size of every request.
        prob: The chance of a request in a step.
        waiting_cost: The cost of deferring one unit.

    Returns:
        A named tuple: the `incentive`, the `price_scale`, and that ratio as `effective_waiting_cost`. Then the true
        costs for each step: `cost` with these prices, `untuned_cost` without them, and `optimal_cost`.
    """
    size, prob = checks.positive("size", size), checks.number("prob", prob, 0, 1)
    waiting_cost = checks.number("waiting_cost", waiting_cost, 0)
    requests, transitions = np.array([0, size]), np.tile([1 - prob, prob], (2, 1))

    def outcome(policy: Policy) -> tuple[float, float, float]:
        service, backlog = average_cost(policy, requests, transitions, 1.0)
        return service + waiting_cost * backlog, service, backlog

    def selfish(felt: float) -> tuple[float, float, float]:
        return outcome(nash_policy(requests, transitions, felt))

    never = (2 - prob) * size  # from this waiting cost on, nobody defers
    search = optimize.minimize_scalar(lambda felt: selfish(felt)[0], bounds=(0, never), method="bounded")
    felt = min([waiting_cost, 0.0, never, float(search.x)], key=lambda felt: round(selfish(felt)[0] / size**2, 10))
    cost, service, backlog = selfish(felt)
    scale = cost / (service + felt * backlog) if service else 1.0
    best = outcome(approximate_policy(requests, transitions[0], waiting_cost))[0]
    return Tuning(waiting_cost - scale * felt, scale, felt, cost, selfish(waiting_cost)[0], best)
