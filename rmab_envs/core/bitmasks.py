"""Masks over the arms of a block of rows, as bytes of 0 and 1. They are counted and listed without branching."""

import numpy as np

from rmab_envs.core.compiled import add_eight, inlined, load_word
from rmab_envs.core.types import Array

_BITS = np.arange(256)[:, None] >> np.arange(8) & 1
_PLACES = np.argsort(-_BITS, axis=1, kind="stable").astype(np.int32, order="C")  # of the ones in each byte
_BLOCK = 2048  # arms that are stepped as one vector


@inlined
def block(n_arms: int) -> int:
    """How many rows to step as one vector. One short row is too little for SIMD, and all would not fit the cache."""
    return _BLOCK // n_arms or 1


@inlined
def inverse(n_arms: int) -> np.intp:
    """`place * inverse(n_arms) >> 32` is the row of a place in a block, without the cost of a division."""
    return (np.intp(2**32 / n_arms) + 1) * (n_arms < _BLOCK)


@inlined
def count(mask: Array) -> np.int64:
    """The number of ones in a mask."""
    total = np.int64(0)
    for i in range(len(mask)):
        total += np.int64(mask[i])
    return total


@inlined
def places(mask: Array, out: Array) -> np.int64:
    """Write the places of the ones to `out`, which is as long as `mask`, and count them."""
    found = np.uintp(0)
    whole = len(mask) & ~7  # the part that is read eight bytes at a time
    for first in range(0, whole, 8):
        word = load_word(mask, first)
        byte = word * np.uint64(0x0102040810204080) >> np.uint64(56)  # bit i is byte i of the mask
        add_eight(out, _PLACES[byte], np.int32(first), found)
        found += np.uintp(word * np.uint64(0x0101010101010101) >> np.uint64(56))  # the sum of the bytes
    for i in range(np.uintp(whole), np.uintp(len(mask))):
        out[found] = i
        found += np.uintp(mask[i])
    return np.int64(found)
