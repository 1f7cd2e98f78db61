"""A smooth change in lighting between two frames, fitted by least squares."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import NDArray

from thermoflow.core.arrays import Array


class Lighting:
    """An offset and a gain, each a polynomial in row and column, at some points of a lattice.

    `own` has their numbers, row by row. Only the rows and columns that they span are worked on.
    `total` sums an array over all who hold other points of the lattice.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        own: NDArray[np.intp],
        degree: int,
        total: Callable[[Array], Array] = lambda values: values,
    ) -> None:
        self._total, self._bases, self._squares, within = total, [], [], []
        for count, places in zip(shape, np.unravel_index(own, shape), strict=True):
            last = places.max(initial=0)
            first = places.min(initial=last)
            basis = chebvander(np.linspace(-1, 1, count)[first : last + 1], degree)
            self._bases.append(basis)
            self._squares.append((basis[:, :, None] * basis[:, None]).reshape(len(basis), -1))
            within.append(places - first)
        self._shape = tuple(len(basis) for basis in self._bases)
        numbers = np.ravel_multi_index(within, self._shape)
        is_whole = np.array_equal(numbers, np.arange(np.prod(self._shape)))
        self._own = slice(None) if is_whole else numbers
        self.degree = degree

    def fitter(self, weights: Array, brightness: Array) -> Callable[[Array, Array], Array]:
        """Solves the normal equations for (offset, gain) at the points.

        To fit a difference d, give it the loads w d and w d b, where b is the brightness.
        """
        size = self.degree + 1
        moments = self._moments([weights * brightness**k for k in range(3)], self._squares)
        blocks = moments.reshape(3, *[size] * 4).transpose(0, 1, 3, 2, 4).reshape(3, size**2, -1)
        scale = np.sqrt(np.repeat([np.trace(blocks[0]), np.trace(blocks[2])], size**2)) + 1e-150
        normal = np.block([[blocks[0], blocks[1]], [blocks[1], blocks[2]]])
        # A mask can leave some polynomials undetermined.
        inverse = np.linalg.inv(normal / np.outer(scale, scale) + 1e-14 * np.eye(len(scale)))

        def fit(*loads: Array) -> Array:
            found = inverse @ (self._moments(list(loads), self._bases).ravel() / scale) / scale
            rows, columns = self._bases
            return (rows @ found.reshape(2, size, size) @ columns.T).reshape(2, -1)[:, self._own]

        return fit

    def mimicked(self, weights: Array, brightness: Array, slopes: Array) -> float:
        """The share of the change from a small shift that a change in lighting would explain."""
        fit, sums = self.fitter(weights, brightness), np.zeros(2)
        for slope in slopes.T:
            offset, gain = fit(weights * slope, weights * slope * brightness)
            sums += weights @ (offset + gain * brightness) ** 2, weights @ slope**2
        explained, whole = self._total(sums)
        return explained / whole if whole else 0.0

    def _moments(self, values: list[Array], bases: list[NDArray]) -> Array:
        lattice = np.zeros((len(values), *self._shape))
        lattice.reshape(len(values), -1)[:, self._own] = values
        return self._total(bases[0].T @ lattice @ bases[1])
