"""The number of a monoclinic space group, which most structures of a long list have, without a general search.

In a primitive cell, an operation (R, t) of order two gives the lattice vector w = (1 + R) t when it is applied twice.
Another lattice vector added to t changes w by a sum of columns of 1 + R. So the operation is a screw or a glide unless
w is such a sum, which shows modulo 2. The lattice is centred unless 1 + R is zero modulo 2.
"""

from collections.abc import Sequence

_TWOFOLD, _MIRROR = -1, 1  # their traces

# By whether the lattice is centred, whether the axis is a screw, and whether the plane is a glide. None: there is none.
_NUMBERS: dict[bool, dict[tuple[bool | None, bool | None], int]] = {
    False: {
        (False, None): 3,
        (True, None): 4,
        (None, False): 6,
        (None, True): 7,
        (False, False): 10,
        (True, False): 11,
        (False, True): 13,
        (True, True): 14,
    },
    True: {(False, None): 5, (None, False): 8, (None, True): 9, (False, False): 12, (False, True): 15},
}


def monoclinic_number(rotations: Sequence[list[list[int]]], translations: Sequence[list[float]]) -> int | None:
    """For one operation for each rotation, in a primitive cell. None unless the point group is 2, m or 2/m."""
    places = {r[0][0] + r[1][1] + r[2][2]: place for place, r in enumerate(rotations[:5])}
    if len(places) < len(rotations):  # any other point group but 1 and -1 has two rotations with one trace
        return None
    is_centred, is_shifted = False, {}
    for trace in places.keys() & {_TWOFOLD, _MIRROR}:
        (a, b, c), (d, e, f), (g, h, i) = rotations[places[trace]]
        x, y, z = translations[places[trace]]
        rows = (a + 1, b, c), (d, e + 1, f), (g, h, i + 1)
        twice = [round(u * x + v * y + w * z) % 2 for u, v, w in rows]
        columns = [[u % 2, v % 2, w % 2] for u, v, w in zip(*rows, strict=True)]  # those that are not zero are equal
        is_centred, is_shifted[trace] = any(map(any, columns)), any(twice) and twice not in columns
    return _NUMBERS[is_centred].get((is_shifted.get(_TWOFOLD), is_shifted.get(_MIRROR)))
