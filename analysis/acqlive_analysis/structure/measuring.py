"""From one stack's table to its structure: a value for each sphere, one for each near pair, and the stack's figures."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from acqlive_analysis.errors import Remedy
from acqlive_analysis.kernels.threads import together
from acqlive_analysis.quality.finding import Finding
from acqlive_analysis.quality.plain import listed, number
from acqlive_analysis.structure.clusters import Clusters, spanning
from acqlive_analysis.structure.contacts import RESOLVED, Contacts, Obstacle, contacts_of
from acqlive_analysis.structure.gaps import SHARED_ERROR
from acqlive_analysis.structure.order import LATTICES, CrystalTest, Order, order_of
from acqlive_analysis.structure.outcome import StackStructure
from acqlive_analysis.structure.packing import Packing
from acqlive_analysis.structure.profiles import structure_factor, volume_fractions
from acqlive_analysis.table import STRUCTURE_COLUMNS

DIGITS = 5


@dataclass(frozen=True)
class Measured:
    figures: StackStructure
    spheres: pd.DataFrame
    """A row for each of the table's, which is empty outside the region."""
    chosen: np.ndarray
    """Whether each lies in the region."""
    pairs: pd.DataFrame
    """The near pairs with at least one sphere in the region."""


def measure(packing: Packing, test: CrystalTest) -> Measured:
    if len(packing) > 1:
        packing.nearest, packing.clearance  # noqa: B018 - two threads need them
    contacts, order, (q, values, errors), (depths, fractions) = together(
        partial(contacts_of, packing),
        partial(order_of, packing, test),
        partial(structure_factor, packing),
        partial(volume_fractions, packing),
    )
    pairs = contacts.pairs
    touch = pairs.probabilities > 0.5
    members = packing.chosen & (not contacts.why_none)
    clusters = Clusters.of(members, pairs.first[touch], pairs.second[touch], np.isnan(contacts.expected))
    figures = StackStructure(
        spheres=int(packing.chosen.sum()),
        **_of_the_order(packing, order),
        **_of_the_contacts(packing, contacts, clusters),
        depth_um=listed(depths),
        volume_fraction=listed(fractions),
        diameter_um=number(packing.diameter) if len(packing) > 1 else None,
        q_per_um=listed(q),
        structure_factor=listed(values),
        structure_factor_error=listed(errors),
        findings=tuple(_findings(packing, order, contacts)),
    )
    wanted = packing.chosen[pairs.first] | packing.chosen[pairs.second]
    lengths = {"gap": pairs.gaps.round(6), "gap_error": pairs.errors.round(6)}
    near = {"first": pairs.first, "second": pairs.second, **lengths, "probability": pairs.probabilities.round(DIGITS)}
    near_pairs = pd.DataFrame({name: each[wanted] for name, each in near.items()})
    return Measured(figures, _for_each_sphere(packing, order, contacts, clusters), packing.chosen, near_pairs)


def _for_each_sphere(packing: Packing, order: Order, contacts: Contacts, clusters: Clusters) -> pd.DataFrame:
    columns = {
        "contacts": np.rint(contacts.expected),
        "contacts_expected": contacts.expected,
        "contacts_error": np.sqrt(contacts.variances),
        "cluster": clusters.numbers,
        "cluster_size": clusters.size_of_each,
        "crystalline": order.crystalline,
        "lattice": order.lattices,
        "crystallite": order.crystallites.numbers,
        "crystallite_size": order.crystallites.size_of_each,
        **order.parameters,
    }
    table = pd.DataFrame(
        {name: np.where(packing.chosen, columns[name].round(DIGITS), np.nan) for name in STRUCTURE_COLUMNS}
    )
    names = np.array([*LATTICES, None], object)[table["lattice"].fillna(-1).astype(int)]
    return table.assign(lattice=pd.Series(names, dtype=str))


