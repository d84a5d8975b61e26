"""Which spheres are crystalline, on which lattice, and the crystallites that they form.

The test is that of ten Wolde, Ruiz-Montero and Frenkel. The averages are those of Lechner and Dellago.
"""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy.sparse import csr_array

from acqlive_analysis.errors import AnalysisError
from acqlive_analysis.structure.clusters import Clusters
from acqlive_analysis.structure.harmonics import bond_vectors, normalised, q_of, w_of
from acqlive_analysis.structure.packing import Packing

PARAMETERS = ("q4", "q6", "w6", "q4_averaged", "q6_averaged", "w6_averaged")
LATTICES = ("fcc", "hcp", "bcc", "other")
MOST_NEIGHBOURS = 30
LEAST_W6_OF_BCC = 0.006  # half of its 0.013. That of fcc and hcp is negative, and thermal motion takes it towards 0
WIDEST_SHELL = 1.3  # the next shell is at √2, and bcc's 1.15 grows to 1.25 by the melting point
LEAST_W4_OF_HCP = -0.04  # midway between a single hcp layer beside fcc (0.05), and a single fcc layer in hcp (-0.10)


@dataclass(frozen=True)
class CrystalTest:
    """A sphere is crystalline if at least `least_bonds` of its `neighbours` have a q₆ product above `least_product`."""

    neighbours: int = 12
    least_bonds: int = 7
    least_product: float = 0.7

    def __post_init__(self) -> None:
        if not (isinstance(self.neighbours, Integral) and 1 <= self.neighbours <= MOST_NEIGHBOURS):
            raise AnalysisError(f"The number of neighbours must be from 1 to {MOST_NEIGHBOURS}, not {self.neighbours}.")
        if not (isinstance(self.least_bonds, Integral) and 1 <= self.least_bonds <= self.neighbours):
            raise AnalysisError(
                f"The least number of bonds must be from 1 to {self.neighbours} (the number of neighbours), "
                f"not {self.least_bonds}."
            )
        if not -1 < self.least_product < 1:
            raise AnalysisError(
                f"The least product of two q₆ vectors must be between -1 and 1, not {self.least_product}."
            )


@dataclass(frozen=True)
class Order:
    """For each sphere. A value is NaN where an unseen sphere could change it."""

    parameters: dict[str, np.ndarray]
    crystalline: np.ndarray
    """1 or 0."""
    lattices: np.ndarray
    """Each one's place in `LATTICES`. NaN for a sphere that is not crystalline, too."""
    crystallites: Clusters


def _has_a_whole_shell(packing: Packing) -> np.ndarray:
    """At a wall or a free surface, and on an open lattice, some of the twelve nearest belong to the next shell."""
    distances = packing.nearest[0]
    return distances[:, :12][:, -3:].mean(axis=1) < WIDEST_SHELL * distances[:, :6].mean(axis=1)


def order_of(packing: Packing, test: CrystalTest) -> Order:
    count = len(packing)
    if count <= test.neighbours:
        unknown = np.full(count, np.nan)
        nobody = np.zeros(count, bool)
        none = Clusters.of(nobody, np.empty(0, int), np.empty(0, int), nobody)
        return Order(dict.fromkeys(PARAMETERS, unknown), unknown, unknown, none)
    distances, others = (each[:, : test.neighbours] for each in packing.nearest)
    known = packing.clearance >= distances[:, -1]
    all_known = known & known[others].all(axis=1)
    bonds = packing.centres.T[:, others.T] - packing.centres.T[:, None]
    directions = (bonds / distances.T.clip(1e-30)).astype(np.float32)
    q4, q6 = (bond_vectors(directions, degree) for degree in (4, 6))
    rows = np.repeat(np.arange(count), test.neighbours)
    neighbours = csr_array((np.ones(len(rows)), others.ravel(), test.neighbours * np.arange(count + 1)), (count, count))
    mean_q4, mean_q6 = ((each + neighbours @ each) / (test.neighbours + 1) for each in (q4, q6))
    plain = (np.where(known, each, np.nan) for each in (q_of(q4), q_of(q6), w_of(q6)))
    averaged = (np.where(all_known, each, np.nan) for each in (q_of(mean_q4), q_of(mean_q6), w_of(mean_q6)))
    parameters = dict(zip(PARAMETERS, (*plain, *averaged), strict=True))

    units = normalised(q6).astype(np.float32)
    solid = (np.einsum("nm,nkm->nk", units, units[others]) > test.least_product) & known[others]
    # The bond to a neighbour whose own neighbours are not all seen may be solid or not. Often that does not matter.
    least = solid.sum(axis=1)
    most = least + np.sum(~known[others], axis=1)
    is_crystalline = known & (least >= test.least_bonds)
    judged = is_crystalline | (known & (most < test.least_bonds))

    lattices = np.full(count, np.nan)
    named = is_crystalline & all_known
    # Half a shell would make the first two layers of an fcc crystal at a wall pass for hcp, so it is left out.
    whole = _has_a_whole_shell(packing)
    sum_q4, sum_q6 = (each[named] + neighbours[named] @ (each * whole[:, None]) for each in (q4, q6))
    is_bcc = w_of(sum_q6) > LEAST_W6_OF_BCC
    is_hcp = w_of(sum_q4) > LEAST_W4_OF_HCP
    # At a crystallite's surface, fluid neighbours would make a fifth of the fcc spheres pass for hcp.
    is_other = (least[named] < test.neighbours - 1) | ~whole[named]
    lattices[named] = np.select([is_other, is_bcc, is_hcp], [3, 2, 1], 0)

    joined = (solid & is_crystalline[:, None] & is_crystalline[others]).ravel()
    may_grow = (~judged[others] & (solid | ~known[others])).any(axis=1)
    crystallites = Clusters.of(is_crystalline & packing.chosen, rows[joined], others.ravel()[joined], may_grow)
    return Order(parameters, np.where(judged, is_crystalline, np.nan), lattices, crystallites)
