"""Turns typed cells into text: those of workbooks, data frames and Parquet files."""

import datetime
import decimal
import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

from rmab_envs.core import checks
from rmab_envs.data.read.grids import MAX_CELLS, MAX_COLUMNS, make_table
from rmab_envs.data.read.spelling import tidy
from rmab_envs.data.read.table import Table


def as_text(value: Any) -> str:
    """A typed cell as text. A fraction gets an exponent, so that its point is not taken for a thousands mark."""
    if value is None or isinstance(value, list | dict):
        return ""
    if isinstance(value, float | np.floating | decimal.Decimal) and np.isfinite(number := float(str(value))):
        return f"{number:.0f}" if number.is_integer() else f"{number!r}{'' if 'e' in repr(number) else 'e0'}"
    if isinstance(value, pd.Period | pd.Interval):
        return as_text(value.start_time if isinstance(value, pd.Period) else value.left)
    if isinstance(value, datetime.datetime) and value.year <= 1900:  # how a workbook holds 24:00
        value = value.replace(tzinfo=None) - datetime.datetime(1899, 12, 31)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds())), 60)
        return "{}{}:{:02}:{:02}".format("-" * (value.days < 0), *divmod(minutes, 60), seconds)
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value)


def read_sheets(name: str, data: bytes) -> list[tuple[str, list[list[str]]]]:
    import openpyxl

    sheets: list[tuple[str, list[list[str]]]] = []
    cells = 0
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()
                rows: list[list[str]] = []
                sheets.append((sheet.title, rows))
                width = 0
                for row in sheet.iter_rows(values_only=True):
                    width = max(width, len(row))
                    checks.within("rows x columns", [cells + (len(rows) + 1) * width], MAX_CELLS // 10)
                    rows.append([as_text(value) for value in row])
                cells += len(rows) * width
    except Exception as error:  # openpyxl passes on whatever its XML parser raises
        raise ValueError(f"{name} cannot be read as a workbook: {error}") from None
    return sheets


def _column_as_text(column: pd.Series) -> pd.Categorical:
    try:
        codes, cells = pd.factorize(column)
    except (TypeError, NotImplementedError):  # lists and mappings
        codes, cells = pd.factorize(column.map(as_text))
    places, texts = pd.factorize(np.array([*map(as_text, cells.array), ""], object))
    return pd.Categorical.from_codes(places[codes], pd.Index(texts, dtype=object))


def from_frame(name: str, data: pd.DataFrame | pd.Series) -> Table:
    """The index counts as a column, unless it only numbers the rows. Lines count from 1."""
    frame = data.to_frame("value" if data.name is None else data.name) if isinstance(data, pd.Series) else data
    checks.within(f"the number of columns in {name}", [frame.shape[1]], MAX_COLUMNS)
    checks.within(f"rows x columns in {name}", frame.shape, MAX_CELLS)
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    columns = [
        ("time" if level.name is None else level.name, level.to_series())
        for level in levels
        if level.name not in list(frame.columns) and (level.name is not None or level.dtype.kind not in "iu")
    ]
    if not (columns := [*columns, *frame.items()]) or frame.empty:
        raise ValueError(f"{name} holds no rows of data")
    header = [tidy(" ".join(map(as_text, key)) if isinstance(key, tuple) else as_text(key)) for key, _ in columns]
    cells = {place: _column_as_text(column) for place, (_, column) in enumerate(columns)}
    return make_table(name, header, pd.DataFrame(cells, index=pd.RangeIndex(1, len(frame) + 1)))


def from_parquet(name: str, data: bytes) -> Table:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise ValueError(f'{name} is a Parquet file, which needs pyarrow: pip install ".[parquet]"') from None
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        checks.within(f"rows x columns in {name}", [file.metadata.num_rows, file.metadata.num_columns], MAX_CELLS)
        frame = file.read().to_pandas()
    except (ArrowException, OSError) as error:
        raise ValueError(f"{name} cannot be read as Parquet: {error}") from None
    return from_frame(name, frame)
