"""The exact solution of a shock tube whose waves are a rarefaction, a contact and a shock."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

GAMMA = 1.4
SOD = ([1, 0, 1], [0.125, 0, 0.1])


@dataclass(frozen=True)
class Tube:
    """`left` and `right` are density, velocity and pressure. The rest is between the waves."""

    left: list[float]
    right: list[float]
    pressure: float
    velocity: float
    densities: tuple[float, float]
    shock_speed: float

    def density(self, rays: np.ndarray) -> np.ndarray:
        """At these values of (x - jump) / t."""
        density, velocity, pressure = self.left
        sound = (GAMMA * pressure / density) ** 0.5
        local = (2 * sound + (GAMMA - 1) * (velocity - rays)) / (GAMMA + 1)
        fan = density * (local.clip(0, sound) / sound) ** (2 / (GAMMA - 1))
        beyond = np.where(rays < self.shock_speed, self.densities[1], self.right[0])
        return np.where(rays < self.velocity, fan.clip(min=self.densities[0]), beyond)


def solve_tube(left: list[float], right: list[float]) -> Tube:
    def expanded(pressure: float) -> float:
        sound = (GAMMA * left[2] / left[0]) ** 0.5
        fall = 1 - (pressure / left[2]) ** ((GAMMA - 1) / (2 * GAMMA))
        return left[1] + 2 * sound / (GAMMA - 1) * fall

    def mass_flux(pressure: float) -> float:
        return (right[0] * ((GAMMA + 1) * pressure + (GAMMA - 1) * right[2]) / 2) ** 0.5

    def mismatch(pressure: float) -> float:
        return expanded(pressure) - right[1] - (pressure - right[2]) / mass_flux(pressure)

    pressure = brentq(mismatch, right[2], left[2], xtol=1e-14)
    velocity, shock = expanded(pressure), right[1] + mass_flux(pressure) / right[0]
    densities = (
        left[0] * (pressure / left[2]) ** (1 / GAMMA),
        mass_flux(pressure) / (shock - velocity),
    )
    return Tube(left, right, pressure, velocity, densities, shock)


def density_error(tube: Tube, densities: np.ndarray, end: float = 0.17) -> float:
    """In L1, of values at the centres of equal cells from 0 to 1, with the jump in the middle."""
    centres = (np.arange(len(densities)) + 0.5) / len(densities)
    return float(np.abs(densities - tube.density((centres - 0.5) / end)).mean())
