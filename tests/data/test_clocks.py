"""Each car meets the price and the capacity of its own moment, whatever the clocks do and however files write them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import run

from rmab_envs.data import fit_scenario, load_scenario, read_charging_log, read_series

pytestmark = pytest.mark.slow

BERLIN = "Europe/Berlin"
CHANGES = {
    BERLIN: ["2024-03-31", "2024-10-27"],
    "America/Chicago": ["2024-03-10", "2024-11-03"],
    "Australia/Sydney": ["2024-10-06", "2024-04-07"],
}
PLACES = [(zone, day) for zone, days in CHANGES.items() for day in days]
HOUR, DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
WRITTEN = {
    "offsets": lambda times: times,
    "UTC": lambda times: times.tz_convert("UTC"),
    "elsewhere": lambda times: times.tz_convert("Asia/Tokyo"),
    "wall": lambda times: times.tz_localize(None),
}


def moments(first, days, zone=BERLIN, step="h"):
    return pd.date_range(first, pd.Timestamp(first) + days * DAY, freq=step, tz=zone, inclusive="left")


def numbered(times):
    """A series in which no two moments have the same value."""
    return pd.Series(np.arange(len(times)) + 1.0, times, name="EUR/MWh")


def by_hour(times):
    return pd.Series(times.hour + 1.0, times, name="EUR/MWh")


def daily(first, days, hour, zone=BERLIN):
    return (pd.date_range(first, periods=days) + hour * HOUR).tz_localize(zone)


def series(values, written="offsets", **more):
    return read_series(values.set_axis(WRITTEN[written](values.index)), stamps="start", **more)


def log(came, hours=1, written="offsets", **more):
    write = WRITTEN[written]
    return read_charging_log(pd.DataFrame({"start": write(came), "end": write(came + hours * HOUR), "kWh": 3}), **more)


def windows(fit):
    return fit.train.kwargs["replay"] + fit.test.kwargs["replay"]


def met(fit, key="cost"):
    """For each replayed job, the values of the steps of its stay."""
    return [window[key][stage : stage + lead] for window in windows(fit) for _, stage, lead, _ in window["jobs"]]


def during(values, came, hours):
    return [values[(values.index >= time) & (values.index < time + hours * HOUR)].tolist() for time in came]


@settings(max_examples=60)
@given(
    place=st.sampled_from(PLACES),
    days_before=st.integers(0, 7),
    minutes=st.sampled_from([60, 15]),
    visit=st.sampled_from([(0, 1), (0, 6), (10, 1), (21, 9), (23, 1)]),
    forms=st.sampled_from(
        [
            *((prices, "offsets") for prices in WRITTEN),
            *(("offsets", sessions) for sessions in WRITTEN),
            ("UTC", "UTC"),
            ("wall", "wall"),
        ]
    ),
    named_zone=st.booleans(),
)
def test_each_car_meets_the_prices_of_its_own_stay(place, days_before, minutes, visit, forms, named_zone):
    (zone, day), (hour, hours) = place, visit
    first, more = pd.Timestamp(day) - days_before * DAY, {"timezone": zone} if named_zone else {}
    prices, came = numbered(moments(first - 2 * DAY, 13, zone, f"{minutes}min")), daily(first, 9, hour, zone)
    inputs = series(prices, forms[0], **more), None, log(came, hours, forms[1], **more)
    fit = fit_scenario(*inputs, test_share=0.4, tariff=1, stage_hours=minutes / 60)
    found, expected = met(fit), during(prices, came, hours)
    assert len(found) == len(expected)
    if "cut at the edge" in "".join(fit.summary) or "cut down to" in "".join(fit.summary):
        assert all(set(some) <= set(stay) for some, stay in zip(found, expected, strict=True))
    else:
        assert found == expected
    assert ("clocks may differ" in fit.summary[0]) == ("wall" in forms and not named_zone)


def test_each_of_a_repeated_hours_cars_pays_its_own_price():
    prices = numbered(moments("2024-10-21", 12))
    twice = pd.date_range("2024-10-27 00:00", periods=2, freq="h", tz="UTC").tz_convert(BERLIN)
    came = daily("2024-10-22", 10, 10).union(twice)
    fit = fit_scenario(series(prices, "UTC"), log=log(came), test_share=0.25, tariff=1)
    assert (met(fit), fit.scenario.kwargs["n_arms"]) == (during(prices, came, 1), 1)
    assert "the clocks change in the window of 2024-10-27" in "".join(fit.summary)


@pytest.mark.parametrize("written", ["offsets", "UTC", "wall"])
@pytest.mark.parametrize("first", ["2024-03-27", "2024-10-23"])
def test_a_car_meets_its_own_capacity_and_the_forecast_keeps_its_hours(first, written):
    times = moments(first, 12)
    noon = series(pd.Series(np.where(times.hour == 12, 90.0, 10.0), times), written)
    fit = fit_scenario(
        noon, noon, log(daily(first, 12, 12)), test_share=0.25, tariff=100, chargers=20, budget_share=0.3
    )
    assert met(fit, "budget") == [[max(window["budget"])] for window in windows(fit)]
    assert fit.scenario.kwargs["cost"] == pytest.approx([0.1] * 12 + [0.9] + [0.1] * 11)
    assert len(set(fit.scenario.kwargs["budget_share"])) == 2


@pytest.mark.parametrize("days", ["2024-03-27", "2024-10-23", "2024-06-05"])
@pytest.mark.parametrize("prices_from", ["2021-03-24", "2021-10-27"])
def test_days_that_pair_by_weekday_keep_their_time_of_day(prices_from, days):
    came = daily(days, 12, 0).union(daily(days, 12, 10))
    prices = series(by_hour(moments(prices_from, 14, "Europe/London")))
    assert met(fit_scenario(prices, log=log(came), test_share=0.25, tariff=1)) == [[1], [11]] * 12


def test_prices_without_clock_changes_join_by_their_times_as_written():
    prices = by_hour(moments("2024-03-27", 12, None))
    for zone in (None, BERLIN):
        inputs = read_series(prices, timezone=zone), None, log(daily("2024-03-27", 12, 10))
        fit = fit_scenario(*inputs, test_share=0.25, tariff=1)
        assert (met(fit), "clocks may differ" in fit.summary[0]) == ([[11]] * 12, True)


@pytest.mark.parametrize("stage_hours", [0.5, 1, 4, 24])
@pytest.mark.parametrize("start", [None, "2024-03-02T02:00", "2024-03-02T03:00", "2024-03-02T07:00"])
@pytest.mark.parametrize("later_days", [9, 10, 11])
def test_a_split_beside_the_short_day_leaks_nothing(later_days, start, stage_hours):
    prices = numbered(moments("2024-03-02", 40))
    more = {"test_share": later_days / 40, "start": start, "stage_hours": stage_hours, "tariff": 1}
    fit = fit_scenario(series(prices), **more)
    earlier, later = ([window["cost"] for window in side.kwargs["replay"]] for side in (fit.train, fit.test))
    split = pd.Timestamp(start or "2024-03-02") + (40 - later_days) * DAY
    assert len(earlier) == 40 - later_days
    assert np.max(earlier) <= (prices.index.tz_localize(None) < split).sum() < np.min(later)
    assert np.isfinite(fit.scenario.kwargs["cost"]).all()


@pytest.mark.parametrize("stage_hours", [1, 0.5])
@pytest.mark.parametrize("written", ["offsets", "UTC", "wall"])
@pytest.mark.parametrize("first", ["2024-03-30", "2024-10-26"])
def test_arrivals_and_capacity_keep_their_time_of_day_along_a_path(first, written, stage_hours):
    prices, capacity = series(by_hour(moments(first, 6)), written), series(by_hour(moments("2023-06-05", 6)))
    fit = fit_scenario(prices, capacity, log(daily(first, 6, 10)), tariff=1, stage_hours=stage_hours)
    cost, arrival_prob = (np.array(fit.scenario.kwargs[key]) for key in ("cost", "arrival_prob"))
    assert cost[arrival_prob > 0].tolist() == [11] * 4
    assert fit.capacity[1].window.means.tolist() == cost.tolist()


def test_capacity_in_utc_meets_the_prices_of_the_same_instants():
    values = numbered(moments("2024-10-20", 14))
    fit = fit_scenario(series(values["2024-10-26":]), series(values, "UTC"), tariff=1)
    assert fit.capacity[1].window.means.tolist() == fit.scenario.kwargs["cost"]


def test_a_clock_that_is_carried_to_other_dates_is_said_to_be_a_guess():
    fit = fit_scenario(series(by_hour(moments("2024-01-08", 6)), "UTC"), log=log(daily("2024-06-05", 6, 10)))
    assert "offset from UTC is known only from 2024-06-05 to 2024-06-10" in "".join(fit.summary)


@pytest.mark.parametrize("role", ["prices", "capacity"])
@pytest.mark.parametrize(
    ("arguments", "doubted"),
    [({"test_share": 0.25}, False), ({"start": "2024-06-06"}, False), ({"start": "2024-06-11"}, True), ({}, True)],
)
def test_the_clock_is_doubted_only_if_the_fitted_days_leave_the_logs_dates(role, arguments, doubted):
    longer = {role: series(by_hour(moments("2024-05-20", 40)), "UTC")}
    fit = fit_scenario(**longer, log=log(daily("2024-06-05", 8, 10)), **arguments)
    assert "".join(fit.summary).count("wrong by an hour") == doubted


def test_a_log_in_utc_is_doubted_if_it_leaves_the_dates_of_the_prices_and_no_zone_is_named():
    def summary(first, **more):
        prices = series(by_hour(moments("2024-06-01", 14)), **more)
        return "".join(fit_scenario(prices, log=log(daily(first, 8, 10), written="UTC", **more)).summary)

    assert "wrong by an hour" in summary("2024-01-08")
    assert "wrong by an hour" not in summary("2024-06-03") + summary("2024-01-08", timezone=BERLIN)


def test_the_summary_counts_one_thing_in_the_singular_and_says_which_prices_a_window_has():
    came = daily("2024-06-05", 8, 10)
    sessions = read_charging_log(pd.DataFrame({"start": came, "end": came + HOUR, "kWh": 7}))

    def summary(prices_from):
        return "\n".join(fit_scenario(series(by_hour(moments(prices_from, 28))), log=sessions, test_share=0.25).summary)

    said = summary("2024-06-01")
    assert "fitted 1 charger of 7 kW; each new job is drawn from 1 combination of stay and energy" in said
    assert "each replayed window uses this file's values of its own date" in said
    assert "for 8 of the 8 replayed windows, this file's values come from another date: 8 from" in summary("2021-06-01")


@pytest.mark.parametrize("first", ["2024-03-30", "2024-10-26"])
def test_a_difference_of_series_is_by_the_instant(first):
    values = numbered(moments(first, 3))
    for written in ("UTC", "wall"):
        difference = series(2 * values, written) - series(values)
        assert difference.values.tolist() == values.tolist()
        assert difference.local.tolist() == values.index.tz_localize(None).tolist()
        assert ("clocks may differ" in "".join(difference.notes)) == (written == "wall")


@pytest.mark.parametrize("first", ["2024-03-30", "2024-10-26"])
def test_a_named_zone_gives_a_stay_its_true_length(first):
    assert log(daily(first, 2, 22), 8, "wall", timezone=BERLIN).stay_hours.tolist() == [8, 8]


@pytest.mark.parametrize(("zone", "hour"), [("Asia/Tokyo", 14), ("America/Chicago", 5)])
def test_an_offset_is_not_taken_for_the_end_of_an_interval(zone, hour):
    came = daily("2024-01-08", 5, hour, zone)
    assert log(came).utc.tolist() == [time.timestamp() for time in came]


def test_the_command_joins_prices_in_utc_with_a_log_or_says_why_not(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    by_hour(moments("2024-05-01", 14)).tz_convert("UTC").to_csv("prices.csv", index_label="time")
    came = daily("2024-05-03", 10, 12)

    def fitted(written, *more):
        times = WRITTEN[written](came)
        pd.DataFrame({"start": times, "end": times + HOUR, "kWh": 7}).to_csv("log.csv", index=False)
        files = ["--prices", "prices.csv", "--charging-log", "log.csv"]
        printed = run(capsys, "fit", *files, "--tariff", 1, "--test-share", 0.25, *more)
        replay = load_scenario("site.test.json").kwargs["replay"]
        return {window["cost"][window["jobs"][0][1]] for window in replay}, "clocks may differ" in printed

    assert fitted("offsets") == fitted("wall", "--timezone", BERLIN) == ({13}, False)
    assert fitted("wall") == ({15}, True)
