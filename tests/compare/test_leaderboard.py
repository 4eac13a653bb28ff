"""The leaderboard's figures, reports and merging."""

import csv
import json
import shutil

import numpy as np
import pytest
from support import refusal, run

from baselines import evaluate, upper_bound
from baselines.cli import main
from baselines.compare.leaderboard import protocol
from baselines.compare.merging import merge
from baselines.compare.results import Entry, Results, Run, ScenarioResult, load_results

pytestmark = pytest.mark.slow

AGENTS = """
import numpy as np

def steady(env):
    return lambda obs: np.linspace(0.1, 1, *env.action_space.shape)

def idle(env):
    return lambda obs: -env.action_space.high

def raising(env):
    return lambda obs: 1 / 0

def wrong(env):
    return lambda obs: [np.nan]
"""
SCRIPT = "<script>document.title=1</script>"
LISTED = f"{SCRIPT}=board_agents:steady,=1+1=board_agents:idle,board_agents:raising,board_agents:wrong"
SMALL = ["leaderboard", "--quick", "--scenarios", "EVCharging", "--baselines", "llf"]


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    folder = tmp_path_factory.mktemp("board")
    (folder / "board_agents.py").write_text(AGENTS)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(["leaderboard", "--quick", "--agents", LISTED, "--latex", "leaderboard/tables.tex"]) == 0
    return folder / "leaderboard"


def rows_of(board, scenario):
    with open(board / "leaderboard.csv", newline="", encoding="utf-8") as file:
        return {row["agent"]: row for row in csv.DictReader(file) if row["scenario"] == scenario}


def test_a_score_runs_from_random_to_the_ceiling_unclipped(board):
    rows = rows_of(board, "EVCharging-v0")
    random, whittle = (
        evaluate(name, "EVCharging", 100, protocol.QUICK.seed, luck=True).estimate for name in ("random", "whittle")
    )
    assert float(rows["whittle"]["mean"]) == pytest.approx(whittle)
    assert float(rows["whittle"]["score"]) == pytest.approx((whittle - random) / (upper_bound("EVCharging") - random))
    assert float(rows["'=1+1"]["score"]) < -1
    queues = rows_of(board, "TaskQueue-v0")
    assert queues["myopic"]["rank"] == queues["optimal"]["rank"] != queues["random"]["rank"]
    assert (rows["llf"]["ceiling_kind"], queues["myopic"]["ceiling_kind"]) == ("upper bound", "exact optimum")


def test_a_failed_agent_is_shown_with_its_reason(board):
    rows = rows_of(board, "EVCharging-v0")
    assert rows["board_agents:raising"]["error"] == "ZeroDivisionError: division by zero"
    assert "must have the shape (50,)" in rows["board_agents:wrong"]["error"]
    assert all("division by zero" in (board / name).read_text() for name in ("leaderboard.md", "index.html"))


def test_names_stay_text(board):
    assert "=1+1" not in rows_of(board, "EVCharging-v0")
    assert all(SCRIPT not in (board / name).read_text() for name in ("leaderboard.md", "index.html"))
    assert (board / "tables.tex").read_text().count(r"\begin{tabular}") == 3
    assert {SCRIPT, "=1+1"} <= {entry.name for entry in load_results(board).scenarios[0].entries}


@pytest.mark.skipif(not shutil.which("chromium"), reason="the page is not driven in a browser: install Chromium")
def test_the_page_in_a_browser(board):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        offline = ["--disable-background-networking", "--disable-component-update", "--no-proxy-server"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=offline)
        page, events = browser.new_page(offline=True), []
        page.on("pageerror", lambda error: events.append(error))
        page.on("request", lambda request: events.append(request.url))
        page.goto((board / "index.html").as_uri())
        table = page.locator("#scenario-0 table")

        def column(number):
            return table.locator(f"tbody td:nth-child({number})").all_inner_texts()

        assert SCRIPT in column(2)
        assert page.title() == "rmab-envs leaderboard"
        for descending in (False, True):
            table.get_by_role("button", name="mean return").click()
            means = [float(text.split()[0]) for text in column(4)]
            assert means == sorted(means, reverse=descending)
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True]
        page.set_viewport_size({"width": 1280, "height": 800})
        assert page.evaluate("document.querySelector('.answers').getBoundingClientRect().bottom + scrollY") < 800
        for width in (1280, 375):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert events == [(board / "index.html").as_uri()]


