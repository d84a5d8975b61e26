"""Smooth fields of displacement or velocity, and the nested models by which they are fitted.

A field is a sum of terms: u(r) = Σ c φ(r). A model uses the first few terms along z, and the first few across.

Along z     1, z, z², and then triangles of half, a quarter, an eighth and a sixteenth of the depth. Those can follow
            the kink of a flow at a wall or a sediment.
Across      Legendre polynomials in y and x: the two slopes, then their products with each other and with z and z², up
            to the fourth order across, and last those of the fifth to the seventh order.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.polynomial.legendre import legvander

from acqlive.results.tracks.configuration import fractions

SPHERES_PER_TERM = 8  # at least

_TRIANGLES = np.array([((place + 0.5) / count, 2 * count) for count in (2, 4, 8, 16) for place in range(count)])
_ORDERS = np.array(
    [
        *sorted((each for each in product(range(3), range(5), range(5)) if 0 < sum(each[1:]) <= 4), key=sum),
        *((0, along_y, order - along_y) for order in (5, 6, 7) for along_y in range(order + 1)),
    ]
)
_ALONG_Z = 3 + len(_TRIANGLES)
_SIZES = np.r_[10, 1, 1, 0.5 / _TRIANGLES[:, 1], np.ones(len(_ORDERS))]  # a triangle's gives it a slope of a half
TERMS = _ALONG_Z + len(_ORDERS)
MODELS = sorted(
    (
        np.r_[:along, _ALONG_Z : _ALONG_Z + across]
        for along in (1, 2, 3, 5, 9, 17, 33)
        for across in (0, 2, 7, 16, 42, 63)
    ),
    key=len,
)
"""The terms of each. The first is a shift, and the second is linear in depth."""


def terms(centres: np.ndarray, box: np.ndarray) -> np.ndarray:
    """(sphere, term): φ at each place. Far outside the box, a field stays as it is near the face."""
    scaled = fractions(centres, box).clip(-0.1, 1.1)
    z, y, x = (legvander(2 * each - 1, _ORDERS.max()) for each in scaled.T)
    triangles = (1 - np.abs(scaled[:, :1] - _TRIANGLES[:, 0]) * _TRIANGLES[:, 1]).clip(0)
    return np.hstack([z[:, :3], triangles, z[:, _ORDERS[:, 0]] * y[:, _ORDERS[:, 1]] * x[:, _ORDERS[:, 2]]])


def models_for(spheres: int) -> list[np.ndarray]:
    return [model for model in MODELS if len(model) <= max(spheres / SPHERES_PER_TERM, 1)]


@dataclass(frozen=True)
class Field:
    """A displacement (z, y, x) in µm, by the middle of a step.

    A sphere in a cage, or above a wall, is likely to step back from where it is. By the start of a step, that would
    pass for a flow. Seen from the middle, the sphere is as likely to go either way.
    """

    coefficients: np.ndarray
    box: np.ndarray

    @classmethod
    def uniform(cls, shift: np.ndarray, box: np.ndarray) -> "Field":
        return cls(np.vstack([shift, np.zeros((TERMS - 1, 3))]), box)

    def at(self, centres: np.ndarray) -> np.ndarray:
        if not self.coefficients[1:].any():
            return np.tile(self.coefficients[0], (len(centres), 1))
        return terms(centres, self.box) @ self.coefficients

    def carry(self, centres: np.ndarray) -> np.ndarray:
        return centres + self.at(centres + self.at(centres) / 2)

    def shifted(self, by: np.ndarray) -> "Field":
        return Field(self.coefficients + Field.uniform(by, self.box).coefficients, self.box)

    def scaled(self, factor: float) -> "Field":
        return Field(factor * self.coefficients, self.box)


@dataclass(frozen=True)
class NormalEquations:
    """Of a weighted least-squares fit: A c = b, with A = Σ w φ φᵀ and b = Σ w φ d."""

    matrix: np.ndarray
    right: np.ndarray
    prior: np.ndarray
    """1 / σ² of each coefficient. It keeps a term small that lies where there is hardly a sphere."""

    @classmethod
    def of(cls, design: np.ndarray, values: np.ndarray, weights: np.ndarray, scale: float) -> "NormalEquations":
        """`scale` is the coefficient that would displace spheres by the stack's depth, which is a lot."""
        weighted = design.T * weights
        return cls(weighted @ design, weighted @ values, 1 / (scale * _SIZES) ** 2)

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(self.matrix + other.matrix, self.right + other.right, other.prior)

    def solve(self, model: np.ndarray) -> np.ndarray:
        """(term, 3): the coefficients, which are 0 outside the model."""
        coefficients = np.zeros((TERMS, 3))
        coefficients[model] = np.linalg.solve(self.matrix_of(model), self.right[model])
        return coefficients

    def matrix_of(self, model: np.ndarray) -> np.ndarray:
        return self.matrix[model[:, None], model] + np.diag(self.prior[model])

    def gain(self, coefficients: np.ndarray) -> float:
        """By how much that field lowers χ²."""
        return float(np.sum(coefficients * (2 * self.right - self.matrix @ coefficients)))
