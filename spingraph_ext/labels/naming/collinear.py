"""The field's words for patterns of up and down on one sublattice.

Each rule names a batch of b patterns, with None for those that it has no name for.
"""

import numpy as np

from spingraph_ext.labels.naming.nets import Net
from spingraph_ext.labels.naming.sublattice import CellBonds, Sublattice

UUDD = "up-up-down-down"
_ALIGNED = 0.9  # the least cosine, either way, of two moments that count as collinear: 26°
_CLOSE_IN_LAYER = 1.6  # times the nearest distance; CrSb's layers have 1.5, and past this the chains are what one sees

# Along each axis of a net the moments are parallel (+), antiparallel (-), or parallel and antiparallel in turn (x).
# The axes' symbols are sorted, so a name holds for every domain.
_BY_AXES = {
    "cubic": {"---": "G-type", "+--": "C-type", "++-": "A-type", "++x": UUDD, "+-x": UUDD, "--x": UUDD, "xxx": UUDD},
    "square": {"--": "Néel", "+-": "stripe", "+x": f"double-stripe ({UUDD})", "-x": UUDD},
    "triangular": {"+--": "stripe", "-xx": f"zigzag ({UUDD})", "+xx": f"double-stripe ({UUDD})"},
    "honeycomb": {"---": "Néel", "++-": "zigzag", "+--": "stripy"},
    "kagome": {"+--": "stripe"},
    "bcc": {"----": "Néel", "++--": "stripe"},
    "fcc": {"--xxxx": "type III", "+-xxxx": "type IV", "++xxxx": f"type IA ({UUDD})"},
}
_DIAGONAL_STRIPES = {"cubic": "E-type", "square": "double-stripe (E-type)"}
_WITH_IRREGULAR_PATTERNS = ("triangular", "honeycomb", *_DIAGONAL_STRIPES)


def net_patterns(bonds: CellBonds, signs: np.ndarray) -> list[str | None]:
    """The names that signs (b, N), each +1 or -1, have on the sublattice's net."""
    net = bonds.sublattice.net
    if net is None:
        return [None] * len(signs)
    products = np.zeros((len(signs), net.size + 1, bonds.sites.shape[1]))  # the last row is for slots with no bond
    products[:, :-1] = bonds.products(signs, slice(net.size))
    # (b, axes, 2, sites × cells): +1 for a parallel neighbour, -1 for an antiparallel one, and 0 where there is none
    around = products.take(net.slots.transpose(1, 2, 0), axis=1).reshape(len(signs), net.slots.shape[1], 2, -1)
    parallel, antiparallel = around.min((2, 3)) >= 0, around.max((2, 3)) <= 0
    both_sides = around[:, :, 0] * around[:, :, 1]  # -1 where a site's two neighbours on an axis differ
    in_turn = (both_sides.max(2) <= 0) & both_sides.any(2)
    along_axes = np.where(parallel, "+", np.where(antiparallel, "-", np.where(in_turn, "x", "?")))
    known, names = _BY_AXES.get(net.name, {}), []
    for row, symbols in enumerate(along_axes.tolist()):
        name = known.get("".join(sorted(symbols)))
        if name == "Néel" and net.name == "square":
            name = _stacked_checkerboards(bonds, signs[row])
        elif name is None and net.name in _WITH_IRREGULAR_PATTERNS:
            name = _irregular_pattern(net, around[row], ~(parallel[row] | antiparallel[row]))
        names.append(name)
    return names


def _stacked_checkerboards(bonds: CellBonds, signs: np.ndarray) -> str:
    """Square layers take a perovskite's letters. Staggered ones, as in K2NiF4, have no stacking to tell G from C."""
    stacking = bonds.sublattice.stacking
    if stacking is None:
        return "Néel (checkerboard)"
    if not len(stacking):
        return "Néel (G-type)"
    products = bonds.products(signs, stacking)
    return "G-type (Néel)" if products.max() < 0 else "C-type (Néel)" if products.min() > 0 else "Néel"


