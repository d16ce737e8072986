"""`spingraph families`: the general member of each family, site by site."""

import argparse
from collections.abc import Iterable
from typing import Any

from spingraph_ext.cli import options
from spingraph_ext.cli.terminal import cell_text, printable, progress, say


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "families",
        help="print the bases of the families of magnetic structures",
        usage="%(prog)s FILE [options]",
        description="Print each family's moments site by site, in terms of free real coefficients a1, a2, ... "
        "With --q, print their Fourier amplitudes too.",
        epilog="Example: spingraph families CrI3.cif --q 1/3 0 0 --symmetry msg",
        allow_abbrev=False,
    )
    options.add_file(parser)
    options.add_family_options(parser)
    parser.add_argument("--limit", type=options.limit, metavar="N|all", help="most families (default: all)")
    parser.add_argument("--brief", action="store_true", help="print the list without the bases")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Print the list, then each basis."""
    from spingraph_ext.api.generation import enumerate_families
    from spingraph_ext.io.files import read_crystal

    given = options.library_options(args)
    del given["limit"]  # all families are found, and the first are shown
    crystal = read_crystal(args.file, block=args.block)
    with progress("Magnetic cells", args.quiet) as report:
        families = enumerate_families(crystal, progress=report, **given)
        shown = families[: args.limit]
        listing = str(shown)
    if not families:
        say("No family meets these conditions. Allow a larger cell, or drop a condition.")
        return 1
    print(*map(printable, listing.split("\n")), sep="\n")
    if not args.brief:
        parent = shown[0].structure([1] * shown[0].dimension).properties["spingraph"]["parent"]
        for number, family in enumerate(shown, 1):
            print(f"\nFamily {number}: {repr(family).removeprefix('Family(').removesuffix(')')}")
            print(f"Cell: {cell_text(family.cell.lattice.matrix)}")
            print(*map(printable, family.table().splitlines()), sep="\n")
            if args.q:
                print(f"Fourier amplitudes in the primitive cell:\n{_fourier_table(family, parent)}")
    if len(shown) < len(families):
        say(f"The list was cut at {len(shown)} of {len(families)}. Pass a larger --limit, or --limit all.")
    return 0


def _fourier_table(family: Any, parent: dict[str, Any]) -> str:
    from spingraph_ext.api.tables import aligned
    from spingraph_ext.lattice.propagation import format_q

    rows = []
    for q, amplitudes in family.fourier_amplitudes.items():
        for atom, (species, position) in enumerate(zip(parent["species"], parent["positions"], strict=True)):
            if abs(amplitudes[:, atom]).max() > 5e-5:
                place = ", ".join(f"{round(x, 5) + 0.0:.5f}" for x in position)
                amplitude = ", ".join(map(_complex_sum, amplitudes[:, atom].T))
                rows.append((format_q(q), str(atom), species, f"({place})", f"({amplitude})"))
    return aligned(("q", "atom", "species", "position", "S(q) (x, y, z)"), rows)


def _complex_sum(factors: Iterable[complex]) -> str:
    """Such as "0.5 a1 + (0.25-0.433i) a2"."""
    terms = []
    for index, factor in enumerate(factors, 1):
        real, imaginary = round(factor.real, 4), round(factor.imag, 4)
        if real and imaginary:
            terms.append(f"({real:g}{imaginary:+g}i) a{index}")
        elif real or imaginary:
            terms.append(f"{real:g} a{index}" if real else f"{imaginary:g}i a{index}")
    return " + ".join(terms).replace("+ -", "- ") or "0"
