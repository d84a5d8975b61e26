"""One stack, loaded to be looked at: its voxels, spheres, model and structure."""

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import erf

from acqlive.errors import FileError
from acqlive.files.saved_stack import SavedStack
from acqlive.remedies import Text
from acqlive.results.charts import stack_charts
from acqlive.results.colouring import Colouring, ColourScale, scale_of_the_fit
from acqlive_analysis import Ellipsoids, Located, LocateSettings, ellipsoids
from acqlive_analysis.quality.instrument import displaced, true_scale
from acqlive_analysis.quality.pairs import overlapping
from acqlive_analysis.quality.sections import Spheres
from acqlive_analysis.refinement.joint.model.image_model import ImageModel
from acqlive_analysis.table import flagged, particle_table


class Layer(StrEnum):
    RAW = "Raw"
    MODEL = "Model"
    RESIDUAL = "Residual"

    @property
    def key(self) -> str:
        return "D" if self is Layer.RESIDUAL else self.value[0]


@dataclass(frozen=True)
class Particle:
    row: int
    values: pd.Series
    ellipsoid: Ellipsoids
    cuts: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]
    """The paper's χ² and probability along each axis: see `ProbabilityMap.cuts`."""

    @property
    def own_cuts(self) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """From its covariance, along each axis: the coordinates, the rise of χ², and the probability of lying nearer.

        The other two coordinates are left free, so χ² rises by 1 at the standard deviation. Empty without one.
        """
        errors = np.linspace(-3, 3, 121)
        cuts = {}
        for axis in "zyx":
            if np.isfinite(variance := self.values[f"cov_{axis}{axis}"]):
                cuts[axis] = self.values[axis] + errors * np.sqrt(variance), errors**2, erf(np.abs(errors) / np.sqrt(2))
        return cuts


class Review:
    """Making one is slow, as are `load_model` and `particle`. The rest is quick."""

    def __init__(self, stack: SavedStack, settings: LocateSettings | None) -> None:
        file = stack.open()
        self.stack = stack
        self.settings = settings
        self.warning = file.warning
        self.voxel = file.voxel_um()
        self.raw = file.read(stack.frame)
        self.table = self._read_table()
        self.quality = stack.result.quality if stack.result else None
        self._in_image = file.distortion.restore(self.table, self.voxel) if file.distortion else self.table
        if self.quality and (corrected := self.quality.corrected):
            self._in_image = displaced(self._in_image, corrected.shifts_taken_off, self.voxel[0])
        diameter = settings.diameter if settings else 0
        self.spheres = Spheres.of(self._in_image, diameter)
        sample = self.raw[:, :: 1 + self.raw.size // 300_000]
        low, high = np.nanquantile(sample.astype(np.float32), [0.001, 0.9995])
        self._levels = (float(low), float(high if high > low else low + 1))
        self._residual_reach = 1.0
        self._model: np.ndarray | None = None
        hard = Spheres.of(self.table, diameter, hard=True)
        hard = replace(hard, centres=hard.centres * true_scale(self.quality.instrument if self.quality else None))
        doubted = flagged(self.table, "rogue") | overlapping(hard, bool(self.table["radius"].notna().any()))
        self.doubtful = Spheres.of(self._in_image[doubted & ~flagged(self.table, "edge")], diameter)
        """The rogues, and those that overlap another."""
        holes = np.array(self.quality.missed_um if self.quality else [], float).reshape(-1, 3)
        self.missed = Spheres.of(particle_table(holes, {}, {}), np.min(diameter))
        self.charts = stack_charts(self.quality, self.table) if self.quality else []

    @property
    def size_um(self) -> np.ndarray:
        return np.subtract(self.raw.shape, 1) * self.voxel

    @property
    def has_model(self) -> bool:
        return bool(self.stack.result and self.stack.result.model_path)

    def load_model(self) -> None:
        if self._model is None and self.stack.result and (path := self.stack.result.model_path):
            try:
                model = ImageModel.from_bytes(path.read_bytes())
            except OSError as error:
                raise FileError(f"Cannot read {path}: {error.strerror}. Analyse the stack again.") from error
            if model.shape != self.raw.shape:
                raise FileError(f"{path} is the model of another stack. Analyse this stack again.")
            image = model.image()
            every = 1 + self.raw.size // 300_000
            self._residual_reach = 4 * float(np.nanstd(self.raw[:, ::every] - image[:, ::every])) or 1.0
            self._model = image

    def slice(self, layer: Layer, axis: int, index: int) -> np.ndarray:
        """Across `axis`. For the model and the residual, `load_model` has to come first."""
        where = (slice(None),) * axis + (index,)
        if layer is Layer.RAW:
            return self.raw[where]
        assert self._model is not None
        return self._model[where] if layer is Layer.MODEL else self.raw[where] - self._model[where]

    def level_at(self, layer: Layer, voxel: np.ndarray) -> float:
        """The grey level of one voxel (z, y, x)."""
        z, y, x = voxel
        raw = float(self.raw[z, y, x])
        if layer is Layer.RAW:
            return raw
        assert self._model is not None
        return float(self._model[z, y, x] if layer is Layer.MODEL else raw - self._model[z, y, x])

    def levels(self, layer: Layer) -> tuple[float, float]:
        """The grey levels to show as black and white."""
        return (-self._residual_reach, self._residual_reach) if layer is Layer.RESIDUAL else self._levels

    def colour_scale(self, colouring: Colouring) -> ColourScale | None:
        """For the error, χ² or the diameter."""
        if colouring is Colouring.DIAMETER:
            return scale_of_the_fit(colouring, 2 * self.spheres.radii)
        values = self.spheres.errors if colouring is Colouring.ERROR else self.table["chi2"].to_numpy(float)
        return scale_of_the_fit(colouring, values)

    def particle(self, row: int) -> Particle:
        cuts = self._located.probability_map(row).cuts()
        shift = self.table.iloc[row][[*cuts]] - self._in_image.iloc[row][[*cuts]]
        cuts = {axis: (places + shift[axis], *rest) for axis, (places, *rest) in cuts.items()}  # type: ignore[misc]
        return Particle(row, self.table.iloc[row], ellipsoids(self.table.iloc[[row]]), cuts)

    @cached_property
    def _located(self) -> Located:
        assert self.settings
        return Located.from_table(self._in_image, self.raw, self.voxel, self.settings)

    def _read_table(self) -> pd.DataFrame:
        if not (self.stack.result and self.stack.result.table_path):
            return particle_table(np.empty((0, 3)), {}, {})
        try:
            return self.stack.result.table
        except FileError as error:
            self.warning = Text(error)
            return particle_table(np.empty((0, 3)), {}, {})
