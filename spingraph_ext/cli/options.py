"""The options that `generate`, `families` and `batch` share, and their spelling on a command line."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any

from spingraph_ext.api.options import DEFAULTS
from spingraph_ext.errors import SpinGraphError
from spingraph_ext.vocabulary import KINDS, ORDERS, PROPERTIES

_SEARCH = ("batch_size", "max_runs", "confidence", "energy_tolerance")
_OTHERS = ("block", "overwrite", "workers", "timeout", "moment_tolerance", "loose", "incommensurate")
_FLAGS = "|".join((*DEFAULTS, *_SEARCH, *_OTHERS))
_NUMBERS = re.compile(r"(?=.*\d)[-+−\d\s.,/()\[\]eE]+")


def add_file(parser: argparse.ArgumentParser) -> None:
    """The crystal's file."""
    parser.add_argument("file", metavar="FILE", help="CIF, mcif, spinCIF, POSCAR, extxyz or JSON; may be gzipped")
    parser.add_argument("--block", type=_name_or_index, help="one of several structures in the file: name or index")


def add_family_options(parser: argparse.ArgumentParser) -> None:
    """The options of `enumerate_families`."""
    add = parser.add_argument_group("what to search").add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add("--magnetic", **several, metavar="SITE", help="elements, labels, Wyckoff positions (Fe:6c) or indices from 0")
    add(
        "--symmetry",
        default=DEFAULTS["symmetry"],
        metavar="PARENT",
        help="ssg (default; no spin-orbit coupling), msg, an SSG index, a BNS number or a file of operations",
    )
    add("--supercell", type=_supercell, metavar="N N N", help="three integers, or nine for a matrix by rows")
    add("--q", type=_vector, action="append", metavar="H K L", help="a propagation vector, as in -1/3 0 0; repeatable")
    add("--max-cell-size", type=int, metavar="N", help="most primitive cells (generate: 2 without --supercell and --q)")
    add("--order", **several, metavar="NAME", help=", ".join(ORDERS))
    add("--kind", **several, metavar="NAME", help=", ".join([*KINDS, "compensated"]))
    absent: dict[str, Any] = {**several, "default": argparse.SUPPRESS}  # a stored batch has a hash of its options
    add("--irrep", **absent, metavar="LABEL", help="single, or the primary irrep, such as mGM4+")
    add("--allows", **absent, metavar="NAME", help=", ".join(PROPERTIES))
    add("--require-all-q", action="store_true", help="every --q must be present")
    add("--lower-symmetry", action="store_true", help="let the selection split an orbit of equivalent sites")
    add(
        "--symprec",
        type=float,
        default=DEFAULTS["symprec"],
        metavar="Å",
        help="tolerance on positions (default: %(default)s)",
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def add_member_options(parser: argparse.ArgumentParser) -> None:
    """The further options of `generate`."""
    add = parser.add_argument_group("which structures").add_argument
    add("--moments", nargs="+", action="extend", metavar="SITE=μB", help="lengths, as in Mn=5 O=0, one number, or auto")
    add(
        "--equal-moments",
        action=argparse.BooleanOptionalAction,
        help="only equal lengths, or free lengths (default: equal where a family allows)",
    )
    add("--zero-total", action="store_true", help="only structures with no net moment")
    add(
        "--limit", type=limit, default=DEFAULTS["limit"], metavar="N|all", help="most structures (default: %(default)s)"
    )
    add(
        "--seed",
        type=int,
        default=DEFAULTS["seed"],
        metavar="N",
        help="chooses among a continuum of members (default: %(default)s)",
    )


def library_options(args: argparse.Namespace) -> dict[str, Any]:
    """Those of the library's options that the subcommand has, as keyword arguments."""
    given = {name: value for name, value in vars(args).items() if name in DEFAULTS}
    for name, read in _FROM_WORDS.items():
        if given.get(name):
            given[name] = read(_words(given[name]))
    return given


def limit(text: str) -> int | None:
    """A count from 1, or None for "all"."""
    if text.lower() == "all":
        return None
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} cannot be used. Give a whole number from 1, or all.")
    return int(text)


