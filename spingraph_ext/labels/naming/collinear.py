"""The field's words for patterns of up and down on one sublattice."""

import numpy as np

from spingraph_ext.labels.naming.nets import Net
from spingraph_ext.labels.naming.sublattice import CellBonds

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


def net_pattern(bonds: CellBonds, signs: np.ndarray) -> str | None:
    """The name that signs (N,), each +1 or -1, have on the sublattice's net."""
    net = bonds.sublattice.net
    if net is None:
        return None
    products = signs[bonds.starts[: net.size]] * signs[bonds.ends[: net.size]]
    # (sites, axes, 2, cells): +1 for a parallel neighbour, -1 for an antiparallel one, and 0 where there is none
    around = np.vstack([products, np.zeros(products.shape[1])])[net.slots]
    parallel, antiparallel = around.min((0, 2, 3)) >= 0, around.max((0, 2, 3)) <= 0
    both_sides = around[:, :, 0] * around[:, :, 1]  # -1 where a site's two neighbours on an axis differ
    in_turn = (both_sides.max((0, 2)) <= 0) & both_sides.any((0, 2))
    symbols = [
        "+" if plus else "-" if minus else "x" if turn else "?"
        for plus, minus, turn in zip(parallel, antiparallel, in_turn, strict=True)
    ]
    name = _BY_AXES.get(net.name, {}).get("".join(sorted(symbols)))
    if name == "Néel" and net.name == "square":
        return _stacked_checkerboards(bonds, signs)
    return name or _irregular_pattern(net, around, ~(parallel | antiparallel))


def _stacked_checkerboards(bonds: CellBonds, signs: np.ndarray) -> str:
    """Square layers take a perovskite's letters. Staggered ones, as in K2NiF4, have no stacking to tell G from C."""
    stacking = bonds.sublattice.stacking
    if stacking is None:
        return "Néel (checkerboard)"
    if not len(stacking):
        return "Néel (G-type)"
    products = signs[bonds.starts[stacking]] * signs[bonds.ends[stacking]]
    return "G-type (Néel)" if products.max() < 0 else "C-type (Néel)" if products.min() > 0 else "Néel"


def _irregular_pattern(net: Net, around: np.ndarray, varying: np.ndarray) -> str | None:
    """Patterns in which the bonds along some axes, `varying` (axes,), are not all alike."""
    if net.name == "triangular" and set((around > 0).sum((1, 2)).ravel().tolist()) == {0, 3}:
        return "up-up-down" if np.isin(around.sum(2), (0, -2)).all() else None
    if net.name == "honeycomb" and varying.sum() == 2 and (around.sum((1, 2)) == 1).all():
        return "armchair"
    if net.name not in _DIAGONAL_STRIPES or varying.sum() != 2:
        return None
    plane = around[:, varying]
    if not plane.all() or plane.sum((1, 2)).any():
        return None
    # Each site has two parallel neighbours in the plane, so parallel bonds form chains or rings. A chain either turns
    # at a site or runs straight through it. E type turns at every site, to the left and right in turn, so that the
    # bonds along +x and +y are related in one way everywhere; a ring of four has both ways. CE turns at every other.
    turns = plane[:, 0, 0] != plane[:, 0, 1]
    if turns.all():
        return _DIAGONAL_STRIPES[net.name] if np.ptp(plane[:, 0, 0] * plane[:, 1, 0]) == 0 else "plaquette"
    corners = (plane[:, 0, 0] * plane[:, 1, 0])[turns]
    return "CE-type" if 2 * turns.sum() == turns.size and np.ptp(corners) == 0 else None


def layer_pattern(bonds: CellBonds, signs: np.ndarray) -> str | None:
    """The name of ferromagnetic layers, on any net. A name that begins with "of" follows the noun."""
    sublattice = bonds.sublattice
    links = slice(sublattice.links)
    products = signs[bonds.starts[links]] * signs[bonds.ends[links]]
    within, lengths = products.min(1) > 0, sublattice.bonds.lengths[links]
    layered, thin = sublattice.layers(within)
    if not layered or within.all() or lengths[within][0] > _CLOSE_IN_LAYER * lengths[0]:
        return None
    between = np.flatnonzero(~within)
    if thin and products[between].max() < 0:
        return "A-type"
    return UUDD if thin and _in_pairs(bonds, products, between) else "of ferromagnetic layers"


def neighbour_pattern(bonds: CellBonds, units: np.ndarray) -> str | None:
    """The name of unit moments (N, 3) that are parallel or antiparallel within the first shell, on any net."""
    sublattice = bonds.sublattice
    cosines = bonds.cosines(units, slice(sublattice.nearest))
    if not cosines.size or np.abs(cosines).min() < _ALIGNED:
        return None
    products, dimensions = np.sign(cosines), sublattice.nearest_dimensions
    neighbours = np.bincount(sublattice.bonds.first[: sublattice.nearest]).max()
    if products.min() != products.max():
        chains = dimensions == 1 and neighbours == 2
        return UUDD if chains and _in_pairs(bonds, products, np.arange(len(products))) else None
    parallel = products.max() > 0
    if dimensions >= 2 and not parallel:
        return "Néel"
    if neighbours == 1:
        return f"of {'parallel' if parallel else 'antiparallel'} pairs"
    pieces = {0: "clusters", 1: "chains", 2: "layers"}.get(dimensions)
    return pieces and f"of {'ferromagnetic' if parallel else 'up-down'} {pieces}"


def _in_pairs(bonds: CellBonds, products: np.ndarray, chosen: np.ndarray) -> bool:
    """Whether at every site half of the chosen bonds are parallel: those on one side of it."""
    return not np.bincount(bonds.starts[chosen].ravel(), products[chosen].ravel()).any()
