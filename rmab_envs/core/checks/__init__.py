"""Validation of a user's arguments.

Most functions here take an argument's name and value, and return the value in a clean form. If it is not allowed, they
raise a `ValueError` that names the argument, its value and what is allowed.
"""

from rmab_envs.core.checks.arguments import (
    choice,
    flag,
    integer,
    items,
    mapping,
    nearest,
    number,
    numbers,
    positive,
    refuse,
    seed,
    unknown,
)
from rmab_envs.core.checks.distributions import by_action, by_state, for_each_arm, laws, stochastic
from rmab_envs.core.checks.errors import (
    NotApplicableError,
    UnknownArgumentError,
    noting,
    value_error_means_not_applicable,
    warn,
)
from rmab_envs.core.checks.limits import MAX_ARMS, MAX_CELLS, MAX_HORIZON, MAX_MAGNITUDE, within
from rmab_envs.core.checks.values import native, plain, same, shape, shown

__all__ = [
    "MAX_ARMS",
    "MAX_CELLS",
    "MAX_HORIZON",
    "MAX_MAGNITUDE",
    "NotApplicableError",
    "UnknownArgumentError",
    "by_action",
    "by_state",
    "choice",
    "flag",
    "for_each_arm",
    "integer",
    "items",
    "laws",
    "mapping",
    "native",
    "nearest",
    "noting",
    "number",
    "numbers",
    "plain",
    "positive",
    "refuse",
    "same",
    "seed",
    "shape",
    "shown",
    "stochastic",
    "unknown",
    "value_error_means_not_applicable",
    "warn",
    "within",
]
