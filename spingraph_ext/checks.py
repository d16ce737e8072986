"""Checks of single arguments. Each returns the value in its plain form, or raises an error that names it."""

import sys
from collections.abc import Iterable, Sequence
from numbers import Integral

from spingraph_ext.errors import SpinGraphError


def choices(option: str, value: object, allowed: Sequence[str]) -> tuple[str, ...]:
    """One name, several or None (all), in the order of `allowed`."""
    if value is None:
        return tuple(allowed)
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not names or any(not isinstance(name, str) or name not in allowed for name in names):
        raise SpinGraphError(
            f"{option}={value!r} is not known. Give one or several of {', '.join(map(repr, allowed))}."
        )
    return tuple(name for name in allowed if name in names)


def names(option: str, value: object) -> tuple[str, ...]:
    """One piece of text or several."""
    given = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not given or not all(isinstance(name, str) for name in given):
        raise SpinGraphError(f"{option}={value!r} cannot be used. Give a name as text, or a list of names.")
    return tuple(map(str, given))


def whole_number(option: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SpinGraphError(f"{option}={value!r} cannot be used. Give a whole number, {least} or more.")
    return min(int(value), sys.maxsize)


def flag(option: str, value: object) -> bool:
    import numpy as np  # here, because the command's --help loads this module

    if not isinstance(value, bool | np.bool_):
        raise SpinGraphError(f"{option}={value!r} cannot be used. Give True or False.")
    return bool(value)
