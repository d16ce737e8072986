"""Classical spins on one periodic lattice, at many temperatures at once.

Spins that share no term have one colour and move together. A move is drawn from the bilinear field alone, by heat bath
or by a half turn about it, and the Metropolis rule then accounts for the single-ion and rank-4 terms.
"""

import networkx as nx
import numpy as np
from scipy import sparse

from spingraph_ext.lattice.integer import volume
from spingraph_ext.spinmodel.basis.allowed import AllowedTerms
from spingraph_ext.spinmodel.basis.features import bond_ends
from spingraph_ext.spinmodel.basis.harmonics import directions, harmonics
from spingraph_ext.spinmodel.predictions.hamiltonian import Hamiltonian, links

FLOAT = np.float32
_NO_FIELD = 1e-15  # eV: stands in for a field of zero, which has no direction


class Sampler:
    """A Markov chain for each kT (temperatures,) in eV, in a supercell (Hermite form) too large for any self-bond.

    Every chain begins along the Cartesian vectors `start` (cells × sites, 3).
    """

    def __init__(
        self,
        basis: AllowedTerms,
        values: np.ndarray,
        form: np.ndarray,
        kT: np.ndarray,
        start: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        sites = len(basis.crystal.sites)
        self.size, self._rng, self._beta = volume(form) * sites, rng, (1 / kT).astype(FLOAT)
        graph = nx.empty_graph(self.size)
        graph.add_edges_from(np.stack(bond_ends(links(basis, values), form, sites), axis=-1).reshape(-1, 2).tolist())
        colouring = nx.greedy_color(graph, "connected_sequential_bfs")
        colours = np.array([colouring[spin] for spin in range(self.size)])
        order = np.argsort(colours, kind="stable")  # each colour becomes one slice
        self._back = np.argsort(order)
        stops = np.cumsum(np.bincount(colours)).tolist()
        self._slices = [slice(start, stop) for start, stop in zip([0, *stops], stops, strict=False)]

        hamiltonian = Hamiltonian(basis, values, form)
        self._fields = {degree: field[order].T[..., None].astype(FLOAT) for degree, field in hamiltonian.fields.items()}
        self._pairs = {}
        for degree, matrix in hamiltonian.pairs.items():
            rows = order * (2 * degree + 1) + np.arange(2 * degree + 1)[:, None]
            self._pairs[degree] = [
                matrix[rows[:, part].ravel()][:, rows.ravel()].astype(FLOAT) for part in self._slices
            ]
        self._members, self._strengths = self._back[hamiltonian.members], hamiltonian.strengths.astype(FLOAT)
        self._rings = [self._rings_through(part) for part in self._slices]
        spins = np.repeat(directions(start[order]).T[..., None], len(kT), axis=2).astype(FLOAT, order="C")
        self._state = {degree: _harmonics(spins, degree) for degree in self._fields}  # (2l+1, spins, temperatures)

    @property
    def spins(self) -> np.ndarray:
        """The unit vectors (3, cells × sites, temperatures)."""
        return self._state[1][:, self._back]

    def sweep(self) -> None:
        """Give every spin one heat-bath move and two half turns; three heat-bath moves if no field gives an axis."""
        for heat in (True, False, False) if 1 in self._pairs else (True, True, True):
            for colour, part in enumerate(self._slices):
                self._move(colour, part, heat)

    def energies(self) -> np.ndarray:
        """The energy (temperatures,) for each spin, in eV, without E0."""
        total = np.zeros(len(self._beta))
        for degree, state in self._state.items():
            for colour, part in enumerate(self._slices):
                mean = (self._field(degree, colour) + self._fields[degree][:, part]) / 2
                total += (mean * state[:, part]).sum((0, 1), dtype=float)
        return (total + self._strengths @ _products(self._state[1], self._members)) / self.size

    def _rings_through(self, part: slice) -> tuple[np.ndarray, sparse.csr_array]:
        """The products (4, n) that hold a spin of one colour, and their strengths by that spin (spins of it, n)."""
        owners = np.where((self._members >= part.start) & (self._members < part.stop), self._members, -1).max(0)
        (touched,) = np.nonzero(owners >= 0)
        places = owners[touched] - part.start, np.arange(len(touched))
        shape = part.stop - part.start, len(touched)
        return self._members[:, touched], sparse.csr_array((self._strengths[touched], places), shape=shape)

    def _ring_change(self, colour: int, new: np.ndarray) -> np.ndarray:
        """The rise (spins of the colour, temperatures) of the ring terms' energy if each spin alone were to move."""
        (members, strengths), moved = self._rings[colour], self._state[1].copy()
        moved[:, self._slices[colour]] = new
        return strengths @ (_products(moved, members) - _products(self._state[1], members))

    def _field(self, degree: int, colour: int) -> np.ndarray:
        state, own = self._state[degree], self._fields[degree][:, self._slices[colour]]
        if degree not in self._pairs:
            return np.broadcast_to(own, (*own.shape[:2], len(self._beta)))
        field = (self._pairs[degree][colour] @ state.reshape(-1, state.shape[2])).reshape(*own.shape[:2], -1)
        return field if degree == 1 else field + own

    def _move(self, colour: int, part: slice, heat: bool) -> None:
        old, field = self._state[1][:, part], self._field(1, colour)
        new = (
            self._heat_bath(field)
            if heat
            else field * (2 * _dot(old, field) / (_dot(field, field) + _NO_FIELD**2)) - old
        )
        higher = {degree: _harmonics(new, degree) for degree in self._state if degree > 1}
        if not higher and not len(self._strengths):
            old[...] = new
            return
        change = sum(_dot(values - self._state[d][:, part], self._field(d, colour)) for d, values in higher.items())
        if len(self._strengths):
            change = change + self._ring_change(colour, new)
        accepted = change * self._beta < self._rng.standard_exponential(old[0].shape, dtype=FLOAT)
        for degree, values in {1: new, **higher}.items():
            np.copyto(self._state[degree][:, part], values, where=accepted)

    def _heat_bath(self, field: np.ndarray) -> np.ndarray:
        """Directions drawn from exp(−e·field / kT)."""
        field = field + np.array([0, 0, _NO_FIELD], dtype=FLOAT)[:, None, None]  # a free spin still needs an axis
        size = np.sqrt(_dot(field, field))
        x, y, z = field / -size
        height, turn = self._rng.random((2, *size.shape), dtype=FLOAT)
        size *= self._beta
        cosine = np.maximum(1 + np.log1p(height * np.expm1(-2 * size)) / size, -1)
        sine = np.sqrt(1 - cosine**2)
        u, v = sine * np.cos(2 * np.pi * turn), sine * np.sin(2 * np.pi * turn)
        # Reflect (u, v, ∓cosine) in the mirror that takes the farther pole, (0, 0, ∓1), to the axis (x, y, z).
        sign = np.copysign(FLOAT(1), z)
        push = cosine - (x * u + y * v) / (1 + abs(z))
        return np.stack([u + push * x, v + push * y, push * (z + sign) - sign * cosine])


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ant,ant->nt", left, right)


def _products(spins: np.ndarray, members: np.ndarray) -> np.ndarray:
    """(a·b)(c·d), of shape (n, temperatures), for spins (3, spins, temperatures) and members (4, n)."""
    a, b, c, d = (spins.take(leg, axis=1) for leg in members)
    return _dot(a, b) * _dot(c, d)


def _harmonics(spins: np.ndarray, degree: int) -> np.ndarray:
    return harmonics(spins.T, degree).T
