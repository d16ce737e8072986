"""Data that leave a parameter undetermined: a refusal that names the terms at fault, or a basis without them."""

from collections.abc import Sequence

import numpy as np

from spingraph_ext.errors import LimitError, SpinGraphError
from spingraph_ext.spinmodel.basis.allowed import AllowedTerms
from spingraph_ext.spinmodel.basis.kinds import pivots
from spingraph_ext.spinmodel.basis.supercells import SINGULAR, blind_spots, cell_text, probe, sufficient_cell
from spingraph_ext.spinmodel.checks import some, warn

# Of terms that alias, the simpler kind is kept, and then the shorter bond.
_PRECEDENCE = {"J": 0, "A": 1, "D": 1, "G": 1, "K": 2, "B": 2, "Q": 3, "Y": 4, "R": 4}
APART = 30 * SINGULAR  # of the largest feature; well above the limit of check_data, which what is kept must pass
_INVOLVED = 1e-4  # a term with a smaller part in an undetermined combination is not named


def check_cells(basis: AllowedTerms, forms: Sequence[np.ndarray], subject: str, advice: str = "") -> None:
    """Raise unless some configurations of these supercells (Hermite forms) would determine every parameter."""
    blind = blind_spots(basis, probe(basis, forms))
    if not len(blind):
        return
    try:
        cell = cell_text(sufficient_cell(basis))
        remedy = f"Generate configurations with supercell={cell}, which separates them, or lower"
    except LimitError:
        remedy = "No supercell of a workable size separates them: lower"
    raise SpinGraphError(
        f"{subject} can determine only {len(basis) - len(blind)} of the {len(basis)} parameters, whatever the spins: "
        f"{describe(basis, blind)}. {remedy} the cutoff.{advice}"
    )


def check_data(basis: AllowedTerms, features: np.ndarray, forms: Sequence[np.ndarray]) -> None:
    """Raise unless the features (equations, 1 + parameters) determine every parameter."""
    blind = blind_spots(basis, features)
    if not len(blind):
        return
    distinct = list({form.tobytes(): form for form in forms}.values())
    advice = " drop_aliased=True keeps the shortest of the bonds that alias."
    check_cells(basis, distinct, "The cells of these configurations", advice)
    isotropic = "" if basis.is_isotropic else " For energies without spin-orbit coupling, pass terms='isotropic'."
    raise SpinGraphError(
        f"The {len(forms)} configurations determine only {len(basis) - len(blind)} of the {len(basis)} parameters: "
        f"{describe(basis, blind)}. Their cells are large enough: add at least {len(blind)} different configurations, "
        f"such as those that select_configurations picks, or lower the cutoff.{isotropic}"
    )


def compressed(table: np.ndarray) -> np.ndarray:
    """No more rows than columns, in which every two columns keep their product: the triangular factor."""
    return np.asarray(np.linalg.qr(table, mode="r"))


def independent(basis: AllowedTerms, features: np.ndarray) -> np.ndarray:
    """A mask (parameters,) of those whose features (equations, 1 + parameters) no preferred ones can mimic."""
    columns = compressed(features * np.diag(basis.whitening)).T
    least = APART * np.linalg.norm(columns, axis=1).max()
    keep, span = np.zeros(len(columns), dtype=bool), np.zeros((0, columns.shape[1]))
    for index in [0, *(1 + np.lexsort((basis.distances, np.array([_PRECEDENCE[kind] for kind in basis.letters]))))]:
        new = columns[index] - (span @ columns[index]) @ span
        new -= (span @ new) @ span  # again, since one pass loses orthogonality
        if (size := np.linalg.norm(new)) > least:
            keep[index], span = True, np.vstack([span, new / size])
    return keep[1:]


def without_aliases(basis: AllowedTerms, features: np.ndarray) -> AllowedTerms:
    """The basis of the parameters that the features determine, with a warning that names the others."""
    keep = independent(basis, features)
    if keep.all() or not keep.any():  # with nothing to keep, check_data explains why
        return basis
    kept, dropped = np.flatnonzero(np.append(True, keep)), 1 + np.flatnonzero(~keep)
    scaled = features * np.diag(basis.whitening)
    combinations = np.eye(len(basis) + 1)[dropped]
    combinations[:, kept] = -np.linalg.lstsq(scaled[:, kept], scaled[:, dropped])[0].T
    warn(
        f"The data cannot determine {len(dropped)} of the {len(basis)} parameters, which were left out: "
        f"{_phrases(basis, dropped.tolist(), combinations)}. A value that is kept includes the terms that alias it."
    )
    return basis.subset(keep)


def describe(basis: AllowedTerms, blind: np.ndarray) -> str:
    """The undetermined combinations in words, each as a far term and the nearer ones that mimic it."""
    vectors = blind @ basis.whitening.T / np.diag(basis.whitening)
    last = len(basis)
    leaders = sorted(last - index for index in pivots(np.linalg.qr(vectors.T[::-1])[0]))
    return _phrases(basis, leaders, np.linalg.solve(vectors[:, leaders], vectors))


def _phrases(basis: AllowedTerms, leaders: list[int], combinations: np.ndarray) -> str:
    """For each leader, the other unknowns in its combination (1 + parameters,), which changes none of the data."""
    names = ["E0", *basis.names]
    places = ["", *(f" ({distance:.2f} Å)" if distance else "" for distance in basis.distances)]
    phrases, unseen = [], []
    for leader, vector in zip(leaders, combinations, strict=True):
        if others := [names[index] for index in np.flatnonzero(abs(vector) > _INVOLVED) if index != leader]:
            phrases.append(f"{names[leader]}{places[leader]} aliases {some(others, 5)}")
        else:
            unseen.append(names[leader])
    if len(phrases) > 8:
        phrases[8:] = [f"{len(phrases) - 8} more alias likewise"]
    return "; ".join(phrases + ([f"no energy depends on {some(unseen, 12)}"] if unseen else []))
