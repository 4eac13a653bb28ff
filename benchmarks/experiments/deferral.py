"""Burra, Singh and Kuri. These figures are computed, not simulated, so they have no intervals."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from baselines import approximation_bound
from baselines.solvers.deferral import average_cost, plan, stationary_policy
from baselines.solvers.deferral_rules import approximate_policy, nash_deferral, optimal_deferral
from experiments.sweep import Claim, Claims

SIZE = 2.5
BACKLOGS = np.linspace(0, SIZE, 25_001)
RULES = {"optimal": lambda *given: optimal_deferral(*given).clip(0, SIZE), "nash": nash_deferral}


def figure_2(figure: Figure, quick: bool) -> Claims:
    deferred = nash_deferral(BACKLOGS, SIZE, 0.3, 4.5)
    jump = BACKLOGS[np.diff(deferred).argmax()]
    for axes, shown in zip(figure.subplots(1, 2), (BACKLOGS >= 0, abs(BACKLOGS - jump) < 0.02), strict=True):
        axes.plot(BACKLOGS[shown], deferred[shown], label="nash")
        axes.set(xlabel="backlog", ylabel="deferred")
    yield Claim("The equilibrium jumps at 1.241", f"{jump:.4f}", abs(jump - 1.241) < 6e-4)


def figure_3(figure: Figure, quick: bool) -> Claims:
    for price, axes in zip((5, 4), figure.subplots(1, 2), strict=True):
        policies = {name: rule(BACKLOGS, SIZE, 0.3, price) for name, rule in RULES.items()}
        for name, deferred in policies.items():
            axes.plot(BACKLOGS, deferred, label=name)
        axes.set(title=f"d = {price}", xlabel="backlog", ylabel="deferred")
        more = BACKLOGS[policies["nash"] > policies["optimal"] + 1e-12]
        yield Claim(
            f"`nash` defers more than the optimum at small backlogs only (d = {price}{', as printed' * (price == 5)})",
            f"more up to {more[-1]:.3f}" if len(more) else "never more",
            len(more) > 0 and more[-1] < SIZE,
            "That needs d below (2 - p)ψ = 4.25, as the paper's own Remark 4.1 says.",
        )


def _run_cost(rule: Callable, prob: float, price: float) -> np.ndarray:
    """The expected cost of a run of requests that begins at each backlog."""
    backlog, total = BACKLOGS[::100], 0
    for length in range(400):
        deferred = rule(backlog, SIZE, prob, price)
        cost = (backlog + SIZE - deferred) ** 2 + price * backlog + (1 - prob) * deferred * (deferred + price)
        backlog, total = deferred, total + prob**length * cost
    return total


def figure_4(figure: Figure, quick: bool) -> Claims:
    gaps = {}
    for prob, axes in zip((0.3, 0.9), figure.subplots(1, 2), strict=True):
        costs = {name: prob * (1 - prob) * _run_cost(rule, prob, 5) for name, rule in RULES.items()}
        for name, cost in costs.items():
            axes.plot(BACKLOGS[::100], cost, label=name)
        axes.set(title=f"p = {prob}", xlabel="backlog", ylabel="cost of a run, times p (1 - p)")
        gaps[prob] = costs["nash"] - costs["optimal"]
    ours = "; ".join(f"p = {prob}: {gap[0]:z.4f} at 0, {gap[-1]:.4f} at {SIZE}" for prob, gap in gaps.items())
    yield Claim("The equilibrium's excess cost grows with the backlog", ours, np.diff([*gaps.values()]).min() > -1e-9)
    why = "At d = 5 and p = 0.9, the next request makes deferring so dear that neither policy does much of it."
    yield Claim("It is larger at the higher p", "as above", gaps[0.9][-1] > gaps[0.3][-1], why)


def two_sizes(figure: Figure, quick: bool) -> Claims:
    requests, chain = np.array([0, 3, 5.0]), np.tile([0.15, 0.8, 0.05], (3, 1))
    backlog, horizon = np.linspace(0, 5, 201), 1000 if quick else 100_000
    for price, axes in zip((0.5, 5), figure.subplots(1, 2), strict=True):
        policy = stationary_policy(requests, chain, price)
        for request in (1, 2):
            axes.plot(backlog, policy(backlog, np.full(len(backlog), request)), label=f"size {requests[request]:g}")
        axes.set(title=f"d = {price}", xlabel="backlog", ylabel="deferred")
        cost, best = sum(average_cost(policy, requests, chain, price)), plan(requests, chain, price, horizon).cost
        ours = f"{cost:.4f} a step; the optimum of {horizon:,} steps is {best / horizon:.4f}"
        yield Claim(f"The limit of Algorithm 1 is optimal (d = {price})", ours, abs(cost - best / horizon) < 1e-3)


def figure_7(figure: Figure, quick: bool) -> Claims:
    law, larger = np.array([0.1, 0.4, 0.5]), [3, 6] if quick else list(range(3, 31, 3))
    chain = np.tile(law, (3, 1))
    for price, axes in zip((1, 150), figure.subplots(1, 2), strict=True):
        rows = []
        for requests in (np.array([0, 3.0, size]) for size in larger):
            policies = (stationary_policy(requests, chain, price), approximate_policy(requests, law, price))
            costs = [sum(average_cost(policy, requests, chain, price)) for policy in policies]
            rows.append([*costs, costs[1] - 0.9 * 0.1 * approximation_bound(requests[1:], law[1:])])
        best, approximate, lower = np.transpose(rows)
        axes.plot(larger, best, "-", label="optimal")
        axes.plot(larger, approximate, ":", label="approximate")
        axes.plot(larger, lower, "--", label="Theorem 5.1")
        axes.set(title=f"d = {price}", xlabel="the larger size", ylabel="cost per step")
        excess = 100 * (approximate / best - 1)
        yield Claim(
            f"`approximate` is near the optimum (1%) for a small second size, and keeps to Theorem 5.1 (d = {price})",
            f"{excess[1]:+z.2f}% at {larger[1]}, {excess[-1]:+z.2f}% at {larger[-1]}",
            excess[1] < 1 and (lower <= best + 1e-4).all(),
        )
