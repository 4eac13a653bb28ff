"""Writes a leaderboard's folder: JSON, Markdown, CSV and a page."""

import csv
import io
from pathlib import Path
from typing import Any

from baselines.compare import captions, tables
from baselines.compare.leaderboard.page import page
from baselines.compare.results import Results
from baselines.compare.text import printable
from rmab_envs import files

REPORTS = ("results.json", "leaderboard.md", "leaderboard.csv", "index.html")


def markdown(results: Results) -> str:
    """The text of `leaderboard.md`."""
    title = f"# Leaderboard ({tables.markdown_text(str(results.protocol))})"
    legend = tables.markdown_text(f"{captions.SCORES} {captions.LEGEND}")
    return "\n\n".join([title, legend, *map(tables.markdown, results.scenarios)]) + "\n"


def _not_a_formula(value: Any) -> Any:
    """A spreadsheet takes text that begins with one of these signs for a formula, unless a quote comes first."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def spreadsheet(results: Results) -> str:
    """The text of `leaderboard.csv`."""
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(tables.COLUMNS)
    writer.writerows(map(_not_a_formula, row) for result in results.scenarios for row in tables.records(result))
    return output.getvalue()


def write_reports(results: Results, folder: files.PathLike) -> list[Path]:
    """Write a leaderboard's results, its tables and its web page.

    Args:
        results: The board, from `play_board` or `load_results`.
        folder: Where to write. It is made if it does not exist.

    Returns:
        The paths of `results.json`, `leaderboard.md`, `leaderboard.csv` and `index.html`.
    """
    data, *pages = (Path(folder) / name for name in REPORTS)
    texts = [markdown(results), spreadsheet(results), page(results)]
    Path(folder).mkdir(parents=True, exist_ok=True)
    results.save(data)
    for path, text in zip(pages, texts, strict=True):
        files.write_atomically(path, text)
    return [data, *pages]
