"""Results in a notebook, in pandas and in LaTeX, and the rankings over several scenarios."""

import re
from html import unescape

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SAMPLES, run

from baselines import evaluate
from baselines.ceilings.proven import Ceiling
from baselines.compare.leaderboard import charts, leagues
from baselines.compare.results import Entry, Results, Run, ScenarioResult, load_results
from baselines.compare.standings import standings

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
        assert [(rank, name, round(score.value, 9)) for rank, name, score in leagues.league(scenarios)] == expected


def test_the_scenario_with_the_most_room_comes_first():
    chart = charts.rooms(scored(result("easy", {"a": 9}), result("hard", {"a": 3})), {"easy": "", "hard": ""})
    assert re.sub("<.*?>", " ", chart).split() == ["hard", "70.0%", "easy", "10.0%"]


NAMES = st.text(r"""\{}$&#^_%~<>|"'`-,[]*a1±é""", min_size=1, max_size=12)
SPELT = {"textbackslash": "\\", "textasciicircum": "^", "textasciitilde": "~", "textless": "<", "textgreater": ">"}
SPELT |= {"textbar": "|", "textquotesingle": "'", "textasciigrave": "`"}


@given(NAMES)
def test_a_name_stays_text_in_latex_and_in_a_notebook(name):
    shown = result("x", {name: 5})
    row = shown.to_latex().partition("\\midrule\n")[2].splitlines()[0]
    pieces = re.findall(r"\\texttt\{\\char34\}|\$\\pm\$|\\[a-z]+\{\}|\\.|\{\}|.", row.split(" & ")[1])
    assert not set(pieces) & set("\\{}$&#^_%~<>|\"'`") and "--" not in row
    fixed = {r"\texttt{\char34}": '"', r"$\pm$": "±", "{}": ""}
    assert "".join(fixed.get(piece, SPELT.get(piece[1:-2], piece[-1])) for piece in pieces) == name
    cell = re.search('<td class="text">(.*?)</td>', shown._repr_html_())[1].replace("<span>$</span>", "&#36;")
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
