"""Converting, comparing and showing arguments, whatever containers hold them."""

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rmab_envs.core.checks.limits import within


def native(value: Any) -> Any:
    """Convert other libraries' containers, such as OmegaConf's, pandas's and sparse arrays.

    Args:
        value: Any argument.

    Returns:
        The same values in dicts, lists and NumPy arrays. Anything else is returned as it is.
    """
    if isinstance(value, Mapping):
        return {key: native(item) for key, item in value.items()}
    if isinstance(value, list | tuple):  # a table of plain numbers may be huge, and is not walked
        plain_rows = not value or isinstance(value[0], int | float | list | tuple)
        return value if plain_rows else [native(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | str | bytes | range):
        return value
    if isinstance(value, Sequence):
        return [native(item) for item in value]
    if hasattr(value, "toarray"):
        within("the size of a sparse array, once it is dense,", value.shape)
        return value.toarray()
    return np.asarray(value) if hasattr(value, "__array__") else value


def plain(value: Any) -> Any:
    """Convert an argument to the types of JSON.

    Args:
        value: Any argument.

    Returns:
        The same values, with arrays as lists and NumPy's scalars as Python's.
    """
    if type(value) in (int, float):
        return value
    value = native(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return value


def same(first: Any, second: Any) -> bool:
    """Compare two arguments by value, whatever containers hold them. A large array is not turned into lists.

    Args:
        first: One argument.
        second: The other.

    Returns:
        Whether they hold the same values.
    """
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(same(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(same, first, second))
    return bool(plain(first) == plain(second))


def shape(value: Any) -> tuple[int, ...]:
    """Find the shape of an array or of a nested list, without copying it.

    Args:
        value: An array, a number, or a nested list, of which only the first item at each depth is read.

    Returns:
        The length of each axis. It is `()` for a number.
    """
    if isinstance(value, list | tuple | range):
        return (len(value), *(shape(value[0]) if len(value) else ()))
    return tuple(getattr(value, "shape", ()))


def shown(value: Any) -> str:
    """Write a value for a message.

    Args:
        value: Anything, however large.

    Returns:
        Its `repr` on one line, shortened if it is long.
    """
    small = isinstance(value, np.ndarray | np.generic) and value.size <= 1000
    return " ".join(reprlib.repr(plain(value) if small else value).split())
