"""The user's description of which terms a model has."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from math import isfinite
from numbers import Real
from typing import Any

from spingraph_ext.errors import SpinGraphError


@dataclass(frozen=True, kw_only=True)
class Terms:
    """A cutoff in Å for each kind of pair term, and the single-ion terms. 0 leaves a kind out; None is `cutoff`.

    Attributes:
        isotropic: Heisenberg exchange J.
        dm: Dzyaloshinskii-Moriya vectors D.
        symmetric: Traceless symmetric exchange Γ.
        biquadratic: The isotropic rank-4 term B [(e_i·e_j)² − 1/3] alone.
        rank4: Every quadrupole-quadrupole term, B included.
        single_ion: The traceless tensor A.
        single_ion_rank4: Rank-4 single-ion terms, on the sites that have S ≥ 2.
        spin: S, as one number or by element. By default it is half the moment, to the nearest half.
    """

    isotropic: float | None = None
    dm: float | None = None
    symmetric: float | None = None
    biquadratic: float | None = 0.0
    rank4: float | None = 0.0
    single_ion: bool = True
    single_ion_rank4: bool = False
    spin: float | Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        for name in ("isotropic", "dm", "symmetric", "biquadratic", "rank4"):
            if (value := getattr(self, name)) is not None:
                _check_size(name, value, "a distance in Å, 0 for none, or None for the common cutoff")
        for name in ("single_ion", "single_ion_rank4"):
            if getattr(self, name) not in (True, False):
                raise SpinGraphError(f"{name}={getattr(self, name)!r} must be True or False.")
        if self.spin is not None:
            for value in self.spin.values() if isinstance(self.spin, Mapping) else [self.spin]:
                _check_size("spin", value, "a spin quantum number, such as 1.5 or {'Cr': 1.5}")

    def reaches(self, cutoff: float) -> dict[str, float]:
        """The cutoff in Å of each kind of pair term, by its letter."""
        _check_size("cutoff", cutoff, "a distance in Å")
        given = {"J": self.isotropic, "D": self.dm, "G": self.symmetric, "B": self.biquadratic, "Q": self.rank4}
        reach = {kind: float(cutoff if value is None else value) for kind, value in given.items()}
        return reach | {"B": max(reach["B"], reach["Q"])}

    def spin_of(self, element: str, moment: float) -> float:
        """S of a site that has the moment, in Bohr magnetons."""
        spin = self.spin.get(element) if isinstance(self.spin, Mapping) else self.spin
        return max(round(moment), 1) / 2 if spin is None else float(spin)


TermsLike = str | Terms | Mapping[str, Any]


def as_terms(terms: TermsLike) -> Terms:
    """A `Terms` from its name, or from a dict of its fields."""
    known = [field.name for field in fields(Terms)]
    if isinstance(terms, Terms):
        return terms
    if isinstance(terms, Mapping) and set(terms) <= set(known):
        return Terms(**terms)
    if isinstance(terms, str) and terms in ("isotropic", "bilinear"):
        return Terms() if terms == "bilinear" else Terms(dm=0, symmetric=0, single_ion=False)
    raise SpinGraphError(
        f"terms={terms!r} is unknown. Use 'isotropic', 'bilinear', or a Terms or dict with any of {', '.join(known)}."
    )


def _check_size(name: str, value: Any, meaning: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not isfinite(value) or value < 0:
        raise SpinGraphError(f"{name}={value!r} must be {meaning}.")
