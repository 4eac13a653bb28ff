"""Finds the records in a JSON document, however deep they lie."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import pandas as pd

from rmab_envs import files
from rmab_envs.core import checks
from rmab_envs.data.read.grids import MAX_CELLS
from rmab_envs.data.read.periods import PER_DAY
from rmab_envs.data.read.spelling import BOOKKEEPING, TIME_NAME, is_stamp, plain_name
from rmab_envs.data.read.table import OTHER_LAYOUTS, Table
from rmab_envs.data.read.typed import from_frame

_DEPTH = 6


def _is_time(key: str, value: Any) -> bool:
    is_unix = isinstance(value, int | float) and value > 2e8 and TIME_NAME.search(plain_name(key))
    return bool(is_unix or (isinstance(value, str) and is_stamp(value)))


def _timed_columns(node: dict) -> dict[str, list]:
    """A list of times, and the lists of its length that stand beside it or one level down. Empty without times."""
    inner = {f"{key}.{name}": part for key in node if isinstance(node[key], dict) for name, part in node[key].items()}
    lists = {key: part for key, part in (node | inner).items() if isinstance(part, list) and part}
    lists = {key: part for key, part in lists.items() if not isinstance(part[0], list | dict)}
    timed = [key for key in lists if key in node and _is_time(key, lists[key][0])]
    length = max((len(lists[key]) for key in timed), default=0)
    columns = {key: part for key, part in lists.items() if len(part) == length}
    return columns if len(columns) > 1 else {}


def _records(node: Any, name: str) -> list[dict]:
    """The records that `node` itself holds: as a list of them, as rows, as columns, or by their times."""
    if isinstance(node, list):
        if all(isinstance(item, dict | None) for item in node):
            return [item for item in node if item]
        if all(isinstance(item, list) and len(item) == 2 for item in node):
            return [{"time": time, name: value} for time, value in node]
        numbers = len(node) in PER_DAY and all(isinstance(item, int | float | None) for item in node)
        return [{"period": number, name: value} for number, value in enumerate(node, 1)] if numbers else []
    lists = {key: value for key, value in node.items() if isinstance(value, list)}
    if {"columns", "data"} <= lists.keys() and all(isinstance(row, list) for row in lists["data"]):
        rows = [dict(zip(map(str, lists["columns"]), row, strict=False)) for row in lists["data"]]
        return (
            [{"index": at, **row} for at, row in zip(lists["index"], rows, strict=False)] if "index" in lists else rows
        )
    lists = _timed_columns(node) or lists
    if len(lists) > 1 and len({len(value) for value in lists.values()}) == 1:
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    if len(node) > 1 and all(map(is_stamp, node)) and not lists:
        return [{"time": time, **(value if isinstance(value, dict) else {name: value})} for time, value in node.items()]
    return []


def _walk(node: Any, path: tuple[str, ...], above: dict[str, Any]) -> Iterator[tuple[tuple[str, ...], list[dict]]]:
    """Records by their path. They inherit the texts of the records above them, and a date if they lack one."""
    if records := _records(node, path[-1] if path else "value"):
        if any(_is_time(*item) for item in records[0].items()):
            above = {key: value for key, value in above.items() if not is_stamp(value)}
        yield path, [above | record for record in records] if above else records
    for item in node if isinstance(node, list) else [node]:
        if isinstance(item, dict) and len(path) < _DEPTH:
            inner = {key: value for key, value in item.items() if isinstance(value, list | dict) and value}
            texts = {key: value for key, value in item.items() if inner and isinstance(value, str)}
            own = {key: value for key, value in texts.items() if not BOOKKEEPING.search(plain_name(key))}
            columns = _timed_columns(item) if inner else {}
            if columns and item is not node:
                yield from _walk(columns, (*path, "columns"), above | own)
            for key, value in inner.items():
                day = {"date": key} if is_stamp(key) else {}
                if key not in columns:
                    yield from _walk(value, (*path, "value" if day else key), above | own | day)


def from_json(name: str, text: str, sessions: bool) -> Table:
    """The longest list of records with times, gathered from all the days or areas that hold a part of it.

    Among `sessions`, the outermost records that tell an energy come first, as each may hold a series of its own.
    """
    try:
        content = files.parse_json(text, name)
    except ValueError as error:
        try:
            content = [json.loads(line) for line in text.split("\n") if line.strip()]
        except (ValueError, RecursionError):
            raise error from None
    found: dict[tuple[str, ...], list[dict]] = defaultdict(list)
    for path, records in _walk(content, (), {}):
        found[path] += records
    if not found:
        raise ValueError(f"{name} holds no list of records. {OTHER_LAYOUTS}")

    def merit(path: tuple[str, ...]) -> tuple:
        first = pd.json_normalize(found[path][:1], max_level=2).to_dict("records")[0]
        timed = any(_is_time(*item) for item in first.items())
        session = sessions and timed and any(re.search("wh|energ|meter", key.lower()) for key in first)
        return session, -len(path) * session, timed, len(found[path]), len(path)

    records = found[max(found, key=merit)]
    checks.within(f"records x keys in {name}", [len(records), len(set().union(*records))], MAX_CELLS)
    nested = any(isinstance(value, dict) for value in records[0].values())
    return from_frame(name, pd.json_normalize(records, max_level=2) if nested else pd.DataFrame(records, dtype=object))
