"""Marks on the arms of a block of rows: zero and one bytes, counted and listed with no branch on them."""

from typing import Any

import numpy as np

from rmab_envs.core.compiled import add_eight, inlined, load_word
from rmab_envs.core.types import Array

_BITS = np.arange(256)[:, None] >> np.arange(8) & 1
_PLACES = np.argsort(-_BITS, axis=1, kind="stable").astype(np.int32, order="C")  # of the ones in each byte
_BLOCK = 2048  # arms


@inlined
def block(n_arms: int) -> int:
    """The rows that are stepped as one vector: a row of ten is too short for SIMD, and all would leave the cache."""
    return _BLOCK // n_arms or 1


@inlined
def inverse(n_arms: int) -> Any:
    """`place * inverse(n_arms) >> 32` is the row of a place in a block, without the cost of a division."""
    return (np.intp(2**32 / n_arms) + 1) * (n_arms < _BLOCK)


@inlined
def count(marks: Array) -> Any:
    total = np.int64(0)
    for i in range(len(marks)):
        total += np.int64(marks[i])
    return total


@inlined
def places(marks: Array, out: Array) -> Any:
    """Write the places of the ones to `out`, which is as long as `marks`, and count them."""
    found, whole = np.uintp(0), len(marks) & ~7
    for first in range(0, whole, 8):
        word = load_word(marks, first)
        byte = word * np.uint64(0x0102040810204080) >> np.uint64(56)  # bit i is mark i
        add_eight(out, _PLACES[byte], np.int32(first), found)
        found += np.uintp(word * np.uint64(0x0101010101010101) >> np.uint64(56))  # the sum of the bytes
    for i in range(np.uintp(whole), np.uintp(len(marks))):
        out[found] = i
        found += np.uintp(marks[i])
    return np.int64(found)
