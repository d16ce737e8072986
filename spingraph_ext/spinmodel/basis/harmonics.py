"""Real spherical harmonics of a spin direction, of the degrees 0, 1, 2 and 4.

They are homogeneous polynomials, normalised so that Σ_m Y_lm(e) Y_lm(e') is the Legendre polynomial P_l(e·e').
Degree 1 is (x, y, z) itself. Every degree above 0 vanishes for a zero vector, as it does on average for a free spin.
"""

from functools import cache
from itertools import permutations

import numpy as np

NO_MOMENT = 1e-6  # Bohr magnetons: a shorter moment is rounding error, and has no direction

# For each harmonic: the square of its prefactor, and its monomials.
_POLYNOMIALS: dict[int, dict[str, tuple[float, dict[str, int]]]] = {
    0: {"": (1, {"": 1})},
    1: {axis: (1, {axis: 1}) for axis in "xyz"},
    2: {
        "z2": (1 / 4, {"zz": 2, "xx": -1, "yy": -1}),
        "x2-y2": (3 / 4, {"xx": 1, "yy": -1}),
        "xy": (3, {"xy": 1}),
        "xz": (3, {"xz": 1}),
        "yz": (3, {"yz": 1}),
    },
    4: {
        "0": (1 / 64, {"zzzz": 8, "xxzz": -24, "yyzz": -24, "xxxx": 3, "yyyy": 3, "xxyy": 6}),
        "1c": (5 / 8, {"xzzz": 4, "xxxz": -3, "xyyz": -3}),
        "1s": (5 / 8, {"yzzz": 4, "xxyz": -3, "yyyz": -3}),
        "2c": (5 / 16, {"xxzz": 6, "yyzz": -6, "xxxx": -1, "yyyy": 1}),
        "2s": (5 / 4, {"xyzz": 6, "xxxy": -1, "xyyy": -1}),
        "3c": (35 / 8, {"xxxz": 1, "xyyz": -3}),
        "3s": (35 / 8, {"xxyz": 3, "yyyz": -1}),
        "4c": (35 / 64, {"xxxx": 1, "xxyy": -6, "yyyy": 1}),
        "4s": (35 / 4, {"xxxy": 1, "xyyy": -1}),
    },
}
NAMES = {degree: tuple(polynomials) for degree, polynomials in _POLYNOMIALS.items()}


@cache
def _table(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The axes (monomials, degree) that each monomial multiplies, and its share (monomials, 2l+1) of each harmonic."""
    polynomials = _POLYNOMIALS[degree].values()
    words = sorted({word for _, terms in polynomials for word in terms})
    axes = np.array([["xyz".index(letter) for letter in word] for word in words], dtype=int)
    return axes, np.array([[square**0.5 * terms.get(word, 0) for square, terms in polynomials] for word in words])


def harmonics(spins: np.ndarray, degree: int) -> np.ndarray:
    """Y_lm (..., 2l+1) of Cartesian vectors (..., 3)."""
    if degree == 1:
        return spins
    axes, weights = _table(degree)
    components = spins.T  # with the components first, each product runs over long arrays
    monomials = np.ones((len(axes), *components.shape[1:]), dtype=spins.dtype)
    for monomial, word in zip(monomials[:, None], axes.tolist(), strict=True):
        for axis in word:
            monomial *= components[axis]
    values = weights.T.astype(spins.dtype) @ monomials.reshape(len(axes), -1)
    return values.reshape(len(values), *components.shape[1:]).T


def harmonic_gradient(spins: np.ndarray, degree: int, coefficients: np.ndarray) -> np.ndarray:
    """The derivative (..., 3) of Σ_m c_m Y_lm with respect to the vectors (..., 3), for coefficients (..., 2l+1).

    The coefficients may have more leading axes than the vectors.
    """
    axes, weights = _table(degree)
    shares = coefficients @ weights.T
    gradient = np.zeros((*np.broadcast_shapes(shares.shape[:-1], spins.shape[:-1]), 3))
    for factor in range(degree):
        others = spins[..., np.delete(axes, factor, axis=1)].prod(-1)
        gradient += (shares * others) @ np.eye(3)[axes[:, factor]]
    return gradient


def harmonic_hessian(spins: np.ndarray, degree: int, coefficients: np.ndarray) -> np.ndarray:
    """The second derivative (n, 3, 3) of Σ_m c_m Y_lm, for vectors (n, 3) and coefficients (n, 2l+1)."""
    axes, weights = _table(degree)
    shares, units = coefficients @ weights.T, np.eye(3)[axes]
    hessian = np.zeros((len(spins), 3, 3))
    for first, second in permutations(range(degree), 2):
        others = spins[:, np.delete(axes, [first, second], axis=1)].prod(-1)
        hessian += np.einsum("nm,ma,mb->nab", shares * others, units[:, first], units[:, second])
    return hessian


@cache
def sphere_grid(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions (n, 3) and weights (n,) that average polynomials of a degree under 2·order exactly."""
    heights, weights = np.polynomial.legendre.leggauss(order)
    z, angle = np.meshgrid(heights, np.arange(2 * order) * np.pi / order, indexing="ij")
    radius = np.sqrt(1 - z**2)
    points = np.stack([radius * np.cos(angle), radius * np.sin(angle), z], axis=-1)
    return points.reshape(-1, 3), np.repeat(weights, 2 * order) / (4 * order)


def representation(rotations: np.ndarray, degree: int) -> np.ndarray:
    """Orthogonal matrices D (n, 2l+1, 2l+1) with Y(R e) = D Y(e), for Cartesian rotations (n, 3, 3)."""
    points, weights = sphere_grid(degree + 1)
    turned = harmonics(points @ rotations.transpose(0, 2, 1), degree)
    return (2 * degree + 1) * turned.transpose(0, 2, 1) @ (weights[:, None] * harmonics(points, degree))


def quadrupole_matrix(coefficients: np.ndarray) -> np.ndarray:
    """The traceless symmetric A (..., 3, 3) with e·A·e = Σ_m c_m Y_2m(e), for coefficients (..., 5)."""
    axes, weights = _table(2)
    matrix = np.zeros((*coefficients.shape[:-1], 3, 3))
    matrix[..., axes[:, 0], axes[:, 1]] = coefficients @ weights.T
    return (matrix + matrix.swapaxes(-1, -2)) / 2


def directions(moments: np.ndarray) -> np.ndarray:
    """Unit vectors (..., 3) along the moments; a moment that is zero stays zero."""
    lengths = np.linalg.norm(moments, axis=-1, keepdims=True)
    return np.divide(moments, lengths, out=np.zeros(moments.shape), where=lengths > NO_MOMENT)
