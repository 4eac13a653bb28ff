"""Compressed and rounded results: they open, show the same tables, and merge with their originals."""

import lzma
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT, SAMPLES, refusal, refused_within, run

from baselines.ceilings.proven import Ceiling
from baselines.compare import results_file
from baselines.compare.leaderboard import reports
from baselines.compare.merging import merge
from baselines.compare.results import Entry, Results, Run, ScenarioResult, load_results
from baselines.compare.rounding import rounded

BOARDS = sorted(path.parent for path in (ROOT / "benchmarks" / "leaderboard").glob("*/leaderboard.md"))
PACKED = (SAMPLES / "results-5.json.xz").read_bytes()
SMALL = ["leaderboard", "--quick", "--scenarios", "EVCharging", "--baselines", "llf", "--no-hindsight"]
RETURNS = np.random.default_rng(0).normal(100, 5, 400)
NOISE = np.random.default_rng(1).normal(size=400)


def board(name, returns, luck=None):
    entries = [Entry(name, [Run(returns, luck=luck)])]
    return Results(
        "p", [ScenarioResult("x", "mine/X-v0", {}, "", 0, len(returns), Ceiling(200, "upper bound"), entries)]
    )


def names(results):
    return [entry.name for entry in results.scenarios[0].entries]


@pytest.mark.parametrize("folder", BOARDS, ids=lambda folder: folder.name)
def test_a_published_board_is_small_and_gives_its_published_tables(folder):
    assert (folder / "results.json.xz").stat().st_size < 1_200_000
    published = (folder / "leaderboard.md").read_text(encoding="utf-8")
    assert reports.markdown(load_results(folder / "results.json")) == published


def test_a_compressed_file_opens_under_each_of_its_paths_and_a_plain_one_comes_first(tmp_path):
    board("packed", RETURNS).save(tmp_path / "results.json.xz")
    for path in (tmp_path, tmp_path / "results.json", tmp_path / "results.json.xz"):
        assert np.array_equal(load_results(path).scenarios[0].entries[0].returns[0], RETURNS)
    board("plain", RETURNS).save(tmp_path / "results.json")
    assert names(load_results(tmp_path)) == ["plain"]
    with pytest.raises(FileNotFoundError, match=r"other\.json'"):
        load_results(tmp_path / "other.json")


def test_a_file_that_unpacks_past_the_limit_is_refused_before_the_memory_is_taken(tmp_path, monkeypatch):
    monkeypatch.setattr(results_file, "MAX_BYTES", 2**26)
    (tmp_path / "r.xz").write_bytes(lzma.compress(b" " * (2**26 + 1), preset=0))
    with refused_within(2**25, "unpacks to more than the limit of 64 MiB"):
        load_results(tmp_path / "r.xz")


@pytest.mark.parametrize(
    ("data", "cause"),
    [(PACKED[:-20], "cut short"), (PACKED[:99] + bytes(9) + PACKED[108:], "Corrupt"), (PACKED * 2, "more data")],
    ids=["short", "corrupt", "twice"],
)
def test_a_damaged_compressed_file_is_refused(tmp_path, data, cause):
    (tmp_path / "r.xz").write_bytes(data)
    with pytest.raises(ValueError, match=f"cannot be unpacked: .*{cause}"):
        load_results(tmp_path / "r.xz")


def test_a_rounded_board_merges_with_a_fresh_one_and_is_not_written_over(capsys, tmp_path):
    run(capsys, *SMALL, "--out", tmp_path / "fresh")
    fresh = load_results(tmp_path / "fresh")
    rounded(fresh).save(tmp_path / "results.json.xz")
    stored = load_results(tmp_path)
    assert not np.array_equal(*(each.scenarios[0].entries[0].returns for each in (fresh, stored)))
    assert reports.markdown(stored) == reports.markdown(fresh)
    merging = [*SMALL, "--merge", tmp_path / "results.json", "--out", tmp_path / "fresh"]
    run(capsys, *merging)
    assert names(load_results(tmp_path / "fresh")) == ["random", "llf"]
    assert "it is an input" in refusal(capsys, *merging, "--latex", tmp_path / "results.json.xz")


@pytest.mark.parametrize(
    "exact",
    [board("optimal", RETURNS, RETURNS - 100 / 3), board("two outcomes", np.where(NOISE > 0, 100 / 3, 40 / 3))],
    ids=["luck explains all", "rounding errors do not cancel"],
)
def test_rounding_does_not_set_an_agent_apart_from_one_that_plays_as_it_does(exact):
    twin = replace(exact.scenarios[0].entries[0], name="twin")
    theirs = Results("p", [replace(exact.scenarios[0], entries=[twin])])
    rows = merge(rounded(exact), theirs, "x").to_dataframe()
    assert rows["rank"].tolist() == rows["like_best"].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("name", "returns", "rows"),
    [
        pytest.param("mine", RETURNS * (1 + 1e-7), 1, id="other rounding"),
        pytest.param("mine", RETURNS.round(3), 1, id="stored rounding"),
        pytest.param("mine", RETURNS + NOISE / 100, 2, id="another agent that is close"),
        pytest.param("whittle", RETURNS + 3 * (np.arange(400) == 7), 1, id="one tie"),
        pytest.param("whittle", RETURNS + NOISE, 1, id="ties in every episode"),
        pytest.param("whittle", RETURNS + 0.01, 2, id="always a little better"),
        pytest.param("whittle", RETURNS + NOISE + 0.5, 2, id="better on average"),
        pytest.param("whittle", RETURNS[::-1], 2, id="as good, but unrelated"),
    ],
)
def test_merging_allows_for_rounding_and_keeps_different_agents_apart(name, returns, rows):
    assert len(names(merge(board(name, RETURNS), board(name, returns), "x"))) == rows
