"""`spingraph identify`: the symmetry of a magnetic structure."""

import argparse
from typing import Any

from spingraph_ext.cli import options
from spingraph_ext.cli.terminal import cell_text
from spingraph_ext.errors import SpinGraphError


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "identify",
        help="name the symmetry of a magnetic structure",
        description="Print the maximal symmetry of a magnetic structure. Moments without a direction count as along z.",
        epilog="Example: spingraph identify Mn3Sn.mcif",
        allow_abbrev=False,
    )
    options.add_file(parser)
    parser.add_argument("--symprec", type=float, default=0.01, metavar="Å", help="on positions (default: 0.01)")
    parser.add_argument("--moment-tolerance", type=float, default=0.02, metavar="μB", help="default: 0.02")
    parser.add_argument(
        "--loose",
        action=argparse.BooleanOptionalAction,
        help="look through the noise of a calculation (default: for the results of calculations)",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Print one label on each line."""
    from spingraph_ext.adapters.convert import as_magnetic
    from spingraph_ext.api.identification import identify
    from spingraph_ext.io.files import read_crystal
    from spingraph_ext.lattice.propagation import format_q

    structure = as_magnetic(read_crystal(args.file, block=args.block))
    if "magmom" not in structure.site_properties:
        raise SpinGraphError(f"{args.file} holds no moments. Give an mcif, spinCIF, extxyz or JSON file that does.")
    found = identify(structure, args.symprec, args.moment_tolerance, loose=args.loose)
    labels = {
        "formula": f"{structure.reduced_formula}, {len(structure)} atoms",
        "name": found.name,
        "shells": found.shells or "none",
        "order": found.order,
        "kind": found.kind,
        "BNS": f"{found.bns} {found.bns_symbol}",
        "SSG": f"{found.ssg} (G0 {found.g0}, L0 {found.l0}, k-index {found.k_index})",
        "net moment": f"{(structure.moments.sum(0) ** 2).sum() ** 0.5:.2f} μB",
        "q": " ".join(map(format_q, found.q_in_cell)) or "none",
        "q in parent": " ".join(map(format_q, found.q)) or "none",
        "parent lattice": cell_text(found.parent_lattice),
        **found._lines(),
    }
    print(*(f"{name:16}{text}" for name, text in labels.items()), sep="\n")
    return 0
