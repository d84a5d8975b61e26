"""The charts of the structure. Each that has no curve says why."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from acqlive.results.charts import MOST_MARKED, MOST_POINTS, Chart, Curve, Numbers, Style, chart_of, curve_of, steps
from acqlive_analysis import StackStructure
from acqlive_analysis.structure.contacts import LISTED
from acqlive_analysis.structure.measuring import Measured

NO_ORDER = "No particle is far enough from the edges of the stack."
NO_CONTACTS = "The contacts cannot be determined."
GAP_ERRORS = (-5, 10)  # the range of the gaps that is shown


def growth_charts(series: Sequence[StackStructure]) -> list[Chart]:
    """Of one series, against time."""
    timed = all(stack.time_s is not None for stack in series)
    when = [stack.time_s if timed else stack.time_point for stack in series]
    label = "Time (s)" if timed else "Time point"
    style = Style.MARKED_LINE if len(series) <= MOST_MARKED else Style.LINE

    def curve(name: str, values: Numbers, unit: float = 1, errors: Numbers | None = None) -> Curve | None:
        return curve_of(name, when, values, unit, style, errors)

    fractions = curve("", [stack.crystalline_fraction for stack in series], 100)
    are_whole = all(stack.largest_crystallite_is_whole for stack in series)
    largest = curve("" if are_whole else "visible part only", [stack.largest_crystallite for stack in series])
    means, errors = [stack.mean_contacts for stack in series], [stack.mean_contacts_error for stack in series]
    return [
        chart_of("Crystalline fraction", label, "Crystalline (%)", fractions, why_empty=NO_ORDER),
        chart_of("Largest crystallite", label, "Particles in the crystallite", largest, why_empty=NO_ORDER),
        chart_of("Mean contacts", label, "Contacts per particle", curve("", means, 1, errors), why_empty=NO_CONTACTS),
    ]


def structure_charts(measured: Measured) -> list[Chart]:
    """Of one stack."""
    stack = measured.figures
    factor = curve_of("", stack.q_per_um, stack.structure_factor, 1, Style.LINE, stack.structure_factor_error)
    counts = stack.contact_counts
    edges = np.arange(len(counts) + 3) - 0.5
    shares = curve_of("", *steps(edges, [*counts, 0, 0]), 100 / sum(counts), Style.LINE) if counts else None
    return [
        _order_map(measured.spheres),
        _profile(stack),
        chart_of(
            "Structure factor",
            "q (1/µm)",
            "S(q)",
            factor,
            why_empty="The stack or region is too small, or has too few particles.",
        ),
        chart_of(
            "Contact distribution", "Contacts per particle", "Fraction of particles (%)", shares, why_empty=NO_CONTACTS
        ),
        _gaps(stack, measured.pairs),
        _cluster_sizes(stack),
    ]


def _order_map(spheres: pd.DataFrame) -> Chart:
    known = spheres[spheres["q6_averaged"].notna()]
    known = known[:: 1 + len(known) // MOST_POINTS]
    kinds = known["lattice"].mask(known["crystalline"] == 0, "fluid")
    curves = [
        curve_of(name, known["q4_averaged"][kinds == name], known["q6_averaged"][kinds == name], 1, Style.DOTS)
        for name in ("fluid", "hcp", "bcc", "fcc", "other")  # the window then colours them as it does the spheres
    ]
    coloured = [curve and replace(curve, like=place) for place, curve in enumerate(curves)]
    return chart_of("Bond order", "Averaged q₄", "Averaged q₆", *coloured, why_empty=NO_ORDER)


def _profile(stack: StackStructure) -> Chart:
    """Layers show in the plain curve, and a sediment's front in its mean over two diameters."""
    curves = [curve_of("in the plane", stack.depth_um, stack.volume_fraction, 100, Style.LINE)]
    depths = np.array(stack.depth_um, float)
    if len(depths) > 1 and stack.diameter_um:
        half = int(stack.diameter_um / (depths[1] - depths[0]))
        if len(depths) > 2 * half + 1 > 1:
            weights = np.hanning(2 * half + 1)
            smooth = np.convolve(np.array(stack.volume_fraction, float), weights / weights.sum(), "valid")
            curves.append(curve_of("smoothed", depths[half:-half], smooth, 100, Style.LINE))
    why = "This chart needs the particle radii, and a stack or region that is more than two diameters wide."
    return chart_of("Volume fraction against depth", "z (µm)", "Volume (%)", *curves, why_empty=why)


def _gaps(stack: StackStructure, pairs: pd.DataFrame) -> Chart:
    curves = []
    if len(pairs) and stack.gap_error_um and stack.diameter_um:
        low, high = stack.gap_error_um * np.array(GAP_ERRORS)
        edges = 1e3 * np.linspace(low, min(high, LISTED * stack.diameter_um), 46)
        for name, weights in (("all", None), ("touching", pairs["probability"].fillna(0))):
            counts, _ = np.histogram(1e3 * pairs["gap"], edges, weights=weights)
            curves.append(curve_of(name, *steps(edges, counts), 1, Style.LINE) if counts.any() else None)
    why = "No two particles are close to each other, or the table has no radii."
    return chart_of("Gaps between particles", "Gap (nm)", "Pairs", *curves, why_empty=why)


def _cluster_sizes(stack: StackStructure) -> Chart:
    sizes, firsts = np.unique(stack.cluster_sizes[::-1], return_index=True)
    curve = curve_of("", sizes, len(stack.cluster_sizes) - firsts)
    why = NO_CONTACTS if stack.mean_contacts is None else "No two particles touch."
    labels = "Visible particles in the cluster", "Clusters of this size or larger"
    return chart_of("Cluster sizes", *labels, curve, log_x=True, why_empty=why)
