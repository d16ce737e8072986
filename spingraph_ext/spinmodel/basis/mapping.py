"""Mapping a configuration onto the ideal crystal: any supercell, atom order, origin and orientation."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.lattice.integer import cell_index, hermite, reducing_matrix, rounded, volume
from spingraph_ext.spinmodel.basis.geometry import Geometry, IdealCrystal

MAX_STRAIN = 0.1
MAX_DISPLACEMENT = 0.6  # Å
_LARGE = 100  # primitive cells; a larger cell that is also rotated may be sheared by only 3%
_BOND = 2.5  # Å; turns a strain into a length
_EXACT = 1e-4  # Å; a misfit under this ends the search
_CLEARLY_BETTER = 0.98  # of the best misfit so far: equivalent placements tie, and the first of them stays
_FLAT = 1e-8  # a cell whose squared volume is smaller, in powers of Å, is singular


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the atoms of one cell lie in the ideal crystal."""

    form: np.ndarray  # (3, 3) Hermite form of the supercell, in primitive cells
    atoms: np.ndarray  # (cells × sites,) the atom that carries each spin
    rotation: np.ndarray  # (3, 3) proper: a row vector v of the crystal's frame is v @ rotation in the cell's
    misfit: float  # Å: the root-mean-square displacement, plus the strain over a typical bond

    def gather(self, moments: np.ndarray) -> np.ndarray:
        """The vectors (atoms, 3) of the cell as spins (cells × sites, 3) in the crystal's frame."""
        return moments[self.atoms] @ self.rotation.T

    def scatter(self, spins: np.ndarray, count: int) -> np.ndarray:
        """The reverse of `gather`, for a cell of `count` atoms; the others get zero."""
        vectors = np.zeros((count, 3))
        vectors[self.atoms] = spins @ self.rotation
        return vectors


