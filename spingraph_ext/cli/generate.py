"""`spingraph generate`: the ranked magnetic structures of one crystal."""

import argparse
from pathlib import Path
from typing import Any

from spingraph_ext.cli import options, outputs
from spingraph_ext.cli.terminal import progress, say


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "generate",
        help="list a crystal's magnetic structures, and write them",
        usage="%(prog)s FILE [options]",
        description="List the symmetry-distinct magnetic structures of a crystal, the likeliest first.",
        epilog="Example: spingraph generate MnO.cif --q 1/2 1/2 1/2 --moments Mn=5 --output runs --html MnO.html",
        allow_abbrev=False,
    )
    options.add_file(parser)
    options.add_family_options(parser)
    options.add_member_options(parser)
    outputs.add_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Generate, write and print. The files come before the table, so that a closed pipe does not cost them."""
    given = options.library_options(args)
    outputs.check(args)
    structures, cut = _search(args, given)
    if not structures:
        say("No structure meets these conditions. Allow a larger cell, or drop a condition.")
        return 1
    notes = [f"The list was cut at {len(structures)}. Pass a larger --limit, or --limit all."] if cut else []
    if args.output is not None:
        notes += outputs.write_structures(structures, args)
    if args.html is not None:
        from spingraph_ext.view.page import write_page

        title = f"{Path(args.file).name}: {'the first ' if cut else ''}{outputs.counted(len(structures))}"
        with progress("Writing the page", args.quiet) as report:
            write_page(structures, args.html, title=title, overwrite=args.overwrite, progress=report)
        notes.append(f"Wrote {args.html}.")
    print(structures)
    for note in notes:
        say(note)
    return 0


def _search(args: argparse.Namespace, given: dict[str, Any]) -> tuple[list[Any], bool]:
    """The structures, and whether there are more."""
    from spingraph_ext.api.generation import generate, iter_structures
    from spingraph_ext.api.tables import StructureList
    from spingraph_ext.io.files import read_crystal

    crystal = read_crystal(args.file, block=args.block)
    with progress("Generating", args.quiet) as report:
        if args.limit is None:
            return generate(crystal, progress=report, **given), False
        structures = StructureList()
        report(0, args.limit)
        for structure in iter_structures(crystal, **dict(given, limit=args.limit + 1)):
            if len(structures) == args.limit:
                return structures, True
            structures.append(structure)
            report(len(structures), args.limit)
        return structures, False
