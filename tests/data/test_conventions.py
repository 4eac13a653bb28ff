"""Publishers' conventions that pass for something else: a 25th hour, two clocks, ends for starts, dates for times."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
from test_layouts import WALL, random_series
from test_logs import sessions
from test_series import TIMES, VALUES, assert_clean, lines, saved

from rmab_envs.data import read_charging_log, read_series


def assert_read_back(found, series):
    assert (found.values.tolist(), found.gaps) == (series.price.tolist(), [])
    assert found.local.tolist() == series.start.dt.tz_localize(None).tolist()


@pytest.mark.parametrize("pattern", ["{0:02}-{1:02}", "{0:02}:00 - {1:02}:00", "{0:02}:00"])
@pytest.mark.parametrize("day", ["2023-03-26", "2023-10-29"])
def test_hours_that_count_from_midnight_on_a_day_of_23_or_25(day, pattern):
    series = random_series("Europe/Lisbon", day, (60, 60, 60), 0)
    hours = [pattern.format(number - 1, number) for number in series.number]
    frame = pd.DataFrame({"Dia": series.date, "Hora": hours, "Precio": series.price})
    assert_read_back(read_series(frame, timezone="Europe/Lisbon"), series)
    assert "--timezone" in read_series(frame).notes[0]


def test_a_range_past_midnight_on_a_day_of_24_hours_is_refused():
    frame = pd.DataFrame({"Dia": "2023-06-20", "Hora": [f"{h:02}-{h + 1:02}" for h in range(25)], "Precio": range(25)})
    with pytest.raises(ValueError, match="2023-06-20 has 25 hours"):
        read_series(frame)


@pytest.mark.parametrize("minutes", [60, 15])
@pytest.mark.parametrize("day", ["2023-03-12", "2023-11-05"])
@pytest.mark.parametrize("rows", ["with GMT", "shuffled, with GMT", "in order", "newest first"])
def test_a_repeated_hour_that_is_numbered_25(rows, day, minutes):
    series = random_series("America/Los_Angeles", day, (minutes,) * 3, 0)
    hour = (series.start.dt.hour + 1).mask(series.start.dt.tz_localize(None).duplicated(), 25)
    frame = pd.DataFrame({"OPR_DT": series.date, "OPR_HR": hour, "MW": series.price})
    if minutes < 60:
        frame["OPR_INTERVAL"] = series.start.dt.minute // minutes + 1
    if "GMT" in rows:
        frame["INTERVALSTARTTIME_GMT"] = series.start.dt.tz_convert("UTC")
    reordered = {"shuffled, with GMT": frame.sample(frac=1, random_state=0), "newest first": frame[::-1]}
    assert_read_back(read_series(reordered.get(rows, frame), "MW"), series)


SECONDS = [int(time.timestamp()) for time in TIMES.tz_localize("Europe/Vienna")]


@pytest.mark.parametrize("count", [24, 25, 48, 60])
@pytest.mark.parametrize(
    "shape",
    [
        lambda times, prices: {"unix_seconds": times, "price": prices, "unit": "EUR / MWh"},
        lambda times, prices: {"price": prices, "time": times, "areas": ["AT"], "date": "2024-01-12"},
        lambda times, prices: {"hourly": {"time": times, "price": prices}},
        lambda times, prices: {"time": times, "data": {"price": prices}},
        lambda times, prices: [{"time": times[part], "price": prices[part]} for part in (slice(12), slice(12, None))],
    ],
    ids=["plain", "beside others", "nested", "values nested", "in parts"],
)
def test_a_list_of_times_beside_a_list_of_values(tmp_path, shape, count):
    path = saved(tmp_path, json.dumps(shape(SECONDS[:count], VALUES[:count].tolist())), "prices.json")
    series = read_series(path, timezone="Europe/Vienna")
    assert (series.values.tolist(), series.local.tolist()) == (VALUES[:count].tolist(), TIMES[:count].tolist())


def test_a_span_of_dates_does_not_hide_the_records(tmp_path):
    records = [{"time": str(time), "price": price} for time, price in zip(TIMES, VALUES, strict=True)]
    content = {"span": ["2024-01-12", "2024-01-14"], "areas": ["A", "B"], "data": records}
    assert_clean(read_series(saved(tmp_path, json.dumps(content))))


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Chicago", "Asia/Tokyo"])
@pytest.mark.parametrize("first", ["2022-02-07", "2022-03-26", "2022-10-29"])
@pytest.mark.parametrize("names", [("time", "local_time"), ("HourUTC", "HourDK"), ("Zeit", "Ortszeit")])
def test_whole_days_in_utc_beside_the_local_time(names, first, zone, named):
    utc = pd.date_range(first, periods=48, freq="h", tz="UTC")
    local = utc.tz_convert(zone).tz_localize(None)
    frame = pd.DataFrame({names[0]: utc.strftime(WALL), names[1]: local, "output": VALUES[:48]})
    series = read_series(frame, time=names[1] if named else None)
    assert (series.local.tolist(), series.gaps) == (local.tolist(), [])


def test_whole_days_in_utc_with_local_offsets():
    times = pd.date_range("2022-02-07", periods=48, freq="h", tz="UTC").tz_convert("Europe/Berlin")
    assert read_series(pd.Series(VALUES[:48], times)).local.tolist() == times.tz_localize(None).tolist()


def test_a_choice_between_two_clocks_is_stated():
    frame = pd.DataFrame({"time": TIMES, "time_there": TIMES + pd.Timedelta(hours=9), "price": VALUES})
    assert "not 'time_there'; time= (--time)" in read_series(frame).notes[0]


@pytest.mark.parametrize("first", ["2022-06-14 04:30", "2022-06-14 00:00"])
def test_the_australian_markets_stamps_end_their_intervals(first):
    ends = pd.date_range(first, periods=60, freq="30min")
    frame = pd.DataFrame({"SETTLEMENTDATE": ends, "RRP": VALUES})
    assert (read_series(frame).local == ends.shift(-1)).all()
    assert "--stamps" in read_series(frame).notes[0]
    assert (read_series(frame, stamps="start").local == ends).all()


@pytest.mark.parametrize("step", ["5min", "h"])
def test_stamps_from_the_middle_of_a_day_are_said_to_be_taken_for_starts(step):
    prices = pd.Series(VALUES, pd.date_range("2022-06-14 05:00", periods=60, freq=step))
    assert (read_series(prices).local == prices.index).all()
    assert "--stamps" in read_series(prices).notes[0]
    assert read_series(prices, stamps="start").notes == read_series(pd.Series(VALUES, TIMES)).notes == []


@pytest.mark.parametrize("dates", [["Start", "Stop"], ["Start"], ["Stop"]])
def test_a_duration_goes_before_dates_without_times(dates):
    s = sessions()
    frame = pd.DataFrame({"Start": s.came, "Stop": s.left, "Duration (min)": 60 * s.hours, "kWh": s.kwh})
    frame[dates] = frame[dates].apply(lambda times: times.dt.date)
    assert sorted(read_charging_log(frame).stay_hours) == pytest.approx(sorted(s.hours))
    assert "no time of day; duration=" in read_charging_log(frame, departure="Stop").notes[0]


@pytest.mark.parametrize(
    "null",
    [
        *("0000-00-00 00:00:00", "0000-00-00", "00.00.0000 00:00", "00/00/00", "0001-01-01T00:00:00Z"),
        *("1/1/1900 12:00 AM", "1899-12-30", "9999-12-31 23:59:59", datetime.datetime(1, 1, 1, tzinfo=datetime.UTC)),
    ],
)
def test_a_null_date_is_a_missing_time(tmp_path, null):
    s = sessions()
    frame = pd.DataFrame({"start": s.came, "end": s.left, "kWh": s.kwh}).astype(object)
    frame.loc[5, "start"] = frame.loc[9, "end"] = null
    log = read_charging_log(frame)
    assert (log.arrivals.tolist(), log.skipped) == (s.came.drop([5, 9]).tolist(), {"sessions with a missing time": 2})
    series = read_series(saved(tmp_path, lines([*TIMES, null], [*VALUES, 7])))
    assert_clean(series)
    assert series.skipped == {"lines without a time": 1}


@pytest.mark.parametrize(
    "content",
    [
        '{"first": 1705017600, "step": 3600, "prices": "1 2 3"}',
        json.dumps({"time": SECONDS[:24], "series": [{"name": "price", "data": VALUES[:20].tolist()}]}),
        "2024-01-12 00:00 51.5\n2024-01-12 01:00 48.0\n",
        lines([f"week {week}" for week in range(60)], np.arange(60)),
    ],
    ids=["no records", "lists apart", "spaces", "no times"],
)
def test_a_layout_that_is_not_understood_asks_for_a_data_frame(tmp_path, content):
    with pytest.raises(ValueError, match="pass a DataFrame"):
        read_series(saved(tmp_path, content))
