"""Displacements without divergence on a frame's pixels, from a spline for their stream function.

With x along the columns and y along the rows, the displacement is (d psi / dy, -d psi / dx). The
spline is a product of one along each axis, so every operation takes one axis at a time.
"""

import math
from collections.abc import Iterable
from functools import cache

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline

from thermoflow.core.arrays import Array

# The lowest at which the displacement has third derivatives.
DEGREE = 4
Orders = tuple[int, int]
"""A derivative of the stream function: how often along the rows, and along the columns."""
# Each component of the displacement is a sign times a derivative.
COMPONENTS: tuple[tuple[int, Orders], ...] = ((1, (1, 0)), (-1, (0, 1)))
_OFFSETS = np.arange(-DEGREE, DEGREE + 1)


class SplineAxis:
    """Even cells, about `spacing` pixels wide, over `count` pixels and a margin at either end."""

    def __init__(self, count: int, margin: int, spacing: float) -> None:
        length = count + 2 * margin
        cells = math.ceil(length / spacing)
        self.size, self.spacing = cells + DEGREE, length / cells
        self._knots = -margin - 0.5 + self.spacing * np.arange(-DEGREE, cells + DEGREE + 1)

    def gauss_points(self) -> Array:
        """Two in each cell."""
        within = self.spacing * (0.5 + np.array([-0.5, 0.5]) / np.sqrt(3))
        return (self._knots[DEGREE : -DEGREE - 1, None] + within).ravel()

    def basis(self, points: Array, order: int) -> sparse.csr_array:
        """A derivative of each basis function, over (point, function)."""
        return sparse.csr_array(BSpline(self._knots, np.eye(self.size), DEGREE)(points, order))


class StreamSamples:
    """A stream function at a lattice of points. Its coefficients are over (row, column)."""

    def __init__(self, axes: list[SplineAxis], points: list[Array]) -> None:
        self._axes, self.points = axes, points
        self._basis = cache(lambda axis, order: axes[axis].basis(points[axis], order))
        self._products = cache(self._products_along)

    def derivative(self, coefficients: Array, orders: Orders) -> Array:
        return self._basis(0, orders[0]) @ (self._basis(1, orders[1]) @ coefficients.T).T

    def displacement(self, coefficients: Array) -> Array:
        """Over (column or row, row, column)."""
        return np.array([sign * self.derivative(coefficients, d) for sign, d in COMPONENTS])

    def load(self, forces: Array) -> Array:
        """The transpose of `displacement`."""
        return np.sum(
            [
                sign * (self._basis(0, down).T @ force) @ self._basis(1, across)
                for force, (sign, (down, across)) in zip(forces, COMPONENTS, strict=True)
            ],
            axis=0,
        )

    def stencil(self, weights: Array, first: Orders, second: Orders) -> Array:
        """The matrix of the weighted sum of one derivative times another.

        It is over (offset in rows, row, offset in columns, column).
        """
        down, across = (self._products(axis, first[axis], second[axis]) for axis in (0, 1))
        rows, columns = (axis.size for axis in self._axes)
        return (across @ (down @ weights).T).T.reshape(len(_OFFSETS), rows, len(_OFFSETS), columns)

    def _products_along(self, axis: int, first: int, second: int) -> sparse.csr_array:
        """Each basis function times each that overlaps it, over (offset and function, point)."""
        own, other = self._basis(axis, first), self._basis(axis, second)
        size = self._axes[axis].size
        shifted = (other @ sparse.eye_array(size, k=-offset) for offset in _OFFSETS)
        return sparse.csr_array(sparse.vstack([own.multiply(each).T for each in shifted]))


def solve_stencils(stencils: Iterable[Array], load: Array) -> Array:
    """The coefficients at which the sum of some symmetric stencils balances a load."""
    stencil: Array = sum(stencils, np.zeros(()))
    if load.shape[1] > load.shape[0]:  # The band is narrower the other way round.
        return solve_stencils([stencil.transpose(2, 3, 0, 1)], load.T).T
    columns = load.shape[1]
    band = np.zeros((DEGREE * (columns + 1) + 1, load.size))
    for down in range(DEGREE + 1):
        for across in _OFFSETS if down else range(DEGREE + 1):
            band[down * columns + across] += stencil[DEGREE + down, :, DEGREE + across].ravel()
    # A constant stream function moves nothing, so a coefficient in the middle is tied to zero.
    band[0, len(load) // 2 * columns + columns // 2] += band[0].max()
    return linalg.solveh_banded(band, load.ravel(), lower=True).reshape(load.shape)
