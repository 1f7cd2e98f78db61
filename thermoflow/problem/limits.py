"""Constraints as terms of an augmented Lagrangian."""

from dataclasses import dataclass

import numpy as np

from thermoflow.adjoint.stepper import Array


@dataclass(frozen=True)
class Pull:
    """For one constraint's values c, with a multiplier for each, the term is the mean of

    stiffness / 2 * distance(c + multiplier / stiffness, [lower, upper])^2, less a constant that
    makes it zero for a multiplier that is right.
    """

    lower: list[float]
    upper: list[float]
    multipliers: list[float]
    stiffness: float

    def forces(self, values: Array) -> Array:
        """The derivatives. They are also the next multipliers."""
        shifted = values + np.divide(self.multipliers, self.stiffness)
        return self.stiffness * (shifted - np.clip(shifted, self.lower, self.upper))

    def energies(self, values: Array) -> Array:
        return (self.forces(values) ** 2 - np.square(self.multipliers)) / (2 * self.stiffness)

    def curvatures(self, values: Array) -> Array:
        return self.stiffness * ((self.forces(values) != 0) | np.equal(self.lower, self.upper))

    def gap(self, values: Array) -> float:
        """It also counts the slack of a bound that still has a multiplier."""
        return float(np.abs(self.forces(values) - self.multipliers).max()) / self.stiffness
