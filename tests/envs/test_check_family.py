"""`check_family` refuses a description that differs from the kernels, and hardly ever one that does not."""

import dataclasses
import re
from functools import cached_property

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import rmab_envs
from rmab_envs.core.frequencies import counts_agree, mean_is_zero
from rmab_envs.registry import make_model
from rmab_envs.tabular import TabularModel

ID = "mine/Misdescribed-v0"


def machines(wear_prob=0.3, repair_cost=0.5, n_states=5):
    """The arrays of machines that wear as they run, and are new after a repair."""
    wear, to = np.arange(n_states), np.eye(n_states)
    running = (1 - wear_prob) * to[wear] + wear_prob * to[np.minimum(wear + 1, n_states - 1)]
    rewards = {"R0": 1 - (wear / n_states) ** 2, "R1": np.full(n_states, -repair_cost)}
    return {"P0": running, "P1": to[0 * wear], "initial": to[0], **rewards}


class Misdescribed(TabularModel):
    """Its kernels play by the arguments in `played`, and its description has the fields in `told`."""

    def __init__(self, *, played=None, told=None, **arguments):
        super().__init__(**arguments)
        self.actual = TabularModel(**arguments | (played or {}))
        self.told = told or {}

    @cached_property
    def tables(self):
        return self.actual.tables

    @cached_property
    def bandit(self):
        return dataclasses.replace(super().bandit, **self.told)


@pytest.fixture(autouse=True)
def registered(own_registry):
    rules = {"n_arms": 8, "budget": 1, "horizon": 60, "discount": 1.0, "allow_idle": True}
    rmab_envs.register(ID, Misdescribed, rules | machines())


def assert_refused(message, **arguments):
    with pytest.raises(AssertionError, match=message):
        rmab_envs.check_family(ID, **arguments)


@pytest.mark.parametrize(("mode", "allow_idle"), [("priority", False), ("binary", True), ("discrete", False)])
def test_a_right_description_passes(mode, allow_idle):
    rmab_envs.check_family(ID, action_mode=mode, allow_idle=allow_idle, horizon=30)


@pytest.mark.parametrize("allow_idle", [False, True])
@pytest.mark.parametrize(("mode", "budget"), [("priority", 1), ("priority", 4), ("binary", 4), ("discrete", 1)])
def test_kernels_that_idle_against_the_rules_or_never_do_are_refused(mode, budget, allow_idle):
    rules = {"action_mode": mode, "budget": budget, "allow_idle": allow_idle}
    assert_refused(f"allow_idle is {str(allow_idle).lower()}", **rules, played={"allow_idle": not allow_idle})


@pytest.mark.parametrize("allow_idle", [False, True])
def test_a_description_must_idle_as_the_rules_do(allow_idle):
    assert_refused("the model's allow_idle", allow_idle=allow_idle, told={"allow_idle": not allow_idle})


def test_kernels_must_spend_the_budget_that_is_described():
    assert_refused("the budget must be spent", budget=3, played={"budget": 2})


@pytest.mark.parametrize(("n_arms", "n_states", "chance"), [(8, 5, 0.32), (8, 5, 0.29), (2, 5, 0.28), (8, 40, 0.31)])
def test_a_chance_that_is_slightly_off_is_found(n_arms, n_states, chance):
    played = {"P0": machines(n_states=n_states)["P0"]}
    assert_refused("arms must move as in bandit", n_arms=n_arms, **machines(chance, n_states=n_states), played=played)


def refusal(**arguments):
    with pytest.raises(AssertionError) as caught:
        rmab_envs.check_family(ID, **arguments)
    return str(caught.value)


@pytest.mark.parametrize("state", [0, 2])  # every arm starts in state 0, so step 0 has the most trials of it
@pytest.mark.parametrize("chance", [0.33, 0.6])
def test_a_wrong_chance_is_named_with_its_state_and_action_and_no_step_is_blamed(state, chance):
    played = machines()["P0"]
    played[state] = machines(chance)["P0"][state]
    said = refusal(played={"P0": played})
    pattern = rf"from state {state} under the passive action, the move to state (\d) .* ([\d.]+) in bandit.* gave (\S+)"
    following, described, observed = map(float, re.search(pattern, said).groups())
    assert described == machines()["P0"][state, int(following)]
    assert observed == pytest.approx(played[state, int(following)], abs=0.01)
    assert said.endswith("over all steps")


