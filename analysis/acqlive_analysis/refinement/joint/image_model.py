"""The joint fit's picture of a stack, in a form small enough to keep: spheres, PSF, background and illumination."""

import io
from dataclasses import dataclass

import numpy as np

from acqlive_analysis.errors import AnalysisError
from acqlive_analysis.refinement.joint.fields import Fields
from acqlive_analysis.refinement.joint.fit_data import blank
from acqlive_analysis.refinement.joint.one_sphere import RADIUS
from acqlive_analysis.refinement.joint.psf import PSF
from acqlive_analysis.refinement.joint.sweep import render_all
from acqlive_analysis.refinement.joint.templates import Templates, discs_for, tabulate


@dataclass(frozen=True)
class ImageModel:
    spheres: np.ndarray
    psf: PSF
    fields: Fields
    sign: int = 1
    """-1 if the spheres are dark."""
    hollow: float = 0.0

    def image(self, templates: Templates | None = None) -> np.ndarray:
        """Grey levels (z, y, x), as float32. The fit's own `templates` spare making them anew."""
        fields = self.fields
        radii = self.spheres[:, RADIUS]
        if templates is None:
            discs = discs_for(self.psf, fields.voxel, 0.9 * radii.min(), 1.1 * radii.max(), self.hollow)
            templates = tabulate(self.psf, discs, fields.voxel, fields.shape[0], float(np.median(radii)))
        light = blank(fields.shape)
        render_all(light, self.spheres, templates)
        image = fields.image(self.sign * fields.illumination)
        image *= np.moveaxis(light, 2, 0)[: len(image)]
        image += fields.image(self.sign * fields.background)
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
                return cls(saved["spheres"], psf, fields, int(saved["sign"]), float(saved.get("hollow", 0)))
        except Exception as error:  # a damaged archive can make the reader raise anything
            raise AnalysisError(f"The stored model is damaged ({error}). Analyse the stack again.") from error
