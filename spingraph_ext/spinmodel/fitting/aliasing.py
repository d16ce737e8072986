"""Refusal of data that leave a parameter undetermined, with the terms at fault and a way out."""

from collections.abc import Sequence

import numpy as np

from spingraph_ext.errors import LimitError, SpinGraphError
from spingraph_ext.spinmodel.basis.allowed import AllowedTerms
from spingraph_ext.spinmodel.basis.kinds import pivots
from spingraph_ext.spinmodel.basis.supercells import blind_spots, cell_text, probe, sufficient_cell
from spingraph_ext.spinmodel.checks import some


def check_cells(basis: AllowedTerms, forms: Sequence[np.ndarray], subject: str) -> None:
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
        f"{describe(basis, blind)}. {remedy} the cutoff."
    )


def check_data(basis: AllowedTerms, features: np.ndarray, forms: Sequence[np.ndarray]) -> None:
    """Raise unless the features (configurations, 1 + parameters) determine every parameter."""
    blind = blind_spots(basis, features)
    if not len(blind):
        return
    check_cells(basis, list({form.tobytes(): form for form in forms}.values()), "The cells of these configurations")
    isotropic = "" if basis.is_isotropic else " For energies without spin-orbit coupling, pass terms='isotropic'."
    raise SpinGraphError(
        f"The {len(features)} configurations determine only {len(basis) - len(blind)} of the {len(basis)} parameters: "
        f"{describe(basis, blind)}. Their cells are large enough: add at least {len(blind)} different configurations, "
        f"such as those that select_configurations picks, or lower the cutoff.{isotropic}"
    )


def describe(basis: AllowedTerms, blind: np.ndarray) -> str:
    """The undetermined combinations in words, each as a far term and the nearer ones that mimic it."""
    vectors = blind @ basis.whitening.T / np.diag(basis.whitening)
    last = len(basis)
    leaders = sorted(last - index for index in pivots(np.linalg.qr(vectors.T[::-1])[0]))
    vectors = np.linalg.solve(vectors[:, leaders], vectors)
    names = ["E0", *basis.names]
    places = ["", *(f" ({t.orbit.distance:.2f} Å)" if t.orbit.distance else "" for t in basis.terms for _ in t.names)]
    phrases, unseen = [], []
    for leader, vector in zip(leaders, vectors, strict=True):
        if others := [names[index] for index in np.flatnonzero(abs(vector) > 1e-4) if index != leader]:
            phrases.append(f"{names[leader]}{places[leader]} aliases {some(others, 5)}")
        else:
            unseen.append(names[leader])
    if len(phrases) > 8:
        phrases[8:] = [f"{len(phrases) - 8} more alias likewise"]
    return "; ".join(phrases + ([f"no energy depends on {some(unseen, 12)}"] if unseen else []))
