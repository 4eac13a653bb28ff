"""The standard problems against their stories, and a user's features and layouts."""

import instances
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_near, episode, make, refused_within

from baselines import evaluate, upper_bound
from rmab_envs import check_family
from rmab_envs.registry import make_model

COHORTS = ["Adherence", "Engagement", "RandomArms"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("id", "arguments", "bound", "whittle"),
    [
        ("AgeOfInformation", {}, -35053, (-37316, 244)),
        ("Maintenance", {}, 624.08, (624.25, 0.32)),
        ("Recovering", {}, 578.21, (575.48, 0.002)),
        ("Recovering", {"n_arms": 10, "budget": 1}, 738.42, (737.86, 0.002)),
        ("Recovering", {"n_arms": 100}, 14455.25, (14387.09, 0.002)),
        ("Wireless", {}, -138.31, (-152.5, 3.8)),
    ],
)
def test_the_bound_and_the_index_policy_equal_those_of_arrays_built_apart(id, arguments, bound, whittle):
    model = make_model(id, **arguments)
    assert upper_bound(model) == pytest.approx(bound, rel=1e-4)
    assert evaluate("whittle", model, 100).mean == pytest.approx(whittle[0], abs=3 * whittle[1])


@pytest.mark.parametrize(
    ("id", "bound", "random", "simple", "best"),
    [
        ("Peak", 70.369, 39.81, 0.661, 0.957),
        ("Outage", 48.0945, 30.41, 0.412, 0.9),
        ("Mixed", 78.8205, 51.33, 0.732, 0.988),
        ("Market", 87.1596, 66.65, 0.58, 0.918),
    ],
)
def test_the_hard_ids_leave_room_above_the_best_simple_rule(id, bound, random, simple, best):
    model = make_model(f"EVCharging{id}")
    assert upper_bound(model) == pytest.approx(bound, rel=1e-4)
    for name, score in {"random": 0, "whittle-llsp": simple, "lagrangian-smoothed": best}.items():
        found = evaluate(name, model, 500, seed=5000, luck=True)
        assert found.estimate == pytest.approx(
            random + score * (bound - random), abs=4.5 * found.estimate_stderr + 0.02
        )


def test_an_ids_groups_give_way_to_what_a_user_passes():
    model = make_model("EVChargingMixed", n_arms=7, arrival_prob=0.9)
    assert [(group.n_arms, group.arrival_prob[0]) for group in model.groups] == [(4, 0.9), (3, 0.9)]
    assert [group.lead.tolist() for group in make_model("EVChargingMixed", jobs=[[2, 1, 1]]).groups] == [[2], [2]]
    assert len(make_model("EVChargingMixed", n_arms=1).groups) == 1


@pytest.mark.parametrize(
    ("id", "n_arms", "budget"), [("ThreeState", 1000, 400), ("Adherence", 5, 1), ("Wireless", 1, 1)]
)
def test_the_budget_keeps_its_share_of_the_arms(id, n_arms, budget):
    assert make_model(id, n_arms=n_arms).budget[0] == budget


@pytest.mark.parametrize("id", COHORTS)
def test_arm_seed_draws_a_cohort_that_a_larger_one_begins_with(id):
    def moves(n_arms, **more):
        return make_model(id, n_arms=n_arms, **more, **{"n_kinds": n_arms} if id == "RandomArms" else {}).moves

    assert np.array_equal(moves(5), moves(9)[:5])
    assert not np.isclose(moves(5), moves(5, arm_seed=1)).all(axis=(1, 2, 3)).any()


@pytest.mark.parametrize("id", COHORTS)
@pytest.mark.parametrize("n_arms", [5, 5000])
def test_cohorts_play_at_every_size(id, n_arms):
    model = make_model(id, n_arms=n_arms, horizon=4)
    assert (
        evaluate("random", model, 50).mean
        < evaluate("next-reward", model, 50).mean
        < 1.05 * upper_bound(model, "paper")
    )


