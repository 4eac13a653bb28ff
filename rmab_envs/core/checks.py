"""Validation. Each error names the argument, its value and what is allowed."""

import contextlib
import difflib
import math
import reprlib
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from rmab_envs.core.types import Array

MAX_ARMS = 10_000_000
MAX_HORIZON = 1_000_000  # a float32 `time_left` still tells every stage apart
MAX_CELLS = 2**28  # numbers in one argument, or in one batch of observations
MAX_MAGNITUDE = 1e12  # far from overflow, even squared and summed over an episode
_TOLERANCE = 1e-6  # on a probability, or the sum of a few: float32 rounding passes
_DUST = 1e-15  # what rounding leaves of a probability such as 1 - 0.7 - 0.3
_LISTENERS: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())


class UnknownArgumentError(ValueError, TypeError):
    """A bad value to us. It is also what Python would raise, which libraries that try arguments out look for."""


class NotApplicableError(ValueError):
    """A method does not fit a scenario: an assumption of the method does not hold, or the scenario is too large for it.

    It is the only error that is taken to mean "try something else". Any other is bad input or a bug, and is shown.
    """


@contextlib.contextmanager
def value_error_means_not_applicable() -> Iterator[None]:
    """For a call whose `ValueError` can only mean that something does not fit. It also serves as a decorator."""
    try:
        yield
    except NotApplicableError:
        raise
    except ValueError as error:
        raise NotApplicableError(str(error)) from error


@contextlib.contextmanager
def noting() -> Iterator[list[str]]:
    """A list that collects the warnings which `warn` gives in this thread, within the block. They are still given."""
    said: list[str] = []
    token = _LISTENERS.set((*_LISTENERS.get(), said))
    try:
        yield said
    finally:
        _LISTENERS.reset(token)


