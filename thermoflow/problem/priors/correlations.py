"""Correlations between a control's values, each given by the operator that removes it."""

from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from thermoflow.core.arrays import Array


class SpaceCorrelation(Protocol):
    """A matrix W that turns a field of about unit variance into independent unit normal values.

    So the field's precision is W^T W. Arrays are over (level, node, component), and nodes that are
    pinned to zero stay so. Every method is collective.
    """

    def whiten(self, values: Array, transpose: bool = False) -> Array:
        """W, or its transpose, times some values."""

    def colour(self, values: Array, transpose: bool = False) -> Array:
        """The inverse of `whiten`."""

    def variances(self) -> Array:
        """The variance at each of this rank's nodes. It costs a solve for each node of any rank."""


class SingleNode:
    """That of a uniform control, which has nothing to be correlated with."""

    def __init__(self, own_nodes: int) -> None:
        self._own_nodes = own_nodes

    def whiten(self, values: Array, transpose: bool = False) -> Array:
        return values

    def colour(self, values: Array, transpose: bool = False) -> Array:
        return values

    def variances(self) -> Array:
        return np.ones(self._own_nodes)


class TimeCorrelation:
    """Unit variance, and the correlation exp(-|t - t'| / tau) between levels in time.

    With r = exp(-(t_k - t_(k-1)) / tau), these are independent unit normal values:

        x_0,  and  (x_k - r x_(k-1)) / sqrt(1 - r^2)

    In a periodic run the first level follows the last, so the correlation is the sum of those
    along both ways round, scaled to 1 at no distance.
    """

    def __init__(self, times: Array | None, tau: float | None, periodic: bool) -> None:
        self._matrix = sparse.eye_array(1, format="csc")
        if times is not None and len(times) > 1:
            assert tau
            decays = np.diff(times) / tau
            self._matrix = _around(decays[0], len(times)) if periodic else _along(decays)
        self._factors = splu(self._matrix)

    def whiten(self, values: Array, transpose: bool = False) -> Array:
        matrix = self._matrix.T if transpose else self._matrix
        return (matrix @ _by_level(values)).reshape(values.shape)

    def colour(self, values: Array, transpose: bool = False) -> Array:
        solved = self._factors.solve(_by_level(values), "T" if transpose else "N")
        return solved.reshape(values.shape)


def _along(decays: Array) -> sparse.csc_array:
    """The whitening of a chain of levels, given each gap over tau."""
    fresh = np.sqrt(-np.expm1(-2 * decays))
    diagonals = [np.append(1, 1 / fresh), -np.exp(-decays) / fresh]
    return sparse.diags_array(diagonals, offsets=[0, -1], format="csc")


def _around(decay: float, levels: int) -> sparse.csc_array:
    """The whitening of a ring of evenly spaced levels."""
    fresh = np.sqrt(-np.expm1(-2 * decay) * np.tanh(levels * decay / 2))
    before = sparse.eye_array(levels, k=-1) + sparse.eye_array(levels, k=levels - 1)
    return sparse.csc_array((sparse.eye_array(levels) - np.exp(-decay) * before) / fresh)


def _by_level(values: Array) -> Array:
    return values.reshape(len(values), values.size // len(values))
