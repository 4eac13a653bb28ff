"""What a user is told about a trained agent names the cause, and what to do."""

import pytest
from support import run

from baselines import evaluate
from baselines.evaluation.wrappers import check_divisors
from baselines.learning import load_agent, train
from rmab_envs.registry import make_model


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return train("Engagement", "thompson", tmp_path_factory.mktemp("table") / "table.zip", 20).path


def test_another_discount_is_not_blamed_on_the_arms(table):
    with pytest.warns(UserWarning, match="other discount. It still serves by the indices that it learned") as said:
        load_agent(table, make_model("Engagement", discount=0.5))
    assert "arm" not in str(said[0].message)


def test_another_number_of_arms_is_given_in_figures(table):
    with pytest.raises(ValueError, match=r"trained on 8 arms, and this scenario has 6; .* 16 states, .* have 12"):
        load_agent(table, make_model("Engagement", n_arms=6))


def test_a_loaded_agent_on_another_scenario_is_sent_to_load_agent(table):
    with pytest.raises(ValueError, match=r"other n_arms.* Call load_agent\(.*table\.zip', env\)") as caught:
        evaluate(load_agent(table, "Engagement"), make_model("Engagement", n_arms=6), 2)
    assert "make_agent" not in str(caught.value)


def test_another_scale_names_the_argument_behind_it():
    before, now = (make_model("EVCharging", jobs=[[6, work, 1]]) for work in (3, 4))
    with pytest.warns(UserWarning, match="scale has changed .* 4 here and was 3 .* follows from the argument 'jobs'"):
        check_divisors("the agent", before.divisors, now)


def test_the_command_says_over_what_the_online_regret_is_summed(capsys, tmp_path):
    horizon = make_model("Engagement").horizon
    said = run(capsys, "train", "Engagement", "--algo", "thompson", "--steps", 3 * horizon, "--out", tmp_path / "a.zip")
    assert "Its online regret is" in said
    assert f"summed over the 3 episodes ({3 * horizon} steps) of training" in " ".join(said.split())