def test_the_largest_of_several_faults_is_named_with_its_kind_of_arm():
    told = np.array([machines(0.3)["P1"]] * 2)
    played = told.copy()
    played[0, 1], played[1, 2] = [0.9, 0.1, 0, 0, 0], [0.5, 0.25, 0.25, 0, 0]
    arrays = machines() | {"P0": [machines(0.3)["P0"], machines(0.4)["P0"]], "P1": told}
    said = refusal(n_arms=2, **arrays, played={"P1": played})
    assert "(state 2 of kind 1) under the active action, the move to state 5 (state 0 of kind 1)" in said
    assert "has the probability 1 in bandit" in said


def test_a_fault_of_one_step_is_placed_at_that_step(monkeypatch):
    right, wrong = (make_model(ID, **machines(chance)).bandit for chance in (0.3, 0.5))
    told = dataclasses.replace(
        right,
        laws=sparse.csr_array(sparse.vstack([right.laws, wrong.laws])),
        rewards=np.repeat(right.rewards, 2, axis=0),
        phase=(np.arange(60) == 7).astype(int),
    )
    monkeypatch.setattr(Misdescribed, "bandit", told)
    assert re.search("0.5 in bandit.* at step 7. A fault shows at step 7, and not at the others", refusal())


def test_a_wrong_first_state_is_named():
    said = refusal(played={"initial": [0.5, 0.25, 0.25, 0, 0]})
    assert re.search(r"a start in state 0 has the probability 1 in bandit, but the kernels gave 0\.(49|5)", said)


def test_wrong_rewards_are_given_with_the_number_of_steps_that_show_them():
    said = refusal(played={"R1": machines(repair_cost=1.5)["R1"]})
    assert "they differ at 25 of the 25 steps" in said
    described, observed = map(float, re.search(r"earns (\S+) on average in bandit, but (\S+)", said).groups())
    assert 0.5 < described - observed <= 1


def test_a_small_fault_that_is_spread_over_many_kinds_of_arm_is_found():
    chances = np.linspace(0.2, 0.4, 100)
    told, played = (np.array([machines(chance + error)["P0"] for chance in chances]) for error in (0.01, 0))
    arguments = machines() | {"n_arms": 100, "budget": 10, "P0": told}
    assert_refused(
        r"passive action, the move from a state s to s\+[01] .* over all states", **arguments, played={"P0": played}
    )


def test_a_fault_that_shows_only_late_is_found():
    conveyor = machines(wear_prob=1, n_states=40)
    rewards = np.append(conveyor["R0"][:-1], 5)
    assert_refused("the rewards must be those of bandit", **conveyor, played={"R0": rewards})


def test_a_reward_that_is_slightly_off_is_found():
    assert_refused("the rewards must be those of bandit", played={"R1": machines(repair_cost=0.501)["R1"]})


@given(st.integers(1, 40), st.floats(1e-4, 1 - 1e-4))
def test_right_chances_are_refused_at_most_as_often_as_stated(trials, chance):
    expected = trials * np.array([[chance, 1 - chance]])
    refused = [k for k in range(trials + 1) if not counts_agree(np.array([[k, trials - k]]), expected, 0.05)]
    assert stats.binom.pmf(refused, trials, chance).sum() <= 0.05


def test_one_impossible_result_is_enough():
    assert counts_agree(np.array([[1000, 0]]), np.array([[1000.0, 0]]), 1e-6)
    assert not counts_agree(np.array([[999, 1]]), np.array([[1000.0, 0]]), 1e-6)


def test_a_rare_reward_that_has_not_shown_is_no_alarm():
    unlucky = np.full(100, -0.01)  # a reward of 1 with a chance of 1%, less its mean
    assert mean_is_zero(unlucky, 1, 0, 1e-6)
    assert not mean_is_zero(np.tile(unlucky, 100), 1, 0, 1e-6)