def test_adherence_earns_what_patients_with_hidden_doses_do():
    model, rng, rows = make_model("Adherence", n_arms=3, budget=1, horizon=15), np.random.default_rng(0), 20_000
    fields = model.split(episode(make("Adherence-v0", n_arms=3), 0)[0][0])
    chances = np.array([[fields[f"{call}{kind}_prob"] for kind in ("start", "stay")] for call in ("", "called_")])
    dose, total = np.ones((rows, 3), int), np.zeros(rows)
    for day in range(15):
        total += dose.sum(axis=1)
        dose = (rng.random((rows, 3)) < chances[np.eye(3, dtype=int)[day % 3], dose, np.arange(3)]).astype(int)

    def in_turn(obs):
        return np.eye(3)[model.stage(obs) % 3]

    in_turn.batched = True
    assert evaluate(in_turn, model, rows).mean == pytest.approx(total.mean(), abs=6 * total.std() / rows**0.5)


def test_a_finished_download_takes_no_budget():
    *_, (obs, reward, _, _, info) = episode(make("Wireless-v0", max_bits=20_000, horizon=20), 0, lambda obs: np.ones(4))
    assert (reward, info["served"]) == (0, 0)
    assert not make_model("Wireless", max_bits=20_000, horizon=20).ready(obs[None]).any()


@pytest.mark.parametrize(
    ("id", "arguments", "message"),
    [
        ("Circulant", {"P0": [[1]]}, "unknown argument 'P0'"),
        ("Recovering", {"peaks": [1, 2, 3]}, "peaks has 3 and rates has 4"),
        ("AgeOfInformation", {"success_probs": [0.5, 2]}, r"success_probs\[1\]"),
        ("Wireless", {"allow_idle": False}, "allow_idle must be true"),
        ("Adherence", {"n_arms": 10**6}, "the limit is"),
        ("RandomArms", {"n_states": 10**4, "n_kinds": 50}, "the limit is"),
        ("Tabular", {"features": {"age": [1, 2]}}, r"features\[.age.\] must have the shape"),
        ("Tabular", {"features": {"time_left": [1, 2, 3]}}, "a name in features"),
        ("Tabular", {"transitions": np.ones((2, 2, 3, 3)) / 3}, r"\(arms, states, 2, states\)"),
        ("Tabular", {"transitions": np.ones((3, 2, 3)) / 3, "P0": np.eye(3)}, "not both"),
    ],
)
def test_bad_arguments_are_refused_by_name(id, arguments, message):
    make_model(id)
    with refused_within(1e7, message):
        make_model(id, **arguments)


def test_types_that_no_arm_gets_are_mentioned():
    with pytest.warns(UserWarning, match="only the first 2"):
        make_model("Wireless", n_arms=2, good_probs=[0.1, 0.2, 0.3])


@given(instances.tabular_arguments(), st.booleans())
def test_the_fields_layout_and_named_features_change_no_episode(arguments, telling):
    n_arms, size = arguments["n_arms"], len(arguments["P1"])
    moves = np.stack([np.broadcast_to(arguments[name], (n_arms, size, size)) for name in ("P0", "P1")], axis=2)
    features = {"wear": -3.0 * np.arange(size) * telling, "make": np.arange(n_arms)[:, None] / 4}
    other = {name: value for name, value in arguments.items() if name not in ("P0", "P1")}
    plain, named = (
        make_model("Tabular", **arguments),
        make_model("Tabular", **other, transitions=moves, features=features),
    )
    assert [field.name for field in named.arm_fields] == ["state"] * (size > 1 and not telling) + ["wear", "make"]
    assert np.array_equal(*(evaluate("myopic", model, 20).returns for model in (plain, named)))
    assert_near(evaluate("random", named, 20), evaluate("random", plain, 20).mean, errors=0)
    assert upper_bound(named) == pytest.approx(upper_bound(plain), abs=1e-7)


def test_features_are_shown_as_shares_of_their_largest_size():
    arguments = {"features": {"age": [1, 2, 4], "mood": [-0.5, 0, 0.5]}, "initial": [1, 0, 0]}
    env = make("Tabular-v0", **arguments)
    fields = env.unwrapped.model.split(env.reset(seed=0)[0])
    assert (fields["age"][0], fields["mood"][0]) == (0.25, -0.5)
    check_family("Tabular", **arguments)
