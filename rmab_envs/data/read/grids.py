"""Finds the table in text or in a sheet: its encoding, its separator and its header."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import charset_normalizer
import numpy as np
import pandas as pd

from rmab_envs.core import checks
from rmab_envs.data.read.periods import across
from rmab_envs.data.read.spelling import TIME_NAME, is_stamp, plain_name, tidy
from rmab_envs.data.read.table import OTHER_LAYOUTS, Table

MAX_COLUMNS = 20_000
MAX_CELLS = 200_000_000
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 600, 2_000_000
_SEPARATORS = "\t;|,"  # a comma may also be a decimal mark, so it comes last
_NUMBER = re.compile(r"[-+\u2212($€£ ]*[\d.,' ]*\d[\d.,' ]*(e[-+]?\d+)?[-)$€£ ]*", re.IGNORECASE)
_SCRIPTS = ["cp932", "gb18030", "cp949", "cp950", "euc_jp", "cp1251", "cp1253", "cp1255", "cp1256", "cp874"]


def guess_encoding(data: bytes, wanted: Sequence[str]) -> str:
    """For text that is not Unicode: the encoding under which it holds the wanted names, else by its script."""
    foreign = dict.fromkeys(line for line in data[:_SAMPLE_CHARACTERS].splitlines() if not line.isascii())
    sample = b"\n".join(itertools.islice(foreign, 100))
    if names := [plain for plain in map(plain_name, wanted) if not plain.isascii()]:
        for encoding in ("cp1252", *_SCRIPTS, "cp1250"):
            if all(name in plain_name(sample.decode(encoding, "replace")) for name in names):
                return encoding
    is_latin = len(re.findall(rb"(?=[\x80-\xff]{3})", sample)) < 2  # whose accents stand alone, and mislead the library
    best = None if is_latin else charset_normalizer.from_bytes(sample, cp_isolation=_SCRIPTS).best()
    return best.encoding if best else "cp1252"


def is_dated(row: Sequence[str]) -> bool:
    return any(map(is_stamp, row[:200]))


def _header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> tuple[int, bool]:
    """The place of the header among the first rows, and True; or that of the first record, and False.

    Titles, comments and rows of units are text too. The header is the row of text that holds the wanted
    names, fills the records' width, calls something a time, and repeats itself least; or that of a day's periods.
    """
    for place, row in enumerate(rows[:50]):
        if across(row) and not (place and is_dated(row)):
            return place, True
    filled = [[cell for cell in row if cell] for row in rows]
    records = [i for i, row in enumerate(filled) if len(row) > 1 and is_dated(row)]
    numeric = [i for i, row in enumerate(filled) if sum(bool(_NUMBER.fullmatch(cell)) for cell in row[:200]) > 1]
    records = records if 4 * len(records) > len(numeric) else numeric  # a title may have a date where no record does
    if not records:
        return next((i for i, row in enumerate(filled) if len(row) > 1), 0), True
    width = Counter(len(filled[i]) for i in records).most_common(1)[0][0]
    names = {plain_name(name) for name in wanted}

    def merit(i: int) -> tuple:
        plain = {plain_name(cell) for cell in filled[i]}
        timely = any(TIME_NAME.search(name) and len(name) < 30 for name in plain)
        whole = width <= len(filled[i]) <= max(len(rows[record]) for record in records[-20:])
        return len(plain & names), whole, timely, not filled[i][0].startswith("#"), len(plain), -i

    def is_text(row: list[str]) -> bool:
        return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in row) < len(row) + 1 and not is_dated(row)

    texts = [i for i in range(records[-1]) if len(filled[i]) >= max(2, width / 2) and is_text(filled[i])]
    leading = [i for i in texts if i < records[len(records) // 2]] or texts
    return (max(leading, key=merit), True) if leading else (records[0], False)


def _preamble(rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(filter(None, itertools.chain(*rows)))


def _tidied(column: pd.Series) -> pd.Categorical:
    column = column.astype("category")
    codes, cells = pd.factorize(np.array([*(tidy(str(cell)) for cell in column.cat.categories), ""], object))
    return pd.Categorical.from_codes(codes[column.cat.codes], pd.Index(cells, dtype=object))


def make_table(name: str, header: Sequence[str], frame: pd.DataFrame, **details: Any) -> Table:
    """Name and tidy the columns, and drop empty rows and comments. Cells past the header are refused."""
    names: list[str] = []
    seen: Counter[str] = Counter()
    for i, cell in enumerate(header):
        cell = (cell.lstrip("# ") or cell if i == 0 else cell) or f"column {i + 1}"
        seen[cell] += 1
        names.append(cell if seen[cell] == 1 else f"{cell} ({seen[cell]})")
    cells = pd.DataFrame({i: _tidied(frame[column]) for i, column in enumerate(frame)}, index=frame.index)
    filled = (cells != "").to_numpy()
    first = cells[0].cat.categories.str.match(r"#( |#|$)|//")[cells[0].cat.codes]
    keep = filled.any(axis=1) & ~first
    for row in np.flatnonzero(filled[:, len(names) :].any(axis=1) & keep):
        if is_dated(cells.iloc[row].tolist()):
            raise ValueError(f"{name}, line {cells.index[row]}: there are more cells than the header's {len(names)}")
    cells = cells.iloc[keep, : len(names)].set_axis(names, axis=1)
    for column in cells:
        if len(repeats := [cell for cell in seen if seen[cell] > 1 and cell == column]):
            cells = cells.rename(columns={repeats[0]: f"{repeats[0]} (1)"})
    return Table(name, cells, **details)


def _split(lines: Sequence[str], separator: str) -> list[list[str]]:
    def cells(line: str) -> list[str]:
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            return [line]

    return [[tidy(cell) for cell in cells(line)] for line in lines]


def _separator(lines: Sequence[str]) -> str:
    """The separator under which most lines are records with a date in a cell of its own."""
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        return declared[1]
    step = max(1, len(lines) // 60)
    tables = {separator: _split(lines[::-step], separator) for separator in _SEPARATORS}
    wide = {separator: [row for row in rows if len(row) > 1] for separator, rows in tables.items()}
    dated = {separator: sum(map(is_dated, rows)) for separator, rows in wide.items()}
    counts = dated if any(dated.values()) else {separator: len(rows) for separator, rows in wide.items()}
    return next(separator for separator, count in counts.items() if count >= 0.8 * max(counts.values()))


def from_text(name: str, text: str, wanted: Sequence[str]) -> Table:
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    lines = text[:_SAMPLE_CHARACTERS].split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    separator = _separator(lines)
    rows = _split(lines, separator)
    place, has_header = _header(rows, wanted)
    skipped = place + has_header
    # A quoted name may hold a line break, so the header ends where its quotes are balanced.
    while has_header and place and "\n".join(lines[place:skipped]).count('"') % 2 and lines[place - 1].count('"') % 2:
        place -= 1
    while has_header and skipped < min(place + 20, len(lines)) and "\n".join(lines[place:skipped]).count('"') % 2:
        skipped += 1
    header = _split([" ".join(lines[place:skipped])], separator)[0] if has_header else [""] * len(rows[place])
    while has_header and header and not header[-1]:
        header.pop()
    if len(header) < 2:
        raise ValueError(
            f"{name} holds no table: it needs two columns or more, split by commas, semicolons or tabs. {OTHER_LAYOUTS}"
        )
    checks.within(f"the number of columns in {name}", [len(header)], MAX_COLUMNS)
    checks.within(f"lines x columns in {name}", [text.count("\n"), len(header)], MAX_CELLS)
    width = len(header) + 1  # the spare column shows a row that is too long
    body = (separator * (width - 1) + "\n" + text[sum(len(line) + 1 for line in lines[:skipped]) :]).encode()
    try:
        frame = pd.read_csv(
            io.BytesIO(body), sep=separator, header=None, usecols=range(width), index_col=False, dtype="category",
            na_filter=False, skip_blank_lines=False, skipinitialspace=True,
        )  # fmt: skip
    except pd.errors.ParserError as error:
        raise ValueError(f"{name} cannot be split into cells; a quote may be left open: {error}") from None
    for column in frame:
        for cell in frame[column].cat.categories:
            if "\n" in cell and any(map(is_dated, _split(cell.split("\n")[1:3], separator))):
                line = skipped + int(np.argmax(frame[column] == cell))
                raise ValueError(f"{name}, line {line}: a quote is left open, and swallows the lines after it")
    frame.index += skipped
    return make_table(name, header, frame, separator=separator, preamble=_preamble(rows[:place]))


def from_rows(name: str, rows: list[list[str]], wanted: Sequence[str]) -> Table:
    if all(not any(row[1:]) for row in rows):  # a CSV file that was opened in the wrong locale
        return from_text(name, "\n".join(row[0] if row else "" for row in rows), wanted)
    first = [[tidy(cell) for cell in row] for row in rows[:_SAMPLE_LINES]]
    place, has_header = _header(first, wanted)
    width = max(map(len, rows))
    frame = pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object).iloc[place + has_header :]
    frame.index += 1
    header = [*(first[place] if has_header else []), *[""] * frame.shape[1]][: frame.shape[1]]
    return make_table(name, header, frame, preamble=_preamble(first[:place]))
