"""The bond order parameters of Steinhardt, Nelson and Ronchetti, Phys. Rev. B 28, 784 (1983).

A sphere's vector q_lm is the mean of the spherical harmonics Y_lm over the directions to its neighbours. Real
harmonics are used, which give the same lengths and products as the complex ones. The tests compare all with freud.
"""

from functools import cache
from math import factorial, pi, sqrt

import numpy as np
from numpy.polynomial import Legendre, Polynomial
from numpy.polynomial.legendre import leggauss


def bond_vectors(directions: np.ndarray, degree: int) -> np.ndarray:
    """q_lm as (sphere, m), from unit vectors as (axis, neighbour, sphere)."""
    z, y, x = directions
    parts = []
    real, imaginary = np.ones_like(z), np.zeros_like(z)  # of (x + iy)^m
    for m, coefficients in enumerate(_legendre(degree)):
        height = np.full_like(z, coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            height *= z
            height += coefficient
        parts += [np.einsum("kn,kn->n", height, each) for each in ((real, imaginary) if m else (real,))]
        real, imaginary = real * x - imaginary * y, real * y + imaginary * x
    return np.array(parts, float).T / len(z)


def q_of(vectors: np.ndarray) -> np.ndarray:
    """q_l, from 0 for bonds in all directions to 1 for bonds along one line."""
    return np.sqrt(4 * pi / vectors.shape[1] * np.einsum("nm,nm->n", vectors, vectors))


def w_of(vectors: np.ndarray) -> np.ndarray:
    """The normalised ŵ_l.

    The sum over Wigner's 3j symbols is proportional to the integral of (Σ q_lm Y_lm)³ over all directions.
    """
    harmonics, weights = _quadrature(vectors.shape[1] // 2)
    values = normalised(vectors) @ harmonics
    return (values * values * values) @ weights


def normalised(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(np.einsum("nm,nm->n", vectors, vectors)).clip(1e-30)[:, None]


@cache
def _legendre(degree: int) -> list[list[float]]:
    """For each m from 0: the coefficients of the polynomial in z by which (x + iy)^m is multiplied to give Y_lm."""
    polynomial = Legendre.basis(degree).convert(kind=Polynomial)
    squares = [(2 * degree + 1) / (4 * pi) * factorial(degree - m) / factorial(degree + m) for m in range(degree + 1)]
    return [
        (sqrt(square * (2 if m else 1)) * polynomial.deriv(m).coef.astype(float)).tolist()
        for m, square in enumerate(squares)
    ]


@cache
def _quadrature(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The harmonics as (m, point), and weights that are exact for their cubes. Even ones need only half the sphere."""
    heights, weights = (each[degree:, None] for each in leggauss(2 * degree))
    turns = np.linspace(0, 2 * pi, 3 * degree + 1, endpoint=False)
    across = np.sqrt(1 - heights**2)
    z, y, x, weights = np.reshape(
        np.broadcast_arrays(heights, across * np.sin(turns), across * np.cos(turns), weights), (4, 1, -1)
    )
    harmonics = bond_vectors(np.array([z, y, x]), degree).T
    half = degree // 2
    of_one_bond = (-1) ** half * factorial(3 * half) / factorial(half) ** 3  # (l l l; 0 0 0), which is ŵ_l of Y_l0
    of_one_bond *= sqrt(factorial(degree) ** 3 / factorial(3 * degree + 1))
    return harmonics, weights[0] * of_one_bond / (harmonics[0] ** 3 @ weights[0])
