"""Confocal images of spheres, from vector diffraction theory (Richards and Wolf). Lengths are µm.

The focus is aberrated by the index mismatch between oil and sample. Its shift along the axis is taken
out, so that the PSF's centroid lies in the nominal focal plane at every depth.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from acqlive_devices.sim.compiled import compiled

EXCITATION_UM = 0.488
EMISSION_UM = 0.525
OIL_INDEX = 1.518
AXIAL_REACH_UM, LATERAL_REACH_UM = 2.6, 1.5  # light from farther off is treated as an even haze
Z_STEP_UM = 0.04
RHO_STEP_UM = 0.02
RADIUS_STEP_UM = 0.02
DEPTH_STEP_UM = 5.0

_RHO = (np.arange(160) + 0.5) * 0.0125
_K = (np.arange(240) + 0.5) * 0.3  # lateral wave numbers, up to the confocal cut-off
_HANKEL = special.j0(np.outer(_RHO, _K)) * (2 * np.pi * _RHO * 0.0125)[:, None]


def _inverse_hankel(rho: np.ndarray) -> np.ndarray:
    return special.j0(np.outer(_K, rho)) * (_K * 0.3 / (2 * np.pi))[:, None]


def _focus(z: np.ndarray, wavelength: float, na: float, index: float, depth: float) -> np.ndarray:
    """Intensity (z, ρ) near the focus of circularly polarised light."""
    theta = (np.arange(96) + 0.5) / 96 * np.arcsin(na / index)
    sin = np.sin(theta)
    cos = np.cos(theta)
    k = 2 * np.pi / wavelength
    path = depth * (np.sqrt(OIL_INDEX**2 - (index * sin) ** 2) - index * cos)
    path -= np.polyval(np.polyfit(cos, path, 1, w=np.sqrt(sin)), cos)  # piston and defocus
    wave = np.exp(1j * k * (index * np.outer(z, cos) + path)) * np.sqrt(cos) * sin
    argument = k * index * np.outer(sin, _RHO)
    j0 = special.j0(argument)
    j1 = special.j1(argument)
    terms = ((1, 1 + cos, j0), (2, sin, j1), (1, 1 - cos, 2 * j1 / argument - j0))
    return np.sum([count * np.abs((wave * factor) @ bessel) ** 2 for count, factor, bessel in terms], axis=0)


def _ball(k: np.ndarray, radius: float) -> np.ndarray:
    """The Fourier transform of a solid sphere."""
    return 4 * np.pi * (np.sin(k * radius) - k * radius * np.cos(k * radius)) / k**3


def _taper(share_of_reach: np.ndarray) -> np.ndarray:
    return np.cos(np.pi / 2 * np.clip(4 * share_of_reach - 3, 0, 1)) ** 2


def confocal_psf(z: np.ndarray, na: float, index: float, depth: float, pinhole_airy: float) -> np.ndarray:
    """The PSF (z, ρ), in units that let two pinholes be compared."""
    pinhole = pinhole_airy * 0.61 * EMISSION_UM / na
    aperture = 2 * np.pi * pinhole * special.j1(_K * pinhole) / _K
    seen = (_focus(z, EMISSION_UM, na, index, depth) @ _HANKEL * aperture) @ _inverse_hankel(_RHO)
    window = np.outer(_taper(np.abs(z) / AXIAL_REACH_UM), _taper(_RHO / LATERAL_REACH_UM))
    return _focus(z, EXCITATION_UM, na, index, depth) * seen * window


@dataclass(frozen=True)
class Response:
    """How the microscope sees dye when it is focused at one depth. Solid dye gives 1 at a 1 Airy pinhole."""

    spheres: np.ndarray
    """The image of a sphere, by (radius, focus depth minus its depth, ρ)."""
    sheet: np.ndarray
    """The image of a thin layer of dye, per µm of thickness, by focus depth minus its depth."""


class Optics:
    """Images spheres with radii in a given range, undyed within `hollow` of that. Responses are computed as needed."""

    def __init__(self, na: float, index: float, smallest: float, largest: float, hollow: float = 0.0) -> None:
        self._na = na
        self._index = index
        self._hollow = hollow
        self._radii = np.arange(smallest, largest + 2 * RADIUS_STEP_UM, RADIUS_STEP_UM)
        half = int((self._radii[-1] + AXIAL_REACH_UM) / Z_STEP_UM) + 2
        self.offsets = np.arange(-half, half + 1) * Z_STEP_UM
        self._rho = np.arange(0, self._radii[-1] + LATERAL_REACH_UM + 2 * RHO_STEP_UM, RHO_STEP_UM)
        self._unit = (confocal_psf(self.offsets, na, index, 0, 1) @ _RHO).sum()
        self._responses: dict[tuple[int, float], Response] = {}

    def response(self, depth: float, pinhole_airy: float) -> Response:
        knot, share = divmod(max(depth, 0) / DEPTH_STEP_UM, 1)
        above, below = (self._at_knot(int(knot) + step, pinhole_airy) for step in (0, 1))
        return Response(
            above.spheres + np.float32(share) * (below.spheres - above.spheres),
            above.sheet + share * (below.sheet - above.sheet),
        )

    def _at_knot(self, knot: int, pinhole_airy: float) -> Response:
        if (knot, pinhole_airy) not in self._responses:
            if len(self._responses) > 40:
                self._responses.clear()
            self._responses[knot, pinhole_airy] = self._compute(knot * DEPTH_STEP_UM, pinhole_airy)
        return self._responses[knot, pinhole_airy]

    def _compute(self, depth: float, pinhole_airy: float) -> Response:
        psf = confocal_psf(self.offsets, self._na, self._index, depth, pinhole_airy)
        axial = psf @ _RHO
        centroid = axial @ self.offsets / axial.sum()
        kz = 2 * np.pi * fft.rfftfreq(len(self.offsets), Z_STEP_UM)
        centring = np.exp(1j * kz * centroid)
        transfer = fft.rfft(psf @ _HANKEL, axis=0) * centring[:, None] / (self._unit * 2 * np.pi * 0.0125 * Z_STEP_UM)
        k = np.hypot(kz[:, None], _K)
        back = _inverse_hankel(self._rho)
        spheres = np.empty((len(self._radii), len(self.offsets), len(self._rho)), np.float32)
        for image, radius in zip(spheres, self._radii, strict=True):
            form_factor = _ball(k, radius) - (_ball(k, self._hollow * radius) if self._hollow else 0)
            image[:] = fft.irfft(transfer * form_factor, len(self.offsets), axis=0) @ back
        return Response(spheres, fft.irfft(fft.rfft(axial) * centring, len(axial)) / (self._unit * Z_STEP_UM))

    def image(
        self, response: Response, centres: np.ndarray, radii: np.ndarray, dye: np.ndarray, shape: tuple, pitch: tuple
    ) -> np.ndarray:
        """One plane. `centres` are each sphere's depth minus that of the focus in µm, and its y and x in pixels."""
        near = np.abs(centres[:, 0]) < radii + AXIAL_REACH_UM
        plane = np.zeros(shape, np.float32)
        rows = np.column_stack(
            [(radii[near] - self._radii[0]) / RADIUS_STEP_UM, (-centres[near, 0] - self.offsets[0]) / Z_STEP_UM]
        )
        _paint(plane, response.spheres, rows, centres[near, 1:], dye[near], np.divide(pitch, RHO_STEP_UM))
        return plane