def _irregular_pattern(net: Net, around: np.ndarray, varying: np.ndarray) -> str | None:
    """Patterns in which the bonds along some axes, `varying` (axes,), are not all alike. `around` is (axes, 2, N)."""
    if net.name == "triangular" and set((around > 0).sum((0, 1)).tolist()) == {0, 3}:
        return "up-up-down" if np.isin(around.sum(1), (0, -2)).all() else None
    if net.name == "honeycomb" and varying.sum() == 2 and (around.sum((0, 1)) == 1).all():
        return "armchair"
    if net.name not in _DIAGONAL_STRIPES or varying.sum() != 2:
        return None
    plane = around[varying]
    if not plane.all() or plane.sum((0, 1)).any():
        return None
    # Each site has two parallel neighbours in the plane, so parallel bonds form chains or rings. A chain either turns
    # at a site or runs straight through it. E type turns at every site, to the left and right in turn, so that the
    # bonds along +x and +y are related in one way everywhere; a ring of four has both ways. CE turns at every other.
    turns = plane[0, 0] != plane[0, 1]
    if turns.all():
        return _DIAGONAL_STRIPES[net.name] if np.ptp(plane[0, 0] * plane[1, 0]) == 0 else "plaquette"
    corners = (plane[0, 0] * plane[1, 0])[turns]
    return "CE-type" if 2 * turns.sum() == turns.size and np.ptp(corners) == 0 else None


def patterns_on_any_net(bonds: CellBonds, signs: np.ndarray) -> list[str | None]:
    """The names of signs (b, N) that hold whatever the net is. A name that begins with "of" follows the noun."""
    names = neighbour_patterns(bonds, signs[:, :, None])
    if rows := [row for row, name in enumerate(names) if name != "Néel"]:
        products = bonds.products(signs[rows], slice(bonds.sublattice.links))
        for row, own, within in zip(rows, products, products.min(2) > 0, strict=True):
            names[row] = _layer_pattern(bonds, own, within) or names[row]
    return names


def _layer_pattern(bonds: CellBonds, products: np.ndarray, within: np.ndarray) -> str | None:
    """Ferromagnetic layers, from the products (links, cells) of the signs, and the links that are always parallel."""
    layered, thin = bonds.sublattice.layers(within)
    lengths = bonds.sublattice.bonds.lengths
    if not layered or within.all() or lengths[within.argmax()] > _CLOSE_IN_LAYER * lengths[0]:
        return None
    between = np.flatnonzero(~within)
    if thin and products[between].max() < 0:
        return "A-type"
    return UUDD if thin and _in_pairs(bonds, products, between) else "of ferromagnetic layers"


def neighbour_patterns(bonds: CellBonds, units: np.ndarray) -> list[str | None]:
    """The names of unit moments (b, N, axes) that are parallel or antiparallel within the first shell."""
    sublattice = bonds.sublattice
    names: list[str | None] = [None] * len(units)
    if not sublattice.nearest:
        return names
    cosines = bonds.cosines(units, slice(sublattice.nearest))
    rows = np.flatnonzero(np.abs(cosines).min((1, 2)) >= _ALIGNED)
    products = np.sign(cosines[rows])
    for row, own, mean in zip(rows.tolist(), products, products.mean((1, 2)).tolist(), strict=True):
        if abs(mean) == 1:
            names[row] = _uniform_shell(sublattice, parallel=mean > 0)
        elif sublattice.most_neighbours == 2 and sublattice.nearest_dimensions == 1:
            names[row] = UUDD if _in_pairs(bonds, own, np.arange(len(own))) else None
    return names


def _uniform_shell(sublattice: Sublattice, parallel: bool) -> str | None:
    """The name when the bonds of the first shell are all parallel, or all antiparallel."""
    dimensions = sublattice.nearest_dimensions
    if dimensions >= 2 and not parallel:
        return "Néel"
    if sublattice.most_neighbours == 1:
        return f"of {'parallel' if parallel else 'antiparallel'} pairs"
    pieces = {0: "clusters", 1: "chains", 2: "layers"}.get(dimensions)
    return pieces and f"of {'ferromagnetic' if parallel else 'up-down'} {pieces}"


def _in_pairs(bonds: CellBonds, products: np.ndarray, chosen: np.ndarray) -> bool:
    """Whether at every site half of the chosen bonds are parallel: those on one side of it."""
    return not np.bincount(bonds.starts[chosen].ravel(), products[chosen].ravel()).any()
