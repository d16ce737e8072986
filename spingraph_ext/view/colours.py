"""The colours of arrows and atoms, which are kept apart for every reader. All are sRGB, from 0 to 1.

Arrows are dark and strong, and atoms are light, so they differ even in a grey print. Each colour is the first of a list
that is far from those already taken, in normal sight and in the three kinds of dichromacy.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product

import numpy as np
from matplotlib.colors import to_rgba_array

from spingraph_ext.chemistry.elements import ANIONS, electronegativity
from spingraph_ext.view.geometry.sites import Sites

GREY = np.array([0.55, 0.57, 0.6])  # of the net, where it joins moments that are not parallel
_ARROWS = ("#d62828", "#1e64c8", "#00785a", "#7b2d9e", "#2b2b2b", "#5c3a00")  # the first two are up and down
_MAGNETIC = ("#f7d154", "#8fd9a8", "#d9b8f0")
_ANIONS = ("#e4e4e4", "#f3efb4")
_OTHERS = ("#a5d98b", "#dcc0ee", "#f5c49a", "#a4e2ea", "#c9c39b")
_SPARE = np.array(list(product(np.linspace(0, 1, 11), repeat=3)))
_FROM_ARROWS, _FROM_ATOMS = 28.0, 9.0  # CIELAB distances; about 2 can just be seen
_GARISH = 45.0  # CIELAB chroma
_RISING = 0.1  # the sine of a moment's angle with the ab plane
_SAME_DIRECTION = np.cos(np.radians(25))

# Linear RGB as it is seen normally, and with protanopia, deuteranopia and tritanopia: G. M. Machado, M. M. Oliveira
# and L. A. F. Fernandes, IEEE Trans. Vis. Comput. Graph. 15, 1291 (2009).
_SIGHTS = np.array(
    [
        np.eye(3),
        [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
        [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
        [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
    ]
)
_TO_XYZ = np.array([[0.4339, 0.3762, 0.1899], [0.2126, 0.7152, 0.0722], [0.0177, 0.1095, 0.8728]])  # white is (1, 1, 1)


def choose_colours(sites: Sites, up: np.ndarray, given: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The colours (n, 3) of the atoms and of their arrows. The user's are kept, and the others keep clear of them."""
    elements = sorted(set(sites.symbols.tolist()), key=lambda name: (-electronegativity(name), name))
    fixed = [given[name] for name in elements if name in given]
    arrows = _direction_colours(sites, up, _poles(given, fixed))
    shown = np.unique(arrows[sites.directions.any(1)].round(2), axis=0)

    magnetic = set(sites.symbols[sites.magnetic].tolist())
    colours = {name: given[name] for name in elements if name in given}
    for name in sorted(elements, key=lambda name: (name != elements[0], name not in magnetic)):  # the main anion first
        if name not in colours:
            anion = name in ANIONS and (name == elements[0] or ANIONS[name] > -3)
            wanted = _MAGNETIC if name in magnetic else _ANIONS if anion else ()
            colours[name] = _pick(wanted + _OTHERS, list(shown), list(colours.values()), light=True)
    return np.array([colours[name] for name in sites.symbols]), arrows


def _poles(given: dict[str, np.ndarray], atoms: list[np.ndarray]) -> np.ndarray:
    """The colours (6, 3) of up, down and four more directions, clear of the user's arrows and `atoms`.

    Up and down take each other's usual colour only if the user began the swap, for a blue "up" would be misread.
    """
    poles = {place: given[name] for place, name in enumerate(("up", "down")) if name in given}
    chosen = [*atoms, *poles.values()]
    swapped = _ARROWS[:2] if poles else ()
    for place, usual in enumerate(_ARROWS):
        if place not in poles:
            poles[place] = _pick((usual, *swapped, *_ARROWS[2:]), chosen, list(poles.values()), light=False)
    return np.array([poles[place] for place in range(len(_ARROWS))])


def _pick(wanted: tuple[str, ...], other_kind: Sequence[np.ndarray], own_kind: Sequence, light: bool) -> np.ndarray:
    """The first wanted colour that is clear of all those taken, or else the clearest of any."""
    candidates, seen = _candidates(wanted, light)
    clearance = np.full(len(candidates), np.inf)
    for taken, least in ((other_kind, _FROM_ARROWS), (own_kind, _FROM_ATOMS)):
        if len(taken):
            distances = np.linalg.norm(seen[:, :, None] - _as_seen(np.array(taken))[:, None], axis=3)
            clearance = np.minimum(clearance, distances.min((0, 2)) / least)
    clear = clearance[: len(wanted)] >= 1
    return np.array(candidates[clear.argmax() if clear.any() else clearance.argmax()])


@lru_cache(maxsize=16)
def _candidates(wanted: tuple[str, ...], light: bool) -> tuple[np.ndarray, np.ndarray]:
    """The wanted colours and then spare ones (c, 3), and how they are seen."""
    lightness, *hue = _as_seen(_SPARE)[0].T
    spare = _SPARE[((lightness > 72) & (lightness < 95) if light else lightness < 55) & (np.hypot(*hue) < _GARISH)]
    candidates = np.vstack([to_rgba_array(wanted)[:, :3], spare])
    return candidates, _as_seen(candidates)


def _as_seen(colours: np.ndarray) -> np.ndarray:
    """CIELAB (4, c, 3) in each kind of sight."""
    linear = np.where(colours > 0.04045, ((colours + 0.055) / 1.055) ** 2.4, colours / 12.92)
    xyz = np.clip(linear @ _SIGHTS.transpose(0, 2, 1), 0, 1) @ _TO_XYZ.T
    x, y, z = np.moveaxis(np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116), 2, 0)
    return np.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], axis=2)


def _direction_colours(sites: Sites, up: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """The first of six `poles` for the first moment, and the second for its opposite.

    In a collinear order the first pole is for the moments that rise along the unit vector `up`, if any do.

    Up to six directions get a pole each. More, as in a helix, blend the poles as the colours of ±e1, ±e2 and ±e3.
    """
    units = sites.directions
    leaders: list[np.ndarray] = []
    left = units[sites.magnetic]
    while len(left) and len(leaders) <= len(poles):
        opposite = len(leaders) == 1 and (left @ leaders[0]).min() < -_SAME_DIRECTION
        leaders.append(left[(left @ leaders[0]).argmin() if opposite else 0])
        left = left[left @ leaders[-1] < _SAME_DIRECTION]
    if len(leaders) == 1:
        leaders.append(-leaders[0])  # for induced moments against a ferromagnet's
    if len(leaders) == 2 and sites.collinear and leaders[0] @ up < -_RISING:
        leaders.reverse()
    if 0 < len(leaders) <= len(poles):
        return np.asarray(poles[(units @ np.transpose(leaders)).argmax(1)])
    rest, weights = units, []
    for _ in range(3):
        sizes = np.linalg.norm(rest, axis=1) * sites.magnetic
        first = np.argmax(sizes > sizes.max() / 2)
        axis = rest[first] / sizes[first] if sizes[first] > 1e-3 else np.zeros(3)
        along = rest @ axis
        rest = rest - along[:, None] * axis
        weights += [np.maximum(along, 0) ** 2, np.minimum(along, 0) ** 2]
    return np.asarray(np.clip(np.transpose(weights) @ poles, 0, 1))
