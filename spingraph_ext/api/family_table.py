"""The list of families, which shows itself as a table."""

from typing import Any

from spingraph_ext.api.tables import _q_text, _TableList


class FamilyList(_TableList):
    """The result of `enumerate_families`."""

    header = ("family", "symmetry", "order", "kind", "q", "dimension")

    def _row(self, place: int, item: Any) -> list[str]:
        return [str(place), item._symmetry_text, item.order, item.kind, _q_text(item.q), str(item.dimension)]
