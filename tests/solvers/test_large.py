"""The methods for large scenarios, against those for small ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from instances import deadline_arguments, generators, queue_arguments, server_arguments, tabular_arguments

from baselines import make_agent, upper_bound
from baselines.agents import deadline
from baselines.cli import main
from baselines.compare import progress_bar
from baselines.solvers import induction, induction_kernels, relaxation
from baselines.solvers.deadline import job_indices, known_cost_indices
from rmab_envs.core import waiting
from rmab_envs.registry import make_model

INSTANCES = {
    "DeadlineScheduling": deadline_arguments(),
    "TaskQueue": queue_arguments(),
    "CapacityServer": server_arguments(),
    "Tabular": tabular_arguments(),
}


@given(generators, st.integers(1, 8), st.integers(1, 6), st.sampled_from([0.5, 0.95, 1.0]))
def test_sorted_costs_give_the_exact_index_where_it_is_positive(rng, max_lead, max_work, discount):
    costs = rng.choice(rng.uniform(-0.2, 1.4, 5), max_lead)
    fines = np.append(0, np.sort(rng.random(max_work)).cumsum())
    for lead, found in enumerate(known_cost_indices(costs[None], fines, discount), 1):
        exact = job_indices(costs[:lead, None][::-1], np.ones((1, 1)), fines, discount)[lead, :, 0]
        assert found[0] == pytest.approx(exact.clip(0), rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("id", ["EVCharging", "EVChargingPeak", "EVChargingOutage", "EVChargingMixed"])
def test_the_quick_table_is_the_exact_one_without_its_negative_indices(id, monkeypatch):
    exact = deadline.whittle_table(make_model(id))
    monkeypatch.setattr(deadline, "_EXACT_WORK", 0)
    model = make_model(id)
    stays = np.arange(model.horizon)[:, None, None] + model.chargers.lead <= model.horizon
    assert deadline.whittle_table(model) * stays == pytest.approx(exact.clip(0) * stays, abs=1e-5)


@pytest.mark.parametrize("id", INSTANCES)
@given(data=st.data())
def test_passes_in_pieces_and_threads_give_what_one_pass_does(id, data):
    bandit = make_model(id, **data.draw(INSTANCES[id])).bandit
    whole, taxes = induction.Induction(bandit), data.draw(generators).random(bandit.shape[:2])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(induction_kernels, "_CACHED", 1)
        patch.setattr(induction, "_THREADED", 0)
        parts = induction.Induction(bandit)
        assert parts.bound(taxes) == pytest.approx(whole.bound(taxes))
        assert parts.advantage(taxes) == pytest.approx(whole.advantage(taxes))
        assert parts.dual()(taxes, 0.1)[1] == pytest.approx(whole.dual()(taxes, 0.1)[1], abs=1e-9)


@pytest.mark.parametrize("id", ["EVCharging", "EVChargingOutage", "Engagement", "CapacityServer", "Tabular"])
def test_descent_comes_within_a_thousandth_of_the_linear_program(id, monkeypatch):
    monkeypatch.setattr(relaxation, "MAX_PROGRAM", np.inf)
    exact = upper_bound(make_model(id))
    monkeypatch.setattr(relaxation, "MAX_PROGRAM", 0)
    assert exact - 1e-6 <= upper_bound(make_model(id)) <= exact + 1e-3 * abs(exact)


def test_a_queues_index_does_not_depend_on_the_priors_of_the_others():
    full = np.linspace(0.05, 0.95, 40)
    priors = np.column_stack([1 - full, full])
    tables = [
        make_agent("whittle", make_model("TaskQueue", n_arms=len(own), budget=1, horizon=20, initial_belief=own))
        for own in (priors, priors[-2:])
    ]
    many, few = (agent.indices[0, 0, agent.model.bandit.start_of[-2:]] for agent in tables)
    assert many == pytest.approx(few)


def test_solvers_report_to_a_listener_and_a_log_shows_a_long_wait(capsys, monkeypatch):
    heard = []
    with waiting.listening(lambda what, done, total: heard.append(what)):
        upper_bound(make_model("DeadlineSchedulingMarkov", horizon=50))
    assert {"finding the best multiplier", "finding the multipliers"} <= set(heard)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress_bar, "_QUIET_SECONDS", 0)
    assert main(["compare", "DeadlineSchedulingMarkov", "--agents", "llf", "--episodes", "2"]) == 0
    assert "progress: finding the multipliers" in capsys.readouterr().err
