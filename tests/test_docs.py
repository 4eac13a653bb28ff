"""The manual's examples run, its links lead somewhere, and the papers' experiments still rebuild."""

import re
import shlex
import subprocess
import sys

import pandas as pd
import pytest
from support import RMAB, ROOT, output, run

from baselines import evaluate, upper_bound
from baselines.compare.leaderboard.protocol import FIELD, HARD, STANDARD
from baselines.compare.results import load_results
from baselines.compare.standings import bracket, top
from baselines.families.catalogue import NAMES
from rmab_envs import __version__
from rmab_envs.registry import make_model
from rmab_envs.scenario_file import digest

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^(<!-- new process -->\n)?```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)
FIGURE = r"-?\d+\.\d+"
SET_UP = ("make ", "pip install ", "source ")  # what .ci/run and test_install.py do


def write_stand_ins():
    """Small files in the layouts of the published ones that the manual names."""
    hours = pd.date_range("2019-02-01", periods=24 * 8, freq="h", tz="UTC")
    rows = [(hour, "NP15SLAK_5_N001", kind, 30 + hour.hour) for hour in hours for kind in ("LMP", "MCC")]
    pd.DataFrame(rows, columns=["INTERVALSTARTTIME_GMT", "NODE", "LMP_TYPE", "MW"]).to_csv("caiso.csv", index=False)
    log = {"arrival": hours, "departure": hours + pd.Timedelta(hours=5), "delivered_energy (kWh)": 9 + hours.hour}
    pd.DataFrame(log).to_csv("jpl.csv.gz", index=False)


def is_among(line, printed):
    """Whether a line is printed, with figures that may differ a little, as they do between versions of the solvers."""
    words, figures = re.sub(FIGURE, " ", line).split(), list(map(float, re.findall(FIGURE, line)))
    return line.strip() == "..." or any(
        re.sub(FIGURE, " ", other).split() == words
        and list(map(float, re.findall(FIGURE, other))) == pytest.approx(figures, rel=0.01, abs=0.15)
        for other in printed.replace("─", "").splitlines()
    )


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.stem)
def test_the_examples_run(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    write_stand_ins()
    (tmp_path / "benchmarks").symlink_to(ROOT / "benchmarks")
    printed = ""
    for apart, language, code in BLOCK.findall(page.read_text()):
        if named := re.match(r"# (\w+\.py)\n", code):
            (tmp_path / named[1]).write_text(code)
        elif language == "python":
            exec(compile(code, str(page), "exec"), {})
        else:
            for line in code.replace("\\\n", " ").splitlines():
                if not line.startswith(SET_UP):
                    command, *arguments = shlex.split(line, comments=True)
                    assert command == "rmab"
                    printed += output(*RMAB, *arguments) if apart else run(capsys, *arguments)
    for shown in re.findall(r"^<!-- printed -->\n```text\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
        assert [line for line in shown.replace("─", "").splitlines() if not is_among(line, printed)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            text = re.sub("[',]", "", target.read_text())
            assert re.search(rf"(?im)^#+ {anchor.replace('-', '.')}$", text), anchor


def readme_section(heading):
    return (ROOT / "README.md").read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]


def test_every_baseline_has_a_paragraph():
    described = re.findall(r"\n\n\*\*`([\w-]+)`\*\*", (ROOT / "docs" / "agents.md").read_text())
    assert sorted(described) == sorted(NAMES)


def test_the_readme_counts_the_narrow_brackets_of_the_standard_board():
    widths = []
    for result in load_results(ROOT / "benchmarks" / "leaderboard" / STANDARD.name).scenarios:
        low, high = bracket(result)
        widths.append((high - low) / abs(top(result).value))
    headlines = " ".join(readme_section("Headline figures").split())
    assert f"On {sum(width < 0.01 for width in widths)} of the {len(widths)} ids" in headlines
    assert f"The widest is {max(widths):.1%}." in headlines


def test_the_readme_repeats_the_figures_of_the_held_out_days():
    rows = re.findall(
        r"^\| `(.*?)` \|.*\| ([\d.]+%) ± [\d.]+ \|$", (ROOT / "docs" / "replay.md").read_text(), re.MULTILINE
    )
    quoted = re.findall(r"`([\w-]+)`\s+(?:earns\s+)?([\d.]+%)", readme_section("Limits"))
    assert quoted
    assert set(quoted) <= set(rows)


def test_the_example_of_an_interval_far_wider_than_its_standard_error():
    result = evaluate("lagrangian-smoothed", "EVCharging", episodes=20, luck=True)
    assert result.estimate == pytest.approx(upper_bound("EVCharging"))
    assert result.estimate_stderr < 1e-6
    assert f"±{result.estimate - result.estimate_interval[0]:.1f} " in (ROOT / "docs" / "ruler.md").read_text()


def test_the_readme_counts_the_claims_that_fail():
    verdicts = re.findall(r"^\| \[.*\| (yes|\*\*no)", (ROOT / "docs" / "papers.md").read_text(), re.MULTILINE)
    assert f"{verdicts.count('**no')} of the {len(verdicts)} claims" in (ROOT / "README.md").read_text()


def test_the_headlines_repeat_figures_of_the_pages_that_they_link_to():
    for headline in readme_section("Headline figures").split("\n- ")[1:]:
        if "#the-bracket-of-each-id" in headline:  # its figures are computed from the board, in a test above
            continue
        page = re.search(r"\]\((.*?)#", headline)[1].replace(
            "docs/leaderboard", "benchmarks/leaderboard/hard-v1/leaderboard"
        )
        figures = re.findall(r"\d+\.\d+%?|\d+ µs", headline)
        assert figures
        assert [figure for figure in figures if figure not in (ROOT / page).read_text()] == []


def test_the_citation_and_the_changelog_have_the_version():
    assert f"\n## {__version__}\n" in (ROOT / "CHANGELOG.md").read_text()
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize("protocol", [STANDARD, HARD, FIELD], ids=lambda protocol: protocol.name)
def test_the_published_boards_are_whole_and_of_todays_scenarios(protocol):
    results = load_results(ROOT / "benchmarks" / "leaderboard" / protocol.name)
    assert {result.name: result.episodes for result in results.scenarios} == protocol.episodes
    for result in results.scenarios:
        assert (result.seed, result.digest) == (protocol.seed, digest(make_model(result.name)))
        assert all(entry.runs and entry.sample.luck is not None for entry in result.entries)


@pytest.mark.slow
def test_the_papers_experiments_rebuild_in_quick_mode(tmp_path):
    subprocess.run([sys.executable, ROOT / "benchmarks" / "papers.py", "--quick", tmp_path], check=True)
    shown = set(re.findall(r"!\[.*?\]\(figures/(.*?)\)", (ROOT / "docs" / "papers.md").read_text()))
    assert {path.name for path in tmp_path.iterdir()} == shown
