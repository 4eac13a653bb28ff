"""Intervals over episodes and training seeds, and ranks."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from instances import generators
from scipy import stats

from baselines import evaluate, optimal_value
from baselines.evaluation import statistics
from baselines.evaluation.adjustment import Sample
from rmab_envs.registry import make_model


def seeds_of(means, cautious=False):
    """Training seeds whose episodes all give the seed's mean."""
    return Sample(np.tile(np.array(means)[:, None], 10), cautious=cautious)


@given(generators)
def test_intervals_agree_with_scipy(rng):
    first, second = rng.normal(size=(2, 1, int(rng.integers(2, 30))))
    paired = stats.ttest_rel(first[0], second[0]).confidence_interval()
    assert Sample(first).less(Sample(second))[1:] == pytest.approx(tuple(paired))
    assert statistics.interquartile_mean(first[0]) == pytest.approx(stats.trim_mean(first[0], 0.25))
    ours, theirs = first[0], 3 * rng.normal(size=int(rng.integers(2, 30)))
    student = stats.ttest_1samp(ours, 0).confidence_interval()
    assert seeds_of(ours).estimate == pytest.approx((ours.mean(), *student))
    welch = stats.ttest_ind(ours, theirs, equal_var=False).confidence_interval()
    assert seeds_of(ours).less(seeds_of(theirs))[1:] == pytest.approx(tuple(welch))


@pytest.mark.parametrize("seeds", [2, 3, 5, 12])
@pytest.mark.parametrize("cautious", [False, True])
def test_intervals_over_seeds_hold_the_truth(seeds, cautious):
    """Student's for normal seeds, and the cautious one for skewed seeds."""
    rng, found = np.random.default_rng(0), []
    for _ in range(400):
        means = 1 - rng.exponential(size=(2, seeds, 1)) if cautious else rng.normal(size=(2, seeds, 1))
        runs = means + rng.normal(0, 0.3, 20) + rng.normal(0, 0.3, (2, seeds, 20))
        first, second = Sample(runs[0], cautious=cautious), Sample(-runs[1], cautious=cautious)
        found.append([first.estimate, first.less(second), statistics.average([first.estimate, second.estimate])])
    _, low, high = np.transpose(found)
    assert ((low < 0) & (high > 0)).mean(axis=1).min() >= 0.93


def test_the_cautious_interval_is_wider_and_holds_the_interquartile_mean():
    means = [59.9, 59.9, 59.8, 60.0, 48.0]
    usual, cautious = seeds_of(means).estimate, seeds_of(means, cautious=True).estimate
    assert usual.value == cautious.value == pytest.approx(57.52)
    assert cautious.low < usual.low - usual.margin / 2
    assert cautious.high - stats.trim_mean(means, 0.25) == pytest.approx(cautious.value - cautious.low)


def test_seeds_that_learned_one_policy_cover_as_one_run_does():
    """Regrets are skewed, and Student's interval alone would cover too little."""
    model = make_model("EVCharging", n_arms=4, budget=2, horizon=8)
    played, exact, held = evaluate("optimal", model, 8000, luck=True), optimal_value(model), []
    for returns, luck in zip(played.returns.reshape(-1, 20), played.luck.reshape(-1, 20), strict=True):
        five = Sample(np.tile(returns, (5, 1)), np.tile(luck, (5, 1))).estimate
        held.append(five.low <= exact <= five.high)
    assert five == pytest.approx(Sample(returns[None], luck[None]).estimate)
    assert np.mean(held) >= 0.92


def test_one_seed_with_suspect_luck_keeps_the_plain_mean_in_the_interval():
    rng = np.random.default_rng(0)
    luck = rng.normal(size=(3, 200)) + np.array([[0], [0], [1.5]])
    sample = Sample(10 + luck, luck)
    assert sample.is_suspect and sample.estimate.value == pytest.approx(10)
    assert sample.estimate.high > sample.returns.mean()
    assert sample.less(Sample(10 + luck[:1], luck[:1])).high > 0.4


def test_a_paired_difference_refuses_samples_of_other_lengths():
    with pytest.raises(ValueError, match="the same episodes; got 100 and 1"):
        Sample(np.ones((1, 100))).less(Sample(np.ones((1, 1))))


@pytest.mark.filterwarnings("error::UserWarning")
def test_rounding_is_not_taken_for_luck():
    played = evaluate("whittle", make_model("Restart", n_arms=7, budget=7, horizon=10), 60, luck=True)
    assert not played.returns.any() and not played.luck.any()


@given(st.lists(st.sampled_from([0, 1, 1.0001, 1.000001, 1 + 1e-13, 1.26, -3]), max_size=6), st.booleans())
def test_figures_share_a_rank_only_if_they_print_alike(figures, clear):
    figures = sorted(figures, reverse=True)
    ranks, places = statistics.ranking(figures, 2, 2, [clear] * len(figures))
    for (first, rank), (second, other) in itertools.combinations(zip(figures, ranks, strict=True), 2):
        assert (rank == other) == (f"{first:.{places}f}" == f"{second:.{places}f}")
        assert rank < other or first - second < (1e-8 if clear else 1e-4)
    assert all(rank == ranks.index(rank) + 1 for rank in ranks)
