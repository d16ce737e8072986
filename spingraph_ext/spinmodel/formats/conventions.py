"""The usual ways to write the exchange energy, and the factor that takes J from ours to each."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.spinmodel.basis.allowed import AllowedTerms
from spingraph_ext.spinmodel.basis.terms import Terms

# The energy of one bond. A sum over ordered pairs i ≠ j has each bond twice, hence the 2 of TB2J and UppASD.
PROGRAMS = {
    "magnopy": "+J e.e",
    "spinw": "+J S.S",
    "spirit": "-J e.e",
    "sunny": "+J S.S",
    "tb2j": "-2J e.e",
    "uppasd": "-2J e.e",
    "vampire": "-J e.e",
}
_FORMULA = re.compile(r"([+-]?)([12]?)J([eSm])[.·]?\3")


@dataclass(frozen=True, eq=False)
class Convention:
    """A bond has the energy prefactor × v_i·J·v_j."""

    prefactor: int
    vector: str  # "e" for a unit vector, "S" for the spin, "m" for the moment in Bohr magnetons
    lengths: np.ndarray  # (sites,) of that vector

    def factors(self, basis: AllowedTerms) -> np.ndarray:
        """What each parameter (parameters,) is multiplied by. Only J, D and Γ change."""
        factors = np.ones(len(basis))
        for term, places in basis.split(np.arange(len(basis))):
            if term.degrees == (1, 1):
                factors[places] = 1 / (self.prefactor * self.lengths[term.orbit.bonds[0, :2]].prod())
        return factors

    def description(self, basis: AllowedTerms) -> str:
        """The line that heads a table."""
        v, crystal = self.vector, basis.crystal
        sizes = dict.fromkeys(f"{crystal.species[s]} {n:.4g}" for s, n in zip(crystal.sites, self.lengths, strict=True))
        vectors = "unit spins" if v == "e" else f"|{v}| = {', '.join(sizes)}{' μB' * (v == 'm')}"
        factor = {1: "+", -1: "-", 2: "+ 2", -2: "- 2"}[self.prefactor]
        others = "; other terms have unit spins and no prefactor" * (not basis.kinds <= set("JDG"))
        sign = "<" if self.prefactor > 0 else ">"
        return f"E = E0 {factor} Σ_bonds {v}_i·J·{v}_j; {vectors}, each bond once, J {sign} 0 ferromagnetic{others}"


def convention_of(basis: AllowedTerms, name: str, spin: float | Mapping[str, float] | None) -> Convention:
    """From a program's name or the energy of one bond. S is half the moment unless `spin` gives it."""
    text = PROGRAMS.get(name.lower(), name) if isinstance(name, str) else ""
    if not (match := _FORMULA.fullmatch("".join(text.replace("−", "-").split()))):
        raise SpinGraphError(
            f"convention={name!r} is unknown. Name a program ({', '.join(PROGRAMS)}), or give the energy of one bond, "
            "such as '-2J S.S': a sign, an optional 2, and e for unit vectors, S for spins or m for moments."
        )
    crystal, vector = basis.crystal, match[3]
    elements = [crystal.species[site] for site in crystal.sites]
    spins = crystal.moments / 2
    if spin is not None:
        given = Terms(spin=spin).spin if isinstance(spin, Mapping) else dict.fromkeys(elements, Terms(spin=spin).spin)
        if not isinstance(given, Mapping) or set(given) - set(elements) or not all(given.values()):
            raise SpinGraphError(
                f"spin={spin!r} cannot be used. Give a positive number, or one for any of "
                f"{', '.join(dict.fromkeys(elements))}."
            )
        spins = np.array([given.get(element, half) for element, half in zip(elements, spins, strict=True)])
    lengths = {"e": np.ones(len(elements)), "S": spins, "m": crystal.moments}[vector]
    return Convention(int(match[1] + (match[2] or "1")), vector, lengths)
