"""The list of families, which shows itself as a table."""

from typing import Any

from spingraph_ext.api.tables import TableList, q_text


class FamilyList(TableList):
    """The result of `enumerate_families`."""

    header = ("family", "symmetry", "order", "kind", "q", "dimension")

    def _row(self, place: int, item: Any) -> list[str]:
        return [str(place), item._symmetry_text, item.order, item.kind, q_text(item.q), str(item.dimension)]
