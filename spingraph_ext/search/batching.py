"""Work on many patterns at once, where a list is made one structure at a time.

A call to numpy costs about as much for a hundred small patterns as for one. So the list reads ahead, and treats
together the patterns that share a group. How they are divided never changes a result.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator

_MOST_ENTRIES = 2**17  # in the arrays of one batch, so that they stay in the processor's cache


def batches(keys: Iterable[Hashable], entries: Iterable[int]) -> Iterator[list[int]]:
    """The places of items that share a key, a batch at a time. Each item brings so many entries to the arrays."""
    filling: dict[Hashable, list[int]] = defaultdict(list)
    sizes: dict[Hashable, int] = defaultdict(int)
    for place, (key, size) in enumerate(zip(keys, entries, strict=True)):
        filling[key].append(place)
        sizes[key] += size
        if sizes[key] >= _MOST_ENTRIES:
            yield filling.pop(key)
            del sizes[key]
    yield from filling.values()
