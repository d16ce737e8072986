"""`spingraph fit`: a spin Hamiltonian from files of configurations and their energies."""

import argparse
import os
import tempfile
from pathlib import Path
from typing import Any

from spingraph_ext.cli import terminal
from spingraph_ext.cli.fit_inputs import read_configurations, read_energies
from spingraph_ext.errors import SpinGraphError

_EXPORTS = ("magnopy", "tb2j", "spirit")
_REACHES = {
    "dm": "Dzyaloshinskii-Moriya vectors",
    "symmetric": "symmetric anisotropic exchange",
    "biquadratic": "isotropic biquadratic exchange",
    "rank4": "all quadrupole-quadrupole terms",
}


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "fit",
        help="fit a spin Hamiltonian to energies",
        description="Fit a spin Hamiltonian to the energies of magnetic configurations, and print it in meV.",
        epilog="Example: spingraph fit Fe.cif runs.extxyz --cutoff 4.2 --terms isotropic --output model.json",
    )
    parser.add_argument("crystal", help="file of the ideal crystal")
    parser.add_argument(
        "configurations",
        nargs="+",
        help="files with moments and energies: every frame of extxyz, traj and db files, the last step of a DFT output",
    )
    parser.add_argument("--cutoff", type=float, required=True, metavar="Å", help="longest bond")
    parser.add_argument("--terms", choices=("isotropic", "bilinear"), default="bilinear", help="default: bilinear")
    parser.add_argument("--magnetic", nargs="+", metavar="SITE", help="elements, labels, Wyckoff positions or indices")
    parser.add_argument("--energies", metavar="FILE", help="energies in eV, one a line, in the configurations' order")
    parser.add_argument("--symprec", type=float, default=0.01, metavar="Å", help="symmetry tolerance (default: 0.01)")
    for name, meaning in _REACHES.items():
        parser.add_argument(f"--{name}", type=float, metavar="Å", help=f"own cutoff of {meaning}")
    parser.add_argument("--single-ion-rank4", action="store_true", help="rank-4 single-ion terms where S is 2 or more")
    parser.add_argument("--spin", type=float, metavar="S", help="default: half the moment")
    parser.add_argument("--monte-carlo", action="store_true", help="also find the Monte Carlo ordering temperature")
    parser.add_argument("--seed", type=int, default=0, help="of the Monte Carlo run (default: 0)")
    parser.add_argument("-o", "--output", metavar="FILE", help="store the model as JSON")
    for name in _EXPORTS:
        parser.add_argument(f"--{name}", metavar="FILE", help=f"export in the {name} format")
    parser.add_argument("--plot", metavar="FILE", help="plot J, D and Gamma against distance (png, pdf or svg)")
    parser.add_argument("--parity", metavar="FILE", help="plot the model's energies against the given ones")
    parser.add_argument("--overwrite", action="store_true", help="replace existing files")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Fit, print, and write the files asked for."""
    _check_outputs(args)

    from dataclasses import replace

    from spingraph_ext.spinmodel import fit_spin_model
    from spingraph_ext.spinmodel.basis.terms import as_terms

    reaches = {name: getattr(args, name) for name in _REACHES if getattr(args, name) is not None}
    model = fit_spin_model(
        args.crystal,
        [structure for path in args.configurations for structure in read_configurations(path)],
        None if args.energies is None else read_energies(args.energies),
        magnetic=args.magnetic and [int(word) if word.isdecimal() else word for word in args.magnetic],
        cutoff=args.cutoff,
        terms=replace(as_terms(args.terms), single_ion_rank4=args.single_ion_rank4, spin=args.spin, **reaches),
        symprec=args.symprec,
    )
    onset = model.mean_field()
    print(model.table())
    print(f"\nMean field: {onset.temperature:.1f} K at q = ({', '.join(f'{value:.4g}' for value in onset.q)})")
    for format, path in {"json": args.output, **{name: getattr(args, name) for name in _EXPORTS}}.items():
        if path is not None:
            model.export(path, format, overwrite=args.overwrite)
    if args.plot or args.parity:
        from spingraph_ext.view.fit_plots import plot_interactions, plot_parity

        for plot, path in ((plot_interactions, args.plot), (plot_parity, args.parity)):
            if path:
                _save(plot(model), Path(path))
    if args.monte_carlo:
        with terminal.progress("Monte Carlo", quiet=False) as progress:
            result = model.monte_carlo(seed=args.seed, progress=progress)
        print(f"Monte Carlo: {result.temperature:.1f} ± {result.error:.1f} K ({result.method})")
    return 0


def _check_outputs(args: argparse.Namespace) -> None:
    """Refuse before any work, so that a run writes all of its files or none."""
    paths = [
        Path(path) for name in ("output", *_EXPORTS, "plot", "parity") if (path := getattr(args, name)) is not None
    ]
    for path in paths:
        if [other.resolve() for other in paths].count(path.resolve()) > 1:
            raise SpinGraphError(f"{path} is named for two outputs. Give each its own file.")
        if path.is_dir() or not path.parent.is_dir():
            raise SpinGraphError(f"{path} cannot be written. Name a file in a folder that exists.")
        if os.path.lexists(path) and not args.overwrite:
            raise SpinGraphError(f"{path} exists already. Choose another name, or pass --overwrite.")
    for name in (args.plot, args.parity):
        if name is not None and Path(name).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise SpinGraphError(f"{name} names no picture format. End it in .png, .pdf or .svg.")


def _save(figure: Any, path: Path) -> None:
    try:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".spingraph-") as folder:
            figure.savefig(Path(folder, path.name), dpi=200)
            os.replace(Path(folder, path.name), path)
    except OSError as error:
        raise SpinGraphError(
            f"{path} cannot be written: {error.strerror}. Check that its folder is writable."
        ) from error
