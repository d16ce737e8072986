"""The stored form of a model: plain JSON that holds its bonds and forms, so loading needs no symmetry analysis."""

from dataclasses import fields
from typing import Any

import numpy as np

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.spinmodel.basis.allowed import AllowedTerms
from spingraph_ext.spinmodel.basis.bonds import Orbit
from spingraph_ext.spinmodel.basis.geometry import IdealCrystal
from spingraph_ext.spinmodel.basis.kinds import KINDS
from spingraph_ext.spinmodel.basis.orbit_term import Term
from spingraph_ext.spinmodel.report import FitReport

VERSION = 1


def encode(basis: AllowedTerms, values: dict[str, float], e0: float, fit: FitReport | None) -> dict[str, Any]:
    """The dict of a model. An unknown error is null, since JSON has no NaN."""
    orbits = [
        _plain(orbit)
        | {
            "terms": [
                {"kind": t.kind, "names": list(t.names), "forms": t.forms.tolist()}
                for t in basis.terms
                if t.orbit is orbit
            ]
        }
        for orbit in basis.orbits
    ]
    report = None if fit is None else _plain(fit)
    if report is not None and np.isnan(report["cv_rmse"]):
        report |= {"cv_rmse": None, "covariance": None}
    return {
        "@module": "spingraph_ext.spinmodel",
        "@class": "SpinModel",
        "version": VERSION,
        "crystal": _plain(basis.crystal),
        "orbits": orbits,
        "values": dict(values),
        "e0": e0,
        "fit": report,
    }


def decode(stored: Any) -> tuple[AllowedTerms, dict[str, float], float, FitReport | None]:
    """The arguments of the model that `encode` stored."""
    version = stored.get("version") if isinstance(stored, dict) else None
    if isinstance(version, int) and version > VERSION:
        raise SpinGraphError(f"This model has format version {version}, newer than {VERSION}. Upgrade spingraph_ext.")
    try:
        if version != VERSION:
            raise KeyError("version")
        given = stored["crystal"]
        crystal = {name: tuple(v) if name in ("species", "periodic") else np.array(v) for name, v in given.items()}
        terms = []
        for entry in stored["orbits"]:
            orbit = Orbit(entry["label"], entry["distance"], np.array(entry["bonds"]), np.array(entry["rotations"]))
            for term in entry["terms"]:
                shape = (len(term["names"]), *(2 * degree + 1 for degree in KINDS[term["kind"]].degrees))
                terms.append(Term(term["kind"], orbit, tuple(term["names"]), np.reshape(term["forms"], shape)))
        basis = AllowedTerms(IdealCrystal(**crystal), tuple(terms))  # type: ignore[arg-type]
        values = {name: stored["values"][name] for name in basis.names}
        return basis, values, stored["e0"], None if stored["fit"] is None else _report(stored["fit"], len(basis))
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise SpinGraphError(
            f"This is not a whole stored SpinModel ({type(error).__name__}: {error}). Pass what as_dict gave."
        ) from error


def _report(stored: dict[str, Any], parameters: int) -> FitReport:
    unknown = stored["cv_rmse"] is None
    return FitReport(
        **{name: np.array(stored[name]) for name in ("indices", "cells", "energies", "predicted")},
        covariance=np.full((parameters + 1,) * 2, np.nan) if unknown else np.array(stored["covariance"]),
        cv_rmse=np.nan if unknown else stored["cv_rmse"],
        condition=stored["condition"],
    )


def _plain(record: Any) -> dict[str, Any]:
    return {field.name: np.asarray(getattr(record, field.name)).tolist() for field in fields(record)}
