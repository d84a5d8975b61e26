"""What to change at the microscope, in plain words (Jenkins & Egelhaaf, §3.1 and §3.3)."""

from dataclasses import dataclass
from enum import IntEnum

from acqlive_analysis.exposure.histogram import TOLERATED, Histogram
from acqlive_analysis.quality.plain import percent

ENOUGH_RANGE = 0.8
POOR_SNR = 1.0  # the noise is as strong as the picture
BEST_PIXELS = (11, 13)
WAVELENGTH_UM = 0.52
OIL_INDEX = 1.518
TYPICAL_NYQUIST_UM = (0.15, 0.3)  # lateral and axial: the paper's figures for an oil objective


class Concern(IntEnum):
    NONE = 0
    MILD = 1
    SERIOUS = 2


@dataclass(frozen=True)
class Advice:
    text: str
    concern: Concern = Concern.NONE


def level_advice(histogram: Histogram, snr: float | None = None) -> list[Advice]:
    """The gravest first."""
    found = []
    low, high = histogram.ends
    bits = histogram.brightest.bit_length()
    if histogram.brightest > histogram.top:
        text = (
            f"Pixels reach level {histogram.brightest}, which is above the range. Set the bit depth to {bits} or more."
        )
        return [Advice(text, Concern.SERIOUS)]
    if bits < histogram.top.bit_length() and histogram.ceiling < histogram.top:
        text = f"The detector clips at level {histogram.ceiling}. Set the bit depth to {bits}."
        found.append(Advice(text, Concern.MILD))
    if histogram.saturated >= TOLERATED:
        text = f"{percent(histogram.saturated)} of the pixels are saturated. Lower the gain."
        found.append(Advice(text, Concern.SERIOUS))
    if histogram.at_floor >= TOLERATED:
        text = f"{percent(histogram.at_floor)} of the pixels are clipped at 0. Raise the offset."
        found.append(Advice(text, Concern.SERIOUS))
    mostly_clipped = histogram.at_floor + histogram.saturated >= 0.5
    if snr is not None and snr < POOR_SNR and not mostly_clipped:
        # More light fills more of the range too, so the advice on that has to wait.
        text = (
            f"The SNR is only {snr:.1f}. If the sample is in focus and still, collect more light with a longer "
            "exposure, a wider pinhole or more laser power. Set the gain last, because it also amplifies the noise."
        )
        found.append(Advice(text, Concern.MILD))
    elif histogram.range_used < ENOUGH_RANGE and not mostly_clipped:
        mends = []
        if high < 0.9:
            mends.append("raise the gain")
        if low > 0.1:
            mends.append("lower the offset")
        text = f"Only {percent(histogram.range_used)} of the range is used. {' and '.join(mends).capitalize()}."
        found.append(Advice(text, Concern.MILD))
    return sorted(found, key=lambda advice: -advice.concern) or [Advice("Gain and offset are well set.")]


def nyquist_um(numerical_aperture: float | None) -> tuple[float, float]:
    """Half the lateral and the axial resolution, 0.61 λ / NA and 1.4 n λ / NA², for green light."""
    if numerical_aperture is None:
        return TYPICAL_NYQUIST_UM
    index = OIL_INDEX if numerical_aperture > 1 else 1
    return 0.305 * WAVELENGTH_UM / numerical_aperture, 0.7 * index * WAVELENGTH_UM / numerical_aperture**2


def sampling_advice(
    diameter_um: float, pitch_um: float | None, step_um: float, numerical_aperture: float | None = None
) -> list[Advice]:
    """One line for the pixel pitch, and one for the z step."""
    lateral, axial = nyquist_um(numerical_aperture)
    coarser = "A larger z step is faster and bleaches less"
    steps = _sampling(diameter_um, step_um, axial, "planes", "Use a smaller z step", coarser)
    if pitch_um is None:
        return [Advice("The pixel pitch is unknown. Give it before you acquire.", Concern.SERIOUS), steps]
    return [_sampling(diameter_um, pitch_um, lateral, "pixels", "Zoom in", "Zoom out for a wider field"), steps]


def _sampling(diameter: float, spacing: float, nyquist: float, what: str, finer: str, coarser: str) -> Advice:
    count = diameter / spacing
    fewest, most = BEST_PIXELS
    text = f"{count:.1f} {what} per diameter (best {fewest}-{most})"
    concern = Concern.NONE
    if count < fewest - 1.01:  # the paper itself works with 10
        text = f"{text}. {finer}"
        concern = Concern.SERIOUS if count < fewest / 2 else Concern.MILD
    elif count > 1.25 * most:
        text = f"{text}. {coarser}"
        concern = Concern.MILD
    text += f". {1e3 * spacing:.0f} nm "
    if spacing <= nyquist:
        return Advice(f"{text}meets the Nyquist limit ({1e3 * nyquist:.0f} nm).", concern)
    if spacing <= 2 * nyquist:
        text += f"is above the Nyquist limit ({1e3 * nyquist:.0f} nm), but small enough to locate particles."
        return Advice(text, concern)
    return Advice(f"{text}is far above the Nyquist limit ({1e3 * nyquist:.0f} nm).", max(concern, Concern.MILD))
