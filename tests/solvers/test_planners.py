"""The relaxation of the long run against a linear program, and its policies against independent simulations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from instances import generators, laws
from scipy import linalg, optimize
from support import assert_near, make, make_vec

from baselines import agents_for, evaluate, make_agent
from baselines.solvers import long_run
from rmab_envs.registry import make_model

VALUES = {"Circulant": 0.2, "Restart": 0.64848852, "ThreeState": 0.12380017, "Conveyor": 0.0125}


def by_linear_program(model):
    size, budget = model.n_states, model.budget[0]
    blocks = [np.vstack([np.hstack([P.T - np.eye(size) for P in own]), np.ones(2 * size)]) for own in model.moves]
    supply = np.outer(np.bincount(model.kind_of), np.eye(size + 1)[-1]).ravel()
    spending = np.tile(np.repeat([0, 1], size), len(blocks))
    limits = {"A_ub": [spending, -spending], "b_ub": [budget, 0 if model.allow_idle else -budget]}
    return -optimize.linprog(-model.rewards.ravel(), A_eq=linalg.block_diag(*blocks), b_eq=supply, **limits).fun


@given(generators, st.integers(1, 6), st.integers(1, 5), st.booleans(), st.sampled_from([1e-6, 1, 1e6]))
def test_the_relaxation_equals_the_linear_program(rng, n_arms, size, allow_idle, unit):
    moves = 0.9 * np.array(laws(rng, n_arms, size, 2, size, zeros=0.5)) + 0.1 * np.eye(size)[0]
    R0, R1 = rng.integers(-2, 3, (2, n_arms, size))
    rules = {"transitions": moves, "n_arms": n_arms, "budget": int(rng.integers(n_arms + 1)), "allow_idle": allow_idle}
    expected, model = (
        by_linear_program(make_model("Tabular", R0=R0, R1=R1, **rules)),
        make_model("Tabular", R0=unit * R0, R1=unit * R1, **rules),
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(long_run, "_ENTRIES", 40)
        plan = long_run.solve(model.bandit)
    assert plan.value / unit == pytest.approx(expected, abs=1e-5)
    moved = (plan.occupancy - plan.active) @ model.bandit.transitions(0, 0) + plan.active @ model.bandit.transitions(
        0, 1
    )
    assert moved == pytest.approx(plan.occupancy, abs=1e-7)
    assert plan.active.sum() <= model.budget[0] + 1e-6


@pytest.mark.parametrize("id", ["Maintenance", "AgeOfInformation", "Recovering"])
def test_it_does_so_where_a_policy_can_have_several_recurrent_classes(id):
    model = make_model(id)
    assert long_run.solve(model.bandit).value == pytest.approx(by_linear_program(model), rel=1e-6)


@pytest.mark.parametrize(
    ("id", "agent", "share", "error"),
    [
        ("Circulant", "ftva", 0.869, 0.0018),
        ("Circulant", "id-policy", 0.8903, 0.0023),
        ("Restart", "ftva", 0.9928, 0.0001),
        ("Restart", "id-policy", 0.9953, 0.0001),
        ("ThreeState", "ftva", 0.9551, 0.0003),
        ("ThreeState", "id-policy", 0.9613, 0.0003),
        ("ThreeState", "whittle", 0.9316, 0.0005),
        ("Conveyor", "ftva", 0.8246, 0.0037),
        ("Conveyor", "id-policy", 0.8699, 0.0042),
        ("Conveyor", "whittle", 0.917, 0.0041),
        ("Conveyor", "lp-priority", 0.0241, 0.0034),
    ],
)
def test_shares_of_the_bound_at_100_arms(id, agent, share, error):
    model = make_model(id)
    assert long_run.solve(model.bandit).value == pytest.approx(100 * VALUES[id], rel=1e-7)
    found, bound = evaluate(agent, model, 30), 100_000 * VALUES[id]
    assert found.mean / bound == pytest.approx(share, abs=4 * np.hypot(error, found.stderr / bound))


def test_lp_priority_takes_the_conveyors_order_at_a_tax_of_zero():
    assert np.argsort(-make_agent("lp-priority", "Conveyor").indices.ravel()).tolist() == [1, 2, 3, 0, 7, 6, 5, 4]


def test_next_reward_ranks_by_the_gain_in_the_next_steps_reward():
    model = make_model("Maintenance")
    expected = np.einsum("kst,kt->ks", model.moves[:, 1] - model.moves[:, 0], model.rewards[:, 0])
    assert make_agent("next-reward", model).indices.ravel() == pytest.approx(expected.ravel())


@pytest.mark.parametrize(
    ("id", "reason"),
    [
        ("Wireless", "finish for good"),
        ("EVCharging", "same at every step"),
        ("DeadlineSchedulingMarkov", "random level"),
    ],
)
def test_a_planner_says_why_it_does_not_fit(id, reason):
    assert "ftva" not in agents_for(id)
    with pytest.raises(ValueError, match=reason):
        make_agent("ftva", id)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mode", ["priority", "binary"])
def test_ftva_keeps_its_memory_in_the_state_of_predict_across_episodes(mode):
    envs = make_vec("Conveyor-v0", 40, n_arms=30, horizon=200, action_mode=mode, autoreset_mode="same-step")
    whole, cut = (make_agent("ftva", envs, seed=0) for _ in range(2))
    obs, state, halves, total = envs.reset(seed=0)[0], None, [None, None], 0
    for _ in range(400):
        actions, state = whole.predict(obs, state)
        parts, halves = zip(*map(cut.predict, np.split(obs, [7]), halves), strict=True)
        assert np.array_equal(actions, np.vstack(parts))
        obs, rewards, *_ = envs.step(actions)
        total += rewards.mean() / 2
    assert_near(evaluate("ftva", envs, 80), total, errors=5)


def test_ftva_speaks_up_about_a_state_that_is_missing_or_not_its_own():
    env = make("Engagement-v0")
    agent = make_agent("ftva", env)
    action, state = agent.predict(env.reset(seed=0)[0])
    obs = env.step(action)[0]
    with pytest.warns(UserWarning, match="pass it the state"):
        agent.predict(obs)
    for bad in (state[:, :3], state + 0.5, np.zeros_like(state), np.full_like(state, 99)):
        with pytest.raises(ValueError, match="what predict last returned"):
            agent.predict(obs, bad)
