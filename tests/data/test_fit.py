"""Charging logs, the fits and `rmab fit`, on files of our own making."""

import json

import numpy as np
import pandas as pd
import pytest
from support import refusal, run
from test_series import lines, saved

from baselines import evaluate
from rmab_envs.data import (
    fit_budget,
    fit_cost_chain,
    fit_cost_path,
    fit_jobs,
    fit_scenario,
    load_scenario,
    read_charging_log,
    read_series,
)

HOURS = pd.date_range("2024-01-15", periods=24 * 6, freq="h")
PRICES = (50 + 30 * np.sin(np.arange(len(HOURS)) / 3.8)).round(2)


def sessions():
    rng = np.random.default_rng(0)
    came = pd.Timestamp("2024-01-10") + pd.to_timedelta(rng.integers(0, 30, 600), "D")
    came = (came + pd.to_timedelta(rng.normal(9, 2, 600), "h")).round("min").sort_values()
    left = (came + pd.to_timedelta(rng.uniform(3, 9, 600), "h")).round("min")
    energy = rng.uniform(2, 20, 600).round(2)
    return pd.DataFrame({"Driver": "driver-017", "Plug in": came, "Plug out": left, "Energy (kWh)": energy})


def series_of(tmp_path, times, values):
    return read_series(saved(tmp_path, lines(times, values)))


WRITERS = {
    "plain.csv": lambda frame, path: frame.to_csv(path, index=False),
    "german.csv": lambda frame, path: frame.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    "newest.tsv": lambda frame, path: frame[::-1].to_csv(path, sep="\t", encoding="utf-16", index=False),
    "american.csv.gz": lambda frame, path: frame.to_csv(path, date_format="%m/%d/%Y %I:%M %p", index=False),
    "book.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "records.json": lambda frame, path: frame.to_json(path, orient="records", date_format="iso"),
    "watt-hours.zip": lambda frame, path: (
        frame.iloc[:, :3].assign(**{"Energy (Wh)": frame["Energy (kWh)"] * 1000}).to_csv(path, index=False)
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_log_reads_the_same_in_each_layout(tmp_path, name):
    frame = sessions().drop_duplicates("Plug in")
    WRITERS[name](frame, tmp_path / name)
    log = read_charging_log(tmp_path / name)
    assert (log.arrivals == frame["Plug in"]).all()
    assert log.stay_hours == pytest.approx((frame["Plug out"] - frame["Plug in"]) / pd.Timedelta(hours=1))
    assert log.energy_kwh == pytest.approx(frame["Energy (kWh)"])
    assert log.n_skipped == 0


def test_sessions_that_are_not_valid_are_counted(tmp_path):
    frame = sessions()
    frame.loc[0, "Plug out"], frame.loc[1, "Plug out"] = pd.NaT, frame.loc[1, "Plug in"]
    frame.loc[2:3, "Energy (kWh)"] = 0
    frame.to_csv(tmp_path / "log.csv", index=False)
    log = read_charging_log(tmp_path / "log.csv")
    assert (len(log.energy_kwh), log.n_skipped, list(log.skipped.values())) == (596, 4, [1, 1, 2])


def test_a_stay_across_a_clock_change_is_its_true_length(tmp_path):
    text = "start,end,kWh\n2024-03-30T23:00+01:00,2024-03-31T05:00+02:00,7\n"
    assert read_charging_log(saved(tmp_path, text)).stay_hours.tolist() == [5]


def test_resampling_is_weighted_by_time(tmp_path):
    minutes = [0, 15, 30, 45, 48, 60, 75, 90, 105]
    times = HOURS[0] + pd.to_timedelta(minutes, "min")
    path = fit_cost_path(series_of(tmp_path, times, [10, 10, 10, 110, 10, 20, 20, 40, 40]), tariff=10)
    assert path.cost == pytest.approx([1.5, 3])


def test_a_gap_is_neither_filled_nor_a_transition(tmp_path):
    series = series_of(tmp_path, [*HOURS[:4], *HOURS[48:52]], [1, 9, 1, 1, 9, 9, 1, 9])
    chain = fit_cost_chain(series, 2, tariff=10)
    assert (chain.levels.tolist(), chain.counts.tolist()) == ([0.1, 0.9], [[1, 2], [2, 1]])
    assert series.gaps == [(HOURS[4], 44)]
    with pytest.raises(ValueError, match=r"1 gap\..*values for 4 steps of 1 h, not 24"):
        fit_cost_path(series, stages=24)


def test_a_load_lowers_the_budget_and_a_supply_raises_it(tmp_path):
    series = series_of(tmp_path, HOURS[:2], [100, 300])
    assert fit_budget(series, mean_share=0.3, spread=0.1).shares == pytest.approx([0.2, 0.4])
    assert fit_budget(series, kind="load", mean_share=0.3, spread=0.1).shares == pytest.approx([0.4, 0.2])


def test_a_fitted_site_has_the_energy_and_the_rhythm_of_its_log(tmp_path):
    frame = sessions()
    frame.to_csv(tmp_path / "log.csv", index=False)
    log = read_charging_log(tmp_path / "log.csv")
    model = fit_scenario(log=log, budget_share=1).scenario.model()
    assert evaluate("llf", model, 300).totals["served"].mean() * 7 / 4 == pytest.approx(log.energy_kwh.sum() / 30, 0.05)
    assert model.groups[0].arrival_prob[[2, 9, 26, 33]].round(2).astype(bool).tolist() == [False, True] * 2
    assert fit_jobs(log, max_lead=6).n_cut == (frame["Plug out"] - frame["Plug in"] > pd.Timedelta(hours=6)).sum()


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path, lines(HOURS, PRICES))
    saved(tmp_path, lines(HOURS, 900 - PRICES, "time,supply"), "supply.csv")
    sessions().to_csv("log.csv", index=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        "--prices prices.csv",
        "--prices prices.csv --levels 3",
        "--capacity supply.csv",
        "--charging-log log.csv",
        "--prices prices.csv --capacity supply.csv --charging-log log.csv --stage-hours 4",
        "--prices prices.csv --levels 3 --charging-log log.csv --stage-hours 4",
    ],
)
def test_each_input_works_alone_or_with_the_others(inputs, capsys, tmp_path, options):
    printed = run(capsys, "fit", *options.split(), "--plot", "fit.png")
    names = [name for name in options.split() if name.endswith(".csv")]
    assert [source["file"] for source in load_scenario("site.json").source.values()] == names
    assert all(name in printed for name in names)
    assert "river" not in (tmp_path / "site.json").read_text()
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert "llf" in run(capsys, "compare", "site.json", "--agents", "llf", "--episodes", 3)


