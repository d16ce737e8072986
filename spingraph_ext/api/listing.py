"""The structures of one call, made as they are asked for, with the notes for the foot of their table."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from spingraph_ext.api.argument_types import Progress
from spingraph_ext.api.tables import StructureList


@dataclass(frozen=True, eq=False)
class Listing:
    structures: Iterator[Any]  # Atoms or MagneticStructures
    notes: Callable[[], list[str]]
    waiting: Callable[[], int] = int  # roughly how many more there are, for a progress bar with no limit

    def take(self, limit: int | None, progress: Progress | None) -> StructureList:
        """The next `limit` structures, or all."""
        taken = StructureList()
        for structure in islice(self.structures, limit):
            taken.append(structure)
            if progress is not None:
                progress(len(taken), limit or len(taken) + self.waiting())
        taken.notes = self.notes()
        return taken

    def has_more(self) -> bool:
        """Whether there is a further structure. It is used up by asking."""
        return next(self.structures, None) is not None
