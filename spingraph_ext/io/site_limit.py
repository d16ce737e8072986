"""The largest cell that a file of any format may hold."""

from spingraph_ext.errors import LimitError

MAX_SITES = 200_000


def check_site_count(count: float) -> None:
    """Refuse a cell before its sites are built."""
    if count > MAX_SITES:
        raise LimitError(f"The cell has over {MAX_SITES} sites. Save the structure in a smaller cell.")
