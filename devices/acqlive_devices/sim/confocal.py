"""The simulated microscope's physics, from laser to grey level. It needs no Micro-Manager."""

from collections.abc import Iterable
from threading import Event

import numpy as np
import pandas as pd

from acqlive_devices.sim.blemishes import smeared, striped, through_poor_optics
from acqlive_devices.sim.optics import LATERAL_REACH_UM, Z_STEP_UM, Optics
from acqlive_devices.sim.sample import Sample
from acqlive_devices.sim.scanner import pixels_of
from acqlive_devices.sim.simulation import Simulation
from acqlive_devices.sim.slide import GAP, NO_SLIDE, pattern
from acqlive_devices.sim.unsteadiness import Unsteadiness

PHOTONS_PER_MS = 40.0  # from a pixel of solid dye at the slip, at full power and a 1 Airy pinhole
RANGE_PER_PHOTON = 1 / 230  # of the detector's range, at the reference voltage
REFERENCE_V = 600.0
DYNODE_EXPONENT = 6.0
READ_NOISE = 0.004  # of the detector's range
HAZE = 0.04  # of the sample's mean light, at a 1 Airy pinhole; it grows with the pinhole's area
VIGNETTING = 0.15  # the light lost in a corner
SLIP_DYE_UM = 0.02  # dye adsorbed on the cover slip, as a thickness of solid dye


