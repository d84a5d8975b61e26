"""The structure of one stack, in figures that JSON can hold."""

from dataclasses import dataclass, field

from acqlive_analysis.quality.finding import Finding
from acqlive_analysis.quality.plain import Values


@dataclass(frozen=True)
class StackStructure:
    """The structure of one stack, or of a region of it. What the stack cannot tell is None, or an empty list.

    Attributes
    ----------
    index : int
        The stack's number, which is the `frame` of its spheres.
    position, channel, time_point
        As in a `StackResult`. The time point counts the usual intervals since the first stack of its series.
    time_s : float or None
        When it was taken.
    spheres : int
        How many have their centre in the region.
    judged : int
        How many of those are known to be crystalline or not. The others lie near a face.
    crystalline_fraction : float or None
        Of the judged spheres, from 0 to 1.
    lattices : dict
        How many crystalline spheres are known to be "fcc", "hcp" or "bcc"; or "other", at a surface or a defect.
    crystallites : int
        How many separate ones there are. A single crystalline sphere counts as one.
    largest_crystallite : int or None
        How many spheres it is known to have.
    largest_crystallite_is_whole : bool
        False if it may have more, near a face or outside the region.
    mean_q6 : float or None
        The mean of the spheres' plain q₆.
    contacts_judged : int
        How many spheres have a known number of contacts.
    mean_contacts, mean_contacts_error : float or None
        For one sphere. The standard error holds the sampling, and the neighbours that nearly touch.
    contact_counts : list of int
        How many of those spheres have 0, 1, 2, ... contacts.
    gap_error_um : float or None
        The standard deviation of a typical gap.
    gap_offset_um : float or None
        What was taken off the measured gaps, so that touching spheres have none. It is twice the error that all radii
        share, or twice the thickness of an undyed shell. None if it could not be measured.
    cluster_sizes : list of int
        Of the clusters of touching spheres, the largest first, as far as they are seen. Single spheres are left out.
    largest_cluster_is_whole : bool
        False if it may have more spheres, beyond a face or outside the region.
    spans : dict
        For "z", "y" and "x": the probability that one cluster joins the two faces across that axis.
    depth_um, volume_fraction : list of float
        The share of the plane at each z that lies inside the hard spheres, from 0 to 1.
    diameter_um : float or None
        The median one; or the closest approach of two spheres, if no radius is known.
    q_per_um, structure_factor, structure_factor_error : list of float
        S(q) of the centres, as a mean over all directions, with its standard error.
    findings : tuple of Finding
        Why a figure is missing, or has to be read with care.
    """

    index: int = 0
    position: int = 0
    channel: str | int | None = None
    time_point: int = 0
    time_s: float | None = None
    spheres: int = 0
    judged: int = 0
    crystalline_fraction: float | None = None
    lattices: dict[str, int] = field(default_factory=dict)
    crystallites: int = 0
    largest_crystallite: int | None = None
    largest_crystallite_is_whole: bool = True
    mean_q6: float | None = None
    contacts_judged: int = 0
    mean_contacts: float | None = None
    mean_contacts_error: float | None = None
    contact_counts: list[int] = field(default_factory=list)
    gap_error_um: float | None = None
    gap_offset_um: float | None = None
    cluster_sizes: list[int] = field(default_factory=list, repr=False)
    largest_cluster_is_whole: bool = True
    spans: dict[str, float | None] = field(default_factory=dict)
    depth_um: Values = field(default_factory=list, repr=False)
    volume_fraction: Values = field(default_factory=list, repr=False)
    diameter_um: float | None = None
    q_per_um: Values = field(default_factory=list, repr=False)
    structure_factor: Values = field(default_factory=list, repr=False)
    structure_factor_error: Values = field(default_factory=list, repr=False)
    findings: tuple[Finding, ...] = ()
