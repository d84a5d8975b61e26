"""Take a scanner's distortion and skew out of coordinates and covariances."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy  # its `interpolate` is loaded when first used

from acqlive_analysis.table import COVARIANCE_COLUMNS, covariances


@dataclass(frozen=True)
class Distortion:
    """Where each pixel truly lies, as a displacement from the even, square grid that the pitch alone describes."""

    rows: np.ndarray
    columns: np.ndarray
    """The nodes, in pixels."""
    shifts: np.ndarray
    """(row, column, 2): (y, x), in pixels."""

    def record(self) -> dict[str, Any]:
        return {name: np.round(getattr(self, name), 5).tolist() for name in ("rows", "columns", "shifts")}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Distortion":
        distortion = cls(*(np.array(record[name], float) for name in ("rows", "columns", "shifts")))
        if distortion.shifts.shape != (len(distortion.rows), len(distortion.columns), 2):
            raise ValueError("the number of shifts in the distortion map does not match its grid")
        return distortion

    def cropped(self, top: int, left: int) -> "Distortion":
        """For an image that starts at this pixel. Its own first pixel stays where it is."""
        moved = replace(self, rows=self.rows - top, columns=self.columns - left)
        return replace(moved, shifts=self.shifts - moved._at(np.zeros((1, 2)))[0])

    @cached_property
    def _splines(self) -> list["scipy.interpolate.RectBivariateSpline"]:
        spline = scipy.interpolate.RectBivariateSpline
        return [spline(self.rows, self.columns, self.shifts[..., axis]) for axis in (0, 1)]

    def _at(self, pixels: np.ndarray, dy: int = 0, dx: int = 0) -> np.ndarray:
        """It goes on linearly past the nodes, for the spheres that an edge cuts."""
        inside = pixels.clip([self.rows[0], self.columns[0]], [self.rows[-1], self.columns[-1]])
        values = np.column_stack([spline.ev(inside[:, 0], inside[:, 1], dx=dy, dy=dx) for spline in self._splines])
        if dy or dx:
            return values
        return values + np.einsum("nij,nj->ni", self._slopes(inside), pixels - inside)

    def _slopes(self, pixels: np.ndarray) -> np.ndarray:
        return np.stack([self._at(pixels, dy=1), self._at(pixels, dx=1)], axis=2)

    def remove(self, table: pd.DataFrame, voxel: np.ndarray) -> pd.DataFrame:
        """A particle table in true coordinates. Each radius changes so that its sphere keeps its true volume."""
        pixels = table[["y", "x"]].to_numpy(float) / voxel[1:]
        return _moved(table, (pixels + self._at(pixels)) * voxel[1:], self._jacobians(pixels, voxel))

    def restore(self, table: pd.DataFrame, voxel: np.ndarray) -> pd.DataFrame:
        """The table as it lies in the image again."""
        pixels = true = table[["y", "x"]].to_numpy(float) / voxel[1:]
        for _ in range(6):
            miss = pixels + self._at(pixels) - true
            pixels = pixels - np.linalg.solve(np.eye(2) + self._slopes(pixels), miss[..., None])[..., 0]
        return _moved(table, pixels * voxel[1:], np.linalg.inv(self._jacobians(pixels, voxel)))

    def _jacobians(self, pixels: np.ndarray, voxel: np.ndarray) -> np.ndarray:
        jacobians = np.tile(np.eye(3), (len(pixels), 1, 1))
        jacobians[:, 1:, 1:] += self._slopes(pixels) * np.outer(voxel[1:], 1 / voxel[1:])
        return jacobians


def _moved(table: pd.DataFrame, lateral: np.ndarray, jacobians: np.ndarray) -> pd.DataFrame:
    matrices = jacobians @ covariances(table) @ jacobians.transpose(0, 2, 1)
    growth = np.cbrt(np.linalg.det(jacobians))
    return table.assign(
        y=lateral[:, 0],
        x=lateral[:, 1],
        radius=table["radius"] * growth,
        radius_error=table["radius_error"] * growth,
        **{name: matrices[:, i, j] for name, (i, j) in COVARIANCE_COLUMNS.items()},
    )