class SimulatedConfocal:
    """A laser-scanning confocal with a sample on its stage. Its attributes, such as `gain_v`, are its knobs.

    Parameters
    ----------
    simulation : Simulation
        The sample and the optics.
    """

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        sample_rng, self._noise, motion_rng = np.random.default_rng(simulation.seed).spawn(3)
        self.sample = Sample(simulation, sample_rng)
        self.unsteadiness = Unsteadiness(simulation, len(self.sample.radii), motion_rng)
        radii = self.sample.dyed_radii if len(self.sample.radii) else np.ones(1)
        self._optics = Optics(
            simulation.numerical_aperture, simulation.sample_index, radii.min(), radii.max(), simulation.hollow_fraction
        )
        y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in simulation.pixels), indexing="ij", sparse=True)
        self._illumination = ((1 - VIGNETTING) ** ((y**2 + x**2) / 2)).astype(np.float32)
        self._field_um = np.multiply(simulation.pixels, simulation.true_pitch_um) * (1 + abs(simulation.barrel))
        self.position_um = 0.0
        """Of the focus. With backlash, the stage's motor is elsewhere."""
        self.colour = simulation.colours[0] if simulation.colours else ""
        """The dye that the filter lets through."""
        self.xy_um = (0.0, 0.0)
        """Of the stage that carries the sample."""
        self._shutter_open = self._has_paused = False
        self.laser_on = True
        self.magnification = 1.0
        """Of the magnifier, which shrinks the pixel pitch of a slide. The sample ignores it."""
        self.unblocked = Event()
        """Set it to let a camera that hangs or blocks go on."""
        self.exposure_ms = 20.0
        self.laser_percent = 20.0
        self.pinhole_airy = 1.0
        self.gain_v = REFERENCE_V
        self.offset_percent = 3.0
        self.bit_depth = 12
        self.frames = 0
        self.slide = NO_SLIDE
        """The target that lies on the stage in place of the sample."""
        self.slide_size_um = 10.0
        """Its period, or the height of the gap."""
        self.slide_rotation_deg = 0.0
        if simulation.step_between_stacks_um:
            # The first image loads or compiles a kernel. That would delay the first stack, and shorten its lag.
            self.light(simulation.depth_um / 2)

    @property
    def shutter_open(self) -> bool:
        """Whether the shutter is open. Closing it ends a stack."""
        return self._shutter_open

    @shutter_open.setter
    def shutter_open(self, is_open: bool) -> None:
        self._has_paused |= self._shutter_open and not is_open and self.frames > 0
        self._shutter_open = is_open

    @property
    def dtype(self) -> type[np.unsignedinteger]:
        """The type of its pixels."""
        return np.uint8 if self.bit_depth == 8 else np.uint16

    def is_due(self, fault: str) -> bool:
        """Whether the next frame is the one that is to suffer a fault.

        Parameters
        ----------
        fault : str
            One that a `Simulation` can have, such as "drop".

        Returns
        -------
        bool
            As the simulation has it.
        """
        return (fault, self.frames + 1) == (self.simulation.fault, self.simulation.fault_frame)

    def has_struck(self, fault: str) -> bool:
        """Whether the frame that is to suffer a fault has been taken.

        Parameters
        ----------
        fault : str
            One that a `Simulation` can have, such as "autofocus".

        Returns
        -------
        bool
            As the simulation has it.
        """
        return fault == self.simulation.fault and self.frames >= self.simulation.fault_frame

    def frame(self) -> np.ndarray:
        """Scan one frame at the present settings. It bleaches the sample and lets it move on.

        Returns
        -------
        ndarray
            Grey levels (y, x).
        """
        if self._has_paused and self.shutter_open:  # only now, so that until here the truth is that of the last stack
            self._has_paused = False
            self.sample.diffuse_between_stacks()
        self.frames += 1
        depth = self._depth_at(self.position_um)
        lit = self.laser_on and (self.shutter_open or "leaky-shutter" in self.simulation.quirks)
        full_power_ms = self.exposure_ms * self.laser_percent / 100 * lit
        level = self._noise.standard_normal(self.simulation.pixels, np.float32) * READ_NOISE + self.offset_percent / 100
        if full_power_ms:
            light = striped(self.simulation, self.light(depth), self.unsteadiness.seconds)
            photons = self._noise.poisson(light * (PHOTONS_PER_MS * full_power_ms))
            level += photons * (RANGE_PER_PHOTON * (self.gain_v / REFERENCE_V) ** DYNODE_EXPONENT)
            self.sample.bleach(depth, full_power_ms / 1000 * (self.slide == NO_SLIDE), self.colour)
        level = smeared(self.simulation, level)
        if self.simulation.speckle:
            struck = self._noise.random(level.shape) < self.simulation.speckle
            level[struck] = self._noise.uniform(0, 1.2, np.count_nonzero(struck))
        self.sample.diffuse(self.exposure_ms / 1000)
        self.unsteadiness.advance(self.exposure_ms / 1000)
        top = 2**self.bit_depth - 1
        return np.rint(level * top).clip(0, top).astype(self.dtype)

    def light(self, depth_um: float) -> np.ndarray:
        """The noise-free plane at a depth.

        Parameters
        ----------
        depth_um : float
            From the cover slip, in µm.

        Returns
        -------
        ndarray
            (y, x), as a share of what fresh, solid dye gives at the cover slip.
        """
        simulation = self.simulation
        sample = self.sample
        offsets = self._optics.offsets
        response = self._optics.response(min(depth_um, simulation.depth_um), self.pinhole_airy)
        # How much of the PSF lies beyond a face: trapezoids, so that the face is at exactly 0.
        beyond = (np.cumsum(response.sheet) - response.sheet / 2) * Z_STEP_UM
        if self.slide == GAP:
            filled = np.interp(depth_um, offsets, beyond) - np.interp(depth_um - self.slide_size_um, offsets, beyond)
            return (HAZE + 0.85 * filled) * self._illumination
        if self.slide != NO_SLIDE:
            period_um = self.slide_size_um * self.magnification
            return pattern(simulation, self.slide, period_um, self.slide_rotation_deg) * self._illumination
        dye = np.full_like(sample.dye, -sample.solvent_dye) if simulation.dark else sample.dye
        now = sample.displaced(self.unsteadiness.displacements + self._carried())

        shown = sample.has_colour(self.colour) & (
            now[:, 1:] < self._field_um + 2 * simulation.largest_um + LATERAL_REACH_UM
        ).all(axis=1)

        def image(shift: np.ndarray) -> np.ndarray:
            places = now[shown] + shift
            centres = np.column_stack([places[:, 0] - depth_um, pixels_of(simulation, places[:, 1:])])
            return self._optics.image(
                response, centres, sample.dyed_radii[shown], dye[shown], simulation.pixels, simulation.true_pitch_um
            )

        plane = through_poor_optics(simulation, image)
        dyed_share = simulation.phi * simulation.dyed_fraction**3 * (1 - simulation.hollow_fraction**3)
        if simulation.dark:
            plane += sample.solvent_dye * np.interp(depth_um, offsets, beyond)
            dyed_share = 1 - dyed_share
        film = SLIP_DYE_UM * np.interp(depth_um, offsets, response.sheet)
        plane += sample.solvent_dye * (film + HAZE * self.pinhole_airy**2 * dyed_share)
        return plane.clip(0) * self._illumination * np.float32(np.exp(-max(depth_um, 0) / simulation.attenuation_um))

    def _carried(self) -> np.ndarray:
        x, y = self.xy_um
        angle = np.radians(self.simulation.stage_turn_deg)
        y *= -1 if self.simulation.stage_mirrored else 1
        return np.array([0, x * np.sin(angle) + y * np.cos(angle), x * np.cos(angle) - y * np.sin(angle)])

    def _depth_at(self, position_um: float) -> float:
        return position_um * self.simulation.focus_direction * self.simulation.axial_factor

    def stack(self, positions_um: Iterable[float]) -> np.ndarray:
        """Scan without Micro-Manager's core, which is quick, for tests and benchmarks.

        Parameters
        ----------
        positions_um : iterable of float
            The stage positions to visit in turn, in µm.

        Returns
        -------
        ndarray
            A frame (y, x) for each.
        """
        self.shutter_open = True
        try:
            frames = []
            for self.position_um in positions_um:
                frames.append(self.frame())
            return np.array(frames)
        finally:
            self.shutter_open = False

    def truth(self, shallow_um: float = 0.0, seconds: float | None = None) -> pd.DataFrame:
        """Every sphere as it is now, also those out of sight. It has drifted, but neither shakes nor rattles.

        Parameters
        ----------
        shallow_um : float, default 0
            The stage position of the first plane, in µm, of the stack whose coordinates are wanted.
        seconds : float, optional
            Give the drift as it was at this time, on the clock that runs while frames are exposed.

        Returns
        -------
        DataFrame
            `z`, `y`, `x`, the dyed `radius` and `hard_radius` in µm, `dye` and `species`.
        """
        drift = self.unsteadiness.drift_at(self.unsteadiness.seconds if seconds is None else seconds)
        z, y, x = (self.sample.displaced(drift + self._carried()) - [self._depth_at(shallow_um), 0, 0]).T
        radii = {"radius": self.sample.dyed_radii, "hard_radius": self.sample.radii}
        return pd.DataFrame({"z": z, "y": y, "x": x, **radii, "dye": self.sample.dye, "species": self.sample.species})
