"""From a BNS symbol, as people type it, to its number."""

import re
from collections import defaultdict
from functools import cache

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.parents.bns_database import BNS_NUMBER
from spingraph_ext.parents.findspingroup_access import bns_symbols

_TYPOGRAPHY = str.maketrans(
    {"\N{PRIME}": "'", "\N{RIGHT SINGLE QUOTATION MARK}": "'", "\N{ACUTE ACCENT}": "'"}
    | {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "{": "", "}": "", "$": ""}
    | {chr(ord("\N{SUBSCRIPT ZERO}") + digit): f"_{digit}" for digit in range(1, 6)}
)
_OVERBAR = re.compile("([1346])[\N{COMBINING OVERLINE}\N{COMBINING MACRON}]")
_FULL_MONOCLINIC = re.compile(r"(\S+) 1 (2\S*|[mc]'?) 1( 1')?")  # P 1 21/c 1 for P2_1/c


def bns_number_of(symbol: str) -> str | None:
    """The number of a symbol such as P4_2'/mnm', or None if the text is no BNS symbol.

    Spaces and underscores may be left out or kept. Those that are there decide between P2_1' (or P 21') and P2 1'.
    """
    text = _OVERBAR.sub(r"-\1", " ".join(symbol.translate(_TYPOGRAPHY).split()))
    if full := _FULL_MONOCLINIC.fullmatch(text):
        text = f"{full[1]} {full[2]}{full[3] or ''}"
    text = text[:1].upper() + text[1:]
    numbers = _numbers_by_letters().get(re.sub("[_ ]", "", text), [])
    if len(numbers) > 1:
        # The four such pairs are a primed screw axis, and a plain axis followed by the 1' of a grey group.
        if re.search(r"_ ?1|^\w \d1", text):
            numbers = [number for number in numbers if "_" in bns_symbols()[number]]
        elif text.endswith(" 1'"):
            numbers = [number for number in numbers if "_" not in bns_symbols()[number]]
    if len(numbers) > 1:
        meanings = " or ".join(f"{bns_symbols()[number]} ({number})" for number in numbers)
        raise SpinGraphError(f"symmetry={symbol!r} could be {meanings}. Give the number, as text.")
    return numbers[0] if numbers else None


@cache
def _numbers_by_letters() -> dict[str, list[str]]:
    numbers = defaultdict(list)
    for number, symbol in bns_symbols().items():
        if BNS_NUMBER.fullmatch(number):
            numbers[symbol.replace("_", "")].append(number)
    return dict(numbers)
