"""Figures from separate brute-force solvers."""

import pytest
from support import assert_near

from baselines import evaluate, make_agent, optimal_value, upper_bound
from baselines.solvers.deferral import average_cost
from rmab_envs.registry import make_model

pytestmark = pytest.mark.slow

JOBS = [[1, 1, 1], [2, 1, 1], [2, 2, 1], [3, 1, 1], [3, 2, 1]]
EXAMPLE_1 = {
    "n_arms": 4,
    "budget": 1,
    "cost": [0.3, 0.7, 0.3, 0.7],
    "arrival_prob": [0, 1, 0, 0],
    "jobs": [[3, 1, 1], [2, 1, 1], [1, 1, 1]],
}
ODD_COSTS = {
    "n_arms": 3,
    "budget": [2, 0, 1, 2, 1, 1],
    "cost": [0.2, 0.5, 1.3, -0.1, 0.9, 0.4],
    "arrival_prob": 0.6,
    "jobs": JOBS,
    "penalty": [0.1, 0.4],
}
MARKOV = {
    "n_arms": 3,
    "budget": 1,
    "horizon": 200,
    "discount": 0.9,
    "cost": {"levels": [0.2, 1.2], "transitions": [[0.8, 0.2], [0.3, 0.7]]},
    "arrival_prob": 0.5,
    "jobs": JOBS,
}
LOSSES = {
    "n_arms": 3,
    "budget": 1,
    "horizon": 8,
    "discount": 0.99,
    "cost": 0.9,
    "arrival_prob": 0.9,
    "jobs": [*JOBS, [3, 3, 1]],
    "penalty": [1, 0.5],
}
FOUR_NODES = {
    "budget": 2,
    "horizon": 6,
    "passive": [[0.7, 0.3], [0.2, 0.8]],
    "active": [[0.8, 0.2], [0.9, 0.1]],
    "initial_belief": [[0.1, 0.9], [0.4, 0.6], [0.6, 0.4], [0.9, 0.1]],
}
CASES = [
    ("EVCharging", EXAMPLE_1, {"bound": 1.0, "optimum": 0.839506}),
    ("EVCharging", ODD_COSTS, {"bound": 2.840755, "optimum": 2.169653}),
    ("EVCharging", {}, {"bound": 88.584386}),
    ("EVChargingLight", {}, {"bound": 81.944445}),
    ("DeadlineScheduling", MARKOV, {"bound": 6.36749, "optimum": 3.164143}),
    ("DeadlineScheduling", LOSSES, {"bound": -9.006214, "optimum": -9.820448}),
    ("DeadlineScheduling", {}, {"bound": 1551.409201}),
    ("TaskQueue", FOUR_NODES, {"optimum": 4.823071, "myopic": 4.823071}),
    ("TaskQueue", FOUR_NODES | {"budget": 4, "allow_idle": True}, {"optimum": 5.222079}),
    ("TaskQueue", {"horizon": 400}, {"bound": 19.972143}),
    ("TaskQueue", {"horizon": 400, "queue_capacity": 2}, {"bound": 26.061526}),
    ("TaskQueue", {"horizon": 400, "queue_capacity": 5}, {"bound": 37.585763}),
    ("TaskQueueDeep", {"horizon": 400}, {"bound": 58.23063}),
    ("CapacityServerScenario1", {}, {"optimum": -51.2, "gittins": -53.35, "capacity-index": -51.2}),
    ("CapacityServerScenario2", {}, {"optimum": -9.75, "gittins": -11.25, "capacity-index": -11.25, "rollout": -9.75}),
    ("CapacityServer", {}, {"optimum": -21.66, "gittins": -23.5, "capacity-index": -22.08}),
]
PER_CHARGER = {  # with a standard error of 0.005
    "lagrangian": (1.762, 1.565),
    "lagrangian-uniform": (1.768, 1.572),
    "lagrangian-smoothed": (1.776, 1.605),
    "whittle": (1.603, 1.338),
    "llf": (1.752, 1.580),
    "lllp": (1.775, 1.602),
    "random": (1.395, 1.082),
}


@pytest.mark.parametrize(("id", "arguments", "figures"), CASES)
def test_bounds_optima_and_agents(id, arguments, figures):
    model = make_model(id, **arguments)
    for name, figure in figures.items():
        if name in ("bound", "optimum"):
            found = upper_bound(model, "paper") if name == "bound" else optimal_value(model)
            assert found == pytest.approx(figure, rel=1e-5)
        else:
            assert_near(evaluate(name, model, 20_000), figure)


def test_the_tightest_bound_is_no_worse_than_one_multiplier_per_price():
    assert 3.164143 < upper_bound(make_model("DeadlineScheduling", **MARKOV)) <= 3.567989


@pytest.mark.parametrize(("column", "id"), list(enumerate(["EVCharging", "EVChargingLight"])))
def test_the_ev_agents_per_charger(column, id):
    model = make_model(id)
    for name, figures in PER_CHARGER.items():
        assert evaluate(name, model, 10_000).mean / 50 == pytest.approx(figures[column], abs=3 * 0.0055), name


@pytest.mark.parametrize(
    ("id", "arguments", "cost"),
    [
        ("ServiceDeferral", {}, 1.510402),
        ("ServiceDeferral", {"waiting_cost": 5}, 1.875),
        ("ServiceDeferralMarkov", {"arrival_probs": [0.8, 0.05]}, 8.120853),
        ("ServiceDeferralMarkov", {}, 6.87605),
    ],
)
def test_the_long_run_cost_of_deferral(id, arguments, cost):
    model = make_model(id, **arguments, horizon=20_000)
    agent = make_agent("stationary", model)
    found = sum(average_cost(agent.policy, model.requests, model.transitions, model.waiting_cost))
    assert found == pytest.approx(cost, rel=1e-3)
    assert -optimal_value(model) / 20_000 == pytest.approx(cost, rel=1e-3)
    assert_near(evaluate(agent, model, 30), -cost * 20_000)
