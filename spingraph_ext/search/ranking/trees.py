"""Sums of regression trees, evaluated with numpy. benchmarks/fit_prior.py grows them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

LEAF = 255  # in place of a column
_DIGITS = 4  # of an input, so that rounding noise seldom decides a branch
_BLOCK = 2**18  # rows × trees at a time


@dataclass(frozen=True, eq=False)
class Trees:
    """All nodes in one list, breadth first: the roots, and then the two children of each fork in turn.

    That order makes the children's places follow from which nodes are leaves, so they are not stored.
    """

    inputs: np.ndarray  # the names of the columns
    columns: np.ndarray  # (nodes,) the input that a fork tests, or LEAF
    thresholds: np.ndarray  # (forks,) a larger input goes to the second child
    values: np.ndarray  # (leaves, outputs) small integers
    unit: np.ndarray  # what 1 stands for in `values`

    @cached_property
    def _places(self) -> tuple[int, np.ndarray]:
        """The number of trees, and each node's place (nodes,) among the forks or among the leaves."""
        is_fork = self.columns != LEAF
        return len(self.values) - len(self.thresholds), np.where(is_fork, is_fork.cumsum(), (~is_fork).cumsum()) - 1

    def __call__(self, table: Mapping[str, np.ndarray]) -> np.ndarray:
        """The sums (rows, outputs) of the leaves reached, for columns by name."""
        rows = as_matrix(table, self.inputs.tolist())
        blocks = np.array_split(rows, 1 + len(rows) * self._places[0] // _BLOCK)
        return np.concatenate([self.values[self._leaves(block)].sum(1) for block in blocks]) * self.unit

    def _leaves(self, rows: np.ndarray) -> np.ndarray:
        count, places = self._places
        nodes = np.tile(np.arange(count), len(rows))  # where each row stands in each tree
        moving = np.flatnonzero(self.columns[nodes] != LEAF)
        while len(moving):
            forks = places[nodes[moving]]
            larger = rows[moving // count, self.columns[nodes[moving]]] > self.thresholds[forks]
            nodes[moving] = count + 2 * forks + larger
            moving = moving[self.columns[nodes[moving]] != LEAF]
        return places[nodes].reshape(len(rows), count)


def as_matrix(table: Mapping[str, np.ndarray], names: list[str]) -> np.ndarray:
    """Some columns as one array (rows, names), rounded as the prior sees them."""
    return np.array([table[name] for name in names], dtype=float).T.round(_DIGITS).astype(np.float32)
