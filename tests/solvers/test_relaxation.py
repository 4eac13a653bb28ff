"""The solved relaxation: its values satisfy Bellman's equation, and its occupancy measure is the dual's partner."""

import gc
import weakref

import instances
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from baselines.solvers import relaxation
from rmab_envs.registry import make_model

WITH_ARMS = [
    pytest.param("EVCharging", instances.deadline_arguments, id="deadline"),
    pytest.param("CapacityServer", instances.server_arguments, id="server"),
    pytest.param("Tabular", instances.tabular_arguments, id="tabular"),
]


@pytest.mark.parametrize(("id", "strategy"), WITH_ARMS)
@given(data=st.data())
def test_q_values_are_the_reward_less_the_multiplier_plus_the_next_value(id, strategy, data):
    bandit = make_model(id, **data.draw(strategy())).bandit
    relaxed, (horizon, n_levels, n_states) = relaxation.by_step_and_level(bandit), bandit.shape
    assert relaxed.multipliers.shape == (horizon, n_levels, 1)
    later, ready = np.zeros((n_levels, n_states)), bandit.ready.astype(bool)
    for step in reversed(range(horizon)):
        ahead = [(bandit.transitions(step, action) @ (bandit.chain @ later).T).T for action in (0, 1)]
        expected = bandit.reward(step).transpose(0, 2, 1) + bandit.discount * np.stack(ahead, axis=2)
        expected[:, :, 1] -= relaxed.multipliers[step]
        assert relaxed.q_values(step) == pytest.approx(expected, abs=1e-8)
        later = np.where(ready, expected.max(axis=2), expected[:, :, 0])


@pytest.mark.parametrize(("id", "strategy"), WITH_ARMS)
@given(data=st.data())
def test_the_occupancy_keeps_to_the_budget_on_average_and_earns_the_bound(id, strategy, data):
    model = make_model(id, **data.draw(strategy()))
    bandit, earned = model.bandit, 0.0
    relaxed = relaxation.by_step_and_level(bandit)
    for step in range(model.horizon):
        arms = relaxed.occupancy(step)
        assert arms.sum() == pytest.approx(model.n_arms)
        assert (arms[:, :, 1].sum(axis=1) <= bandit.budget[step] * bandit.level_laws[step] + 1e-4).all()
        earned += bandit.discount**step * (arms * bandit.reward(step).transpose(0, 2, 1)).sum()
    assert earned == pytest.approx(relaxed.bound, abs=1e-4)


def test_the_occupancy_is_whole_where_the_discount_has_worn_to_nothing():
    model = make_model("Engagement", horizon=400, discount=0.5)
    assert relaxation.single_multiplier(model.bandit).occupancy(399).sum() == pytest.approx(model.n_arms)
    with pytest.raises(ValueError, match="step must be"):
        relaxation.single_multiplier(model.bandit).q_values(400)


def test_a_remembered_relaxation_does_not_keep_its_bandit_alive():
    model = make_model("EVCharging", n_arms=7)
    relaxation.by_step(model.bandit).occupancy(0)
    bandit = weakref.ref(model.bandit)
    del model
    gc.collect()
    assert bandit() is None
