"""A magnetic superspace file, as a commensurate approximant.

With d modulation vectors, the atom at the fractional position x has the moment M(u) at the d phases u = q·x, where
M(u) = M₀ + Σ Re[A exp(-2πi k·u)] over some integer rows k, and A = cos + i sin in the file's terms. An operation takes
(x, u) to (R x + t, H x + E u + τ), and the moment M to O M.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from spingraph_ext.errors import SpinGraphError, warn
from spingraph_ext.groups.spin_group import SpinGroup
from spingraph_ext.incommensurate.approximant import TRUE_Q, approximant, true_q_record
from spingraph_ext.io.cif.atoms import ListedAtom
from spingraph_ext.io.cif.expressions import parse_linear
from spingraph_ext.io.cif.modulations import Harmonics, harmonics, wave_vectors
from spingraph_ext.io.cif.operations import MODULATION_TAGS, block_operations
from spingraph_ext.io.cif.sites import ROUNDED_MOMENT
from spingraph_ext.io.cif.syntax import Block, tag_key
from spingraph_ext.io.site_limit import check_site_count
from spingraph_ext.lattice.integer import IDENTITY, cell_points, is_integer, reducing_matrix, volume
from spingraph_ext.lattice.propagation import Vector, Waves, decimal_q, format_q
from spingraph_ext.lattice.tolerances import NEGLIGIBLE
from spingraph_ext.parents.polish import wrapped

_LISTS = ("operation", "centering")
_NEARBY = np.array(sorted(product((0, 1, -1, 2, -2), repeat=3), key=np.linalg.norm))  # reciprocal vectors
_ROUNDED_Q = 2e-3  # how far the operations may miss q, whose fixed components may be written as 0.333


def is_superspace(block: Block) -> bool:
    """Whether the block lists magnetic superspace operations and the vectors that they refer to."""
    return bool(_texts(block, "operation")) and block.has("_cell_wave_vector")


@dataclass(frozen=True, eq=False)
class Superspace:
    """The modulation of one block, with n operations and d vectors."""

    basic: Block  # the block of the average structure: its operations have no phases, and its moments no waves
    group: SpinGroup  # the n operations of `basic`
    phases: np.ndarray  # (n, d, 3 + d + 1): the rows H, E and τ of each
    q: np.ndarray  # (d, 3)
    waves: dict[str, Harmonics]  # by the atom's label

    @classmethod
    def of(cls, block: Block) -> "Superspace":
        q = wave_vectors(block)
        identity = ",".join([*(f"x{place + 1}" for place in range(3 + len(q))), "+1"])
        items = {tag: values for tag, values in block.items.items() if not tag.startswith(MODULATION_TAGS)}
        rows = []
        for name in _LISTS:
            spatial, phases = zip(*(_split(text, len(q)) for text in _texts(block, name) or [identity]), strict=True)
            items[tag_key(f"_space_group_symop_magn_{name}.xyz")] = list(spatial)
            rows.append(np.array(phases))
        group = block_operations(basic := Block(block.name, items))
        # The group lists each centring times every operation, and centrings only add to the phases.
        phases = np.tile(rows[0], (len(rows[1]), 1, 1))
        phases[:, :, -1] += np.repeat(rows[1][:, :, -1], len(rows[0]), axis=0)
        if block.has("_atom_site_displace", "_atom_site_occ_"):
            warn("The file also modulates positions or occupancies. That was left out: the atoms are the average ones.")
        return cls(basic, group, phases, _symmetric(q, group, phases), harmonics(block, q, group.lattice))

    @cached_property
    def commensurate(self) -> list[Vector]:
        """The vectors that stand in for q."""
        return approximant(self.q, self.group.rotations)

    @cached_property
    def _form(self) -> np.ndarray:
        return Waves.from_vectors(self.commensurate, IDENTITY).lattice

    @cached_property
    def supercell(self) -> np.ndarray:
        """The approximant's cell (3, 3) in units of the file's: multiples of its axes, or else the shortest."""
        form = self._form
        return form if np.count_nonzero(form) == 3 else reducing_matrix(form @ self.group.lattice) @ form

    def in_supercell(self, atom: ListedAtom, orbit: list[ListedAtom]) -> list[ListedAtom]:
        """The copies in the approximant's cell of the images `orbit` of a listed atom, each with its own moment."""
        check_site_count(len(orbit) * volume(self._form))
        points, copies = cell_points(self._form), []
        to_supercell, q = np.linalg.inv(self.supercell), np.array(self.commensurate, dtype=float)
        targets = self.group.rotations @ atom.position + self.group.translations
        gaps = targets[:, None] - [image.position for image in orbit]
        nearest = np.linalg.norm((gaps - np.rint(gaps)) @ self.group.lattice, axis=2).argmin(1)
        for place, image in enumerate(orbit):
            positions = image.position + points
            moments = [image.moment] * len(points)
            if atom.label in self.waves:
                waves = self._waves_of_image(atom, np.flatnonzero(nearest == place))
                modulation = sum(np.outer(np.exp(-2j * np.pi * positions @ (k @ q)), a).real for k, a in waves.items())
                moments = list(modulation + (np.zeros(3) if image.moment is None else image.moment))
            pairs = zip(wrapped(positions @ to_supercell), moments, strict=True)
            copies += [image._replace(position=position, moment=moment) for position, moment in pairs]
        return copies

    def _waves_of_image(self, atom: ListedAtom, operations: np.ndarray) -> Harmonics:
        """The mean of what some operations, which all take the atom to one place, make of its harmonics.

        The image has M'(H x + E u + τ) = O M(u). So k becomes k' = k E⁻¹, and A becomes O A exp(2πi k'·(H x + τ)).
        """
        images: dict[tuple[int, ...], np.ndarray] = {}
        for row, operation in enumerate(operations):
            phases = self.phases[operation]
            shift = phases[:, :3] @ atom.position + phases[:, -1]
            for k, amplitude in self.waves[atom.label].items():
                turned = np.rint(k @ np.linalg.inv(phases[:, 3:-1])).astype(int).tolist()
                image = self.group.spins[operation] @ amplitude * np.exp(2j * np.pi * (turned @ shift))
                if (opposite := [-n for n in turned]) > turned:  # the row -k with A* is the same wave
                    turned, image = opposite, image.conj()
                images.setdefault(tuple(turned), np.zeros((len(operations), 3), dtype=complex))[row] += image
        for values in images.values():
            forbidden = np.linalg.norm(values - values.mean(0), axis=1).max()
            if forbidden > ROUNDED_MOMENT * max(1.0, np.linalg.norm(values, axis=1).max()):
                raise SpinGraphError(
                    f"The modulation of {atom.label} breaks the symmetry of its site: {forbidden:.2f} μB of it is "
                    "forbidden by the file's operations. Correct the Fourier terms or the operations."
                )
        return {k: values.mean(0) for k, values in images.items()}

    def check_labels(self, atoms: list[ListedAtom]) -> None:
        """Refuse waves that belong to no atom, or to several."""
        for label in self.waves:
            if (count := len({tuple(atom.position) for atom in atoms if atom.label == label})) != 1:
                raise SpinGraphError(
                    f"The label {label!r} has Fourier terms and {count} atom(s). "
                    "Give each atom its own label, and use the same one for its moment."
                )

    def announce(self) -> dict[str, Any]:
        """Warn that the result is an approximant, and give its provenance record."""
        true, used = " and ".join(map(decimal_q, self.q)), " and ".join(map(format_q, self.commensurate))
        warn(
            f"The structure is incommensurate, with q = {true}. It was read as a commensurate approximant with "
            f"q = {used}, in {volume(self.supercell)} of the file's cells. The approximant's magnetic space group is "
            f"not that of the true order. properties['spingraph'][{TRUE_Q!r}] keeps the true q." + self._centring_note()
        )
        return {"version": 1, TRUE_Q: true_q_record(self.q, self.group.lattice)}

    def _centring_note(self) -> str:
        """A centring c that adds τ to a phase turns the wave by q·c - τ, as the vector q + G with G·c = -τ does."""
        is_plain = (np.abs([self.group.rotations - IDENTITY, self.group.spins - IDENTITY]) < NEGLIGIBLE).all((0, 2, 3))
        misses = (_NEARBY @ self.group.translations[is_plain].T)[:, :, None] + self.phases[is_plain, :, -1]
        steps = _NEARBY[is_integer(misses).all(1).argmax(0)]
        if not steps.any():
            return ""
        vectors = " and ".join(map(decimal_q, self.q + steps))
        return f" The file's centring shifts the phase, so the crystal's propagation vector is {vectors} in its cell."


