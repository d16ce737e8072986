"""Which of a crystal's magnetic ions take part in its order. Rare earths beside a 3d ion often order far lower."""

from collections.abc import Sequence

import numpy as np

from spingraph_ext.chemistry.descriptors import Table
from spingraph_ext.chemistry.ions import Ion


def ion_table(ions: Sequence[Ion]) -> tuple[list[Ion], Table]:
    """The distinct ones among the ions of the magnetic sites, and a row for each."""
    distinct = sorted(set(ions), key=lambda ion: (ion.symbol, ion.charge or 0, ion.low_spin))
    moments, electrons = np.array([[ion.moment, ion.electrons] for ion in distinct]).T
    is_f, in_metal = np.array([[ion.is_f, ion.charge is None] for ion in distinct]).T
    return distinct, {
        "one": np.ones(len(distinct)),
        "f in an insulator": is_f & ~in_metal,
        "f in a metal": is_f & in_metal,
        "f moment": is_f * moments / 10,
        "f with an even count": is_f * (electrons.round() % 2 == 0),
        "4d or 5d": np.array([ion.shell in ("4d", "5d") for ion in distinct]),
        "late d in a metal": ~is_f * in_metal * (electrons - 6).clip(0),
        "d moment": ~is_f * moments / 5,
        "share of the sites": np.array([ions.count(ion) / len(ions) for ion in distinct]),
    }
