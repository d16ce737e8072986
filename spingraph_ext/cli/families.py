"""`spingraph families`: a table of the families, the general member of each, their mcifs and their graph."""

import argparse
from collections.abc import Iterable
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spingraph_ext.cli import options, outputs
from spingraph_ext.cli.terminal import cell_text, printable, progress, say
from spingraph_ext.errors import SpinGraphError

if TYPE_CHECKING:
    from spingraph_ext.api.family import Family

_PICTURES = ("png", "pdf", "svg")


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "families",
        help="list the families with their groups and irreps, and write models to refine",
        usage="%(prog)s FILE [options]",
        description="Print a table of the families, then each one's moments site by site, in terms of free real "
        "coefficients a1, a2, ... With --q, print their Fourier amplitudes too.",
        epilog="Example: spingraph families CrI3.cif --q 1/3 0 0 --symmetry msg --output models --graph groups.pdf",
        allow_abbrev=False,
    )
    options.add_file(parser)
    options.add_family_options(parser)
    parser.add_argument("--limit", type=options.limit, metavar="N|all", help="most families (default: all)")
    parser.add_argument("--brief", action="store_true", help="print the list without the bases")
    add = parser.add_argument_group("files to write").add_argument
    add("-o", "--output", metavar="DIR", help="write an mcif of each family into this folder, in its conventional cell")
    add("--graph", metavar="PICTURE", help="draw the graph of groups and subgroups: .png, .pdf or .svg")
    add("--overwrite", action="store_true", help="replace existing files")
    parser.set_defaults(run=run, format="mcif")


def run(args: argparse.Namespace) -> int:
    """Write the files, so that a closed pipe does not cost them, then print the table and each basis."""
    from spingraph_ext.api.family_table import orbit_texts
    from spingraph_ext.api.generation import enumerate_families
    from spingraph_ext.io.files import read_crystal

    given = options.library_options(args)
    del given["limit"]  # all families are found, and the first are shown
    _check_files(args)
    crystal = read_crystal(args.file, block=args.block)
    with progress("Magnetic cells", args.quiet) as report:
        families = enumerate_families(crystal, progress=report, **given)
        shown = families[: args.limit]
        listing = str(shown)
    if not families:
        say("No family meets these conditions. Allow a larger cell, or drop a condition.")
        return 1
    notes = _write_files(shown, args)
    print(*map(printable, listing.split("\n")), sep="\n")
    if not args.brief:
        parent = shown[0].structure([1] * shown[0].dimension).properties["spingraph"]["parent"]
        for number, family in enumerate(shown, 1):
            print(f"\nFamily {number}: {repr(family).removeprefix('Family(').removesuffix(')')}")
            print(f"Cell: {cell_text(family.cell.lattice.matrix)}")
            print(printable(f"Orbits: {'; '.join(orbit_texts(family))}"))
            print(*map(printable, family.table().splitlines()), sep="\n")
            if args.q:
                print(f"Fourier amplitudes in the primitive cell:\n{_fourier_table(family, parent)}")
    if len(shown) < len(families):
        say(f"The list was cut at {len(shown)} of {len(families)}. Pass a larger --limit, or --limit all.")
    for note in notes:
        say(note)
    return 0


def _check_files(args: argparse.Namespace) -> None:
    outputs.check_output(args)
    if args.graph is not None:
        outputs.check_file("--graph", Path(args.graph), "groups.pdf", args)
        if Path(args.graph).suffix[1:].lower() not in _PICTURES:
            raise SpinGraphError(f"--graph {args.graph} names no picture format. End it in .png, .pdf or .svg.")


def _write_files(families: "list[Family]", args: argparse.Namespace) -> list[str]:
    """The mcifs and the graph. The graph is drawn first, so that nothing is written if it is too large."""
    from spingraph_ext.api.family import Family
    from spingraph_ext.io.atomic import write_bytes

    notes, picture = [], BytesIO()
    if args.graph is not None:
        from spingraph_ext.view.subgroups import plot_subgroups

        plot_subgroups(families).savefig(picture, format=Path(args.graph).suffix[1:].lower(), dpi=130)
    if args.output is not None:
        notes += outputs.write_numbered(families, Family.write_mcif, args, noun="model")
        if not families[0]._magnetic:
            notes.append(
                "warning: An mcif cannot hold a spin space group. Each has the magnetic group of one orientation of "
                "the spins. For models to refine, pass --symmetry msg."
            )
    if args.graph is not None:
        write_bytes(args.graph, picture.getvalue(), overwrite=args.overwrite)
        notes.append(f"Wrote {args.graph}.")
    return notes


def _fourier_table(family: "Family", parent: dict[str, Any]) -> str:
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
