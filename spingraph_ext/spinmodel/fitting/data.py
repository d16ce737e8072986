"""The data of a fit: spin directions on the ideal crystal, and energies."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.lattice.integer import volume
from spingraph_ext.spinmodel.basis.allowed import AllowedTerms
from spingraph_ext.spinmodel.basis.geometry import IdealCrystal, geometry_of
from spingraph_ext.spinmodel.basis.harmonics import directions
from spingraph_ext.spinmodel.basis.mapping import Mapper
from spingraph_ext.spinmodel.basis.reading import (
    as_list,
    checked_energy,
    energy_of,
    final_moments,
    is_record,
    structure_of,
)
from spingraph_ext.spinmodel.checks import some, warn

COLLAPSED = 0.2  # of a site's full length: under this, a moment has no direction worth fitting
VANISHED = 0.01  # Bohr magnetons
VARIED = 0.15  # of a site's median length


@dataclass(frozen=True, eq=False)
class Sample:
    """One configuration on the ideal crystal."""

    index: int  # in the user's list
    form: np.ndarray  # (3, 3) Hermite form of its supercell, in primitive cells
    moments: np.ndarray  # (cells × sites, 3) in the crystal's Cartesian frame, Bohr magnetons
    energy: float  # eV, of the whole supercell

    @property
    def lengths(self) -> np.ndarray:
        """The lengths (cells, sites) of its moments."""
        return np.linalg.norm(self.moments, axis=1).reshape(volume(self.form), -1)


def read_samples(crystal: IdealCrystal, configurations: Any, energies: Any) -> list[Sample]:
    """The usable configurations. Failed runs and collapsed moments are left out, with a warning."""
    items = as_list("configurations", configurations)
    given = None if energies is None else as_list("energies", energies)
    if given is not None and len(given) != len(items):
        raise SpinGraphError(f"There are {len(items)} configurations and {len(given)} energies. Give one for each.")
    mapper, samples, failed = Mapper(crystal), [], []
    largest, ignored = 0.0, dict[str, float]()
    for index, item in enumerate(items):
        try:
            energy = energy_of(item) if given is None else given[index]
            if energy is None or (is_record(item) and item.energy is None):
                failed.append(index)
                continue
            structure = structure_of(item)
            cell, moments = geometry_of(structure), final_moments(structure)
            placement = mapper.place(cell)
            samples.append(Sample(index, placement.form, placement.gather(moments), checked_energy(energy)))
        except SpinGraphError as error:
            raise SpinGraphError(f"Configuration {index} cannot be used. {error}") from None
        lengths = np.linalg.norm(moments, axis=1)
        largest = max(largest, lengths[placement.atoms].max())
        lengths[placement.atoms] = 0
        name = cell.species[lengths.argmax()]
        ignored[name] = max(ignored.get(name, 0.0), lengths.max())
    if failed:
        warn(f"Configurations {some(failed)} have no energy, as after a failed run, and were left out.")
    if not samples:
        raise SpinGraphError(f"None of the {len(items)} configurations has an energy. Calculate some first.")
    if large := [f"{name} (up to {length:.2f} μB)" for name, length in ignored.items() if length > largest / 3]:
        warn(f"Moments on {some(large)} are ignored. If these atoms are magnetic, name them in magnetic=.")
    return _with_sound_moments(crystal, samples)


def median_lengths(samples: list[Sample]) -> np.ndarray:
    """The median moment (sites,) on each magnetic site of the primitive cell."""
    return np.median(np.vstack([sample.lengths for sample in samples]), axis=0)


def design_matrix(basis: AllowedTerms, samples: list[Sample]) -> np.ndarray:
    """The features (samples, 1 + parameters), per primitive cell."""
    return np.vstack([basis.features(sample.form, directions(sample.moments)[None]) for sample in samples])


def _with_sound_moments(crystal: IdealCrystal, samples: list[Sample]) -> list[Sample]:
    names = np.array(crystal.species)[crystal.sites]
    full = np.quantile([sample.lengths.mean(0) for sample in samples], 0.9, axis=0)
    if (full < VANISHED).any():
        raise SpinGraphError(
            f"The moments on {some(dict.fromkeys(names[full < VANISHED]))} are under {VANISHED} μB in nearly every "
            "configuration. Name only the sites that carry moments in magnetic=."
        )
    collapsed = [sample.index for sample in samples if (sample.lengths < COLLAPSED * full).any()]
    kept = [sample for sample in samples if sample.index not in collapsed]
    if not kept:
        raise SpinGraphError(
            f"Every configuration has a collapsed moment, under {COLLAPSED:.0%} of its site's usual length. "
            "Constrain the moments, or leave induced ones out of magnetic=."
        )
    if collapsed:
        warn(
            f"Moments collapsed to under {COLLAPSED:.0%} of their usual length in configurations {some(collapsed)}. "
            "They have no direction to fit, so these configurations were left out."
        )
    usual = median_lengths(kept)
    if varied := [sample for sample in kept if (abs(sample.lengths / usual - 1) > VARIED).any()]:
        lengths = np.vstack([sample.lengths for sample in kept])
        site = abs(lengths / usual - 1).max(0).argmax()
        warn(
            f"Moment lengths vary by more than {VARIED:.0%} in configurations {some(s.index for s in varied)}: "
            f"{names[site]} spans {lengths[:, site].min():.2f} to {lengths[:, site].max():.2f} μB. "
            "The model depends on directions alone, so this adds to its error."
        )
    return kept
