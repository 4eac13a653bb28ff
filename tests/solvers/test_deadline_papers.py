"""What Hao, Xu and Tong, and Yu, Xu and Tong, prove."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from instances import generators
from support import assert_near, make_vec
from test_reference_values import EXAMPLE_1

from baselines import evaluate, make_agent, optimal_value, upper_bound
from baselines.solvers import joint, relaxation
from baselines.solvers.occupation import Program
from rmab_envs.registry import make_model


def observation(model, jobs):
    obs = make_vec("DeadlineScheduling-v0", 1, **model.arguments).reset(seed=0)[0]
    fields = model.split(obs)
    fields["lead"][:], fields["work"][:] = np.transpose(jobs) / np.array([[model.max_lead], [model.max_work]])
    return obs


def test_example_1():
    model = make_model("EVCharging", **EXAMPLE_1)
    relaxed, state = relaxation.by_step(model.bandit), model.chargers.numbering[0]
    assert relaxed.bound == pytest.approx(0.25 * 4)
    assert relaxed.multiplier[1:, 0] == pytest.approx([0.6, 1, 0.6], abs=1e-6)
    for stage, value in ((1, 0.6), (2, 1), (3, 0.6)):
        assert relaxed.priorities()[stage, 0, state[1 : 5 - stage, 1]] == pytest.approx(value, abs=1e-6)
    assert relaxed.measures()[1].sum(axis=(1, 2)) == pytest.approx([0, 1, 1, 1], abs=1e-6)
    assert relaxed.measures()[0].sum(axis=(1, 2)) == pytest.approx(4, abs=1e-6)


def test_in_example_1_the_tie_rule_decides_whether_the_gap_vanishes():
    model = make_model("EVCharging", **EXAMPLE_1 | {"n_arms": 40_000, "budget": 10_000})
    gap = {name: 1 - evaluate(name, model, 20).mean / 10_000 for name in ("lagrangian", "lagrangian-uniform")}
    assert gap["lagrangian"] < 0.01 < 0.05 < gap["lagrangian-uniform"]


@pytest.mark.parametrize("id", ["EVCharging", "EVChargingLight"])
def test_priority_values_follow_the_recursion_of_theorem_2(id):
    model = make_model(id)
    relaxed, cost, fine = relaxation.by_step(model.bandit), model.cost.values[:, 0], model.fine

    def value(stage, lead, work):
        if lead == 1:
            return 1 - cost[stage] + fine(work) - fine(work - 1)
        least = value(stage + 1, lead - 1, work - 1) if work > 1 else -np.inf
        later = np.clip(relaxed.multiplier[stage + 1, 0], least, value(stage + 1, lead - 1, work))
        return later - cost[stage] + cost[stage + 1]

    for stage, (state, (lead, work)) in itertools.product(
        range(24), enumerate(zip(model.chargers.lead, model.chargers.work, strict=True))
    ):
        if stage + lead <= 24:
            assert relaxed.priorities()[stage, 0, state] == pytest.approx(value(stage, lead, work) if work else 0)


def test_the_linear_program_does_not_grow_with_the_chargers():
    bandits = [make_model("EVCharging", n_arms=count).bandit for count in (50, 50_000)]
    small, large = (Program(bandit, range(24), np.flatnonzero(bandit.initial), False) for bandit in bandits)
    assert small.flow.shape == large.flow.shape


def test_proposition_1_no_index_policy_is_optimal():
    site = {"n_arms": 3, "budget": 1, "discount": 0.4, "cost": 1, "penalty": [0, 1], "arrival_prob": 1}
    model = make_model("DeadlineScheduling", **site, jobs=[[1, 1, 1], [2, 2, 1]], horizon=40)
    optimum = joint.solve(model.bandit)
    for jobs, best, value in (
        ([(1, 1), (2, 2), (2, 2)], (2, 2), -2.501058),
        ([(1, 1), (1, 1), (2, 2)], (1, 1), -2.467372),
    ):
        states = model.chargers.numbering[0, *np.transpose(jobs)]
        assert jobs[optimum.serves(0, np.zeros(1, int), states[None])[0].argmax()] == best
        arrays = {f"P{action}": model.bandit.transitions(0, action).toarray() for action in (0, 1)}
        arrays |= {f"R{action}": model.bandit.reward(0)[0, action] for action in (0, 1)}
        rules = {"n_arms": 3, "budget": 1, "discount": 0.4, "horizon": 40, "allow_idle": True}
        started = make_model("Tabular", **arrays, **rules, initial=np.eye(len(arrays["R0"]))[states])
        assert optimal_value(started) == pytest.approx(value, abs=1e-6)


def test_proposition_1_whittle_is_optimal_with_a_processor_for_each_job():
    model = make_model("DeadlineSchedulingVolatile", budget=10, horizon=150, discount=0.9)
    assert_near(evaluate("whittle", model, 4000), upper_bound(model))


@pytest.mark.parametrize(
    ("name", "served"), [("edf", 0), ("llf", 1), ("lllp", 1), ("myopic", 0), ("whittle", 1), ("whittle-lllp", 1)]
)
def test_each_rule_picks_its_job(name, served):
    model = make_model("DeadlineScheduling", n_arms=4, budget=1)
    obs = observation(model, [(1, 1), (4, 6), (1, 0), (9, 2)])
    assert make_agent(name, model, seed=0).predict(obs)[0].argmax() == served


@given(generators, st.sampled_from([1, -1]), st.integers(1, 6))
def test_interchange_is_the_stable_topological_order(rng, longer, budget):
    model = make_model("DeadlineSchedulingMarkov", n_arms=8, budget=budget)
    agent = make_agent("whittle-lllp" if longer > 0 else "whittle-llsp", model, seed=0)
    jobs = [(int(job // 9 + 1), int(job % 9 + 1)) for job in rng.choice(108, 8, replace=False)]
    obs = observation(model, jobs)
    _, (level,), (states,) = model.locate(obs)
    keys = np.zeros(1, np.uint64)
    score = agent.ranks[0, level, states] - agent.draws(obs, keys)[0]
    by_index, order = np.argsort(-score).tolist(), []

    def place(arm):
        for other in by_index:
            laxities, works = [lead - work for lead, work in (jobs[other], jobs[arm])], (jobs[other][1], jobs[arm][1])
            if other not in (*order, arm) and laxities[0] <= laxities[1] and longer * (works[0] - works[1]) >= 0:
                place(other)
        order.append(arm)

    for arm in by_index:
        if score[arm] > 0 and arm not in order:
            place(arm)
    priorities = agent.act(obs, keys)[0]
    assert [arm for arm in np.argsort(-priorities) if priorities[arm] > 0] == order[:budget]


def test_lp_update_is_as_good_as_the_papers_policy():
    model = make_model("EVChargingLight", horizon=10)
    assert evaluate("lp-update", model, 30).mean > evaluate("lagrangian", model, 30).mean
