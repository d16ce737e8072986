"""Plots of a fitted spin model. Each is a matplotlib Figure of its own: save it with `figure.savefig(path)`."""

import numpy as np
from matplotlib.figure import Figure

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.spinmodel import SpinModel
from spingraph_ext.view.canvas import NotebookFigure

_PANELS = {"J": "$J$ (meV)", "D": r"$|\mathbf{D}|$ (meV)", "G": r"$\Gamma$ (meV)"}
_MARKERS = "osD^v<>"


def plot_interactions(model: SpinModel) -> Figure:
    """J, |D| and Γ against distance, for the kinds that the model has.

    The grey band is the fit's RMSE for each primitive cell, and the bars are one standard deviation.
    """
    kinds = [kind for kind in _PANELS if kind in checked_model(model).basis.kinds]
    if not kinds:
        raise SpinGraphError("The model has no J, D or Γ to plot. Fit it with a cutoff that reaches a bond.")
    figure = NotebookFigure(figsize=(max(3.8 * len(kinds), 4.8), 3.6), layout="constrained")
    groups = list(dict.fromkeys("–".join(sorted(pair.species)) for pair in model.pairs))
    for kind, axes in zip(kinds, figure.subplots(1, len(kinds), sharex=True, squeeze=False)[0], strict=True):
        reach = max(term.orbit.distance for term in model.basis.terms if term.kind == kind)
        axes.axhline(0, color="0.4", linewidth=0.8)
        if model.fit is not None and len(model.fit.energies):
            band = 1e3 * model.fit.rmse_per_cell
            axes.axhspan(
                -band if kind == "J" else 0, band, color="0.87", zorder=0, label=f"fit error, {band:.2g} meV/cell"
            )
        for number, group in enumerate(groups):
            pairs = [p for p in model.pairs if "–".join(sorted(p.species)) == group and p.distance <= reach]
            points = [
                {
                    "J": (p.J, p.J_error),
                    "D": (p.D, np.linalg.norm(p.dm_error)),
                    "G": (p.Gamma, np.linalg.norm(p.gamma_error) / np.sqrt(3)),
                }[kind]
                for p in pairs
            ]
            values, errors = 1e3 * np.nan_to_num(np.reshape(points, (-1, 2))).T
            style = {"marker": _MARKERS[number % len(_MARKERS)], "linestyle": "none", "color": f"C{number}"}
            axes.errorbar([p.distance for p in pairs], values, errors, capsize=3, label=group, **style)
        axes.set(xlabel="distance (Å)", ylabel=_PANELS[kind])
        axes.margins(0.08)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def plot_parity(model: SpinModel) -> Figure:
    """The model against the data that it was fitted to, with the residuals below.

    Energies are for each primitive cell and from E0. Torques have a panel of their own, component by component.
    """
    if (fit := checked_model(model).fit) is None:
        raise SpinGraphError("This model was not fitted, so it has no energies to compare. Use fit_spin_model.")
    panels = []
    if len(fit.energies):
        given, predicted = (energies / fit.cells - model.e0 for energies in (fit.energies, fit.predicted))
        panels.append((given, predicted, "$E - E_0$", "meV/cell", f"{len(given)} configurations"))
    if len(fit.torques):
        panels.append((fit.torques, fit.predicted_torques, "torque", "meV", f"{len(fit.torques)} atoms"))
    figure = NotebookFigure(figsize=(4.8 * len(panels), 5.4), layout="constrained")
    columns = figure.subplots(2, len(panels), sharex="col", height_ratios=(3, 1), squeeze=False).T
    for (upper, lower), (given, predicted, name, unit, count) in zip(columns, panels, strict=True):
        given, predicted = 1e3 * given.ravel(), 1e3 * predicted.ravel()
        rmse = np.sqrt(((given - predicted) ** 2).mean())
        crowded = len(given) > 500
        style = {"markersize": 1.5 if crowded else 4, "alpha": 0.4 if crowded else 0.7, "rasterized": crowded}
        upper.plot(*[[given.min(), given.max()]] * 2, color="0.4", linewidth=0.8)
        upper.plot(given, predicted, "o", **style)
        upper.text(0.04, 0.96, f"{count}\nRMSE {rmse:.3g} {unit}", transform=upper.transAxes, verticalalignment="top")
        upper.set(ylabel=f"model {name} ({unit})")
        lower.axhspan(-rmse, rmse, color="0.87", zorder=0)
        lower.axhline(0, color="0.4", linewidth=0.8)
        lower.plot(given, predicted - given, "o", **style)
        lower.set(xlabel=f"given {name} ({unit})", ylabel="model − given")
        lower.locator_params("x", nbins=5)
    return figure


def checked_model(model: SpinModel) -> SpinModel:
    if not isinstance(model, SpinModel):
        raise SpinGraphError(f"A {type(model).__name__} is no spin model. Pass the result of fit_spin_model.")
    return model
