"""What to simulate: the sample, and the parts of the microscope that have no knob."""

from dataclasses import dataclass
from typing import Any

from acqlive_devices.errors import MicroscopeError

VOLUME_FRACTIONS = {
    "glass": 0.60,
    "crystal": 0.55,
    "square-crystal": 0.58,
    "gel": 0.20,
    "dilute": 0.02,
    "cluster": 0.004,
    "jammed": 0.645,
    "nucleus": 0.5,
}
FAULTS = ("drop", "hang", "block", "stage", "trigger", "autofocus", "shutter", "xy-stage", "filter")
QUIRKS = (
    "no-trigger-cable",
    "open-loop",
    "startup-light",
    "leaky-shutter",
    "laser-lines",
    "turrets",
    "magnifier",
    "nosepiece",
)
NUCLEUS_DIAMETERS = 7.0  # the width of the ball that holds the centres of its spheres
HANG_S = 30.0
DENSEST = 0.62  # random spheres between two walls jam just above this
SAMPLES: dict[str, dict[str, Any]] = {name: {"arrangement": name} for name in VOLUME_FRACTIONS} | {
    "jammed": {"arrangement": "jammed", "pixels": (256, 256), "depth_um": 20.0},
    "nucleus": {"arrangement": "nucleus", "step_between_stacks_um": 0.1, "pixels": (256, 256), "depth_um": 23.0},
    "binary": {"diameter_um": 1.7, "other_diameters_um": (2.5,)},
    "emulsion": {"size_range": 4.0},
    "dark": {"dark": True, "volume_fraction": 0.5},
    "core-shell": {"dyed_fraction": 0.6},
    "shell": {"hollow_fraction": 0.8},
    "blurred": {"numerical_aperture": 0.85},
    "speckled": {"speckle": 0.005},
    "fluid": {"volume_fraction": 0.4, "diffusion_um2_s": 0.002, "drift_um_s": (0.03, -0.05)},
    "rattling": {"rattle_um": 0.04},
    "point-scanner": {
        "axial_factor": 0.94,
        "drift_um_s": (0.15, -0.2),
        "shake_um": (0.015, 0.012, 0.012),
        "line_shift_px": 0.5,
        "smear": 0.3,
    },
    "spinning-disc": {"axial_factor": 1.05, "shake_um": (0.01, 0.015, 0.015), "stripes": 0.05, "lopsided_um": 0.04},
    "two-dyes": {
        "other_diameters_um": (1.4,),
        "colours": ("green", "red"),
        "volume_fraction": 0.45,
        "pixels": (256, 256),
        "depth_um": 16.0,
        "width_um": 120.0,
        "stage_turn_deg": 92.0,
    },
    "cluster": {"arrangement": "cluster", "cluster_diffusion_um2_s": 0.1, "pixels": (256, 256), "width_um": 100.0},
    "drifting": {"drift_um_s": (0.3, -0.4), "focus_drift_um_s": 0.1, "pixels": (256, 256), "stage_turn_deg": 92.0},
    "first-day": {
        "quirks": ("no-trigger-cable", "startup-light", "laser-lines", "turrets", "magnifier", "nosepiece"),
        "focus_range_um": (-5.0, 25.0),
        "settling_s": 0.03,
    },
}
"""What `--config sim:NAME` changes."""


