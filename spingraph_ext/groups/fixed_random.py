"""Random numbers that are the same in every call. Seeding is slow beside a small search, so the first are kept."""

import numpy as np

_STORED = 1024  # numbers of each stream
_SEEDS = range(4)


def normal_numbers(seed: int, count: int) -> np.ndarray:
    """The first (count,) standard normal numbers of a seed from 0 to 3, read-only."""
    return _FIRST_NORMAL[seed][:count] if count <= _STORED else _drawn_normal(seed, count)


def random_words(count: int) -> np.ndarray:
    """Unsigned 64-bit words (count,), read-only. Their sum over a set, modulo 2⁶⁴, identifies the set."""
    return _FIRST_WORDS[:count] if count <= _STORED else _drawn_words(count)


def _drawn_normal(seed: int, count: int) -> np.ndarray:
    return _read_only(np.random.default_rng(seed).normal(size=count))


def _drawn_words(count: int) -> np.ndarray:
    return _read_only(np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64))


def _read_only(numbers: np.ndarray) -> np.ndarray:
    numbers.flags.writeable = False
    return numbers


_FIRST_NORMAL = [_drawn_normal(seed, _STORED) for seed in _SEEDS]
_FIRST_WORDS = _drawn_words(_STORED)
