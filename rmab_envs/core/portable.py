"""The operations of `intrinsics`, in the plain Python that every numba compiles. They give the same results."""

from typing import Any

import numpy as np

from rmab_envs.core.types import Array


def flat(array: Array, lo: int, hi: int, *like: Any) -> Array:
    samples = (array.dtype.type(0), *like)  # an `if` would not do: both of its branches must give one type
    return array[np.intp(lo) : np.intp(hi)].reshape(-1).view(type(samples[-1]))


def least(first: Any, second: Any) -> Any:
    return min(first, second)


def copy(target: Array, source: Array, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


def peek(array: Array, index: int) -> Any:
    """The compiler may read the value only once. A thread that watches it then goes to sleep sooner."""
    return array[index]


def load_word(array: Array, index: int) -> np.uint64:
    word = np.uint64(0)
    for i in range(8):
        word |= np.uint64(array[index + i]) << np.uint64(8 * i)
    return word


def add_eight(target: Array, source: Array, amount: int, at: int) -> None:
    for i in range(8):
        target[np.intp(at) + i] = source[i] + amount