def with_numbers_joined(argv: Sequence[str]) -> list[str]:
    """`--q -1/3 0 0` as one word. argparse would take -1/3 for an option, and a file after the numbers for a number."""
    words: list[str] = []
    for word in argv:
        if words and re.match(r"--(q|supercell)(=|$)", words[-1]) and _NUMBERS.fullmatch(word) and "--" not in words:
            words[-1] += (" " if "=" in words[-1] else "=") + word
        else:
            words.append(word)
    return words


def with_flags(message: str) -> str:
    """The library's message, with options spelled as the command takes them."""

    def flag(match: re.Match[str]) -> str:
        name, value = "--" + match[1].replace("_", "-"), match[2] or ""
        if value == "None":
            return "--limit all" if name == "--limit" else f"no {name}"
        if value in ("True", "False"):
            return name if value == "True" else f"--no-{name[2:]}"
        return " ".join([name, *re.sub(r"[\[\](){},']", " ", re.sub("'?: ", "=", value)).split()])

    value = (
        r"True|False|None|\[(?:[^][]|\[[^][]*\])*\]|\([^()]*\)|\{[^{}]*\}|'[^']*'|-?\d+(?:\.\d+)?(?:e-?\d+)?|nan|inf"
    )
    message = re.sub(
        rf"(?<!\S)({_FLAGS})=({value})(?![\w/]|\.\w)", flag, message.replace("block= in Python", "--block")
    )
    return re.sub(rf"`({_FLAGS})`()", flag, message)


def _words(arguments: Sequence[str]) -> list[str]:
    return re.sub(r"\s*=\s*", "=", " ".join(arguments)).replace(",", " ").split()


def _name_or_index(word: str) -> str | int:
    return int(word) if re.fullmatch(r"-?\d+", word) else word


def _numbers(text: str) -> list[str]:
    return re.sub(r"[][(),]", " ", text.replace("−", "-")).split()


def _vector(text: str) -> list[str]:
    if len(components := _numbers(text)) != 3:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not three numbers. Write --q 1/3 0 0, and repeat --q for each further vector."
        )
    return components


def _supercell(text: str) -> list[int] | list[list[int]]:
    words = _numbers(text.replace("x", " ").replace("×", " "))
    if len(words) not in (3, 9) or not all(re.fullmatch(r"[-+]?\d+", word) for word in words):
        raise argparse.ArgumentTypeError(f"{text!r} is not three or nine whole numbers. Write --supercell 2 2 1.")
    numbers = list(map(int, words))
    return numbers if len(numbers) == 3 else [numbers[:3], numbers[3:6], numbers[6:]]


def _lengths(words: Sequence[str]) -> str | float | dict[str | int, float]:
    if [word.lower() for word in words] == ["auto"]:
        return "auto"
    pairs = [word.split("=") for word in words]
    try:
        if len(words) == 1 and "=" not in words[0]:
            return float(words[0])
        lengths = {_name_or_index(site): float(length) for site, length in pairs}
    except ValueError:
        raise SpinGraphError(
            f"--moments {' '.join(words)} cannot be read. Give one number, or pairs such as Mn=5 Fe:6c=2.5."
        ) from None
    if len(lengths) < len(pairs):
        raise SpinGraphError(f"--moments {' '.join(words)} names a site twice. Give each one length.")
    return lengths


_FROM_WORDS: dict[str, Callable[[Sequence[str]], Any]] = {  # the options that take a list of words
    "magnetic": lambda words: [_name_or_index(word) for word in words],
    "order": lambda words: [word.lower() for word in words],
    "kind": lambda words: [word.lower() for word in words],
    "irrep": list,
    "allows": lambda words: [word.lower() for word in words],
    "moments": _lengths,
}
