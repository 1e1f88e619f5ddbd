"""Philox4x32-10 in NumPy: the same numbers as ``kernels/philox.hpp``."""

import numpy as np
from numpy.typing import ArrayLike

from gpuamea.base.arrays import Array

_LOW = 0xFFFFFFFF


def philox(counter: tuple[ArrayLike, ...], key: int) -> tuple[Array, Array, Array, Array]:
    """Four 32-bit words from a counter of four such words and a 64-bit key."""
    a, b, c, d = np.broadcast_arrays(*(np.asarray(word, np.uint64) for word in counter))
    key_low, key_high = key & _LOW, key >> 32
    for _ in range(10):
        left, right = a * 0xD2511F53, c * 0xCD9E8D57
        a, b, c, d = (
            (right >> 32) ^ b ^ key_low,
            right & _LOW,
            (left >> 32) ^ d ^ key_high,
            left & _LOW,
        )
        key_low, key_high = (key_low + 0x9E3779B9) & _LOW, (key_high + 0xBB67AE85) & _LOW
    return a, b, c, d


def uniforms(seed: int, stream: int, trajectory: ArrayLike, draw: ArrayLike) -> tuple[Array, Array]:
    """The two numbers in (0, 1) of a trajectory's draw number `draw`."""
    count = np.asarray(draw, np.uint64)
    a, b, c, d = philox((count & _LOW, count >> 32, trajectory, stream), seed)
    return (((a << 32 | b) >> 12) + 0.5) / 2**52, (((c << 32 | d) >> 12) + 0.5) / 2**52
