"""Results in a notebook, in pandas and in LaTeX, and the rankings over several scenarios."""

import itertools
import re
from dataclasses import replace
from html import unescape

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from instances import generators
from support import SAMPLES, run

import rmab_envs
from baselines import evaluate
from baselines.ceilings.proven import Ceiling
from baselines.compare import plots
from baselines.compare.leaderboard import charts, leagues, reports
from baselines.compare.leaderboard.page import page
from baselines.compare.results import Entry, Results, Run, ScenarioResult, load_results
from baselines.compare.standings import standings
from rmab_envs.registry import changed_arguments, make_model

NOISE = np.tile([-1.0, 1.0], 20)


def result(name, means, env="rmab/EVCharging-v0"):
    """Random earns 0 and the ceiling is 10, so a score is a tenth of a mean."""
    entries = [Entry(agent, [Run(mean + NOISE)]) for agent, mean in {"random": 0, **means}.items()]
    return ScenarioResult(name, env, {}, "", 0, len(NOISE), Ceiling(10, "upper bound"), entries)


def scored(*results):
    return [leagues.scored(each, standings(each)) for each in results]


def test_agents_are_ranked_together_only_on_the_scenarios_that_all_of_them_played():
    found = scored(result("easy", {"a": 9, "b": 9, "guest": 8}), result("hard", {"a": 3, "b": 3}))
    (everyone, both), (guests, easy) = leagues.by_players(found)
    assert (set(everyone), guests) == ({"a", "b", "random"}, ["guest"])
    for scenarios, expected in (
        (both, [(1, "a", 0.6), (1, "b", 0.6), (3, "random", 0)]),
        (easy, [(1, "a", 0.9), (1, "b", 0.9), (3, "guest", 0.8), (4, "random", 0)]),
    ):
        assert [(rank, name, round(score.value, 9)) for rank, name, score, *_ in leagues.league(scenarios)] == expected


def test_the_scenario_with_the_widest_gap_comes_first():
    chart = charts.gaps(scored(result("easy", {"a": 9}), result("hard", {"a": 3})), {"easy": "", "hard": ""})
    assert re.sub("<.*?>", " ", chart).split() == ["hard", "70.0%", "easy", "10.0%"]


NAMES = st.text(r"""\{}$&#^_%~<>|"'`-,[]*a1±é""", min_size=1, max_size=12)
SPELT = {"textbackslash": "\\", "textasciicircum": "^", "textasciitilde": "~", "textless": "<", "textgreater": ">"}
SPELT |= {"textbar": "|", "textquotesingle": "'", "textasciigrave": "`"}


@given(NAMES)
def test_a_name_stays_text_in_latex_and_in_a_notebook(name):
    shown = result("x", {name: 5})
    row = shown.to_latex().partition("\\midrule\n")[2].splitlines()[0]
    pieces = re.findall(
        r"\\texttt\{\\char34\}|\$\\pm\$|\\[a-z]+\{\}|\\.|\{\}|.", row.split(" & ")[1][len("\\textbf{") : -1]
    )
    assert not set(pieces) & set("\\{}$&#^_%~<>|\"'`") and "--" not in row
    fixed = {r"\texttt{\char34}": '"', r"$\pm$": "±", "{}": ""}
    assert "".join(fixed.get(piece, SPELT.get(piece[1:-2], piece[-1])) for piece in pieces) == name
    cell = re.search('<td class="text"><b>(.*?)</b></td>', shown._repr_html_())[1].replace("<span>$</span>", "&#36;")
    assert unescape(cell) == name and not set(cell) & set("<>$")


def test_the_latex_table_has_the_printed_figures(capsys, tmp_path):
    command = ["compare", "CapacityServer", "--agents", "gittins,random", "--episodes", 50]
    printed = run(capsys, *command, "--latex", tmp_path / "table.tex")
    written = (tmp_path / "table.tex").read_text().replace("$-$", "-").replace(r"$\pm$", "±")
    figures = re.findall(r"-\S+ ± \S+", printed)
    assert len(figures) == 3 and all(figure in written for figure in figures)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_stored_results_convert_to_a_dataframe(version):
    results = load_results(SAMPLES / f"results-{version}.json")
    frame = results.to_dataframe().set_index(["scenario", "agent"])
    entries = [(each.name, entry) for each in results.scenarios for entry in each.entries]
    assert len(frame) == len(entries) and len(repr(results)) < 200
    for name, entry in entries:
        assert frame.loc[name, entry.name]["plain_mean"] == pytest.approx(entry.returns.mean())
    assert Results(None, []).to_dataframe().empty


def test_an_evaluation_shows_as_a_table_and_has_a_row_for_each_episode():
    played = evaluate("llf", "EVCharging", 20, seed=7, luck=True)
    frame = played.to_dataframe()
    assert frame.loc[9, "return"] == evaluate("llf", "EVCharging", 1, seed=9).mean
    assert np.allclose(frame["revenue"] + frame["penalty"], frame["return"])
    assert np.array_equal(frame["luck"], played.luck)
    assert f"luck removed</th><td>{played.estimate:.6g}" in played._repr_html_()
    assert "nan" not in evaluate("llf", "EVCharging", 1)._repr_html_()


