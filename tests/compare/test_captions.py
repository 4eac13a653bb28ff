"""Every table and plot says what its figures and marks mean, and agrees with the others."""

import re
import shutil
from dataclasses import replace
from html import unescape

import numpy as np
import pytest
from support import SAMPLES, run

from baselines.ceilings.proven import Ceiling
from baselines.cli import main
from baselines.compare import captions, plots, standings
from baselines.compare.leaderboard import reports
from baselines.compare.leaderboard.page import page
from baselines.compare.results import Entry, Results, Run, ScenarioResult, load_results
from baselines.learning import train

NOISE = np.random.default_rng(0).normal(size=200)
NOISE -= NOISE.mean()


def result(*entries, arguments=None):
    episodes = len(entries[0].runs[0].returns)
    return ScenarioResult("x", "mine/X-v0", arguments or {}, "", 0, episodes, Ceiling(10, "upper bound"), list(entries))


def test_the_kind_of_interval_is_stored_and_named(capsys, tmp_path):
    for seed, name in enumerate(("qwi", "neurwin")):
        shutil.copy(SAMPLES / f"agent-1-{name}.zip", tmp_path / f"{seed}.zip")
    command = ["compare", SAMPLES / "scenario-1.json", "--agents", f"mine={tmp_path}/*.zip", "--episodes", 20]
    for kind in ("cautious", "student"):
        run(capsys, *command, "--interval", kind, "--out", tmp_path / "r.json", "--latex", tmp_path / "t.tex")
        loaded = load_results(tmp_path / "r.json")
        assert loaded.to_latex() == (tmp_path / "t.tex").read_text(encoding="utf-8")
        assert loaded.to_dataframe()["interval"].tolist() == [kind]
        assert reports.spreadsheet(loaded).count(f'"{kind}"') == 1


def test_every_format_explains_the_marks_that_it_uses(capsys, tmp_path):
    results = Results("p", [result(Entry("good", [Run(9 + NOISE)]), Entry("wild", [Run(NOISE), Run(8 + NOISE)]))])
    with_bold = [results.to_latex(), results._repr_html_(), results.scenarios[0]._repr_html_(), page(results)]
    assert all(captions.BOLD in text for text in with_bold)
    options = ["--quick", "--scenarios", "TaskQueue", "--baselines", "random", "--out", tmp_path]
    printed = [run(capsys, "leaderboard", *options), run(capsys, "compare", "TaskQueue", "--agents", "random")]
    for text in [*with_bold, *printed, reports.markdown(results)]:
        words = " ".join(unescape(text).replace("\\", "").split())
        assert "A * means that the difference is not significant" in words
        assert "can differ a little from the difference of the two means" in words


def test_a_warning_of_the_ceiling_gives_the_mean_that_is_above_it():
    shown = result(Entry("mine", [Run(12 + NOISE, luck=3 + NOISE)]))
    assert shown.to_dataframe().loc[0, "mean"] < 10
    expected = "its plain mean return (with luck not removed) is 12, which is clearly above the ceiling of 10."
    assert expected in captions.notes(shown)[-1]
    seeds = result(Entry("mine", [Run(2 + NOISE), Run(12 + NOISE)]))
    assert "the mean return of one of its training seeds is 12," in captions.notes(seeds)[-1]


@pytest.mark.parametrize("by", ["agent", "seed"])
def test_random_scores_exactly_zero(by):
    for mean in np.linspace(0.1, 7, 10):
        shown = result(Entry("random", [Run(mean + NOISE, luck=NOISE + NOISE[::-1])]))
        assert shown.to_dataframe(by)["score"].tolist() == [0]


def test_the_legend_of_the_plot_explains_all_that_is_drawn():
    shown = result(Entry("mine", [Run(NOISE), Run(1 + NOISE)]))
    (legend,) = plots.returns(shown, standings.standings(shown)).legends
    labels = {text.get_text() for text in legend.get_texts()}
    assert labels == {"mean return", "95% interval", "gap to ceiling", "upper bound", "a training seed"}


def test_a_warning_comes_once_for_all_training_seeds(capsys, tmp_path):
    first = train("Engagement", "thompson", tmp_path / "t-0.zip", 100).path
    for seed in (1, 2):
        shutil.copy(first, tmp_path / f"t-{seed}.zip")
    options = ["--set", "arm_seed=6", "--agents", f"mine={tmp_path}/t-*.zip", "--episodes", "8"]
    capsys.readouterr()
    assert main(["compare", "Engagement", *options]) == 0
    printed = capsys.readouterr()
    assert printed.out.count("arm_seed.") == printed.err.count("arm_seed.") == 1
    assert "The same holds for 2 more training seeds." in printed.out


def test_each_warning_and_failure_is_a_sentence():
    shown = result(Entry("a", [Run(NOISE, warnings=["one", "two."])]), Entry("b", [], "three"))
    assert "a (!): one. a (!): two. b failed: three.}" in shown.to_latex()
    assert shown.to_dataframe().loc[0, "warnings"] == "one. two."


def test_a_replay_of_two_equal_days_says_why_its_intervals_mislead():
    entries = Entry("a", [Run(np.full(2, 5.0))]), Entry("b", [Run(np.full(2, 3.0))])
    shown = result(*entries, arguments={"replay": [{}, {}]})
    assert re.search("may be alike by chance.* a missing \\* then misleads", captions.caption(shown))
    longer = replace(shown, arguments={"replay": [{}] * 5}, episodes=5, entries=[Entry("a", [Run(np.ones(5))])])
    assert "by chance" not in captions.caption(longer)
