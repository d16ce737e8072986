"""The least-squares fit of the allowed terms to the energies of magnetic configurations."""

from dataclasses import replace
from typing import Any

import numpy as np

from spingraph_ext.lattice.integer import volume
from spingraph_ext.spinmodel.basis.allowed import build_basis, ideal_crystal
from spingraph_ext.spinmodel.basis.terms import TermsLike, as_terms
from spingraph_ext.spinmodel.checks import warn
from spingraph_ext.spinmodel.fitting.aliasing import check_data
from spingraph_ext.spinmodel.fitting.data import design_matrix, median_lengths, read_samples
from spingraph_ext.spinmodel.model import SpinModel
from spingraph_ext.spinmodel.report import FitReport

ILL_CONDITIONED = 1e3


def fit_spin_model(
    crystal: Any,
    configurations: Any,
    energies: Any = None,
    *,
    magnetic: Any = None,
    cutoff: float,
    terms: TermsLike = "bilinear",
    symprec: float = 0.01,
) -> SpinModel:
    """Fit E = E0 + Σ_bonds e_i·J·e_j + Σ_sites e_i·A·e_i + higher ranks, with unit spins and each bond once.

    Energies are compared per primitive cell, so a configuration weighs the same in whatever supercell it is given.

    Args:
        crystal: The ideal crystal: a Structure, an Atoms or a path. Tensors are in its Cartesian frame.
        configurations: Atoms or Structures in any supercells, atom order, origin and orientation, slightly relaxed
            or not; or records with `.atoms` and `.energy`. Calculated moments are preferred to initial ones.
        energies: Total energies in eV; None marks a failed run. By default the configurations carry their own.
        magnetic: The magnetic sites, as in `generate`.
        cutoff: The longest bond, in Å.
        terms: "isotropic", "bilinear" (full pair tensors and the single-ion tensor), or a `Terms` or dict.
        symprec: The symmetry tolerance for `crystal`, in Å.

    Raises:
        SpinGraphError: If the data leave any parameter undetermined. The message names the terms and a better cell.
    """
    as_terms(terms).reaches(cutoff)  # bad options fail before an attached calculator starts to work
    parent, ideal = ideal_crystal(crystal, magnetic, symprec)
    samples = read_samples(ideal, configurations, energies)
    orbits, lengths = parent.orbits[ideal.sites], median_lengths(samples)
    moments = np.array([lengths[orbits == orbit].mean() for orbit in orbits])
    basis = build_basis(parent, replace(ideal, moments=moments), cutoff, terms)
    features = design_matrix(basis, samples)
    check_data(basis, features, [sample.form for sample in samples])

    cells = np.array([volume(sample.form) for sample in samples])
    totals = np.array([sample.energy for sample in samples])
    offset = (totals / cells).mean()  # thousands of eV would cost the small terms their digits
    left, sizes, right = np.linalg.svd(features @ basis.whitening, full_matrices=False)
    inverse = basis.whitening @ right.T / sizes
    solution = inverse @ (left.T @ (totals / cells - offset))
    residuals = totals / cells - offset - features @ solution
    spare = len(samples) - len(solution)
    if not spare:
        warn(f"{len(samples)} configurations fix as many unknowns exactly, so no error can be estimated. Add some.")
    if (condition := float(sizes[0] / sizes[-1])) > ILL_CONDITIONED:
        warn(
            f"The fit is ill-conditioned ({condition:.2g}), most of all in "
            f"{['E0', *basis.names][abs(right[-1]).argmax()]}. Check the uncertainties, or use select_configurations."
        )

    # Leaving a configuration out scales its residual by 1/(1 − leverage). One of leverage 1 cannot be left out.
    freedom = 1 - (left**2).sum(1)
    held_out = (residuals * cells)[freedom > 1e-8] / freedom[freedom > 1e-8]
    report = FitReport(
        indices=np.array([sample.index for sample in samples]),
        cells=cells,
        energies=totals,
        predicted=totals - residuals * cells,
        covariance=inverse @ inverse.T * (residuals @ residuals / spare if spare else np.nan),
        cv_rmse=float(np.sqrt((held_out**2).mean())) if spare else np.nan,
        condition=condition,
    )
    return SpinModel(basis, dict(zip(basis.names, solution[1:], strict=True)), e0=solution[0] + offset, fit=report)
