"""Other programs, run as black boxes. Each function returns CPU seconds, without the program's start-up."""

import signal
import subprocess
import warnings
from fractions import Fraction
from time import process_time
from typing import NamedTuple

import numpy as np

SPINFORGE_SECONDS = 20


class SpinForgeRun(NamedTuple):
    family_seconds: float  # for the three types of families
    seconds: float  # with their oriented structures too
    families: int


class _OutOfTime(BaseException):
    pass


def _stop(*_):
    raise _OutOfTime


def spinforge(case):
    """A run is stopped at SPINFORGE_SECONDS and counts as that long. A failure gives None."""
    from loguru import logger
    from moyopy import Cell
    from pymatgen.core import Element
    from spinforge.configuration import SSAGenerator
    from spinspg.spin import SpinOnlyGroupType as Type

    logger.disable("spinforge")
    cell = Cell(case["lattice"], case["positions"], [Element(name).Z for name in case["species"]])
    vectors = [np.array([float(Fraction(x)) for x in vector]) for vector in case["q"]]
    families, found = SPINFORGE_SECONDS, []
    signal.signal(signal.SIGPROF, _stop)
    start = process_time()
    try:
        signal.setitimer(signal.ITIMER_PROF, SPINFORGE_SECONDS)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            generator = SSAGenerator.with_propagation_vectors(cell, vectors, case["magnetic_sites"])
            found = [
                one for kind in (Type.COLLINEAR, Type.COPLANAR, Type.NONCOPLANAR) for one in generator.enumerate(kind)
            ]
            families = process_time() - start
            for spin_only, group, adapted in found:
                generator.generate_oriented(adapted, spin_only, group, rng=np.random.default_rng(0))
    except _OutOfTime:
        pass
    except Exception:
        return None
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return SpinForgeRun(families, process_time() - start, len(found))


def gap(group):
    """Seconds for ConjugacyClassesSubgroups on a SpinGroup of a magnetic parent, as a pc group, and the classes."""
    denominator = 24
    translations = np.rint(group.translations * denominator).astype(int) % denominator
    elements = list(zip(group.rotations, translations, group.time_reversals, strict=True))
    places = {(r.tobytes(), t.tobytes(), bool(p)): i + 1 for i, (r, t, p) in enumerate(elements)}
    generators = [
        [places[(r @ s).tobytes(), ((r @ u + t) % denominator).tobytes(), bool(p != q)] for s, u, q in elements]
        for r, t, p in (elements[i] for i in np.random.default_rng(0).choice(len(elements), 14))
    ]
    script = (
        f"G := Image(IsomorphismPcGroup(Group(List({generators}, PermList))));; t := Runtime();;"
        'n := Length(ConjugacyClassesSubgroups(G));; Print(Runtime() - t, " ", n, " ", Size(G), "\\n");'
    )
    output = subprocess.run(["gap", "-q", "-b", "-o", "8g"], input=script, text=True, capture_output=True, check=True)
    milliseconds, classes, order = map(int, output.stdout.split()[-3:])
    assert order == len(group)
    return milliseconds / 1000, classes


def icet(size):
    """Seconds for all the binary fcc structures up to `size` cells, and their count."""
    from ase.build import bulk
    from icet.tools import enumerate_structures

    start = process_time()
    count = len(list(enumerate_structures(bulk("Ni"), range(1, size + 1), ["Ni", "Co"])))
    return process_time() - start, count