def _of_the_order(packing: Packing, order: Order) -> dict[str, Any]:
    judged = order.crystalline[packing.chosen & np.isfinite(order.crystalline)]
    if not len(judged):
        return {}
    crystallites = order.crystallites
    return {
        "judged": len(judged),
        "crystalline_fraction": number(judged.mean()),
        "lattices": {name: int(np.sum(order.lattices[packing.chosen] == place)) for place, name in enumerate(LATTICES)},
        "crystallites": len(crystallites.sizes),
        "largest_crystallite": int(crystallites.sizes.max(initial=0)),
        "largest_crystallite_is_whole": bool(crystallites.is_whole[:1].all()),
        "mean_q6": number(np.nanmean(order.parameters["q6"][packing.chosen])),
    }


def _of_the_contacts(packing: Packing, contacts: Contacts, clusters: Clusters) -> dict[str, Any]:
    if contacts.why_none:
        return {"gap_error_um": number(contacts.gap_error_um)}
    judged = contacts.expected[packing.chosen & np.isfinite(contacts.expected)]
    pairs = contacts.pairs
    return {
        "contacts_judged": len(judged),
        "mean_contacts": number(round(contacts.mean, DIGITS)),
        "mean_contacts_error": number(contacts.mean_error),
        "contact_counts": np.bincount(np.rint(judged).astype(int)).tolist(),
        "gap_error_um": number(contacts.gap_error_um),
        "gap_offset_um": number(contacts.edge_um) if contacts.edge_is_contact else None,
        "cluster_sizes": clusters.sizes[clusters.sizes > 1].tolist(),
        "largest_cluster_is_whole": bool(clusters.is_whole[:1].all()),
        "spans": dict(
            zip("zyx", listed(spanning(packing, pairs.first, pairs.second, pairs.probabilities)), strict=True)
        ),
    }


def _findings(packing: Packing, order: Order, contacts: Contacts) -> Iterator[Finding]:
    if not packing.chosen.any():
        text = f"No particle lies in the region ({packing.region}). Choose another region."
        yield Finding("empty_region", text if len(packing) else "The table has no particles.")
        return
    if np.isnan(order.crystalline[packing.chosen]).all():
        mend = "Move the region inwards" if packing.region else "For a dense sample, scan at least four diameters deep"
        fault = "No particle is far enough from the edges of the stack to be classified as crystalline or not"
        yield Finding("too_small", f"{fault}. {mend}.")
    hard_diameter = Remedy("hard_diameter")
    edge = f"{1e3 * contacts.edge_um:.0f} nm"
    if contacts.why_none is Obstacle.NO_RADII:
        fault = "The table has no radii, so the contacts and the volume fraction cannot be measured"
        yield Finding(contacts.why_none.value, f"{fault}. Give the diameter of the particles.", hard_diameter)
    elif contacts.why_none is Obstacle.TOO_UNSURE:
        fault = f"Each gap has an uncertainty of {1e3 * contacts.gap_error_um:.{int(contacts.gap_error_um < 0.01)}f} nm"
        yield Finding(contacts.why_none.value, f"{fault}, which is too large to determine which particles touch.")
    elif contacts.why_none is Obstacle.OVERLAPPING:
        fault = "Many particles overlap by more than their errors, so the contacts cannot be determined"
        mend = "Check the radii and the voxel size. If both are correct, the particles are soft"
        yield Finding(contacts.why_none.value, f"{fault}. {mend}.")
    elif not contacts.why_none and contacts.edge_um > RESOLVED * SHARED_ERROR * packing.diameter:
        hard = packing.diameter + contacts.edge_um
        if contacts.edge_is_contact:
            fault = f"The particles touch at a gap of {edge}, as if they had undyed shells"
            mend = f"To correct the volume fraction too, give the hard diameter of {hard:.3g} µm"
            yield Finding("shells", f"{fault}. The contacts are corrected for this gap. {mend}.", hard_diameter)
        else:
            fault = f"Neighbouring particles stay about {edge} apart, and do not count as touching"
            yield Finding("apart", f"{fault}. If they have undyed shells, give their hard diameter.", hard_diameter)
