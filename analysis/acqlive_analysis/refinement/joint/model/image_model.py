"""The joint fit's picture of a stack, in a form small enough to keep: spheres, PSF, background and illumination."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from dataclasses import fields as dataclass_fields
from typing import Any

import numpy as np

from acqlive_analysis.errors import AnalysisError
from acqlive_analysis.refinement.instrument.corrected_stack import as_recorded
from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.instrument.stripes import Stripes
from acqlive_analysis.refinement.joint.kernels.one_sphere import RADIUS
from acqlive_analysis.refinement.joint.kernels.sweep import render_all
from acqlive_analysis.refinement.joint.kernels.templates import Templates
from acqlive_analysis.refinement.joint.model.fields import Fields
from acqlive_analysis.refinement.joint.model.psf import PSF
from acqlive_analysis.refinement.joint.model.sphere_image import discs_for, tabulate
from acqlive_analysis.refinement.joint.model.voxels import blank


@dataclass(frozen=True)
class ImageModel:
    spheres: np.ndarray
    psf: PSF
    fields: Fields
    sign: int = 1
    """-1 if the spheres are dark."""
    hollow: float = 0.0
    corrections: Corrections | None = None
    """The rest is in the fit's coordinates, from which these lead back to the stack as it was recorded."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the recorded stack."""
        return (self.corrections or self.fields).shape

    def image(self, templates: Templates | None = None) -> np.ndarray:
        """Grey levels (z, y, x), as float32. The fit's own `templates` spare making them anew."""
        fields = self.fields
        radii = self.spheres[:, RADIUS]
        if templates is None:
            discs = discs_for(self.psf, fields.voxel, 0.9 * radii.min(), 1.1 * radii.max(), self.hollow)
            templates = tabulate(self.psf, discs, fields.voxel, fields.shape[0], float(np.median(radii)))
        light = blank(fields.shape)
        render_all(light, self.spheres, templates)
        image = fields.image(fields.illumination)
        for y in range(len(light)):  # row by row, it stays in the cache
            image[:, y] *= light[y, :, : len(image)].T
        del light
        for z, plane in enumerate(image):
            plane += fields.image(fields.background[..., z : z + 1])[0]
        if self.corrections:
            image = as_recorded(image, self.corrections)
        image *= self.sign
        return image

    def to_bytes(self) -> bytes:
        """As a NumPy `.npz` file."""
        fields = self.fields
        file = io.BytesIO()
        np.savez(
            file,
            spheres=self.spheres,
            sign=self.sign,
            hollow=self.hollow,
            shape=fields.shape,
            voxel=fields.voxel,
            diameter=fields.diameter,
            background=fields.background.astype(np.float32),
            illumination=fields.illumination.astype(np.float32),
            flicker=fields.flicker,
            **_arrays(self.corrections),
            **{f"psf_{name}": value for name, value in vars(self.psf).items() if isinstance(value, np.ndarray)},  # type: ignore[arg-type]
        )
        return file.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "ImageModel":
        try:
            with np.load(io.BytesIO(content)) as saved:
                psf = PSF(*(saved[f"psf_{name}"] for name in ("lateral", "offsets", "axial", "weights")))
                smooth = saved["background"], saved["illumination"], saved["flicker"]
                fields = Fields(*smooth, tuple(saved["shape"].tolist()), saved["voxel"], float(saved["diameter"]))
                hollow = float(saved.get("hollow", 0))
                return cls(saved["spheres"], psf, fields, int(saved["sign"]), hollow, _corrections(saved))
        except Exception as error:  # a damaged archive can make the reader raise anything
            raise AnalysisError(f"The stored model is damaged ({error}). Analyse the stack again.") from error


def _arrays(corrections: Corrections | None) -> dict[str, Any]:
    if not corrections:
        return {}
    arrays = {f"corrections_{field.name}": getattr(corrections, field.name) for field in dataclass_fields(Corrections)}
    stripes = arrays.pop("corrections_stripes")
    return arrays | {f"stripes_{name}": value for name, value in (vars(stripes) if stripes else {}).items()}


def _corrections(saved: Mapping[str, np.ndarray]) -> Corrections | None:
    """None in a file that was written before there were any."""
    if "corrections_shape" not in saved:
        return None
    stripes = None
    if "stripes_waves" in saved:
        response = float(saved["stripes_constant"]), float(saved["stripes_proportional"])
        stripes = Stripes(saved["stripes_waves"], saved["stripes_amplitudes"], *response)
    even, odd = saved["corrections_smear"].tolist()
    return Corrections(
        tuple(saved["corrections_shape"].tolist()),
        saved["corrections_voxel"],
        saved["corrections_shifts_um"],
        float(saved["corrections_line_shift_px"]),
        (even, odd),
        stripes,
        float(saved["corrections_axial_factor"]),
    )
