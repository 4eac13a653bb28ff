"""`rmab fit --test-share`: from files to replays of the earlier and the later days, and on to a table."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import refusal, run

from baselines import evaluate
from baselines.compare.results import load_results
from rmab_envs.data import fit_scenario, load_scenario, read_charging_log, read_series

FIRST = pd.Timestamp("2024-04-01")


def site_log(days=28, hour=9):
    rng, count = np.random.default_rng(0), 6 * days
    came = FIRST + pd.to_timedelta(np.arange(count) // 6 * 24 + rng.uniform(hour - 2, hour + 2, count), "h").round(
        "min"
    )
    left = came + pd.to_timedelta(rng.uniform(4, 9, count), "h").round("min")
    columns = {"Driver": "driver-017", "Charger": np.arange(count) % 6, "Start": came, "End": left}
    return pd.DataFrame(columns | {"kWh": rng.uniform(2, 25, count).round(2)})


def hourly(first=FIRST, days=29, name="Price (EUR/MWh)"):
    times = pd.date_range(first, periods=24 * days, freq="h")
    return pd.Series(np.random.default_rng(1).uniform(20, 90, len(times)).round(2), times, name=name)


def fitted(log, prices=None, capacity=None, **more):
    series = [None if each is None else read_series(each) for each in (prices, capacity)]
    return fit_scenario(*series, None if log is None else read_charging_log(log), **{"test_share": 0.25, **more})


@pytest.mark.parametrize("stage_hours", [1, 0.25])
@pytest.mark.parametrize("hour", [9, 19])
def test_the_windows_hold_the_logs_sessions_and_its_days_prices(hour, stage_hours):
    log, prices = site_log(hour=hour), hourly(FIRST - pd.Timedelta(days=1), 31)
    fit = fitted(log, prices, stage_hours=stage_hours)
    models = [each.model() for each in (fit.scenario, fit.train, fit.test)]
    assert [model.replayed for model in models] == [0, 21, 7]
    assert len({(m.observation_size, m.max_lead, m.max_work, m.cost_scale, len(m.chargers.lead)) for m in models}) == 1
    source, came, energy = fit.test.source, [], 0
    for window in fit.train.kwargs["replay"] + fit.test.kwargs["replay"]:
        start = pd.Timestamp(window["name"]) + pd.Timedelta(hours=source["replay"]["start_hour"])
        came += [start + pd.Timedelta(hours=job[1] * stage_hours) for job in window["jobs"]]
        energy += sum(job[3] for job in window["jobs"]) * 7 * stage_hours
        paid = np.array(window["cost"][:: round(1 / stage_hours)]) * source["prices"]["tariff"]
        assert paid == pytest.approx(prices[start:][:24], abs=1e-3)
    assert came == sorted(log.Start.dt.floor(f"{round(60 * stage_hours)}min"))
    assert energy == pytest.approx(log.kWh.sum(), rel=0.01)
    assert "river" not in json.dumps([fit.test.kwargs, source])


@pytest.mark.parametrize("first", [FIRST, pd.Timestamp("2021-01-06")], ids=["by date", "by weekday"])
def test_nothing_leaks_from_the_later_days(tmp_path, first):
    log, prices, supply = site_log(), hourly(first), hourly(first, name="MW") + 100
    fitted(log, prices, supply).save(tmp_path / "a.json")
    later, dear = log.Start >= FIRST + pd.Timedelta(days=21), prices.index >= first + pd.Timedelta(days=22)
    log.loc[later, ["kWh", "Charger"]] *= 9
    log.loc[later, "End"] += pd.Timedelta(hours=7)
    log = pd.concat([log, log[later].assign(Charger=77)])
    fit = fitted(log, prices.mask(dear, 900), supply.mask(dear, 0))
    fit.save(tmp_path / "b.json")
    same = [
        (tmp_path / f"a{end}").read_text() == (tmp_path / f"b{end}").read_text()
        for end in (".json", ".train.json", ".test.json")
    ]
    assert same == [True, True, False]
    assert fit.test.model().max_work == fit.scenario.model().max_work
    for said in ("cut down to", "no charger was free", "moved to a free charger", "clipped in the observation"):
        assert said in "\n".join(fit.summary)
    assert ("from the same weekday" in "".join(fit.summary)) == (first != FIRST)


def test_other_dates_pair_by_weekday():
    prices = hourly("2021-01-06")
    fit = fitted(site_log(), prices * 0 + prices.index.day_of_week + 10, tariff=1)
    for window in fit.train.kwargs["replay"] + fit.test.kwargs["replay"]:
        assert window["cost"][12] == pd.Timestamp(window["name"]).day_of_week + 10


def test_a_session_across_a_cut_goes_to_the_window_with_most_of_it():
    log = site_log()
    log.loc[len(log)] = ["x", 6, FIRST + pd.Timedelta(hours=46), FIRST + pd.Timedelta(hours=54), 14]
    fit = fitted(log, start="2024-04-01")
    assert [job[1:] for job in fit.train.kwargs["replay"][2]["jobs"] if job[0] == 6] == [[0, 6, 2]]
    assert "  1 session cut at the edge of a window" in "\n".join(fit.summary)


def test_prices_alone_replay_with_drawn_arrivals():
    fit = fitted(None, hourly(days=16), stages=48)
    assert [window["name"] for window in fit.test.kwargs["replay"]] == ["2024-04-13", "2024-04-15"]
    assert len({*evaluate("llf", fit.test, 4).returns}) > 2


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    site_log().to_csv("log.csv", index=False)
    hourly().to_csv("prices.csv", index_label="time")


FIT = ["fit", "--charging-log", "log.csv", "--prices", "prices.csv", "--test-share"]


@pytest.mark.parametrize(
    ("share", "message"),
    [(0, "leaves no later window"), (0.999, "leaves no earlier window"), (0.04, "too few windows"), (25, "test_share")],
)
def test_a_share_that_leaves_too_few_windows_is_refused(inputs, capsys, share, message):
    assert message in refusal(capsys, *FIT, share)
    assert not list(Path().glob("*.json"))


def test_from_files_to_a_table_in_the_users_units(inputs, capsys):
    assert "rmab compare site.test.json" in run(capsys, *FIT, 0.25, "--budget-share", 1)
    printed = run(capsys, "compare", "site.test.json", "--agents", "llf,mpc", "--plot", "a.png", "--out", "a.json")
    assert "7 of 7 windows" in printed and "the optimum in hindsight" in printed and "EUR" in printed
    jobs = [
        (window["name"], job) for window in load_scenario("site.test.json").kwargs["replay"] for job in window["jobs"]
    ]
    prices = hourly()
    paid = sum(prices[day:].iloc[stage : stage + work].sum() for day, (_, stage, _, work) in jobs) * 7 / 1000 / 7
    share, kwh, cost = re.search(r"llf .* (\S+) +(\S+) +(\S+)\n", printed).groups()
    assert (share, float(kwh), float(cost)) == (
        "100.0%",
        sum(job[3] for _, job in jobs),
        pytest.approx(paid, abs=0.006),
    )
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    run(capsys, "compare", "site.test.json", "--agents", "llf,mpc", "--episodes", 70, "--out", "b.json")
    run(capsys, "compare", "site.test.json", "--agents", "mpc", "--episodes", 1, "--seed", 3, "--out", "c.json")
    once, again, one = (load_results(f"{name}.json").scenarios[0] for name in "abc")
    assert again.entries[0].sample.estimate == pytest.approx(once.entries[0].sample.estimate)
    assert one.ceiling.value == pytest.approx(one.entries[0].returns[0, 0])
    assert "Wrote b.svg" in run(capsys, "compare", "Tabular", "--agents", "myopic", "--episodes", 9, "--plot", "b.svg")
    assert "picture format" in refusal(capsys, "compare", "--plot", "a.bmp")
