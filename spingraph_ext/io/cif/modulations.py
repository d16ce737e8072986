"""The wave vectors of a superspace file, and the Fourier terms of its moments."""

import numpy as np

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.io.cif.atoms import loop_column
from spingraph_ext.io.cif.frames import cartesian_axes, unit_rows
from spingraph_ext.io.cif.syntax import Block, number
from spingraph_ext.lattice.integer import is_integer
from spingraph_ext.lattice.propagation import LONGEST_Q

Harmonics = dict[tuple[int, ...], np.ndarray]  # for each integer row k (d,), the Cartesian cos + i sin (3,), μB

MAX_VECTORS = 3
_TERMS, _ROWS = "_atom_site_moment_Fourier", "_atom_site_Fourier_wave_vector"
_ROUNDED_ROW = 0.02  # how far from whole numbers a row may be that is worked out from rounded vectors


def wave_vectors(block: Block) -> np.ndarray:
    """The modulation vectors (d, 3), in the basis reciprocal to the block's cell."""
    count = max(len(block.column(f"_cell_wave_vector.{axis}")) for axis in "xyz")
    stated = block.value("_cell_modulation_dimension") or str(count)
    if not 0 < count <= MAX_VECTORS or number(stated, "_cell_modulation_dimension") != count:
        raise SpinGraphError(
            f"The file lists {count} wave vector(s), and its modulation dimension is {stated}. "
            f"Give as many, from 1 to {MAX_VECTORS}, under _cell_wave_vector_x, _y and _z."
        )
    q = _vectors(block, "_cell_wave_vector", count)
    if np.abs(q).max() > LONGEST_Q or is_integer(q).all(1).any():
        raise SpinGraphError(f"The wave vectors {q.tolist()} give no modulation. Correct _cell_wave_vector.")
    order = [number(text, "A wave vector's number") for text in block.column("_cell_wave_vector.seq_id")]
    return q[np.argsort(order)] if len(order) == count else q


def harmonics(block: Block, q: np.ndarray, lattice: np.ndarray) -> dict[str, Harmonics]:
    """The waves of each atom that has any, by its label."""
    if block.has("_atom_site_moment_special_func"):
        raise SpinGraphError("The moments follow a sawtooth or crenel function, which is not read. Give Fourier terms.")
    count = len(block.column(f"{_TERMS}.atom_site_label"))
    if not count or not block.has(f"{_TERMS}_param_cos".lower(), f"{_TERMS}_param_sin".lower()):
        raise SpinGraphError(
            "The structure is incommensurate, but no modulation of its moments was found. "
            f"List it under {_TERMS}.atom_site_label, .axis, .wave_vector_seq_id, _param.cos and _param.sin."
        )
    labels, axes, ids = (
        loop_column(block, f"{_TERMS}.{name}", count) for name in ("atom_site_label", "axis", "wave_vector_seq_id")
    )
    directions = dict(
        zip(("x", "y", "z", "cx", "cy", "cz"), [*unit_rows(lattice), *cartesian_axes(block)], strict=True)
    )
    rows, seen = _integer_rows(block, q), set()
    waves: dict[str, Harmonics] = {}
    for label, axis, wave, cos, sin in zip(labels, axes, ids, *_parameters(block, count), strict=True):
        term = f"The Fourier term of {label} along {axis} with the wave vector {wave}"
        direction, row = directions.get((axis or "").lower()), rows.get(wave or "1")
        if direction is None or row is None or (key := (label, (axis or "").lower(), wave)) in seen:
            raise SpinGraphError(
                f"{term} cannot be read. Give it once, with the axis x, y or z and a vector of {_ROWS}."
            )
        seen.add(key)
        amplitude = complex(
            number(cos or "0", f"{term} has a cosine that"), number(sin or "0", f"{term} has a sine that")
        )
        own = waves.setdefault(label or "?", {})
        own[row] = own.get(row, 0) + amplitude * direction
    return waves


def _parameters(block: Block, count: int) -> list[list[str | None]]:
    """The columns of cosines and of sines, in the order of the terms. They may have a loop of their own."""
    columns = [loop_column(block, f"{_TERMS}_param.{name}", count) for name in ("cos", "sin")]
    terms, own = block.column(f"{_TERMS}.id"), block.column(f"{_TERMS}_param.id")
    if not (terms and own):
        return columns
    places = {name: place for place, name in enumerate(own)}
    if set(places) != set(terms) or len(places) != count:
        raise SpinGraphError(f"The ids of {_TERMS} and {_TERMS}_param differ. Give each term one row in both.")
    return [[column[places[name]] for name in terms] for column in columns]


def _integer_rows(block: Block, q: np.ndarray) -> dict[str | None, tuple[int, ...]]:
    """For the id of each Fourier wave vector, its factors (d,) of the vectors q. With no list, those of q itself."""
    ids = block.column(f"{_ROWS}.seq_id")
    if not ids:
        ids, rows = [str(place + 1) for place in range(len(q))], np.eye(len(q))
    elif block.column(f"{_ROWS}.q_coeff"):
        lists = ((text or "").strip("[]").replace(",", " ").split() for text in block.column(f"{_ROWS}.q_coeff"))
        rows = np.array([[number(text, "A factor of q") for text in texts] for texts in lists])
    elif block.has(f"{_ROWS}_q".lower()):
        columns = (loop_column(block, f"{_ROWS}.q{place + 1}_coeff", len(ids)) for place in range(len(q)))
        rows = np.array([[number(text or "0", "A factor of q") for text in column] for column in columns]).T
    else:
        vectors = _vectors(block, _ROWS, len(ids))
        rows = vectors @ np.linalg.pinv(q)
        rows[np.abs(rows @ q - vectors).max(1) > _ROUNDED_ROW] = 0
    if rows.shape != (len(ids), len(q)) or not is_integer(rows, _ROUNDED_ROW).all() or not np.rint(rows).any(1).all():
        raise SpinGraphError(f"A vector of {_ROWS} is no sum of the vectors q. Give its whole factors as .q1_coeff.")
    return dict(zip(ids, map(tuple, np.rint(rows).astype(int).tolist()), strict=True))


def _vectors(block: Block, loop: str, count: int) -> np.ndarray:
    """The columns x, y and z (count, 3) of a loop. A component that is left out is 0."""
    columns = (loop_column(block, f"{loop}.{axis}", count) for axis in "xyz")
    return np.array([[number(text or "0", f"A component of {loop}") for text in column] for column in columns]).T