def trained(agents, ceiling=70):
    """Agents whose training seeds have these mean returns."""
    rng = np.random.default_rng(0)

    def run_of(mean):
        noise = rng.normal(0, 0.01, 40)
        return Run(mean + noise - noise.mean())

    entries = [Entry(name, list(map(run_of, means))) for name, means in {**agents, "random": [20]}.items()]
    return ScenarioResult("x", "mine/X-v0", {}, "", 0, 40, Ceiling(ceiling, "upper bound"), entries)


def test_several_seeds_stand_as_their_mean_with_students_interval():
    shown = trained({"collapsed": [59.9, 59.9, 59.9, 59.9, 48.0], "three": [54.6, 49.3, 65.3]})
    rows = shown.to_dataframe().set_index("agent")
    assert rows.loc["collapsed", ["mean", "interquartile_mean"]].tolist() == pytest.approx([57.52, 59.9])
    assert rows.loc["three", "high"] - rows.loc["three", "mean"] == pytest.approx(20.25, abs=0.01)
    seeds = shown.to_dataframe(by="seed").query("agent == 'three'")
    assert seeds["mean"].tolist() == pytest.approx([54.6, 49.3, 65.3])
    assert seeds["score"].tolist() == pytest.approx([0.692, 0.586, 0.906])
    assert all(words in shown.to_latex() for words in ("3 or 5 training seeds", "Student", "fewer than five"))
    wider = Results(None, [shown]).with_interval("cautious")
    assert wider.to_dataframe().set_index("agent").loc["three", "high"] > rows.loc["three", "high"] + 10
    assert "cautious" in wider.to_latex()
    (dots,) = (line for line in plots.returns(shown, standings(shown)).axes[0].lines if "seed" in line.get_label())
    assert sorted(dots.get_xdata())[:2] == pytest.approx([48, 49.3])


def test_the_rank_is_the_place_and_a_mark_says_who_cannot_be_told_from_the_best():
    shown = trained({"best": [59.9], "noisy": [59.8, 47.5], "good": [59.8], "same": [59.8], "close": [59.799]})
    rows = shown.to_dataframe()
    assert list(zip(rows["agent"], rows["rank"], rows["like_best"], strict=True))[3:] == [
        ("close", 4, 0),
        ("noisy", 5, 1),
        ("random", 6, 0),
    ]
    assert rows["rank"].tolist()[:3] == [1, 2, 2]
    assert re.findall(r"\\textbf\{([a-z]+)", shown.to_latex()) == ["best", "noisy"]
    assert "59.799" in shown.to_latex()


@given(generators)
def test_an_agent_that_is_better_on_no_scenario_never_ranks_higher(rng):
    scenarios = [
        trained({name: 50 + rng.integers(0, 4, seeds) ** 2 for name, seeds in (("a", 1), ("b", 5), ("c", 5))})
        for _ in range(rng.integers(1, 6))
    ]
    found = scored(*scenarios)
    ranks = {place.name: place.rank for place in leagues.league(found)}
    for name, other in itertools.permutations(ranks, 2):
        if all(each.rows[name].estimate.value <= each.rows[other].estimate.value for each in found):
            assert ranks[name] >= ranks[other]


def every_report(results):
    return [results.to_latex(), results._repr_html_(), reports.markdown(results), reports.spreadsheet(results)]


def test_every_report_says_when_an_agent_clearly_passes_the_ceiling():
    passing = Results("p", [trained({"mine": [40, 59.9]}, ceiling=55)])
    for text in [*every_report(passing), page(passing)]:
        assert "above the ceiling" in text and "lies between 5" not in text
    assert passing.to_dataframe()["best_possible_low"].isna().all()
    for text in every_report(Results("p", [trained({"mine": [55.004]}, ceiling=55)])):
        assert "above the ceiling" not in text and "between 55 and 55" not in text


def test_every_report_names_the_arguments_that_were_changed(capsys, tmp_path):
    options = ["--set", "n_arms=12", "--set", "action_mode=priority", "--agents", "random", "--episodes", 8]
    printed = run(capsys, "compare", "Engagement", *options, "--out", tmp_path / "r.json")
    results = load_results(tmp_path / "r.json")
    assert results.scenarios[0].changed == ["n_arms", "budget"]  # the budget keeps its share
    older = Results(None, [replace(results.scenarios[0], changed=None)])
    for text in [printed, *every_report(results), *every_report(older)]:
        assert "n_arms=12, budget=" in text.replace("\\_", "_") and "action" not in text


@pytest.mark.parametrize("id", rmab_envs.SCENARIOS)
def test_an_id_as_it_stands_has_no_changed_argument(id):
    assert changed_arguments(id, make_model(id).arguments) == []


def test_a_default_list_that_follows_the_horizon_is_no_change():
    assert changed_arguments("EVCharging", make_model("EVCharging", horizon=30).arguments) == ["horizon"]
    assert changed_arguments("EVCharging", make_model("EVCharging", cost=[0.5] * 24).arguments) == ["cost"]


def test_the_plain_mean_of_a_replay_weighs_its_windows_alike():
    entry = Entry("x", [Run(np.array([3.0, 1, 1, 3]))])
    shown = ScenarioResult("x", "mine/X-v0", {"replay": [{}] * 3}, "", 0, 4, None, [entry])
    assert shown.to_dataframe().loc[0, ["mean", "plain_mean"]].tolist() == pytest.approx([5 / 3] * 2)
