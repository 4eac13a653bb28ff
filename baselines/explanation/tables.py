"""The splits of a gap as tables. In each, the column `regret` adds up to the gap."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from baselines.ceilings.relaxed import free_name
from baselines.explanation.split import NOT_SERVED, REGRET, SERVED, UNUSED, VISITS, Split
from baselines.solvers.solved_relaxation import state_table
from rmab_envs.core.types import Array

UNUSED_BUDGET = "unused budget"
CAUSES = ("should have been served", "should not have been served", UNUSED_BUDGET)
CAUSE_COLUMNS = ("not_served", "wrongly_served", "unused_budget")

_OWN_COLUMNS = ("row", "regret", "share", "baseline_regret", "excess", *CAUSE_COLUMNS, "visits", "served")
_DIGITS = 3  # of a feature in a state's name, unless it is a whole number


class Arms(NamedTuple):
    """What `Relaxation.states` is made from."""

    blocks: Array
    features: Mapping[str, Array]


def _regret_columns(regret: Array, baseline: Array | None, rounding: float) -> dict[str, Array]:
    """The columns that all tables have. A gap that is only rounding error has no shares."""
    gap = regret.sum()
    columns = {"regret": regret, "share": regret / (gap if abs(gap) > rounding else np.nan)}
    if baseline is not None:
        columns |= {"baseline_regret": baseline, "excess": regret - baseline}
    return columns


def by_step(split: Split, baseline: Split | None, rounding: float) -> pd.DataFrame:
    columns = _regret_columns(split.by_step.sum(axis=1), baseline.by_step.sum(axis=1) if baseline else None, rounding)
    columns |= dict(zip(CAUSE_COLUMNS, split.by_step.T, strict=True))
    return pd.DataFrame(columns, pd.RangeIndex(len(split.by_step), name="step"), copy=True)


def by_cause(split: Split, baseline: Split | None, rounding: float) -> pd.DataFrame:
    columns = _regret_columns(split.by_step.sum(axis=0), baseline.by_step.sum(axis=0) if baseline else None, rounding)
    return pd.DataFrame(columns, pd.Index(CAUSES, name="cause"))


def _in_words(feature: str, value: float | str) -> str:
    if isinstance(value, str):
        return f"{feature} {value}"
    if np.isnan(value):
        return ""
    return f"{feature} {int(value)}" if float(value).is_integer() else f"{feature} {value:.{_DIGITS}g}"


def state_names(states: pd.DataFrame) -> list[str]:
    """A distinct name for each state, such as "lead 2, work 3": its kind, and the features that vary within a kind."""
    varies = states.groupby("kind").nunique(dropna=False).max() > 1
    shown = list(varies.index[varies])
    if states["kind"].iloc[-1] > 0 or not shown:
        shown.insert(0, "kind")
    words = []
    for feature in shown:
        codes, values = pd.factorize(states[feature], use_na_sentinel=False)
        words.append(np.array([_in_words(feature, value) for value in values], object)[codes])
    names = pd.Series([", ".join(filter(None, parts)) for parts in zip(*words, strict=True)])
    unclear = names.duplicated(keep=False) | names.isin(["", UNUSED_BUDGET])
    names[unclear] = [f"{name} (row {row})".lstrip() for row, name in names[unclear].items()]
    return names.tolist()


def _causes_by_state(split: Split) -> Array:
    """`(states + 1, causes)`. The last row is the unused budget."""
    causes = np.zeros((len(split.by_state) + 1, len(CAUSES)))
    causes[:-1, [NOT_SERVED, SERVED]] = split.by_state[:, :, REGRET]
    causes[-1, UNUSED] = split.by_step[:, UNUSED].sum()
    return causes


def by_state(split: Split, baseline: Split | None, rounding: float, arms: Arms) -> pd.DataFrame:
    states = state_table(*arms)
    names = [*state_names(states), UNUSED_BUDGET]
    taken = {*_OWN_COLUMNS, *states}
    table = states.rename(columns={name: free_name(name, taken) for name in states if name in _OWN_COLUMNS})
    table.insert(0, "row", states.index)
    table = table.astype(dict.fromkeys(table.select_dtypes("integer"), "Int64"))  # they stay whole beside a gap
    table = table.reindex(range(len(names)))

    causes = _causes_by_state(split)
    of_baseline = _causes_by_state(baseline).sum(axis=1) if baseline else None
    columns = _regret_columns(causes.sum(axis=1), of_baseline, rounding)
    columns |= dict(zip(CAUSE_COLUMNS, causes.T, strict=True))
    visits = split.by_state[:, :, VISITS]
    columns["visits"] = np.append(visits.sum(axis=1), np.nan)
    columns["served"] = np.append(visits[:, SERVED], np.nan)
    table = table.assign(**columns).set_axis(pd.Index(names, name="name"))
    return table.sort_values("regret", ascending=False, kind="stable")
