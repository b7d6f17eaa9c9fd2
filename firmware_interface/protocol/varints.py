"""Packs whole numbers into seven bits a byte, lowest bits first, and unpacks them.

Both directions work on whole arrays, since a Python loop over the events would be too slow.
"""

import math

import numpy as np

from firmware_interface.model import Ints

MAX_BYTES = 8
BITS = 7 * MAX_BYTES
MORE = 0x80  # set in every byte of a number but its last

# For each size in bytes, the mask of the digit bits in a number of that size.
_DIGIT_MASKS = np.array([int.from_bytes(b"\x7f" * size) for size in range(MAX_BYTES + 1)], np.int64)
# The three rounds that close the holes between eight digits of 7 bits. Each round shifts the upper
# one of every two groups down onto the lower, which gives groups of 14, then 28, then 56 bits.
_CLOSING_ROUNDS = ((1, 0x7F007F007F007F00), (2, 0x3FFF00003FFF0000), (4, 0x0FFFFFFF00000000))


def encode(values: Ints) -> tuple[bytes, Ints]:
    """Return the bytes of numbers below ``2**BITS``, and the offset at which each number ends."""
    # Each number gets a row of as many bytes as the largest needs. `used` picks those that count.
    width = max(math.ceil(int(values.max(initial=0)).bit_length() / 7), 1)
    digits = np.empty((len(values), width), np.uint8)
    used = np.ones(digits.shape, bool)
    sizes = np.ones(len(values), np.int64)
    for place in range(width - 1):
        rest = values >> 7
        more = rest > 0
        used[:, place + 1] = more
        digits[:, place] = (values.astype(np.uint8) & 0x7F) | (more.view(np.uint8) << 7)
        sizes += more
        values = rest
    digits[:, -1] = values
    return digits[used].tobytes(), np.cumsum(sizes)


def decode(data: bytes) -> tuple[Ints, Ints]:
    """Return the numbers in ``data``, and the offset at which each ends.

    A number of more than `MAX_BYTES` is returned as -1.
    """
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) < MORE) + 1
    sizes = np.diff(ends, prepend=0)
    # Load eight bytes at each number's start, blank those beyond it, and close up the digits.
    windows = np.ndarray(len(data), "<i8", data + bytes(MAX_BYTES), strides=(1,))
    values = windows[ends - sizes] & _DIGIT_MASKS.take(sizes, mode="clip")
    for shift, upper in _CLOSING_ROUNDS:
        moved = values & upper
        values ^= moved
        values |= moved >> shift
    values[sizes > MAX_BYTES] = -1
    return values, ends
