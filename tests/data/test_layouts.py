"""Random series, in the layouts, zones and clock changes of real publishers, read back as they were written."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import refusal, run
from test_series import TIMES, VALUES, assert_clean, lines, saved

from rmab_envs.data import load_scenario, read_series

CHANGES = {  # the days on which the clocks change, and one on which they do not
    "Europe/Berlin": ["2024-03-31", "2024-10-27", "2024-06-18"],
    "Europe/London": ["2023-03-26", "2023-10-29", "2023-12-30"],
    "Europe/Athens": ["2025-03-30", "2025-10-26"],
    "America/Chicago": ["2024-03-10", "2024-11-03", "2024-03-17"],
    "Australia/Adelaide": ["2024-10-06", "2024-04-07"],
    "Asia/Jerusalem": ["2024-03-29", "2024-10-27"],
    "Asia/Tokyo": ["2024-03-31"],
}
WALL = "%Y-%m-%d %H:%M"


def random_series(zone, day, minutes, seed):
    """Three local days round `day`, each with its own step."""
    midnights = pd.date_range(pd.Timestamp(day) - pd.Timedelta(days=1), periods=4, freq="D").tz_localize(zone)
    days = []
    for first, last, step in zip(midnights, midnights[1:], minutes, strict=False):
        start = pd.date_range(first, last, freq=f"{step}min", inclusive="left")
        columns = {"start": start, "end": start + pd.Timedelta(minutes=step), "number": np.arange(len(start)) + 1}
        days.append(pd.DataFrame(columns | {"date": f"{first:%Y-%m-%d}"}))
    frame = pd.concat(days, ignore_index=True)
    return frame.assign(price=np.random.default_rng(seed).normal(50, 40, len(frame)).round(2))


def table(**columns):
    return lambda s: pd.DataFrame({name: of(s) for name, of in columns.items()} | {"Price": s.price})


def text(column, pattern=WALL, zone=None):
    return lambda s: (s[column].dt.tz_convert(zone) if zone else s[column]).dt.strftime(pattern)


def date(s):
    return s.date


def marked(s):
    """Intervals that name their clock only beside a change."""
    change = s.start.dt.strftime("%z") != s.start.shift(2).fillna(s.start).dt.strftime("%z")
    near = change | change.shift(-3, fill_value=False) | s.start.dt.tz_localize(None).duplicated(keep=False)
    summer = s.start.map(lambda time: " (CEST)" if time.dst() else " (CET)")
    return text("start", "%d/%m/%Y %H:%M")(s) + summer.where(near, "") + " - " + text("end", "%d/%m/%Y %H:%M")(s)


def across(label):
    return lambda s: s.pivot(index="date", columns="number", values="price").rename(columns=label).reset_index()


LAYOUTS = {
    "wall clock": table(Time=text("start")),
    "offsets": table(Time=text("start", WALL + "%z")),
    "UTC and local": table(UTC=text("start", zone="UTC"), Local=text("start")),
    "ends": table(IntervalEnd=text("end")),
    "ends that a sibling tells of": table(Interval=text("end"), GMTIntervalEnd=text("end", zone="UTC")),
    "starts beside ends": table(Interval=text("start"), GMTIntervalEnd=text("end", zone="UTC")),
    "marks": table(MTU=marked),
    "clock times": table(Date=date, Time=text("start", "%H:%M")),
    "periods": table(Date=date, Period=lambda s: s.number),
    "periods from 0": table(Date=date, Period=lambda s: s.number - 1),
    "periods with decimals": table(Date=date, Period=lambda s: s.number.astype(float)),
    "periods under any name": table(Date=date, Slot=lambda s: s.number),
    "the date apart": table(
        Year=text("start", "%Y"), Month=text("start", "%b"), Day=text("start", "%d"), Hour=text("start", "%H"),
        Minute=text("start", "%M"),
    ),
    "periods across": across(str),
    "named periods across": lambda s: across("P{}".format)(s).sort_index(axis=1),
}  # fmt: skip


@pytest.mark.slow
@settings(max_examples=60)
@given(
    layout=st.sampled_from(list(LAYOUTS)),
    place=st.sampled_from([(zone, day) for zone, days in CHANGES.items() for day in days]),
    minutes=st.sampled_from([(60, 60, 60), (30, 30, 30), (15, 15, 15), (60, 60, 15), (60, 15, 15)]),
    seed=st.integers(0, 99),
    named_zone=st.booleans(),
    marks=st.sampled_from([",.", ";,", "\t.", "\t,"]),
    case=st.sampled_from([str, str.upper, str.lower]),
    title=st.sampled_from(["", "Day-ahead prices\n\n"]),
    end=st.sampled_from(["\n", "\r\n"]),
    container=st.sampled_from(["text", "text", "files", "frame", "json"]),
)
def test_a_series_reads_back(tmp_path, layout, place, minutes, seed, named_zone, marks, case, title, end, container):
    series = random_series(*place, minutes, seed)
    frame = LAYOUTS[layout](series).rename(columns=case)

    def write(rows, name="prices.csv"):
        content = title + rows.to_csv(sep=marks[0], decimal=marks[1], float_format="%.2f", index=False)
        return saved(tmp_path, content.replace("\n", end), name)

    if container == "files":
        days = frame.groupby(series.date if len(frame) > 3 else frame.index)
        source = [write(rows, f"day{-i}.csv") for i, (_, rows) in enumerate(days)][::-1]
    else:
        source = {"text": write, "frame": pd.DataFrame, "json": lambda f: saved(tmp_path, f.to_json(orient="records"))}
        source = source[container](frame)
    found = read_series(source, timezone=place[0] if named_zone else None)
    assert (found.values.tolist(), found.gaps, found.n_missing) == (series.price.tolist(), [], 0)
    assert found.seconds.tolist() == (series.end - series.start).dt.total_seconds().tolist()
    assert (np.diff(found.elapsed) == found.seconds[:-1]).all()
    wrong = found.local != series.start.dt.tz_localize(None)
    guessed = any("took the clocks to change" in note for note in found.notes)
    assert not wrong.any() or (guessed and series.start[wrong].dt.hour.max() < 5)


def day_across(day, issued, hours, title="Market;Issued :{issued} - 13:10;;{day};Prices;;\n\n"):
    rows = [[name, *(f"{i + extra},50" for i in range(len(hours)))] for name, extra in (("North (€)", 0), ("South", 7))]
    return title.format(day=day, issued=issued) + "".join(";".join(row) + ";\n" for row in [["", *hours], *rows])


HOURS = [str(hour) for hour in range(1, 25)]
LABELS = {
    "numbers": HOURS,
    "from 0": [str(hour) for hour in range(24)],
    "hour ending": [f"HE {hour}" for hour in HOURS],
    "intervals": [f"{hour:02}-{hour + 1:02}" for hour in range(24)],
    "quarters": [f"H{hour}Q{quarter}" for hour in HOURS for quarter in "1234"],
    "clocks": [f"{half // 2}:{half % 2 * 30:02}" for half in range(48)],
    "clocks that end at 0:00": [f"{half // 2 % 24}:{half % 2 * 30:02}" for half in range(1, 49)],
}


@pytest.mark.parametrize("labels", LABELS)
def test_a_row_of_a_table_with_its_day_in_the_title(tmp_path, labels):
    hours = LABELS[labels]
    path = saved(tmp_path, day_across("02/03/2024", "01/03/2024", hours))
    series = read_series(path, "north")
    assert (series.local == pd.date_range("2024-03-02", periods=len(hours), freq=f"{1440 // len(hours)}min")).all()
    assert series.values.tolist() == [i + 0.5 for i in range(len(hours))]
    with pytest.raises(ValueError, match=r"North.*South"):
        read_series(path)


def test_a_table_without_a_date_takes_its_files_or_asks_for_one(tmp_path):
    content = day_across("", "", HOURS, title="")
    assert str(read_series(saved(tmp_path, content, "da_20240521.csv"), "South").local[0]) == "2024-05-21T00:00:00"
    with pytest.raises(ValueError, match="--day"):
        read_series(saved(tmp_path, content), "South")
    assert str(read_series(saved(tmp_path, content), "South", day="2024-01-05").local[5]) == "2024-01-05T05:00:00"
    with pytest.raises(ValueError, match=r"'2024-05-20', '2024-05-21'.*--day"):
        read_series(saved(tmp_path, "2024-05-20;2024-05-21\n" + content), "South")


def test_numbered_columns_beside_times_of_day_are_series_of_their_own(tmp_path):
    pd.DataFrame(np.outer(VALUES, range(1, 25)), TIMES, HOURS).to_csv(tmp_path / "buses.csv", index_label="time")
    assert_clean(read_series(tmp_path / "buses.csv", "1"))
    with pytest.raises(ValueError, match="could be in any of '1', '2'"):
        read_series(tmp_path / "buses.csv")


def test_a_date_apart_without_a_header_or_under_other_names(tmp_path):
    rows = "".join(f"{t:%Y;%m;%d};{t.hour + 1};{value};\n" for t, value in zip(TIMES, VALUES, strict=True))
    assert_clean(read_series(saved(tmp_path, f"PRICES;\n{rows}*\n")))
    assert_clean(read_series(saved(tmp_path, f"a;b;c;d;e\n{rows}"), time=list("abcd")))


def test_hours_with_their_quarters_and_a_last_day_cut_short(tmp_path):
    times = pd.date_range("2024-01-12", periods=96 + 24, freq="15min")
    for heading, cells in (
        ("Date,Hour,Interval", [f"{t:%Y-%m-%d},{t.hour + 1},{t.minute // 15 + 1}" for t in times]),
        ("Date,Hour,Block", [f"{t:%Y-%m-%d},{t.hour + 1},{t:%H:%M} - {t + times.freq:%H:%M}" for t in times]),
        ("Date,Period", [f"{t:%Y-%m-%d},{i % 96 + 1}" for i, t in enumerate(times)]),
    ):
        assert (read_series(saved(tmp_path, lines(cells, range(120), f"{heading},Price"))).local == times).all()


def test_a_packed_date_and_hour_is_no_unix_time(tmp_path):
    assert_clean(read_series(saved(tmp_path, lines(TIMES.strftime("%Y%m%d%H"), VALUES))))


def test_the_end_of_an_interval_is_guessed_aloud_and_can_be_set(tmp_path):
    path = saved(tmp_path, lines(TIMES[1:49], VALUES[:48]))
    assert (read_series(path).local == TIMES[:48]).all()
    assert "--stamps" in read_series(path).notes[0]
    assert (read_series(path, stamps="start").local == TIMES[1:49]).all()
    assert_clean(read_series(saved(tmp_path, lines(TIMES + pd.Timedelta(hours=1), VALUES)), stamps="end"))


def test_a_missing_hour_on_another_sunday_of_march_is_a_gap(tmp_path):
    times = pd.date_range("2024-03-16", periods=60, freq="h")
    assert read_series(saved(tmp_path, lines(times.delete(26), VALUES[1:]))).gaps == [(times[26], 1)]


def test_a_day_of_25_hours_in_the_wrong_zone_is_refused(tmp_path):
    frame = LAYOUTS["periods"](random_series("Europe/Berlin", "2024-10-27", (60, 60, 60), 0))
    with pytest.raises(ValueError, match=r"2024-10-27 has 25 hours.*America/Chicago"):
        read_series(frame, timezone="America/Chicago")


def days_in_json(shape):
    days = pd.DataFrame({"time": TIMES, "price": VALUES}).groupby(TIMES.strftime("%Y-%m-%d"))
    about = {"version": 2, "updatedAt": "2024-01-01T12:00:00Z", "areas": ["A", "B"]}
    return json.dumps([{"date": day, **about, "entries": shape(rows)} for day, rows in days])


@pytest.mark.parametrize(
    "shape",
    [
        lambda rows: [{"start": str(time), "per_area": {"A": price}} for time, price in rows.to_numpy()],
        lambda rows: [{"hour": time.hour, "price": price} for time, price in rows.to_numpy()],
        lambda rows: [[str(time), price] for time, price in rows.to_numpy()],
        lambda rows: {str(time): price for time, price in rows.to_numpy()},
    ],
    ids=["nested", "hours", "pairs", "by time"],
)
def test_a_list_of_days_in_json(tmp_path, shape):
    assert_clean(read_series(saved(tmp_path, days_in_json(shape))))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp932", ["受渡日", "システムプライス(円/kWh)"]),
        ("gb18030", ["日期时间", "日前市场统一结算点电价"]),
        ("cp949", ["거래일시", "계통한계가격(원/kWh)"]),
        ("cp1251", ["Дата и время", "Индекс равновесных цен"]),
        ("cp1252", ["Zeit", "Großhandelspreis [€/MWh]"]),
    ],
)
def test_an_encoding_is_guessed_aloud(tmp_path, encoding, names):
    path = saved(tmp_path, lines(TIMES, VALUES, ",".join(names)).encode(encoding))
    assert_clean(read_series(path, names[1]))
    assert read_series(path).source["column"] == names[1] or encoding == "gb18030"  # so few signs may pass for Korean
    with pytest.raises(ValueError, match=r"read the text as .*--encoding"):
        read_series(path, "price")


def test_frames_series_and_parquet(tmp_path, monkeypatch):
    prices = pd.Series(VALUES, TIMES.tz_localize("Europe/Paris"))
    starts = prices.index
    frame = pd.DataFrame(
        {"Time": starts, "Interval Start": starts, "Interval End": starts.shift(1, "h"), "LMP": VALUES}
    )
    frame.set_index("Time").to_parquet(tmp_path / "prices.parquet")
    for source in (prices, prices.astype("float32"), [prices[:30], prices[24:]], frame, tmp_path / "prices.parquet"):
        assert_clean(read_series(source))
    assert list(frame.columns) == ["Time", "Interval Start", "Interval End", "LMP"]
    assert read_series(prices.mask(prices.index.hour == 3)).n_missing == 3
    with pytest.raises(ValueError, match="cannot be read as Parquet"):
        read_series(saved(tmp_path, (tmp_path / "prices.parquet").read_bytes()[:-9]))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match=r"Parquet.*pyarrow.*\[parquet\]"):
        read_series(tmp_path / "prices.parquet")


@pytest.mark.parametrize("given", ["days", "days/*.csv", "days/0.csv days/1.csv --prices days/2.csv"])
def test_the_command_takes_several_files(tmp_path, monkeypatch, capsys, given):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "days").mkdir()
    for day in range(3):
        saved(tmp_path, lines(TIMES[24 * day :][:25], VALUES[24 * day :][:25]), f"days/{day}.csv")
    assert "60 values of 'price' from 0.csv and 2 more" in run(capsys, "fit", "--prices", *given.split(), "--tariff", 1)
    assert load_scenario("site.json").kwargs["cost"] == VALUES.tolist()
    assert "it is an input" in refusal(capsys, "fit", "--prices", *given.split(), "--out", "days/1.csv")


def test_joined_files_keep_apart_columns_that_differ_only_in_a_sign():
    frame = pd.DataFrame({"time": TIMES, "Price (€)": VALUES, "Price ($)": 2 * VALUES})
    assert_clean(read_series([frame[:30], frame[30:]], "Price (€)"))
