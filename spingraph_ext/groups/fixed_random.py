"""Seeded random numbers that are the same in every call. Seeding takes longer than a small search, so they are kept."""

from functools import lru_cache

import numpy as np

_FEWEST = 1024  # numbers that are drawn at once


def normal_numbers(seed: int, count: int) -> np.ndarray:
    """The first (count,) standard normal numbers of a seed, read-only."""
    return _drawn(seed, max(_FEWEST, 1 << count.bit_length()))[:count]


def random_words(count: int) -> np.ndarray:
    """Unsigned 64-bit words (count,), read-only. Their sum over a set, modulo 2⁶⁴, identifies the set."""
    return _drawn(None, max(_FEWEST, 1 << count.bit_length()))[:count]


@lru_cache(maxsize=32)
def _drawn(seed: int | None, count: int) -> np.ndarray:
    """Normal numbers, or words if there is no seed."""
    generator = np.random.default_rng(seed or 0)
    numbers = generator.integers(2**64, size=count, dtype=np.uint64) if seed is None else generator.normal(size=count)
    numbers.flags.writeable = False
    return numbers
