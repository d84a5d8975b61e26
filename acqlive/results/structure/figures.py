"""One stack's structure, in words."""

from acqlive_analysis import StackStructure
from acqlive_analysis.quality.plain import counted, percent

NAMES = (
    "Crystalline fraction",
    "Lattice types",
    "Largest crystallite",
    "Mean q₆",
    "Contacts per particle",
    "Gap uncertainty",
    "Largest cluster",
    "Spanning cluster",
)
SURE = 0.85


def structure_figures(stack: StackStructure | None) -> dict[str, str | None]:
    """By name. What the stack cannot tell, or does not show, is None."""
    figures: dict[str, str | None] = dict.fromkeys(NAMES)
    if not stack:
        return figures
    if stack.crystalline_fraction is not None:
        share = percent(stack.crystalline_fraction) if stack.crystalline_fraction else "none"
        figures["Crystalline fraction"] = f"{share} of {counted(stack.judged, 'classified particle')}"
        figures["Lattice types"] = (
            ", ".join(f"{count} {name}" for name, count in stack.lattices.items() if count) or None
        )
        figures["Largest crystallite"] = _size(stack.largest_crystallite, stack.largest_crystallite_is_whole)
        figures["Mean q₆"] = f"{stack.mean_q6:.3f}"
    if stack.mean_contacts is None:
        return figures | {"Contacts per particle": "cannot be determined" if stack.spheres else None}
    figures["Contacts per particle"] = f"{stack.mean_contacts:.2f} ± {stack.mean_contacts_error:.2f}"
    figures["Gap uncertainty"] = f"± {1e3 * (stack.gap_error_um or 0):.1f} nm"
    if stack.gap_offset_um is not None:
        offset = f"after subtracting an offset of {round(1e3 * stack.gap_offset_um, 1) or 0:g} nm"
        figures["Gap uncertainty"] = f"{figures['Gap uncertainty']}, {offset}"
    if stack.cluster_sizes:
        figures["Largest cluster"] = _size(stack.cluster_sizes[0], stack.largest_cluster_is_whole)
        figures["Spanning cluster"] = _spanning(stack.spans)
    return figures


def _size(spheres: int | None, is_whole: bool) -> str | None:
    return f"{'' if is_whole else 'at least '}{counted(spheres, 'particle')}" if spheres else None


def _spanning(spans: dict[str, float | None]) -> str | None:
    known = {axis: chance for axis in "xyz" if (chance := spans.get(axis)) is not None}
    answers = {
        "along": [axis for axis, chance in known.items() if chance > SURE],
        "perhaps along": [axis for axis, chance in known.items() if 1 - SURE <= chance <= SURE],
        "not along": [axis for axis, chance in known.items() if chance < 1 - SURE],
    }
    return "; ".join(f"{words} {', '.join(axes)}" for words, axes in answers.items() if axes) or None
