"""Text tables of a fitted model."""

from typing import TYPE_CHECKING

import numpy as np

from spingraph_ext.spinmodel.basis.forms_table import CONVENTION, columns

if TYPE_CHECKING:
    from spingraph_ext.spinmodel.model import SpinModel

_PAIR_COLUMNS = {"J": ("J", "J"), "D": ("|D|", "D"), "G": ("Γ", "Gamma")}  # by kind: heading, attribute of Pair


def model_table(model: "SpinModel") -> str:
    """The quality of the fit, those of J, D and Γ that it has by distance, and every parameter; in meV."""
    lines = [CONVENTION, "All energies in meV."]
    if (fit := model.fit) is not None:
        lines += [
            f"{len(fit.energies)} configurations, {len(model.basis)} parameters, condition number {fit.condition:.3g}",
            f"RMSE {_milli(fit.rmse)} and leave-one-out error {_milli(fit.cv_rmse)} for each configuration; "
            f"RMSE {_milli(fit.rmse_per_cell)} for each primitive cell",
        ]
    if model.pairs:
        shown = dict(column for kind, column in _PAIR_COLUMNS.items() if kind in model.basis.kinds)
        rows = [
            [p.label, "-".join(p.species), f"{p.distance:.3f}", str(p.neighbours)]
            + [_milli(getattr(p, name)) for name in shown.values()]
            for p in model.pairs
        ]
        lines += ["", *columns([["bond", "atoms", "distance/Å", "neighbours", *shown], *rows])]
    errors = model.uncertainties
    rows = [[name, _milli(value), _milli(errors[name])] for name, value in model.values.items()]
    return "\n".join([*lines, "", *columns([["parameter", "value", "±"], ["E0", _milli(model.e0), ""], *rows])])


def _milli(value: float) -> str:
    return "unknown" if np.isnan(value) else f"{1e3 * value:z.4f}"