class Mapper:
    """Places cells in one crystal, and remembers recent ones: most data sets repeat a few geometries."""

    def __init__(self, crystal: IdealCrystal) -> None:
        self.crystal = crystal
        self._change = reducing_matrix(crystal.lattice, crystal.periodic)
        self._reduced = self._change @ crystal.lattice
        self._fractional = crystal.points @ np.linalg.inv(self._reduced)
        self._species = np.array(crystal.species)
        self._known: dict[tuple[object, ...], Placement] = {}

    def place(self, cell: Geometry) -> Placement:
        """The placement that fits best. The cell's own orientation wins unless another is clearly better."""
        key = (cell.lattice.tobytes(), cell.points.tobytes(), cell.species, cell.periodic)
        if key not in self._known:
            if len(self._known) > 64:
                self._known.clear()
            self._known[key] = self._search(cell)
        return self._known[key]

    def _search(self, cell: Geometry) -> Placement:
        cells = len(cell.species) // len(self._species)
        if not cells or Counter(cell.species) != Counter(self.crystal.species * cells):
            raise SpinGraphError(
                f"Its atoms, {_formula(cell.species)}, are not a multiple of the crystal's primitive cell, "
                f"{_formula(self.crystal.species)}. Pass a supercell of the crystal."
            )
        lattice = self._working_lattice(cell)
        best, seen = None, set[bytes]()
        # A wide search is slow, since the look-alike supercells multiply with size, and needless once its strain loses.
        for slack in (0.0, 0.003, 0.02, MAX_STRAIN if cells <= _LARGE else 0.03):
            for matrix in self._matrices(lattice, cells, slack, seen):
                for found in self._placements(cell, lattice, matrix):
                    if best is None or found.misfit < _CLEARLY_BETTER * best.misfit:
                        best = found
                    if best.misfit < _EXACT:
                        return best
            if best is not None and best.misfit < _BOND * slack:
                break
        if best is None:
            raise SpinGraphError(
                f"It is no supercell of the crystal within a strain of {MAX_STRAIN:.0%} and displacements of "
                f"{MAX_DISPLACEMENT} Å. Pass the crystal that it was made from, or its unrelaxed geometry."
            )
        return best

    def _working_lattice(self, cell: Geometry) -> np.ndarray:
        """A reduced lattice of the cell; directions in which the crystal does not repeat become the crystal's."""
        repeats = np.array(self.crystal.periodic)
        own = np.array(cell.periodic) if sum(cell.periodic) == repeats.sum() else repeats
        rows = cell.lattice[own]
        if not (np.isfinite(rows).all() and np.isfinite(cell.points).all()) or np.linalg.det(rows @ rows.T) < _FLAT:
            raise SpinGraphError("Its cell is singular, or it holds NaN or infinity. Give it a cell and positions.")
        lattice = np.array(self._reduced)
        lattice[repeats] = rows
        if not repeats.all():
            normals = np.linalg.svd(rows)[2][len(rows) :]
            # The crystal's own vectors are turned together, since those of a wire need not be perpendicular.
            frame, shape = np.linalg.qr(self._reduced[~repeats].T)
            left, _, right = np.linalg.svd(frame.T @ normals.T)
            lattice[~repeats] = shape.T @ left @ right @ normals
        return reducing_matrix(lattice, self.crystal.periodic) @ lattice

    def _matrices(self, lattice: np.ndarray, cells: int, slack: float, seen: set[bytes]) -> Iterator[np.ndarray]:
        """Unseen, inequivalent supercells (3, 3) of the reduced lattice that have the cell's shape within `slack`."""
        inverse, repeats = np.linalg.inv(self._reduced), np.array(self.crystal.periodic)
        ratio = np.linalg.det(lattice @ inverse)
        swelling = (abs(ratio) / cells) ** (1 / max(repeats.sum(), 1))
        if abs(swelling - 1) > MAX_STRAIN:
            return
        lattice = lattice / np.where(repeats, swelling, 1)[:, None]
        matrices = self._lookalikes(lattice, slack) if slack else rounded(lattice @ inverse)[None]
        proper = self.crystal.rotations[np.linalg.det(self.crystal.rotations) > 0]
        turns = rounded(self._change @ proper.transpose(0, 2, 1) @ np.linalg.inv(self._change))
        for matrix in matrices[rounded(np.linalg.det(matrices)) == np.sign(ratio) * cells]:
            if matrix.tobytes() not in seen:
                seen.update(image.tobytes() for image in matrix @ turns)
                yield matrix

    def _lookalikes(self, lattice: np.ndarray, slack: float) -> np.ndarray:
        """Triples (n, 3, 3) of lattice vectors with about the lengths and angles of the rows of `lattice`."""
        lengths, repeats = np.linalg.norm(lattice, axis=1), np.array(self.crystal.periodic)
        choices = []
        for axis in range(3):
            reach = (1 + slack) * lengths[axis] * np.linalg.norm(np.linalg.inv(self._reduced), axis=0)
            limits = np.floor(reach).astype(int) * (repeats if repeats[axis] else np.arange(3) == axis)
            steps = np.indices(2 * limits + 1).reshape(3, -1).T - limits
            choices.append(steps[abs(np.linalg.norm(steps @ self._reduced, axis=1) / lengths[axis] - 1) < slack])
        metric, target = self._reduced @ self._reduced.T, lattice @ lattice.T
        ab, ac, bc = (
            abs(choices[a] @ metric @ choices[b].T - target[a, b]) < 2 * slack * lengths[a] * lengths[b]
            for a, b in ((0, 1), (0, 2), (1, 2))
        )
        first, second = np.nonzero(ab)
        pair, third = np.nonzero(ac[first] & bc[second])
        return np.stack([choices[0][first[pair]], choices[1][second[pair]], choices[2][third]], axis=1)

    def _placements(self, cell: Geometry, lattice: np.ndarray, matrix: np.ndarray) -> Iterator[Placement]:
        """The ways to lay the atoms on one supercell, the least shift of origin first."""
        left, stretches, right = np.linalg.svd(np.linalg.solve(matrix @ self._reduced, lattice))
        rotation = left @ right
        if abs(stretches - 1).max() > MAX_STRAIN or np.linalg.det(rotation) < 0:
            return
        form = hermite(matrix @ self._change)
        fractional = cell.points @ np.linalg.inv(lattice) @ matrix
        species = np.array(cell.species)
        others = np.where(species[:, None] == self._species, 0, np.inf)
        anchor = int(np.argmin(np.isfinite(others).sum(1)))
        origins = fractional[anchor] - self._fractional[np.isfinite(others[anchor])]
        origins -= np.rint(origins)
        everyone = np.arange(len(species))
        for origin in origins[np.argsort(np.linalg.norm(origins @ self._reduced, axis=1), kind="stable")]:
            for allowance in (2 * MAX_DISPLACEMENT, MAX_DISPLACEMENT):  # the anchor may itself have moved
                gaps = (fractional - origin)[:, None] - self._fractional
                moves = (gaps - np.rint(gaps)) @ self._reduced
                twins = (np.einsum("abi,abi->ab", moves, moves) + others).argmin(1)
                moves = moves[everyone, twins]
                if np.linalg.norm(moves, axis=1).max() > allowance:
                    break
                origin = origin + moves.mean(0) @ np.linalg.inv(self._reduced)
            else:
                homes = cell_index(form, rounded(gaps[everyone, twins]) @ self._change)
                table = np.full((volume(form), len(self._species)), -1)
                table[homes, twins] = everyone
                if (table >= 0).all():
                    misfit = np.sqrt((moves**2).sum(1).mean()) + _BOND * abs(stretches - 1).max()
                    yield Placement(form, table[:, self.crystal.sites].ravel(), rotation, float(misfit))


def _formula(species: tuple[str, ...]) -> str:
    return "".join(f"{name}{count}" for name, count in sorted(Counter(species).items())) or "none"
