"""A stack's quality as named figures with their units."""

from collections.abc import Callable, Sequence
from itertools import groupby

from acqlive.files.stack_result import StackResult
from acqlive_analysis.quality.assessment import Quality
from acqlive_analysis.quality.composition import Species
from acqlive_analysis.quality.pairs import PairCorrelation
from acqlive_analysis.settings import OPTIONS

UNKNOWN = "–"


def _errors(result: StackResult) -> str | None:
    xy = result.error_xy_um
    z = result.error_z_um
    return f"{1e3 * xy:.1f} nm in x, y; {1e3 * z:.1f} nm in z" if xy and z else None


def _absent(quality: Quality, figure: str) -> str | None:
    reason = quality.absent.get(figure)
    return reason and f"{UNKNOWN} ({reason})"


def _unexplained(quality: Quality) -> str | None:
    share = quality.evidence.unexplained if quality.evidence else None
    return None if share is None else f"{100 * share:.1f} % of the image"


def _volume_fraction(quality: Quality) -> str | None:
    share = quality.volume_fraction
    if share is None:
        return _absent(quality, "volume_fraction")
    return f"{100 * share:.1f} % (dyed part only)" if quality.apart_um else f"{100 * share:.1f} %"


def _cells(quality: Quality) -> str | None:
    local = quality.local_volume
    return f"{100 * local.volume_fraction:.1f} %, from {local.cells} cells" if local and local.volume_fraction else None


def _detector(quality: Quality) -> str | None:
    return OPTIONS["detector"].choices.get(quality.detector)


def _dye(quality: Quality) -> str | None:
    if quality.hollow is None:
        return None
    return f"shell (core: {100 * quality.hollow:.0f} % of the diameter)" if quality.hollow else "whole particle"


def _polydispersity(quality: Quality) -> str | None:
    shares = [each.polydispersity for each in quality.species if each.polydispersity is not None]
    return " and ".join(f"{100 * share:.1f} %" for share in shares)


def _among_whole(count: int, quality: Quality) -> str:
    return f"{count or 'none'} of {quality.inner_particles} complete particles"


def _onset(quality: Quality) -> str | None:
    pairs = quality.pair_correlation
    return f"{pairs.onset_um:.2f} µm" if pairs and pairs.onset_um else None


def _pixel_bias(quality: Quality) -> str | None:
    if not (biases := [(bias.p_value, axis) for axis, bias in quality.pixel_bias.items() if bias]):
        return None
    chance, axis = min(biases)
    return "none detected" if chance > 0.001 else f"along {axis}, p = {max(chance, 1e-99):.0e}"


def _snr(quality: Quality) -> str | None:
    ratios = [ratio for ratio in quality.depth.snr if ratio is not None]
    return f"{min(ratios):.1f} to {max(ratios):.1f}" if ratios else None


_FIGURES: dict[str, Callable[[Quality], str | None]] = {
    "Unexplained signal": _unexplained,
    "Volume fraction": _volume_fraction,
    "Voronoi volume fraction": _cells,
    "Particles by species": lambda quality: "\n".join(map(species_figures, quality.species)),
    "Polydispersity": _polydispersity,
    "Dyed region": _dye,
    "Detector": _detector,
    "g(r) peak": lambda quality: _peak(quality.pair_correlation),
    "g(r) onset": _onset,
    "g(r) peak, best-fitted half": lambda quality: _peak(quality.best_pair_correlation),
    "Pixel bias": _pixel_bias,
    "SNR": _snr,
    "Irregular particles": lambda quality: _among_whole(quality.rogues, quality),
    "Overlapping particles": lambda quality: _among_whole(quality.overlapping, quality),
    "Likely missed particles": lambda quality: (
        _absent(quality, "missed") if quality.missed is None else str(quality.missed)
    ),
}
NAMES = ("Median error", *_FIGURES)


def quality_figures(result: StackResult | None) -> dict[str, str]:
    if not (result and result.quality):
        return dict.fromkeys(NAMES, UNKNOWN)
    texts = {"Median error": _errors(result)} | {name: figure(result.quality) for name, figure in _FIGURES.items()}
    return {name: text or UNKNOWN for name, text in texts.items()}


def headline(result: StackResult) -> str:
    """The count, the errors and the volume fraction, in a few words."""
    text = f"{result.particles} particles"
    quality = result.quality
    if result.error_xy_um is not None and result.error_z_um is not None:
        text += f", median error {1e3 * result.error_xy_um:.1f} nm in x and y, {1e3 * result.error_z_um:.1f} nm in z"
    if result.volume_fraction:
        text += f", {100 * result.volume_fraction:.1f} % by volume"
    if quality and len(quality.species) > 1:
        text += f" [{'; '.join(map(species_figures, quality.species))}]"
    if quality and quality.apart_um:
        text += f" [Dyed part only. Neighbours stay {quality.apart_um:.3g} µm apart, so give the hard diameter.]"
    return text


def species_figures(species: Species) -> str:
    """Its count, its diameter as fitted or else as given, and its volume fraction."""
    diameter = species.fitted_diameter_um or species.diameter_um
    text = f"{species.particles} with diameter {diameter:.3g} µm"
    return text if species.volume_fraction is None else f"{text}, {100 * species.volume_fraction:.1f} %"


def _peak(pairs: PairCorrelation | None) -> str | None:
    return f"{pairs.peak_height:.2f} at {pairs.peak_um:.2f} µm" if pairs and pairs.peak_height else None


def backlog_s(waiting: int, pace_s: float | None) -> float | None:
    """Until so many stacks are analysed. None for a single one, or while the pace is unknown."""
    return waiting * pace_s if pace_s and waiting > 1 else None


def stacks_in_words(indices: Sequence[int]) -> str:
    """Such as "stack 2" or "stacks 0-3, 7"."""
    runs = [[index for _, index in run] for _, run in groupby(enumerate(indices), lambda pair: pair[1] - pair[0])]
    ranges = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"stacks {ranges}" if len(indices) > 1 else f"stack {ranges}"
