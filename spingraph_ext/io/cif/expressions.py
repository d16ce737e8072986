"""Linear expressions such as `-y+1/3,x-y,z` and `-1/2u+sqrt(3)/2v`, read and written."""

import ast
import re
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np

from spingraph_ext.errors import SpinGraphError


def parse_linear(text: str, letters: str) -> np.ndarray:
    """The rows (3, 4) of three comma-separated expressions: the factor of each letter, then the constant."""
    parts = re.sub(r"\s", "", text.lower()).split(",")
    try:
        if len(parts) == 3 and len(text) < 500:
            rows = np.array([_row(part, letters) for part in parts])
            if np.isfinite(rows).all():
                return rows
    except (SyntaxError, ValueError, ArithmeticError):
        pass
    raise SpinGraphError(f"{text!r} cannot be read. Give three linear expressions in {', '.join(letters)}.")


def format_linear(matrix: np.ndarray, letters: str, shift: Sequence[float] | np.ndarray = (0, 0, 0)) -> str:
    """The expressions, without spaces, for the rows of a (3, 3) matrix and a (3,) constant."""
    parts = []
    for row, constant in zip(matrix, shift, strict=True):
        text = ""
        for value, letter in zip((*row, constant), (*letters, ""), strict=True):
            if (size := format_number(abs(value))) != "0":
                text += ("-" if value < 0 else "+") + ("" if size == "1" and letter else size) + letter
        parts.append(text.removeprefix("+") or "0")
    return ",".join(parts)


def format_number(value: float) -> str:
    """A small fraction if the value is one, otherwise ten decimals."""
    fraction = Fraction(float(value)).limit_denominator(96)
    return str(fraction) if abs(fraction - value) < 2e-8 else f"{value:.10f}"


@lru_cache(maxsize=4096)
def _row(text: str, letters: str) -> tuple[float, ...]:
    text = re.sub(r"\d*\.\d{3,6}(?![\d(e])", _unrounded, text) if letters == "xyz" else text
    # Products are implied: 2/3a is (2/3)·a.
    text = re.sub(rf"(?<=[\d.)])(?=[{letters}(]|sqrt)", "*", text)
    with np.errstate(all="ignore"):
        return tuple(_evaluate(ast.parse(text, mode="eval").body, letters))


def _unrounded(match: re.Match[str]) -> str:
    """0.3333 as 4/12: a translation that was cut or rounded to a few decimals."""
    value, decimals = float(match[0]), len(match[0].split(".")[1])
    return f"({round(12 * value)}/12)" if abs(round(12 * value) / 12 - value) < 0.7 * 10**-decimals else match[0]


def _evaluate(node: ast.expr, letters: str) -> np.ndarray:
    match node:
        case ast.Constant(value=int() | float() as value):
            return np.array([0, 0, 0, value], dtype=float)
        case ast.Name(id=name) if name in list(letters):
            return np.eye(4)[letters.index(name)]
        case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign, operand=operand):
            return _evaluate(operand, letters) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.Call(func=ast.Name(id="sqrt"), args=[argument]):
            if not (inner := _evaluate(argument, letters))[:3].any():
                return np.sqrt(inner + 0.0)
        case ast.BinOp(left=first, op=operator, right=second):
            left, right = _evaluate(first, letters), _evaluate(second, letters)
            if isinstance(operator, ast.Add | ast.Sub):
                return left + right if isinstance(operator, ast.Add) else left - right
            if isinstance(operator, ast.Mult) and not left[:3].any():
                return left[3] * right
            if isinstance(operator, ast.Mult | ast.Div) and not right[:3].any():
                return left * right[3] if isinstance(operator, ast.Mult) else left / right[3]
    raise ValueError("not linear")