@compiled
def _paint(
    plane: np.ndarray, table: np.ndarray, rows: np.ndarray, centres: np.ndarray, dye: np.ndarray, steps: np.ndarray
) -> None:
    """Add each sphere's radial profile, which lies at the fractional (radius, z) index `rows` of the table.

    `steps` are those of the profile in one pixel, along y and x.
    """
    profile = np.empty(table.shape[2], np.float32)
    reach = (len(profile) - 1.01) / steps[1]
    aspect = steps[0] / steps[1]
    for sphere in range(len(dye)):
        r = int(rows[sphere, 0])
        z = int(rows[sphere, 1])
        fr = rows[sphere, 0] - r
        fz = rows[sphere, 1] - z
        for i in range(len(profile)):
            smaller = table[r, z, i] + fz * (table[r, z + 1, i] - table[r, z, i])
            larger = table[r + 1, z, i] + fz * (table[r + 1, z + 1, i] - table[r + 1, z, i])
            profile[i] = dye[sphere] * (smaller + fr * (larger - smaller))
        cy = centres[sphere, 0]
        cx = centres[sphere, 1]
        for y in range(
            max(int(np.ceil(cy - reach / aspect)), 0), min(int(np.floor(cy + reach / aspect)) + 1, plane.shape[0])
        ):
            down = (y - cy) * aspect
            chord = np.sqrt(max(reach**2 - down**2, 0.0))
            for x in range(max(int(np.ceil(cx - chord)), 0), min(int(np.floor(cx + chord)) + 1, plane.shape[1])):
                rho = np.sqrt(np.float32(down**2 + (x - cx) ** 2)) * np.float32(steps[1])
                k = np.uint32(rho)
                plane[np.uint32(y), np.uint32(x)] += profile[k] + (rho - np.float32(k)) * (profile[k + 1] - profile[k])
