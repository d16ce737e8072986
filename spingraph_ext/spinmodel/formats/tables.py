"""Text tables of a model."""

from collections.abc import Mapping

import numpy as np

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.spinmodel.basis.allowed import AllowedTerms
from spingraph_ext.spinmodel.basis.forms_table import columns, energy_formula, ring_lines
from spingraph_ext.spinmodel.formats.conventions import convention_of
from spingraph_ext.spinmodel.predictions.results import pairs_of
from spingraph_ext.spinmodel.report import FitReport

_PAIR_COLUMNS = {"J": ("J", "J"), "D": ("|D|", "D"), "G": ("Γ", "Gamma")}  # by kind: heading, attribute of Pair


def model_table(
    basis: AllowedTerms,
    values: np.ndarray,
    covariance: np.ndarray,
    e0: float,
    fit: FitReport | None,
    convention: str | None,
    spin: float | Mapping[str, float] | None,
) -> str:
    """The quality of the fit, those of J, D and Γ that it has by distance, and every parameter; in meV."""
    heading = energy_formula(basis.kinds)
    if convention is not None:
        wanted = convention_of(basis, convention, spin)
        heading, factors = wanted.description(basis), wanted.factors(basis)
        values, covariance = values * factors, covariance * np.outer(factors, factors)
    elif spin is not None:
        raise SpinGraphError(f"spin={spin!r} has no effect on unit spins. Add a convention, such as '-2J S.S'.")
    lines = [heading, "All energies in meV.", *([] if fit is None else _quality(fit, len(basis)))]
    if pairs := pairs_of(basis, values, covariance):
        shown = dict(column for kind, column in _PAIR_COLUMNS.items() if kind in basis.kinds)
        rows = [
            [p.label, "-".join(p.species), f"{p.distance:.3f}", str(p.neighbours)]
            + [_milli(getattr(p, name)) for name in shown.values()]
            for p in pairs
        ]
        lines += ["", *columns([["bond", "atoms", "distance/Å", "neighbours", *shown], *rows])]
    rows = [["E0", _milli(np.nan if fit is not None and not len(fit.energies) else e0), ""]]
    for name, value, variance in zip(basis.names, values, np.diag(covariance), strict=True):
        rows.append([name, _milli(value), _milli(np.sqrt(variance))])
    return "\n".join(
        [*lines, "", *columns([["parameter", "value", "±"], *rows]), *ring_lines(basis.crystal, basis.rings)]
    )


def _quality(fit: FitReport, parameters: int) -> list[str]:
    count = len({*fit.indices.tolist(), *fit.torque_indices.tolist()})
    counts = f"{count} configuration{'s' * (count != 1)}, {parameters} parameter{'s' * (parameters != 1)}"
    lines = [f"{counts}, condition number {fit.condition:.3g}"]
    if len(fit.energies):
        lines.append(
            f"RMSE {_milli(fit.rmse)} and leave-one-out error {_milli(fit.cv_rmse)} for each configuration; "
            f"RMSE {_milli(fit.rmse_per_cell)} for each primitive cell"
        )
    if len(fit.torques):
        lines.append(f"RMSE {_milli(fit.torque_rmse)} for each component of the torques on {len(fit.torques)} atoms")
    return lines


def _milli(value: float) -> str:
    return "unknown" if np.isnan(value) else f"{1e3 * value:z.4f}"