def _texts(block: Block, name: str) -> list[str | None]:
    return block.column(f"_space_group_symop_magn_ssg_{name}.algebraic")


def _split(text: str | None, count: int) -> tuple[str, np.ndarray]:
    """For `-x1,x2,-x3,-x4+1/2,+1`, the part `-x,y,-z,+1` and the rows (d, 3 + d + 1) of the phases."""
    parts = re.sub(r"\s", "", (text or "?").lower()).split(",")
    letters = "xyzuvw"[: 3 + count]
    if len(parts) != len(letters) + 1 or re.search(f"x(?![1-{len(letters)}])", ",".join(parts)):
        raise SpinGraphError(
            f"The superspace operation {text!r} cannot be read. With {count} modulation vector(s), give "
            f"{len(letters)} expressions in x1 to x{len(letters)}, and then +1 or -1."
        )
    parts = [re.sub(r"x(\d)", lambda match: letters[int(match[1]) - 1], part) for part in parts]
    # parse_linear takes three letters, so each row is read twice: for the positions, and then for the phases.
    of_positions = [re.sub("[uvw]", "(0)", part) for part in parts[3:-1]]
    of_phases = [re.sub("[xyz]", "(0)", part) for part in parts[3:-1]]
    padding = ["0"] * (3 - count)
    left, right = (
        parse_linear(",".join(p + padding), names) for p, names in ((of_positions, "xyz"), (of_phases, "uvw"))
    )
    return ",".join([*parts[:3], parts[-1]]), np.hstack([left[:count, :3], right[:count, :count], left[:count, 3:]])


def _symmetric(q: np.ndarray, group: SpinGroup, phases: np.ndarray) -> np.ndarray:
    """The vectors (d, 3), made to obey q R = H + E q exactly."""
    images = (phases[:, :, :3] + phases[:, :, 3:-1] @ q) @ np.linalg.inv(group.rotations)
    if (misfits := np.abs(images - q).max((1, 2))).max() > _ROUNDED_Q:
        raise SpinGraphError(
            f"Superspace operation {misfits.argmax() + 1} does not fit q = {' and '.join(map(decimal_q, q))}. "
            "Check _cell_wave_vector against the setting of the operations."
        )
    return images.mean(0)
