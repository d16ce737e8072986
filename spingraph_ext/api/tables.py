"""Text tables of families and structures."""

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
from pymatgen.core import Structure

from spingraph_ext.adapters.convert import moments_of
from spingraph_ext.adapters.moment_values import as_vectors
from spingraph_ext.lattice.integer import volume
from spingraph_ext.lattice.propagation import format_q

_SHOWN = 100  # rows that a prompt or a notebook shows; print() shows all


class _TableList(list):
    """A plain list that shows itself as a table."""

    header: tuple[str, ...]

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return type(self)(found) if isinstance(index, slice) else found

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)  # stored lists do not depend on this class

    def _row(self, place: int, item: Any) -> list[str]:
        raise NotImplementedError

    def _rows(self, most: int | None) -> tuple[list[list[str]], str]:
        rows = [self._row(place, item) for place, item in enumerate(self[:most], 1)]
        return rows, f"... and {len(self) - len(rows)} more" if len(rows) < len(self) else ""

    def __str__(self) -> str:
        return aligned(self.header, self._rows(None)[0]) if self else "[]"

    def __repr__(self) -> str:
        rows, rest = self._rows(_SHOWN)
        return f"{aligned(self.header, rows)}\n{rest}".rstrip() if self else "[]"

    def _repr_html_(self) -> str:
        rows, rest = self._rows(_SHOWN)
        head = "".join(f"<th>{escape(name)}</th>" for name in self.header)
        body = "".join("<tr>" + "".join(f"<td>{escape(text)}</td>" for text in row) + "</tr>" for row in rows)
        return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{rest}"


class StructureList(_TableList):
    """The result of `generate`. "cells" counts primitive cells, and the net moment is that of the whole cell."""

    header = ("rank", "symmetry", "order", "kind", "q", "cells", "atoms", "parameters", "net (muB)", "moments")

    def _row(self, place: int, item: Any) -> list[str]:
        record = (item.properties if isinstance(item, Structure) else item.info).get("spingraph", {})
        moments, labels = moments_of(item), record.get("symmetry")
        return [
            str(record.get("rank", place)),
            symmetry_text(labels["bns"], labels["g0"], labels["l0"], labels["k_index"]) if labels else "",
            record.get("order", ""),
            record.get("kind", ""),
            _q_text(record.get("q", [])),
            str(volume(np.array(record["supercell"]))) if "supercell" in record else "",
            str(len(item)),
            str(record.get("free_parameters", "")),
            "" if moments is None else f"{np.linalg.norm(moments.sum(0)):.2f}",
            "" if moments is None else moments_text(moments, record),
        ]


class FamilyList(_TableList):
    """The result of `enumerate_families`."""

    header = ("family", "symmetry", "order", "kind", "q", "dimension")

    def _row(self, place: int, item: Any) -> list[str]:
        return [str(place), item._symmetry_text, item.order, item.kind, _q_text(item.q), str(item.dimension)]


def symmetry_text(bns: str | None, g0: int, l0: int, k_index: int) -> str:
    """The BNS number, or else the first three numbers of the SSG index."""
    return f"BNS {bns}" if bns else f"SSG {g0}.{l0}.{k_index}"


def moments_text(moments: np.ndarray, record: dict[str, Any]) -> str:
    """What tells apart structures with the same labels: collinear signs, and the first moment's direction."""
    vectors = as_vectors(moments, len(moments))
    vectors = vectors[np.abs(vectors).max(1) > 1e-6]
    words = []
    if record.get("order") == "collinear" and len(vectors):
        signs = "".join("u" if cosine > 0 else "d" for cosine in vectors @ vectors[0])
        words.append(signs if len(signs) <= 16 else f"{signs[:13]}...")
    if moments.ndim == 2 and len(vectors):
        direction = (vectors[0] / np.abs(vectors[0]).max()).round(2) + 0.0
        words.append(f"{'along' if words else 'first along'} [{' '.join(f'{x:g}' for x in direction)}]")
    return " ".join(words + ["unequal"] * (record.get("equal_moments") is False))


def _q_text(vectors: Sequence[Sequence[Any]]) -> str:
    more = f" +{len(vectors) - 3} more" if len(vectors) > 3 else ""
    return " ".join(map(format_q, vectors[:3])) + more


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Left-aligned columns under a header."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows))
    return "\n".join(lines)


def basis_table(cell: Structure, basis: np.ndarray, atoms: np.ndarray) -> str:
    """For some atoms, their fractional position and Cartesian moment in terms of the coefficients a1, a2, ..."""
    rows = []
    for atom in atoms.tolist():
        position = ", ".join(f"{x:.5f}" for x in cell[atom].frac_coords.round(5) + 0.0)
        moment = ", ".join(_combination(column) for column in basis[:, atom].T)
        rows.append((str(atom), cell[atom].label, f"({position})", f"({moment})"))
    return aligned(("site", "label", "position", "moment (x, y, z)"), rows)


def _combination(factors: np.ndarray) -> str:
    terms = []
    for index in np.flatnonzero(np.abs(factors) > 5e-5):
        size = f"{abs(factors[index]):.4f}".rstrip("0").rstrip(".")
        terms.append(f"{'-' if factors[index] < 0 else '+'} {'' if size == '1' else size + ' '}a{index + 1}")
    text = " ".join(terms)
    return (text[2:] if text.startswith("+") else "-" + text[2:]) if text else "0"