def warn(message: str) -> None:
    """Tell the user, from the first line on the stack that is neither ours nor Gymnasium's."""
    for said in _LISTENERS.get():
        said.append(message)
    frame: Any = sys._getframe()
    level, inner = 1, ("rmab_envs", "baselines", "gymnasium", "functools")
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] in inner:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def native(value: Any) -> Any:
    """`value` with other libraries' containers, such as OmegaConf's, pandas's or sparse arrays, as ours."""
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
    """`value` with NumPy arrays and scalars turned into JSON's types."""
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
    """Whether two arguments hold the same values, without turning a large array into lists."""
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(same(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(same, first, second))
    return bool(plain(first) == plain(second))


def shown(value: Any) -> str:
    """A value, short enough for a message."""
    small = isinstance(value, np.ndarray | np.generic) and value.size <= 1000
    return " ".join(reprlib.repr(plain(value) if small else value).split())


def refuse(name: str, value: Any, allowed: str) -> ValueError:
    """The error for a value that is not allowed."""
    return ValueError(f"{name} must be {allowed}; got {shown(value)}")


def nearest(name: Any, valid: Iterable[str]) -> str | None:
    """The valid name that `name` most likely misspells."""
    names = {option.lower(): option for option in valid}
    near = difflib.get_close_matches(str(name).lower()[:200], names, n=1, cutoff=0.5)
    return names[near[0]] if near else None


def unknown(kind: str, name: Any, valid: Collection[str], like: str | None = None) -> ValueError:
    """The error for a name that does not exist, with the nearest one that does."""
    near = nearest(like or name, valid)
    hint = f"did you mean {near!r}? " if near else ""
    return ValueError(f"unknown {kind} {name!r}: {hint}The choices are {', '.join(valid)}")


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """One of `options`."""
    if not isinstance(value, str) or value not in options:
        raise unknown(name, value, options)
    return str(value)


def flag(name: str, value: Any) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise refuse(name, value, "true or false")
    return bool(value)


def mapping(name: str, value: Any, required: Collection[str], optional: Collection[str] = ()) -> Mapping:
    """A mapping with all the `required` keys, and none but the `optional` ones beside them."""
    if not isinstance(value, Mapping):
        raise refuse(name, value, f"a mapping with the keys {', '.join([*required, *optional])}")
    for key in value:
        choice(f"key of {name}", key, [*required, *optional])
    for key in required:
        if key not in value:
            raise ValueError(f"{name} lacks the key {key!r}")
    return value


def items(name: str, value: Any, most: int) -> list[Any]:
    """A list of 1 to `most` items."""
    if not isinstance(value, list | tuple) or not 1 <= len(value) <= most:
        raise refuse(name, value, f"a list of 1 to {most:,} items")
    return list(value)


def shape(value: Any) -> tuple[int, ...]:
    """The shape of a nested list if it is rectangular, without copying it."""
    if isinstance(value, list | tuple | range):
        return (len(value), *(shape(value[0]) if len(value) else ()))
    return tuple(getattr(value, "shape", ()))


def numbers(
    name: str,
    value: Any,
    ndim: Collection[int],
    low: float = -MAX_MAGNITUDE,
    high: float = MAX_MAGNITUDE,
    whole: bool = False,
) -> Array:
    """A fresh float array, with one of the given numbers of dimensions and every entry in `[low, high]`."""
    shapes = {
        0: "one number",
        1: "a list of numbers",
        2: "a table of numbers",
        3: "a list of tables",
        4: "lists of tables",
    }
    expected = " or ".join(shapes[n] for n in ndim)
    value = native(value)
    if (cells := math.prod(shape(value))) > MAX_CELLS:
        raise ValueError(f"{name} holds {cells:,} numbers; the limit is {MAX_CELLS:,}")
    kind = "a whole number" if whole else "a finite number"
    allowed = f"{kind} from {low:,.10g} to {high:,.10g}"
    try:
        array = np.asarray(value)
    except ValueError:
        raise refuse(name, value, f"{expected}, with rows of one length") from None
    if array.dtype.kind in "OU" and array.ndim in ndim:
        for place, entry in np.ndenumerate(np.asarray(value, object)):
            if not isinstance(entry, int | float | np.number):
                raise refuse(name + "".join(f"[{i}]" for i in place), entry, allowed)
        array = np.array(array.tolist())
    if array.dtype.kind not in "iuf" or array.ndim not in ndim or array.size == 0:
        raise refuse(name, value, allowed if list(ndim) == [0] else expected)
    array = array.astype(np.float64, order="C")
    rounding = 0 if whole or low else _TOLERANCE if high == 1 else _DUST
    good = (array >= low - rounding) & (array <= high + rounding)
    if whole:
        good &= array == np.floor(array)
    if not good.all():
        place = np.unravel_index(np.argmin(good), array.shape)
        entry = float(array[place])
        found = int(entry) if entry.is_integer() and abs(entry) < 1e18 else entry
        raise refuse(name + "".join(f"[{i}]" for i in place), found, allowed)
    return array.clip(low, high, out=array) if rounding else array


def number(name: str, value: Any, low: float = -MAX_MAGNITUDE, high: float = MAX_MAGNITUDE) -> float:
    """One finite number in `[low, high]`."""
    return float(numbers(name, value, [0], low, high))


def positive(name: str, value: Any, high: float = MAX_MAGNITUDE) -> float:
    """One number in `(0, high]`."""
    result = number(name, value, 0, high)
    if result == 0:
        raise refuse(name, value, f"above 0 and at most {high:,.10g}")
    return result


def integer(name: str, value: Any, low: int, high: int) -> int:
    """One whole number in `[low, high]`."""
    return int(numbers(name, value, [0], low, high, whole=True))


def seed(value: Any) -> int:
    """A seed: any integer from 0 up. The streams read it modulo 2**64."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 0:
        raise refuse("seed", value, "a whole number of 0 or more")
    return int(value)


def laws(name: str, value: Any, ndim: Collection[int], width: int | None = None) -> Array:
    """Probabilities that add up to 1 along the last axis, which is `width` long."""
    array = numbers(name, value, ndim, 0, 1)
    if width is not None and array.shape[-1] != width:
        raise ValueError(f"{name} must have {width} probabilities in a row; got {array.shape[-1]}")
    return _normalised(name, array)


def _normalised(name: str, array: Array) -> Array:
    array[array < _DUST] = 0
    totals = array.sum(axis=-1, keepdims=True)
    bad = np.abs(totals - 1) > _TOLERANCE * max(1, math.sqrt(array.shape[-1]) / 2)
    if bad.any():
        place = np.unravel_index(np.argmax(bad), bad.shape)
        where = "".join([*(f"[{i}]" for i in place[:-2]), *(f" row {i}" for i in place[-2:-1])])
        raise ValueError(f"{name}{where} must add up to 1; it adds up to {totals[place]:.9g}")
    array /= totals
    return array


def stochastic(name: str, value: Any, ndim: Collection[int] = (2,), size: int | None = None) -> Array:
    """A square matrix whose rows are laws, or a stack of them."""
    array = laws(name, value, ndim)
    side = size or array.shape[-2]
    if array.shape[-2:] != (side, side):
        raise ValueError(f"{name} must be {side} by {side}; got {array.shape[-2]} by {array.shape[-1]}")
    return array


def by_action(P0: Any, P1: Any, transitions: Any) -> tuple[Array, Array]:
    """The passive and the active transitions, shared or for each arm, from either of the two layouts."""
    if transitions is None:
        if P0 is None or P1 is None:
            raise ValueError("give both P0 and P1, or transitions")
        passive = stochastic("P0", P0, [2, 3])
        return passive, stochastic("P1", P1, [2, 3], passive.shape[-1])
    if P0 is not None or P1 is not None:
        raise ValueError("give P0 and P1, or transitions, not both")
    array = numbers("transitions", transitions, [3, 4], 0, 1)
    if array.shape[-3:] != (array.shape[-1], 2, array.shape[-1]):
        raise ValueError(f"transitions must have the shape (arms, states, 2, states); got {array.shape}")
    array = _normalised("transitions", array)
    return array[..., 0, :], array[..., 1, :]


def for_each_arm(name: str, array: Array, ndim: int, n_arms: int) -> Array:
    """`array` with a first axis over the arms, of length 1 if it is shared. It then has `ndim` dimensions."""
    array = array if array.ndim == ndim else array[None]
    if len(array) not in (1, n_arms):
        raise ValueError(f"{name} must be shared, or given for each of {n_arms} arms; got {len(array)}")
    return array


def by_state(name: str, value: Any, n_states: int) -> Array:
    """A reward for each state, shared or for each arm."""
    array = numbers(name, value, [1, 2])
    if array.shape[-1] != n_states:
        raise ValueError(f"{name} must have a reward for each of {n_states} states; got {array.shape[-1]}")
    return array


def within(what: str, factors: Iterable[int], limit: int = MAX_CELLS) -> None:
    """Raise a `NotApplicableError` if a product of sizes is past `limit`, before its memory is taken."""
    size = math.prod(int(factor) for factor in factors)
    if size > limit:
        raise NotApplicableError(f"{what} comes to {size:,}; the limit is {limit:,}")
