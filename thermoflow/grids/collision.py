"""The algebra of the multiple-relaxation-time scheme, at one node and for one scalar.

All is in lattice units: a cell's sides and the step are 1, and the speed of sound is 3^(-1/2).
Equation numbers are those of Belmiloudi's paper.
"""

from collections.abc import Sequence
from itertools import product

import casadi as ca
import numpy as np

from thermoflow.geometry.arrays import Indices
from thermoflow.grids.symbols import Value, column, total

_FLUX_ROWS, _OTHER_ROWS = [3, 5], [1, 2, 4, 6, 7, 8]


class Stencil:
    """D2Q9 or D3Q19. The population at rest comes first."""

    def __init__(self, dimension: int) -> None:
        moves = sorted(product((0, 1, -1), repeat=dimension), key=np.count_nonzero)
        self.velocities: Indices = np.array([each for each in moves if np.count_nonzero(each) < 3])
        by_length = {2: (4 / 9, 1 / 9, 1 / 36), 3: (1 / 3, 1 / 18, 1 / 36)}[dimension]
        self.weights = np.take(by_length, np.count_nonzero(self.velocities, axis=1))

    def number(self, velocity: Indices) -> int:
        return int((self.velocities == velocity).all(axis=1).argmax())

    def flux(self, populations: Value) -> Value:
        return _times(self.velocities.T, populations)

    def having(self, density: Value, flux: Value, stress: Value | None = None) -> Value:
        """The equilibrium (36): populations with the second moment `stress` + density I / 3."""
        shares = density + _times(self.velocities, 3 * flux)
        if stress is not None:
            pairs = np.einsum("ia,ib->iab", *[self.velocities] * 2).reshape(len(self.weights), -1)
            shares += _times(pairs, ca.vec(4.5 * stress)) - 1.5 * ca.trace(stress)
        return ca.DM(self.weights) * shares

    def moments(self) -> np.ndarray:
        """Lallemand and Luo's orthogonal moments of D2Q9, a row each."""
        x, y = self.velocities.T
        square = x**2 + y**2
        energies = (3 * square - 4, (9 * square**2 - 21 * square + 8) // 2)
        heat = 3 * square - 5
        return np.array([x**0, *energies, x, heat * x, y, heat * y, x**2 - y**2, x * y])


def relaxation(diffusivity: Value, second_moment: float) -> Value:
    """K, the rate at which the flux relaxes."""
    return ca.inv_minor(ca.SX.eye(diffusivity.shape[0]) / 2 + 3 / second_moment * diffusivity)


def unrelaxed(
    stencil: Stencil, kind: str, rates: Sequence[float], excess: Value, flux: Value, rate: Value
) -> Value:
    """What a collision leaves of the `excess` over the equilibrium, whose own flux is `flux`.

    That relaxes at the tensor `rate`, and the other moments at their `rates`.
    """
    if kind == "projected":
        (other,) = rates
        return (1 - other) * excess + stencil.having(ca.SX(0), other * flux - rate @ flux)
    moments = stencil.moments()
    inverse = moments.T / (moments**2).sum(axis=1)
    kept = ca.DM(1 - np.resize(rates, 6)) * _times(moments[_OTHER_ROWS], excess)
    return _times(inverse[:, _OTHER_ROWS], kept) + _times(
        inverse[:, _FLUX_ROWS], flux - rate @ flux
    )


def adding_up_to(populations: Value, mass: Value) -> list[Value]:
    """The one at rest makes up the sum, since the weights' round-off would add up over a run."""
    moving = populations.elements()[1:]
    return [mass - total(moving), *moving]


def _times(matrix: np.ndarray, vector: Value) -> Value:
    entries = column([vector]).elements()
    terms = ([float(w) * v for w, v in zip(row, entries, strict=True) if w] for row in matrix)
    return column(total(each) if each else 0 for each in terms)
