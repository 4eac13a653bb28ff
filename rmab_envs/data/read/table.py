"""A table of text cells, and how its columns and rows are named."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from rmab_envs.core import checks
from rmab_envs.core.types import Array
from rmab_envs.data.read.spelling import MISSING, plain_name, tidy

OTHER_LAYOUTS = "For a layout that is not understood, load the file with pandas and pass a DataFrame"


def listed(choices: Iterable[Any], most: int = 40) -> str:
    names = [repr(str(choice)) for choice in choices]
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def guess(what: str, argument: str, flag: str | None = None) -> str:
    """The note on a guess, with the argument that overrides it."""
    return f"{what}; {argument}= (--{flag or argument.replace('_', '-')}) overrides that"


def called(name: str, choices: Collection[str]) -> list[str]:
    """The choices of that name: as it is, else in any letter case or spacing, else without a unit in brackets."""
    found = [choice for choice in choices if choice == name]
    found = found or [choice for choice in choices if plain_name(choice) == plain_name(name)]
    return found or [choice for choice in choices if plain_name(re.split(r"[(\[]", choice)[0]) == plain_name(name)]


@dataclass(frozen=True)
class Table:
    """Every column is categorical, so that each distinct cell is parsed once. The index holds line numbers."""

    name: str
    cells: pd.DataFrame
    separator: str = ""
    preamble: str = ""  # the cells above the header, one on each line
    notes: list[str] = field(default_factory=list)
    stacked: str | None = None  # the column of values, if they stood in a column for each period

    @property
    def columns(self) -> list[str]:
        return list(self.cells.columns)

    def __len__(self) -> int:
        return len(self.cells)

    def distinct(self, column: str) -> tuple[pd.Series, Array]:
        """A column's distinct cells, and each row's place among them."""
        codes, used = pd.factorize(self.cells[column].cat.codes.to_numpy())
        return pd.Series(self.cells[column].cat.categories[used], dtype=object), codes

    def sample(self, column: str, size: int = 60) -> list[str]:
        """Cells from all over a column, other than missing ones."""
        cells = self.cells[column].iloc[:: max(1, len(self) // (5 * size))]
        filled = [cell for cell in cells if cell.lower() not in MISSING]
        return filled[:: max(1, len(filled) // size)]

    def filled(self, column: str) -> Array:
        """Which rows hold something other than a missing value."""
        cells, codes = self.distinct(column)
        return np.array([cell.lower() not in MISSING for cell in cells], bool)[codes]

    def rows(self, which: Array) -> Self:
        return replace(self, cells=self.cells.iloc[which])

    def error(self, column: str, row: int, problem: str) -> ValueError:
        place = f"{self.name}, line {self.cells.index[row]}"
        return ValueError(f"{place}: {checks.shown(self.cells[column].iloc[row])} in {column!r} {problem}")

    def choose(self, what: str, choices: list[str], argument: str) -> str:
        """The one column among `choices`."""
        if len(choices) == 1:
            return choices[0]
        doubt = "could be in any of" if choices else "cannot be found among"
        advice = "" if choices else f". {OTHER_LAYOUTS}"
        raise self._refusal(f"{what} {doubt} {listed(choices or self.columns)}. Name one with {argument}{advice}")

    def _refusal(self, problem: str) -> ValueError:
        """Names that look garbled come from a wrong guess at the encoding."""
        return ValueError(
            "; ".join([f"{self.name}: {problem}", *{note for note in self.notes if "--encoding" in note}])
        )

    def guessed(self, what: str, argument: str, flag: str | None = None) -> None:
        self.notes.append(guess(what, argument, flag))

    def find(self, name: Any) -> str:
        """The column of that name."""
        if found := called(str(name), self.columns):
            return self.choose(f"the column {name!r}", found, "its exact spelling")
        raise self._refusal(f"{checks.unknown('column', str(name), self.columns[:200])}. {OTHER_LAYOUTS}")

    def where(self, conditions: Mapping[str, Any]) -> Self:
        """The rows in which each column has the given value, or one of a list."""
        table = self
        for name, wanted in conditions.items():
            column = self.find(name)
            cells, codes = table.distinct(column)
            match = np.zeros(len(cells), bool)
            for value in wanted if isinstance(wanted, list | tuple | set) else [wanted]:
                match |= self._matching(column, cells, tidy(str(value)))
            table = table.rows(np.flatnonzero(match[codes]))
        return table

    def _matching(self, column: str, cells: pd.Series, value: str) -> Array:
        found = (cells.str.casefold() == value.casefold()).to_numpy()
        if not found.any():
            found = (pd.to_numeric(cells, errors="coerce") == pd.to_numeric(value, errors="coerce")).to_numpy()
        if not found.any():
            near = checks.nearest(value, cells[:10_000])
            hint = f"Did you mean {near!r}? " if near else ""
            raise ValueError(f"{self.name}: no row has {value!r} in {column!r}. {hint}It holds {listed(cells)}")
        return found
