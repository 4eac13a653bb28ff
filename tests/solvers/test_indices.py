"""Whittle and Gittins indices against bisection, stopping sets and another package."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from instances import generators

from baselines import NotIndexableError, gittins_indices, make_agent, whittle_indices
from baselines.agents.deadline import whittle_table
from baselines.families.catalogue import agents_for
from rmab_envs.registry import make_model
from rmab_envs.scenarios import SCENARIOS, uniform_jobs


def random_arm(rng, size, spread=1.0):
    return (*rng.dirichlet(np.full(size, spread), (2, size)), *rng.random((2, size)))


def advantages(P0, P1, R0, R1, discount, tax):
    """Active less passive in each state, by policy iteration."""
    active = np.ones(len(R0), bool)
    while True:
        moves, rewards = np.where(active[:, None], P1, P0), np.where(active, R1 - tax, R0)
        values = np.linalg.solve(np.eye(len(R0)) - discount * moves, rewards)
        gains = R1 - tax - R0 + discount * (P1 - P0) @ values
        if (wrong := np.where(active, gains < -1e-11, gains > 1e-11)).any():
            active ^= wrong
        else:
            return gains


def by_bisection(arm, discount):
    indices = []
    for state in range(len(arm[2])):
        low, high = -100.0, 100.0
        for _ in range(40):
            tax = (low + high) / 2
            low, high = (tax, high) if advantages(*arm, discount, tax)[state] > 0 else (low, tax)
        indices.append(high)
    return indices


@given(generators, st.integers(1, 6), st.sampled_from([0.0, 0.5, 0.9]))
def test_whittle_agrees_with_bisection(rng, size, discount):
    arm = random_arm(rng, size)
    assert whittle_indices(*arm, discount) == pytest.approx(by_bisection(arm, discount), abs=1e-7)


@pytest.fixture(scope="module")
def peer():
    with np.errstate():  # it changes NumPy's error state as it is imported
        from markovianbandit.whittle_computation import compute_whittle_indices
    return compute_whittle_indices


@pytest.mark.parametrize("discount", [0.9, 1])
@pytest.mark.parametrize("size", [3, 64, 65, 200])
def test_whittle_agrees_with_the_peer(peer, size, discount):
    arm = random_arm(np.random.default_rng(size), size)
    assert whittle_indices(*arm, discount) == pytest.approx(peer(*arm, beta=discount)[1], abs=1e-8)


def test_the_verdict_on_indexability_agrees_with_the_peer_and_its_witness_is_real(peer):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(1500):
        arm = random_arm(rng, 4, spread=0.15)
        try:
            whittle_indices(*arm, 0.95)
            assert peer(*arm, beta=0.95)[0]
        except NotIndexableError as error:
            refused += 1
            assert not peer(*arm, beta=0.95)[0]
            assert error.passive_at < error.active_at
            assert advantages(*arm, 0.95, error.passive_at)[error.state] < 1e-8
            assert advantages(*arm, 0.95, error.active_at + 1e-6)[error.state] > 0
    assert refused >= 5


def test_the_default_tabular_arm_is_not_indexable_and_the_others_still_play():
    arm = [np.array(SCENARIOS["Tabular-v0"].arguments[name], float) for name in ("P0", "P1", "R0", "R1")]
    with pytest.raises(NotIndexableError, match=r"not indexable: state \d.*These agents fit: random") as caught:
        make_agent("whittle", "Tabular-v0")
    active = [advantages(*arm, 0.95, tax)[caught.value.state] > 0 for tax in np.linspace(-2, 2, 400)]
    assert [key for key, _ in itertools.groupby(active)] == [True, False, True, False]
    assert {"lagrangian", "optimal"} <= set(agents_for("Tabular-v0")) - {"whittle", "gittins"}


@given(generators, st.integers(1, 5), st.sampled_from([0.5, 0.95]))
def test_gittins_is_the_best_rate_over_stopping_sets(rng, size, discount):
    _, P, _, R = random_arm(rng, size, spread=0.5)
    rates = []
    for going_on in itertools.product([0, 1], repeat=size):
        visits = np.linalg.inv(np.eye(size) - discount * P * going_on)
        rates.append(visits @ R / visits.sum(axis=1))
    assert gittins_indices(P, R, discount) == pytest.approx(np.max(rates, axis=0))


def test_inputs_are_checked_and_left_alone():
    arm = random_arm(np.random.default_rng(0), 3)
    before = [part.copy() for part in arm]
    whittle_indices(*arm)
    np.testing.assert_equal(list(arm), before)
    with pytest.raises(ValueError, match="P1 row 0 must add up to 1"):
        whittle_indices(arm[0], arm[1] / 2, *arm[2:])
    with pytest.raises(ValueError, match="R0 must have a reward for each of 3 states"):
        whittle_indices(*arm[:2], [1, 2], arm[3])
    with pytest.raises(ValueError, match="one recurrent class"):
        whittle_indices(np.eye(3), np.eye(3), *arm[2:], discount=1)


@settings(max_examples=12)
@given(st.sampled_from([-0.2, 0.5, 1.0, 1.3, None]), st.sampled_from([0.7, 0.95]), st.sampled_from([[0, 0.2], [2, 0]]))
def test_the_deadline_index_agrees_with_bisection(cost, discount, penalty):
    cost = {"levels": [0.2, 1.2], "transitions": [[0.8, 0.2], [0.3, 0.7]]} if cost is None else cost
    jobs = [*uniform_jobs(3, 3), [2, 3, 1]]
    model = make_model("DeadlineScheduling", cost=cost, discount=discount, penalty=penalty, jobs=jobs)
    bandit = model.bandit
    moves = [np.kron(bandit.chain, bandit.transitions(0, action).toarray()) for action in (0, 1)]
    arm = (*moves, *(bandit.reward(0)[:, action].ravel() for action in (0, 1)))
    assert whittle_table(model).ravel() == pytest.approx(by_bisection(arm, discount), abs=1e-7)


def test_the_closed_form_is_not_used_for_a_cost_above_one():
    model = make_model("DeadlineScheduling", cost=1.3)
    assert whittle_table(model)[0, 0, model.chargers.numbering[0, 5, 3]] == pytest.approx(-0.034033, abs=1e-6)


def test_the_finite_horizon_index_is_where_a_job_turns_passive():
    model = make_model("EVCharging", discount=0.99)
    table, costs = whittle_table(model), model.cost.values[:, 0]

    def options(stage, lead, work, tax):
        def rest(left):
            return 0.99 * max(options(stage + 1, lead - 1, left, tax)) if lead > 1 else -0.3 * left**2

        return rest(work), -tax + (1 - costs[stage] + rest(work - 1) if work else rest(0))

    for stage, (lead, work, _) in itertools.product([0, 7, 18], uniform_jobs(6, 3)):
        index = table[stage, 0, model.chargers.numbering[0, lead, work]]
        below, above = (np.diff(options(stage, lead, work, index + step))[0] for step in (-1e-6, 1e-6))
        assert below > 0 > above


def test_the_index_of_a_queue():
    indices = {0.2: 0.049575, 0.36: 0.129076, 0.488: 0.223248, 0.67232: 0.416283, 0.892626: 0.76161}
    model = make_model("TaskQueue", passive=[[0.8, 0.2], [0, 1]], active=[[0.8, 0.2], [1, 0]], discount=0.9)
    agent, obs = make_agent("whittle", model), np.zeros((1, model.observation_size), np.float32)
    fields = model.split(obs)
    for belief, index in indices.items():
        fields["seen"][:] = 0.5  # it was found empty
        fields["age"][:] = round(np.log(1 - belief) / np.log(0.8) - 1) / model.horizon
        assert agent.indices[0, 0, agent.situation(obs)[2][0, 0]] == pytest.approx(index, abs=1e-6)


@pytest.mark.parametrize(("capacity", "indexable"), [(1, True), (2, True), (5, False)])
def test_rounding_near_discount_1_is_not_taken_for_a_lack_of_indexability(capacity, indexable):
    assert ("whittle" in agents_for(make_model("TaskQueue", queue_capacity=capacity, discount=1))) == indexable
