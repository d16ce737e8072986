"""The warning that doubtful data raises, and the wording of lists in messages."""

from collections.abc import Iterable

from spingraph_ext import errors


class SpinModelWarning(errors.SpinGraphWarning):
    """A spin model was returned, but something about it deserves a look."""


def warn(message: str) -> None:
    errors.warn(message, SpinModelWarning)


def some(items: Iterable[object], limit: int = 8) -> str:
    """The first few items, for a message."""
    words = [str(item) for item in items]
    return ", ".join(words[:limit]) + (f" and {len(words) - limit} more" if len(words) > limit else "")
