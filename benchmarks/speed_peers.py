"""The parts of speed.py that time this package beside other programs."""

import random
import shutil
import sys
import sysconfig
from functools import cache
from statistics import mean, median

from ase.build import bulk

import measured
import peers
from timing import command_seconds, timed

SAMPLE = 40  # measured cases that SpinForge runs


@cache
def package():
    """The package, with its modules and data files loaded by a first call of each kind."""
    import spingraph_ext

    for symmetry in ("ssg", "msg"):
        spingraph_ext.suggest(measured.crystal("MnO"), symmetry=symmetry)
        spingraph_ext.generate(measured.crystal("MnO"), symmetry=symmetry)
    return spingraph_ext


def bases(**options):
    return [family.basis for family in package().enumerate_families(**options)]


def start_up():
    command = shutil.which("spingraph", path=sysconfig.get_path("scripts"))
    lines = {
        "import of pymatgen's Structure": [sys.executable, "-c", "from pymatgen.core import Structure"],
        "spingraph generate MnO.cif --limit 10": [command, "generate", "MnO.cif", "--limit", "10"],
        "spingraph suggest MnO.cif": [command, "suggest", "MnO.cif"],
    }
    rounds = [
        [command_seconds(line, measured.ROOT / "tutorials/crystals") for line in lines.values()] for _ in range(9)
    ]
    times = [median(column) for column in zip(*rounds, strict=True)]
    print("Whole processes, median of 9:")
    for name, seconds in zip(lines, times, strict=True):
        print(f"  {name}: {seconds:.2f} s, ratio {seconds / times[0]:.1f}")


@cache
def spinforge_sample():
    """(our seconds, our bases, SpinForge's run) for each case of a seeded sample on which it raises no error.

    The two take turns, so that a change in the load of the machine slows both alike.
    """
    package()
    sample = random.Random(0).sample(measured.cases(), SAMPLE)
    peers.spinforge(min(sample, key=lambda case: case["sg"]))  # imports
    runs = ((*timed(bases, **measured.arguments(case)), peers.spinforge(case)) for case in sample)
    return [run for run in runs if run[-1]]


def ssg_families():
    ours, found, runs = zip(*spinforge_sample(), strict=True)
    theirs = [run.family_seconds for run in runs]
    stopped = sum(seconds >= peers.SPINFORGE_SECONDS for seconds in theirs)
    print(f"ssg families with bases, {len(runs)} of {SAMPLE} cases ({stopped} stopped at {peers.SPINFORGE_SECONDS} s):")
    print(f"  ours {median(ours):.4f} s for {median(map(len, found))} families (medians)")
    print(f"  SpinForge {median(theirs):.2f} s for {median(run.families for run in runs)} families")
    print(f"  median ratio {median(their / our for their, our in zip(theirs, ours, strict=True)):.0f}")


def suggestions():
    _first_ten("suggest", lambda case: {"crystal": measured.arguments(case)["crystal"]})


def given_q():
    _first_ten("generate", measured.arguments)


def _first_ten(name, arguments_of):
    """Ten structures for every measured case, beside SpinForge's median case."""
    runs = [run for *_, run in spinforge_sample()]
    families, whole = median(run.family_seconds for run in runs), median(run.seconds for run in runs)
    print(f"SpinForge's median case: {whole:.2f} s with its structures, {families:.2f} s for its families alone")

    def first_ten(**options):
        try:
            return getattr(package(), name)(**options, limit=10)
        except package().SpinGraphError:
            return None

    for symmetry in ("ssg", "msg"):
        times, refused = {}, 0
        for case in measured.cases():
            times[case["id"]], structures = timed(first_ten, **arguments_of(case), symmetry=symmetry)
            refused += structures is None
        middle, slowest = median(times.values()), max(times, key=times.get)
        print(
            f"  {name}, {symmetry}, {len(times)} cases ({refused} refused): median {middle:.3f} s, "
            f"ratios {whole / middle:.1f} and {families / middle:.1f}; mean {mean(times.values()):.3f} s; "
            f"slowest {times[slowest]:.2f} s ({slowest})"
        )


def msg_families():
    for name in ("MnO", "LaMnO3"):
        options = {"crystal": measured.crystal(name), "symmetry": "msg", "supercell": 2}
        theirs, classes = peers.gap(package().compatible_group(**options))
        ours, found = timed(bases, magnetic="Mn", **options)
        print(
            f"{name} 2x2x2: ours {ours:.2f} s ({len(found)} families), GAP {theirs:.1f} s ({classes} classes), "
            f"ratio {theirs / ours:.0f}"
        )


def collinear():
    peers.icet(2)
    options = {"order": "collinear", "equal_moments": True, "max_cell_size": 10, "limit": None}
    generate = package().generate
    runs = [(timed(lambda: len(generate(bulk("Ni"), **options))), peers.icet(10)) for _ in range(3)]
    (ours, found), (theirs, count) = (min(side) for side in zip(*runs, strict=True))
    print(
        f"fcc orderings to 10 cells, best of 3: ours {ours:.2f} s ({found}), icet {theirs:.2f} s ({count}), "
        f"ratio {theirs / ours:.1f}"
    )