@dataclass(frozen=True)
class Simulation:
    """A sample on the simulated confocal, to be given wherever a configuration is expected.

    Equal simulations, driven alike, give equal frames. The cover slip is at stage position 0.

    Parameters
    ----------
    arrangement : str, default 'glass'
        "glass", "gel", "dilute"; "cluster", which is dilute but for one of 20 spheres in the middle of the field; or a
        crystal whose layers lie flat on the cover slip: "crystal" has hexagonal layers, and "square-crystal"
        square ones. In "jammed", a random packing without friction, each sphere touches about 6 others.
        "nucleus" is a dense fluid with a round, tilted, face-centred cubic crystallite, 7 diameters wide, in the middle
        of the field and of the depth. Springs hold its spheres near their sites, so it does not melt.
    diameter_um : float, default 2.0
        The spheres' hard diameter, in µm.
    polydispersity : float, default 0.04
        The standard deviation of their radii over the mean.
    volume_fraction : float, optional
        By default, what is typical of the arrangement. It cannot be given for "jammed".
    dyed_fraction : float, default 1.0
        The share of the radius that holds dye; below 1 for core-shell spheres.
    dark : bool, default False
        Undyed spheres in a dyed solvent.
    diffusion_um2_s : float, default 0.0
        In µm²/s. The sample's clock advances by the exposure at each frame, so that runs can be repeated.
    depth_um : float, default 30.0
        Of the sample, in µm.
    attenuation_um : float, default 50.0
        The depth in µm over which the signal falls by a factor of e.
    bleaching_per_s : float, default 0.03
        The rate at which dye fades, away from the focal plane, at full laser power.
    sample_index : float, default 1.49
        Its refractive index. The mismatch with the immersion oil gives a spherical aberration that grows with depth.
    numerical_aperture : float, default 1.35
        The objective's.
    pixels : tuple[int, int], default (512, 512)
        The frame (y, x).
    pitch_um : float, default 0.16
        The pixel size that Micro-Manager is told, in µm.
    pitch_error : tuple[float, float], default (0.0, 0.0)
        The shares by which the true pitch along y and x exceeds it, in the middle of the field.
    barrel : float, default 0.0
        The share by which a corner of the field truly lies further from the middle than it seems.
    axial_factor : float, default 1.0
        True depth over the stage's travel.
    focus_direction : int, default 1
        +1 if a larger stage position is deeper, -1 if it is shallower.
    sequenceable : bool, default True
        Whether the stage can run a hardware sequence.
    seed : int, default 0
        For the sample and the noise.
    fault : str, optional
        What goes wrong at `fault_frame`. With "drop" the camera loses that frame, with "hang" it is silent for 30 s,
        and with "block" for good. With "stage" the stage raises, and with "trigger" its trigger cable falls out. With
        "autofocus" continuous autofocus comes on after that frame, and with "shutter" the shutter then refuses once.
        With "xy-stage" that stage then raises, and with "filter" the filter then stays as it is, without a word.
    fault_frame : int, default 1
        Counted from 1.
    other_diameters_um : tuple of float, optional
        Those of further species, in µm. Each is as numerous as the first.
    other_dyes : tuple of float, optional
        How brightly each of those is dyed, relative to the first; by default alike.
    size_range : float, default 1.0
        Radii are spread evenly in their logarithm over this factor: 4 is from half the diameter to twice.
    hollow_fraction : float, default 0.0
        The share of the dyed radius that is an undyed core; above 0 for shell-dyed spheres.
    speckle : float, default 0.0
        The share of the pixels in each frame that the detector fills with a random level.
    drift_um_s : tuple[float, float], default (0.0, 0.0)
        How fast the whole sample drifts along y and x, in µm/s of its clock.
    shake_um : tuple[float, float, float], default (0.0, 0.0, 0.0)
        The RMS displacement (z, y, x) of a frame by vibration, in µm.
    rattle_um : float, default 0.0
        The RMS displacement of a sphere in its cage along each axis, in µm. Some cages are wider than others.
    line_shift_px : float, default 0.0
        How far the image in odd rows lies to the right of that in even rows.
    smear : float, default 0.0
        The share of each pixel that a slow amplifier carries into the next.
    stripes : float, default 0.0
        The amplitude of the bands from a spinning disc that is out of step, as a share of the light.
    lopsided_um : float, default 0.0
        How far the PSF is bent and tilted sideways, in µm.
    soft_corners_um : float, default 0.0
        The further lateral blur in the corners of the field, in µm.
    quirks : tuple of str, optional
        How its devices behave like real ones: any of "no-trigger-cable", "open-loop", "startup-light", "leaky-shutter",
        "laser-lines", "turrets", "magnifier" and "nosepiece". docs/simulator.md describes them.
    focus_range_um : tuple[float, float], optional
        The stage stops at these positions without a word.
    settling_s : float, default 0.0
        The stage takes so many seconds over each move, and never says that it is busy.
    colours : tuple of str, optional
        The dye of each species, such as ("green", "red"). The group "Channel" then has a preset for each, which shows
        only the spheres with that dye.
    width_um : float, optional
        Of the sample along y and x, in µm, beyond which it repeats itself. By default a little more than the field.
    stage_turn_deg : float, default 0.0
        The angle in degrees from the image's x axis, towards its y axis, at which the image moves with the stage's x.
    stage_mirrored : bool, default False
        Whether the stage's y axis is reversed.
    backlash_um : float, default 0.0
        How far the focus stage's motor travels after it has turned round, before the focus follows, in µm.
    focus_drift_um_s : float, default 0.0
        How fast the whole sample drifts deeper, in µm/s of its clock.
    cluster_diffusion_um2_s : float, default 0.0
        That of the "cluster" as a whole, in µm²/s.
    step_between_stacks_um : float, default 0.0
        How far a free sphere diffuses along each axis while the shutter is closed, as a root mean square in µm.
        It does not depend on how long the pause is, so that runs can be repeated.

    Examples
    --------
    >>> sample = acqlive.Simulation("gel", diameter_um=1.6, pixels=(128, 128), seed=3)
    >>> with acqlive.Microscope(sample) as microscope:
    ...     truth = microscope.simulator.truth(shallow_um=2)
    """

    arrangement: str = "glass"
    diameter_um: float = 2.0
    polydispersity: float = 0.04
    volume_fraction: float | None = None
    dyed_fraction: float = 1.0
    dark: bool = False
    diffusion_um2_s: float = 0.0
    depth_um: float = 30.0
    attenuation_um: float = 50.0
    bleaching_per_s: float = 0.03
    sample_index: float = 1.49
    numerical_aperture: float = 1.35
    pixels: tuple[int, int] = (512, 512)
    pitch_um: float = 0.16
    pitch_error: tuple[float, float] = (0.0, 0.0)
    barrel: float = 0.0
    axial_factor: float = 1.0
    focus_direction: int = 1
    sequenceable: bool = True
    seed: int = 0
    fault: str | None = None
    fault_frame: int = 1
    other_diameters_um: tuple[float, ...] = ()
    other_dyes: tuple[float, ...] = ()
    size_range: float = 1.0
    hollow_fraction: float = 0.0
    speckle: float = 0.0
    drift_um_s: tuple[float, float] = (0.0, 0.0)
    shake_um: tuple[float, float, float] = (0.0, 0.0, 0.0)
    rattle_um: float = 0.0
    line_shift_px: float = 0.0
    smear: float = 0.0
    stripes: float = 0.0
    lopsided_um: float = 0.0
    soft_corners_um: float = 0.0
    quirks: tuple[str, ...] = ()
    focus_range_um: tuple[float, float] | None = None
    settling_s: float = 0.0
    colours: tuple[str, ...] = ()
    width_um: float | None = None
    stage_turn_deg: float = 0.0
    stage_mirrored: bool = False
    backlash_um: float = 0.0
    focus_drift_um_s: float = 0.0
    cluster_diffusion_um2_s: float = 0.0
    step_between_stacks_um: float = 0.0

    def __post_init__(self) -> None:
        if self.arrangement not in VOLUME_FRACTIONS:
            raise MicroscopeError(
                f"The simulator has no {self.arrangement!r} sample. Choose one of {', '.join(VOLUME_FRACTIONS)}."
            )
        if self.arrangement == "jammed" and self.volume_fraction is not None:
            raise MicroscopeError(
                "The simulator's jammed spheres set their own volume fraction, about 0.64. Do not give "
                "volume_fraction, or choose the glass."
            )
        for motion in ("diffusion_um2_s", "step_between_stacks_um"):
            if self.arrangement == "jammed" and getattr(self, motion):
                raise MicroscopeError(f"The simulator's jammed spheres have no room to diffuse. Do not give {motion}.")
        densest = {"gel": 0.3, "jammed": self.phi}.get(self.arrangement, DENSEST)
        ranges = {
            "diameter_um": (self.diameter_um, 0.2, 20),
            "polydispersity": (self.polydispersity, 0, 0.25),
            "volume_fraction": (self.phi, 0, densest),
            "dyed_fraction": (self.dyed_fraction, 0.1, 1),
            "hollow_fraction": (self.hollow_fraction, 0, 0.95),
            "size_range": (self.size_range, 1, 5),
            "speckle": (self.speckle, 0, 0.2),
            **{f"other_diameters_um[{i}]": (size, 0.2, 20) for i, size in enumerate(self.other_diameters_um)},
            **{f"other_dyes[{i}]": (dye, 0.01, 100) for i, dye in enumerate(self.other_dyes)},
            "diffusion_um2_s": (self.diffusion_um2_s, 0, 1),
            "depth_um": (self.depth_um, 2 * self.largest_um, 200),
            "attenuation_um": (self.attenuation_um, 1, float("inf")),
            "bleaching_per_s": (self.bleaching_per_s, 0, float("inf")),
            "numerical_aperture": (self.numerical_aperture, 0.7, min(self.sample_index - 0.02, 1.45)),
            "pitch_um": (self.pitch_um, 0.02, 2),
            "pitch_error": (max(self.pitch_error, key=abs), -0.3, 0.3),
            "barrel": (self.barrel, -0.05, 0.05),
            "axial_factor": (self.axial_factor, 0.6, 1.7),
            "drift_um_s": (max(self.drift_um_s, key=abs), -10, 10),
            **{f"shake_um[{i}]": (size, 0, 0.3) for i, size in enumerate(self.shake_um)},
            "rattle_um": (self.rattle_um, 0, 0.3),
            "line_shift_px": (self.line_shift_px, -5, 5),
            "smear": (self.smear, 0, 0.9),
            "stripes": (self.stripes, 0, 0.5),
            "lopsided_um": (self.lopsided_um, 0, 0.3),
            "soft_corners_um": (self.soft_corners_um, 0, 0.3),
            "settling_s": (self.settling_s, 0, 1000),
            "width_um": (self.width_um or 0, 0, 500),
            "backlash_um": (self.backlash_um, 0, 10),
            "focus_drift_um_s": (self.focus_drift_um_s, -10, 10),
            "cluster_diffusion_um2_s": (self.cluster_diffusion_um2_s, 0, 10),
            "step_between_stacks_um": (self.step_between_stacks_um, 0, self.diameter_um / 2),
        }
        for name, (value, low, high) in ranges.items():
            if not low <= value <= high:
                raise MicroscopeError(f"The simulator's {name} must be between {low:g} and {high:g}, not {value:g}.")
        if len(self.other_dyes) not in (0, len(self.other_diameters_um)):
            raise MicroscopeError(
                "The simulator needs one entry in other_dyes for each entry in other_diameters_um, or no other_dyes."
            )
        if len(self.colours) not in (0, len(self.diameters_um)):
            raise MicroscopeError("The simulator needs one entry in colours for each species, or no colours.")
        if self.arrangement.endswith(("crystal", "nucleus")) and self.largest_um != self.diameter_um:
            raise MicroscopeError("The simulator's crystal has spheres of one size. Choose another arrangement.")
        if self.arrangement == "nucleus":
            room = (NUCLEUS_DIAMETERS + 2) * self.diameter_um
            field = min(pixels * self.pitch_um for pixels in self.pixels)
            if min(self.depth_um, max(field, self.width_um or 0)) < room:
                raise MicroscopeError(
                    f"The simulator's nucleus needs a depth and a field of at least {room:g} µm. "
                    "Give more depth_um or pixels, or a smaller diameter_um."
                )
        if self.fault not in (None, *FAULTS):
            raise MicroscopeError(f"The simulator has no fault {self.fault!r}. Choose one of {', '.join(FAULTS)}.")
        if unknown := [quirk for quirk in self.quirks if quirk not in QUIRKS]:
            raise MicroscopeError(f"The simulator has no quirk {unknown[0]!r}. Choose from {', '.join(QUIRKS)}.")
        if self.focus_direction not in (1, -1):
            raise MicroscopeError(f"The simulator's focus_direction must be 1 or -1, not {self.focus_direction}.")

    @classmethod
    def named(cls, arrangement: str) -> "Simulation":
        """What `--config sim:NAME` loads. Like a real scanner, it is a little off the pitch that it claims.

        Parameters
        ----------
        arrangement : str
            The name of an arrangement, or of a hard sample such as "binary".

        Returns
        -------
        Simulation
            With 512 x 512 pixels, unless that sample has its own.
        """
        if arrangement not in SAMPLES:
            raise MicroscopeError(f"The simulator has no {arrangement!r} sample. Choose one of {', '.join(SAMPLES)}.")
        return cls(**SAMPLES[arrangement], pitch_error=(0.008, 0.013), barrel=0.003)

    @property
    def diameters_um(self) -> tuple[float, ...]:
        """The hard diameter of each species."""
        return self.diameter_um, *self.other_diameters_um

    @property
    def largest_um(self) -> float:
        """The largest diameter, but for polydispersity."""
        return max(self.diameters_um) * self.size_range**0.5

    @property
    def true_pitch_um(self) -> tuple[float, float]:
        """Along y and x."""
        return self.pitch_um * (1 + self.pitch_error[0]), self.pitch_um * (1 + self.pitch_error[1])

    @property
    def phi(self) -> float:
        """The volume fraction: as given, or else what is typical of the arrangement."""
        return VOLUME_FRACTIONS[self.arrangement] if self.volume_fraction is None else self.volume_fraction
