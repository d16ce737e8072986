"""The user's description of which terms a model has."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from math import isfinite
from numbers import Real
from typing import Any

from spingraph_ext.checks import whole_number
from spingraph_ext.errors import SpinGraphError

PAIR_FIELDS = {"J": "isotropic", "D": "dm", "G": "symmetric", "B": "biquadratic", "Q": "rank4"}
RING_FIELDS = {"Y": "three_spin", "R": "four_spin"}


class NotAsked(float):
    """The default of 0 for `biquadratic`. cutoff="auto" tries the term then, and not after an explicit 0."""


@dataclass(frozen=True, kw_only=True)
class Terms:
    """A cutoff in Å for each kind of term, and the single-ion terms. 0 leaves a kind out; None is `cutoff`.

    Attributes:
        isotropic: Heisenberg exchange J.
        dm: Dzyaloshinskii-Moriya vectors D.
        symmetric: Traceless symmetric exchange Γ.
        biquadratic: The isotropic rank-4 term B [(e_i·e_j)² − 1/3] alone.
        rank4: Every quadrupole-quadrupole term, B included.
        single_ion: The traceless tensor A.
        single_ion_rank4: Rank-4 single-ion terms, on the sites that have S ≥ 2.
        spin: S, as one number or by element. By default it is half the moment, to the nearest half.
        three_spin: Y [(e1·e2)(e2·e3) − e1·e3/3] on the triangles with no longer side.
        four_spin: R (e1·e2)(e3·e4) on the rings of four sites with no longer side, for each way to pair them.
        shells: Keep pair terms on these bond orbits only, numbered as in the parameters' names.
    """

    isotropic: float | None = None
    dm: float | None = None
    symmetric: float | None = None
    biquadratic: float | None = NotAsked(0)
    rank4: float | None = 0.0
    single_ion: bool = True
    single_ion_rank4: bool = False
    spin: float | Mapping[str, float] | None = None
    three_spin: float | None = 0.0
    four_spin: float | None = 0.0
    shells: Sequence[int] | None = None

    def __post_init__(self) -> None:
        for name in (PAIR_FIELDS | RING_FIELDS).values():
            if (value := getattr(self, name)) is not None:
                _check_size(name, value, "a distance in Å, 0 for none, or None for the common cutoff")
        for name in ("single_ion", "single_ion_rank4"):
            if getattr(self, name) not in (True, False):
                raise SpinGraphError(f"{name}={getattr(self, name)!r} must be True or False.")
        if self.spin is not None:
            for value in self.spin.values() if isinstance(self.spin, Mapping) else [self.spin]:
                _check_size("spin", value, "a spin quantum number, such as 1.5 or {'Cr': 1.5}")
        if self.shells is not None:
            numbers = list(self.shells) if isinstance(self.shells, Iterable) else []
            if not numbers or isinstance(self.shells, str):
                raise SpinGraphError(f"shells={self.shells!r} must list the numbers of bond orbits, such as [1, 3].")
            object.__setattr__(self, "shells", tuple(sorted({whole_number("shells", n, 1) for n in numbers})))

    def reaches(self, cutoff: float) -> dict[str, float]:
        """The cutoff in Å of each kind of pair and ring term, by its letter."""
        _check_size("cutoff", cutoff, 'a distance in Å; a fit also takes "auto"')
        given = {kind: getattr(self, name) for kind, name in (PAIR_FIELDS | RING_FIELDS).items()}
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


def _check_size(name: str, value: object, meaning: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not isfinite(value) or float(value) < 0:
        raise SpinGraphError(f"{name}={value!r} must be {meaning}.")
