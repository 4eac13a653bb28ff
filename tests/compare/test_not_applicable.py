"""Only a `NotApplicableError` means that a method does not fit. Any other error is bad input or a bug, and is shown."""

import gymnasium as gym
import numpy as np
import pytest
from support import make, refusal

import rmab_envs
from baselines import (
    NotApplicableError,
    agents_for,
    ceiling,
    evaluate,
    make_agent,
    optimal_value,
    register_agent,
    whittle_indices,
)
from baselines.compare.named_scenario import known_ceiling, known_hindsight
from baselines.learning import ALGORITHMS, indexed
from rmab_envs.tabular import TabularModel


class Broken(TabularModel):
    @property
    def bandit(self):
        return np.ones(3) + np.ones(4)


class Undescribed(TabularModel):
    def check_arms(self):
        raise ValueError("my arms are secret")


class Picky(TabularModel):
    pass


def refuse(error):
    def builder(model):
        raise error

    return builder


@pytest.fixture(autouse=True)
def registered(own_registry):
    defaults = rmab_envs.SCENARIOS["Tabular-v0"].arguments
    for own in (Broken, Undescribed, Picky):
        rmab_envs.register(f"limits/{own.__name__}-v0", own, defaults=defaults, summary="a test")


@pytest.mark.parametrize(
    "call",
    [
        agents_for,
        ceiling,
        known_ceiling,
        lambda model: known_hindsight(model, 30),
        lambda model: evaluate("random", model, 10, luck=True),
        lambda model: make_agent("whittle", model),
        lambda model: ALGORITHMS["thompson"](model, 0, 0),
    ],
)
def test_a_bug_in_a_description_is_not_taken_for_a_limit(call):
    with pytest.raises(ValueError, match=r"^operands could not be broadcast") as caught:
        call(gym.make("limits/Broken-v0").unwrapped.model)
    assert not isinstance(caught.value, NotApplicableError)


def test_the_command_shows_such_a_bug(capsys):
    assert "broadcast" in refusal(capsys, "compare", "limits/Broken-v0", "--episodes", 8)


@pytest.mark.parametrize("algo", ["thompson", "ucwhittle"])
def test_a_bug_in_a_learner_is_not_taken_for_an_arm_without_an_index(algo, monkeypatch, tmp_path):
    monkeypatch.setattr(indexed.Known, "indices", lambda *arguments: np.ones(3) + np.ones(4))
    with pytest.raises(ValueError, match="broadcast"):
        ALGORITHMS[algo](make("Engagement-v0").unwrapped.model, 0, 0).learn(100, lambda steps: None)


@pytest.mark.parametrize(
    "call",
    [
        lambda: optimal_value("EVChargingPeak"),
        lambda: make_agent("gittins", "Tabular"),
        lambda: make_agent("llf", "Tabular"),
        lambda: make_agent("whittle", make("TaskQueue-v0", observation="raw")),
        lambda: whittle_indices([np.eye(2)] * 2, np.eye(2), [0, 1], [1, 0], discount=1),
        lambda: ALGORITHMS["wibql"](make("EVChargingPeak-v0").unwrapped.model, 0, 0),
    ],
)
def test_a_method_that_does_not_fit_says_so(call):
    with pytest.raises(NotApplicableError):
        call()


def test_a_value_error_from_check_arms_still_means_that_there_are_no_arms():
    assert agents_for(gym.make("limits/Undescribed-v0")) == ["random"]


def test_a_registered_builder_may_refuse_with_any_value_error_and_its_reason_is_shown(capsys):
    register_agent("unclear", refuse(ValueError("it needs nine arms")), Picky)
    register_agent("clear", refuse(NotApplicableError("it needs ten arms")), Picky)
    env = gym.make("limits/Picky-v0")
    with pytest.warns(UserWarning, match="'unclear' is left out.*nine arms") as said:
        assert not {"unclear", "clear"} & set(agents_for(env))
    assert len(said) == 1
    with pytest.raises(NotApplicableError, match="'unclear' does not fit this scenario: it needs nine arms"):
        make_agent("unclear", env)