def test_other_peoples_results_merge(board, capsys, tmp_path):
    run(capsys, *SMALL, "--merge", board / "results.json", "--out", tmp_path)
    merged, theirs = (load_results(folder).scenarios for folder in (tmp_path, board))
    assert [{entry.name for entry in result.entries} for result in merged] == [
        {entry.name for entry in result.entries} for result in theirs
    ]


def edited(board, folder, change):
    content = json.loads((board / "results.json").read_text())
    change(content, content["scenarios"][0])
    (folder / "theirs.json").write_text(json.dumps(content))
    return folder / "theirs.json"


def test_other_results_under_a_taken_name_are_kept_apart(board, capsys, tmp_path):
    theirs = edited(board, tmp_path, lambda _, first: first["agents"][0]["runs"][0].update(returns=[1] * 100))
    run(capsys, *SMALL, "--merge", theirs, "--out", tmp_path)
    entries = {entry.name: entry.returns for entry in load_results(tmp_path).scenarios[0].entries}
    assert (entries[f"random ({theirs})"] == 1).all()
    assert np.std(entries["random"]) > 0


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        ({"a": 1}, {"a": 2, "b": 3}, {"a": ["mine", "mine (x)"], "b": ["mine (x)"]}),
        ({"a": 1}, {"b": 3}, {"a": ["mine"], "b": ["mine (x)"]}),
        ({"a": 1, "b": 2}, {"a": 1, "b": 3}, {"a": ["mine", "mine (x)"], "b": ["mine", "mine (x)"]}),
        ({"a": 1}, {"a": 1, "b": 3}, {"a": ["mine"], "b": ["mine"]}),
    ],
)
def test_two_agents_of_one_name_are_one_only_if_they_played_alike(ours, theirs, expected):
    def results(returns):
        entries = {name: [Entry("mine", [Run(np.full(2, value))])] for name, value in returns.items()}
        return Results("p", [ScenarioResult(name, "", {}, "", 0, 2, None, own) for name, own in entries.items()])

    merged = merge(results(ours), results(theirs), "x")
    for board in (merged, merge(merged, results(theirs), "x")):
        assert {result.name: [entry.name for entry in result.entries] for result in board.scenarios} == expected


def test_a_listed_agent_that_plays_nowhere_is_told_of(capsys, tmp_path):
    assert main([*SMALL[:-1], "nash", "--agents", "mine={scenario}.zip", "--out", str(tmp_path)]) == 0
    assert capsys.readouterr().err.endswith("fits it or has a file for it: nash, mine={scenario}.zip\n")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda whole, _: whole.update(protocol="standard-v1"), "protocol must be 'quick-v1'; got 'standard-v1'"),
        (lambda _, first: first["arguments"].update(n_arms=60), "EVCharging-v0: n_arms must be 50; got 60"),
        (lambda _, first: first.update(seed=5), "seed must be"),
        (lambda _, first: first["agents"][0]["runs"][0]["returns"].pop(), "one value for each of 100 episodes"),
        (lambda _, first: first["agents"][0].update(name=["a"]), "name must be"),
        (lambda whole, _: whole.update(format=6), "reads up to format 5"),
        (lambda _, first: first["agents"][0]["runs"][0]["luck"].pop(), "luck must have one value for each"),
    ],
)
def test_results_that_do_not_belong_are_refused_before_any_work(board, capsys, tmp_path, change, message):
    assert message in refusal(capsys, *SMALL, "--merge", edited(board, tmp_path, change), "--out", tmp_path / "new")
    assert not (tmp_path / "new").exists()