def test_the_cost_is_the_price_over_the_tariff(inputs, capsys):
    printed = run(capsys, "fit", "--prices", "prices.csv", "--tariff", 80, "--start", "2024-01-16", "--stages", 5)
    assert "cost = price / 80" in printed
    assert load_scenario("site.json").kwargs["cost"] == pytest.approx(PRICES[24:29] / 80, abs=1e-6)
    run(capsys, "fit", "--prices", "prices.csv")
    assert np.mean(load_scenario("site.json").kwargs["cost"]) == pytest.approx(0.5)


def test_a_failed_fit_loses_nothing(inputs, capsys, tmp_path):
    saved(tmp_path, "old", "site.json")
    assert "did you mean 'price'" in refusal(capsys, "fit", "--prices", "prices.csv", "--column", "prise")
    assert "it is an input" in refusal(capsys, "fit", "--prices", "prices.csv", "--out", "prices.csv")
    assert (tmp_path / "site.json").read_text() == "old"


SITE = {"format": 1, "env": "rmab/EVCharging-v0", "kwargs": {"n_arms": 7}}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_file_saved_on_windows_opens(tmp_path, encoding):
    text = json.dumps(SITE | {"source": {"site": "Köln"}}, indent=2, ensure_ascii=False).replace("\n", "\r\n")
    scenario = load_scenario(saved(tmp_path, text.encode(encoding), "site.json"))
    assert (scenario.model().n_arms, scenario.source) == (7, {"site": "Köln"})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"kwargs"', '"kwarg"', "did you mean 'kwargs'"),
        ("7", '"7"', "n_arms must be"),
        ("7", '7, "n_arms": 8', "'n_arms' appears twice"),
        ("7", "7,", "line 1, column .*n_arms"),
        ('"format": 1', '"format": 2', "reads up to format 1"),
        ('"format": 1, ', "", "lacks the key 'format'"),
    ],
)
def test_a_mistake_in_a_scenario_file_is_named_by_its_key(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=rf"site\.json.*{message}"):
        load_scenario(saved(tmp_path, json.dumps(SITE).replace(old, new), "site.json"))
