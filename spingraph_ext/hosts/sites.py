"""Which site of a crystal each of some displaced atoms sits on."""

from typing import NamedTuple

import numpy as np

from spingraph_ext.lattice.nearby import PointSet
from spingraph_ext.lattice.pairs import PeriodicPoints

REACH = 0.8  # Å: more than atoms relax beside a defect or a surface, and less than the way to an interstitial place
NO_SITE = -1


class Match(NamedTuple):
    """For each of some points (...), the nearest site within reach."""

    sites: np.ndarray  # (...), or NO_SITE
    offsets: np.ndarray  # (..., 3) Cartesian, Å, from the point to its site; zero without one
    translations: np.ndarray  # (..., 3) the lattice translation of that copy of the site


class SiteFinder:
    """Looks up the sites of a crystal that lie near given points."""

    def __init__(self, sites: PeriodicPoints, kinds: np.ndarray) -> None:
        self.sites, self.kinds = sites, kinds
        self._sources, self._translations = sites.copies(REACH)
        self._tree = PointSet(sites.points[self._sources] + self._translations @ sites.lattice)

    def nearest(self, points: np.ndarray) -> Match:
        """The sites, of any kind, nearest to Cartesian points (..., 3)."""
        home = self.sites.homeward(points)
        inside = points + home @ self.sites.lattice
        distances, copies = self._tree.nearest(inside, REACH)
        found = np.isfinite(distances)
        copies = np.where(found, copies, 0)
        offsets = (self._tree.points[copies] - inside) * found[..., None]
        return Match(np.where(found, self._sources[copies], NO_SITE), offsets, self._translations[copies] - home)

    def alike(self, match: Match, kinds: np.ndarray) -> np.ndarray:
        """For each point, whether it found a site of its own kind."""
        return np.asarray((match.sites != NO_SITE) & (self.kinds[match.sites] == kinds))

    def misfit(self, match: Match, kinds: np.ndarray) -> np.ndarray:
        """The root mean square distance in Å, over the last axis. A point on no site of its kind counts as `REACH`."""
        squares = np.where(self.alike(match, kinds), (match.offsets**2).sum(-1), REACH**2)
        return np.asarray(np.sqrt(squares.mean(-1)))
