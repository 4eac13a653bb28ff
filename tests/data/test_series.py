"""One series, saved in every layout, reads the same; and what is ambiguous is refused with the choices."""

import gzip
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import refused_within

from rmab_envs.data import read_series
from rmab_envs.data.read import archives

TIMES = pd.date_range("2024-01-12", periods=60, freq="h")
VALUES = np.random.default_rng(0).normal(600, 700, 60).round(2)


def saved(tmp_path, content, name="prices.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


def lines(times, values, heading="time,price"):
    return "\n".join([heading, *(f"{time},{value}" for time, value in zip(times, values, strict=True))]) + "\n"


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.csv", content)
    return buffer.getvalue()


def assert_clean(series):
    assert series.values.tolist() == VALUES.tolist()
    assert (series.local == TIMES).all()
    assert (series.step_minutes, series.n_missing, series.gaps) == (60, 0, [])


STAMPS = {
    "iso": lambda time: [f"{time:%Y-%m-%dT%H:%M:%S}"],
    "offset": lambda time: [f"{time:%Y-%m-%d %H:%M}+01:00"],
    "day first": lambda time: [f"{time:%d.%m.%Y %H:%M}"],
    "month first, 12 hours": lambda time: [f"{time.month}/{time.day}/{time.year} {time:%I:%M %p}"],
    "month's name": lambda time: [f"{time:%d %b %Y %H:%M}"],
    "interval": lambda time: [f"{time:%d/%m/%Y %H:%M} - {time + pd.Timedelta(hours=1):%d/%m/%Y %H:%M}"],
    "date and clock": lambda time: [f"{time:%Y-%m-%d}", f"{time:%H:%M}"],
    "date and 24:00": lambda time: [f"{time:%m/%d/%Y}", f"{time.hour + 1:02}:00"],
    "date and hour ending": lambda time: [f"{time:%Y-%m-%d}", str(time.hour + 1)],
}


@pytest.mark.slow
@settings(max_examples=70)
@given(
    stamp=st.sampled_from(list(STAMPS)),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([".", ",", ".,", ",.", ", "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    order=st.sampled_from([range(60), range(59, -1, -1), np.random.default_rng(0).permutation(60)]),
    extras=st.sets(st.sampled_from(["title", "comment", "units", "empty", "trailer"])),
    pack=st.sampled_from([bytes, gzip.compress, lambda data: zipped(prices=data)]),
)
def test_any_way_of_saving_reads_the_same(tmp_path, stamp, separator, marks, encoding, end, order, extras, pack):
    def row(*cells):
        return separator.join(f'"{cell}"' if separator in cell else cell for cell in cells)

    def number(value):
        return f"{value:,.2f}".translate({ord("."): marks[0], ord(","): marks[1:]})

    names = ["Date", "Hour"] if stamp.startswith("date and") else ["Time"]
    body = [row(*STAMPS[stamp](TIMES[i]), number(VALUES[i]), "Süd") for i in order]
    text = [
        *["Day-ahead prices in €", ""] * ("title" in extras),
        *["# exported, as is"] * ("comment" in extras),
        row(*names, " SPOT  price", "Area"),
        *[row(*[""] * len(names), "EUR/MWh", "")] * ("units" in extras),
        *body[:7],
        *[separator * (len(names) + 1), ""] * ("empty" in extras),
        *body[7:],
        *["", "End of report"] * ("trailer" in extras),
    ]
    path = saved(tmp_path, pack(end.join(text).encode(encoding)))
    assert_clean(read_series(path, "Spot Price"))
    assert_clean(read_series(path))


@pytest.mark.parametrize("quote", ["", '"'])
def test_a_bar_after_an_interval_is_no_separator(tmp_path, quote):
    stamps = [f"{quote}{STAMPS['interval'](time)[0]}{quote},{quote}BZN|FR{quote}" for time in TIMES]
    assert_clean(read_series(saved(tmp_path, lines(stamps, VALUES, "MTU,Area,Price"))))


def test_packed_dates_under_names_in_another_language(tmp_path):
    stamps = [f"{time:%Y%m%d},{time.hour + 1}" for time in TIMES]
    assert_clean(read_series(saved(tmp_path, lines(stamps, VALUES, "Data,Ora,Prezzo"))))


@pytest.mark.parametrize("minutes", [30, 15])
@pytest.mark.parametrize("start", ["2024-01-12", "2024-10-26"])
def test_a_date_with_a_numbered_period(tmp_path, start, minutes):
    times = pd.date_range(start, periods=300, freq=f"{minutes}min", tz="Europe/London")
    numbers = pd.Series(times.date).groupby(times.date).cumcount() + 1
    stamps = [f"{day},{number}" for day, number in zip(times.date, numbers, strict=True)]
    series = read_series(saved(tmp_path, lines(stamps, np.arange(300) + 0.5, "Date,Settlement Period,Price")))
    assert (series.values.tolist(), series.step_minutes, series.gaps) == ([i + 0.5 for i in range(300)], minutes, [])
    assert series.local[[0, -1]].tolist() == times.tz_localize(None)[[0, -1]].tolist()


def test_workbooks_and_json_records(tmp_path):
    frame = pd.DataFrame({"time": TIMES, "price": VALUES})
    frame.to_excel(tmp_path / "prices.xlsx", startrow=2, index=False)
    assert_clean(read_series(tmp_path / "prices.xlsx"))
    records = json.loads(frame.to_json(orient="records", date_format="iso"))
    for text in (
        json.dumps(records),
        json.dumps({"unit": "EUR", "data": records}),
        "\n".join(map(json.dumps, records)),
    ):
        assert_clean(read_series(saved(tmp_path, text, "prices.json")))


@pytest.mark.parametrize("spelling", ["", "NA", "N/A", "n/e", "-", "null", "NaN", "#N/A"])
def test_missing_values_are_counted_and_left_out(tmp_path, spelling):
    series = read_series(saved(tmp_path, lines(TIMES, [*VALUES[:10], *[spelling] * 5, *VALUES[15:]])))
    assert (series.values == np.delete(VALUES, range(10, 15))).all()
    assert (series.n_missing, series.gaps) == (5, [(TIMES[10], 5)])


def test_a_long_table_needs_where_or_a_sum(tmp_path):
    rows = [f"{zone},{value * share}" for value in VALUES for zone, share in (("North", 1), ("South", 2))]
    path = saved(tmp_path, lines(TIMES.repeat(2), rows, "time,zone,price"))
    with pytest.raises(ValueError, match=r"zone \(.*North.*South.*--where NAME=VALUE.*--sum"):
        read_series(path)
    with pytest.raises(ValueError, match=r"North.*South"):
        read_series(path, where={"zone": "West"})
    assert_clean(read_series(path, where={"Zone": "North"}))
    assert read_series(path, total=True).values == pytest.approx(3 * VALUES)


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("pattern", ["%d.%m.%Y %H:%M", "%Y-%m-%dT%H:%M%z"])
@pytest.mark.parametrize("start", ["2024-03-30", "2024-10-26"])
def test_a_clock_change_is_neither_a_gap_nor_a_duplicate(tmp_path, start, pattern, newest_first):
    times, step = pd.date_range(start, periods=60, freq="h", tz="Europe/Berlin"), -1 if newest_first else 1
    series = read_series(saved(tmp_path, lines(times.strftime(pattern)[::step], VALUES[::step])))
    assert (series.values.tolist(), series.gaps, series.skipped) == (VALUES.tolist(), [], {})
    assert (np.diff(series.elapsed) == 3600).all()
    assert (series.local == times.tz_localize(None)).all()


def test_skipped_rows_are_counted_with_the_reason(tmp_path):
    series = read_series(saved(tmp_path, lines([*TIMES, TIMES[3], "Total"], [*VALUES, VALUES[3], 12])))
    assert_clean(series)
    assert series.skipped == {"lines without a time": 1, "exact copies of another row": 1}


DAYS = [f"{day:02}/{month:02}/2024" for day, month in ((1, 2), (2, 3), (5, 4), (6, 7))]


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        (lines(TIMES, [f"{v},{v + 1}" for v in VALUES], "time,a,b"), r"'?a'?, '?b.*--column", {"value": "a"}),
        (lines(DAYS, VALUES[:4]), r"day-first.*month-first|--date-order", {"date_order": "day-first"}),
        ("time\tprice\n" + "".join(f"{time}\t1,{time.hour}50\n" for time in TIMES[:3]), "--decimal", {"decimal": "."}),
        (zipped(a=lines(TIMES, VALUES), b=lines(TIMES, VALUES, "when,load")), "--part", {"part": "a.csv"}),
    ],
    ids=["column", "date order", "decimal mark", "member"],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(tmp_path, content, message, remedy):
    with pytest.raises(ValueError, match=message):
        read_series(saved(tmp_path, content))
    assert len(read_series(saved(tmp_path, content), **remedy).values) > 2


@pytest.mark.parametrize(
    "content",
    [
        "",
        "time,price\n",
        bytes(range(256)),
        gzip.compress(lines(TIMES, VALUES).encode())[:-20],
        lines(TIMES, [*VALUES[:-1], "12.3.4"]),
        lines([*TIMES[:-1], TIMES[0]], VALUES),
        lines([*TIMES[:5], "2024-13-45 00:00:00", *TIMES[6:]], VALUES),
    ],
    ids=["empty", "no rows", "binary", "cut short", "bad number", "two values", "bad date"],
)
def test_a_broken_file_is_refused_by_name(tmp_path, content):
    with pytest.raises(ValueError, match=r"prices\.csv"):
        read_series(saved(tmp_path, content))


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: zipped(prices=data)])
def test_a_file_past_the_limit_is_refused_before_it_is_unpacked(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(archives, "MAX_BYTES", 2**20)
    path = saved(tmp_path, pack(b"0" * 2**25))
    with refused_within(2**25 * 0.6, "larger than the limit of 1 MiB"):
        read_series(path)
