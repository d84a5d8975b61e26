"""A stack's quality as named figures with their units."""

from acqlive.events import StackResult
from acqlive_analysis.quality.composition import Species
from acqlive_analysis.quality.pairs import PairCorrelation

UNKNOWN = "–"
NAMES = (
    "Median error",
    "Volume fraction",
    "By Voronoi cells",
    "Spheres",
    "Found by",
    "g(r) peak",
    "Its onset",
    "Best half by χ²",
    "Pixel bias",
    "SNR",
    "Rogue, overlapping",
    "Likely missed",
)


def quality_figures(result: StackResult | None) -> dict[str, str]:
    if not (result and (quality := result.quality)):
        return dict.fromkeys(NAMES, UNKNOWN)
    local, pairs = quality.local_volume, quality.pair_correlation
    biases = [(bias.p_value, axis) for axis, bias in quality.pixel_bias.items() if bias]
    chance, axis = min(biases, default=(None, ""))
    ratios = [ratio for ratio in quality.depth.snr if ratio is not None]
    errors = result.error_xy_um, result.error_z_um
    texts = (
        f"{1e3 * errors[0]:.1f} nm in x, y; {1e3 * errors[1]:.1f} nm in z" if errors[0] and errors[1] else None,
        None
        if quality.volume_fraction is None
        else f"{100 * quality.volume_fraction:.1f} %" + ", of the dye" * bool(quality.apart_um),
        f"{100 * local.volume_fraction:.1f} %, from {local.cells}" if local and local.volume_fraction else None,
        "\n".join(map(species_figures, quality.species)),
        quality.detector
        and quality.detector + f"; {quality.hollow or 0:.0%} hollow".replace("%", " %") * bool(quality.hollow),
        _peak(pairs),
        f"{pairs.onset_um:.2f} µm" if pairs and pairs.onset_um else None,
        _peak(quality.best_pair_correlation),
        None
        if chance is None
        else "none detected"
        if chance > 0.001
        else f"along {axis}, p = {max(chance, 1e-99):.0e}",
        f"{min(ratios):.1f} to {max(ratios):.1f}" if ratios else None,
        f"{quality.rogues} and {quality.overlapping} of {quality.inner_particles}",
        str(quality.missed),
    )
    return {name: text or UNKNOWN for name, text in zip(NAMES, texts, strict=True)}


def headline(result: StackResult) -> str:
    """The count, the errors and the volume fraction, in a few words."""
    text, quality = f"{result.particles} particles", result.quality
    if result.error_xy_um is not None and result.error_z_um is not None:
        text += f", median error {1e3 * result.error_xy_um:.1f} nm in x and y, {1e3 * result.error_z_um:.1f} nm in z"
    if result.volume_fraction:
        text += f", {100 * result.volume_fraction:.1f} % by volume"
    if quality and len(quality.species) > 1:
        text += f" [{'; '.join(map(species_figures, quality.species))}]"
    if quality and quality.apart_um:
        text += f" [of the dye alone: neighbours stay {quality.apart_um:.3g} µm apart, so give the hard diameter]"
    return text


def species_figures(species: Species) -> str:
    """Its count, its diameter as fitted or else as given, and its volume fraction."""
    diameter = species.fitted_diameter_um or species.diameter_um
    return f"{species.particles} of {diameter:.3g} µm, {100 * (species.volume_fraction or 0):.1f} %"


def _peak(pairs: PairCorrelation | None) -> str | None:
    return f"{pairs.peak_height:.2f} at {pairs.peak_um:.2f} µm" if pairs and pairs.peak_height else None
