"""The values of uniform controls: their intervals, their correlations and their weak spots."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.problem.control import Control
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.uncertainty.posterior import Posterior

# 95 % of a normal distribution lies within so many standard deviations.
WIDTH_95 = 1.959963984540054
# If the uniform controls have more values, only those that are constant in time are listed.
MOST_LISTED = 50
# A combination is weak if it keeps this share of its prior deviation: the data tell less than that.
WEAK = math.sqrt(1 / 2)
# Smaller weights in a combination are left out.
SLIGHT = 0.1


@dataclass(frozen=True)
class FittedValue:
    """One value of a uniform control."""

    label: str
    control: Control
    number: int
    """Its place in the order of all the controls' values."""
    value: float
    deviation: float
    prior_deviation: float | None
    unit: float
    """Its prior deviation, or without a prior its own size. Combinations are in these.

    A value that cannot be told from zero has no size of its own, and takes its typical one.
    """

    def entry(self) -> dict[str, Any]:
        entry = interval(self.value, self.deviation)
        if self.control.settings.logarithmic:
            factor = math.exp(min(WIDTH_95 * self.deviation / self.value, 700))
            entry |= {"lower": self.value / factor, "upper": self.value * factor}
        return {**entry, "prior_deviation": self.prior_deviation}


def interval(value: float, deviation: float) -> dict[str, float]:
    """A value with its standard deviation, and the ends of its 95 % interval."""
    lower, upper = value - WIDTH_95 * deviation, value + WIDTH_95 * deviation
    return {"value": value, "deviation": deviation, "lower": lower, "upper": upper}


class FittedValues:
    """Those of all uniform controls, on every rank. Making them is collective."""

    def __init__(self, problem: DiscreteProblem, posterior: Posterior, deviations: Array) -> None:
        self._posterior, numbers = posterior, posterior.division.numbers
        self.all = list(_fitted_values(problem, posterior, deviations))
        listed = [value for value in self.all if value.deviation]
        if len(listed) > MOST_LISTED:
            listed = [value for value in listed if value.control.shape[0] == 1]
        self.listed = listed
        responses = [posterior.response(1.0 * (numbers == value.number)) for value in listed]
        self._covariance = posterior.covariance(responses) if listed else np.zeros((0, 0))

    def deviations(self) -> dict[str, list[float]]:
        """Each control's, level by level and within a level component by component."""
        found: dict[str, list[float]] = {}
        for value in self.all:
            found.setdefault(value.control.name, []).append(value.deviation)
        return found

    def correlations(self) -> Array:
        """The matrix between the listed values."""
        roots = np.sqrt(np.diag(self._covariance))
        return (self._covariance / np.outer(roots, roots)).clip(-1, 1)

    def open_combinations(self) -> list[dict[str, float]]:
        """The changes under which the objective does not rise at all."""
        posterior, by_number = self._posterior, {value.number: value for value in self.all}
        places = posterior.division.dense_numbers.astype(int).tolist()
        rows = [row for row, number in enumerate(places) if number in by_number]
        values = [by_number[places[row]] for row in rows]
        units = np.array([value.unit for value in values])
        columns = posterior.dense.root[rows][:, posterior.dense.unseen] / units[:, None]
        return [_weights(values, column) for column in columns.T if column.any()]

    def weak_combinations(self) -> list[dict[str, Any]]:
        """Those that are left open, and then the least certain changes of the constant values.

        A combination's `deviation` is in its values' units, so 1 means that only the prior counts.
        """
        found = [
            {"weights": weights, "deviation": math.inf} for weights in self.open_combinations()
        ]
        places = [
            place
            for place, value in enumerate(self.listed)
            if value.control.shape[0] == 1 and math.isfinite(value.deviation)
        ]
        values = [self.listed[place] for place in places]
        units = np.array([value.unit for value in values])
        scaled = self._covariance[np.ix_(places, places)] / np.outer(units, units)
        variances, directions = np.linalg.eigh(scaled)
        for variance, direction in zip(variances[::-1], directions.T[::-1], strict=True):
            if variance > WEAK**2 or not found:
                weights = _weights(values, direction)
                found.append({"weights": weights, "deviation": math.sqrt(max(variance, 0))})
        return found


def _weights(values: list[FittedValue], direction: Array) -> dict[str, float]:
    """A direction as a unit vector whose largest entry is positive, without its slight entries."""
    sizes = np.abs(direction)
    leading = np.flatnonzero(sizes > (1 - 1e-6) * sizes.max())[0]  # Round-off breaks no tie.
    weights = direction * np.sign(direction[leading]) / np.linalg.norm(direction)
    return {
        value.label: float(weight)
        for value, weight, size in zip(values, weights, sizes, strict=True)
        if size >= SLIGHT * sizes.max()
    }


def _fitted_values(
    problem: DiscreteProblem, posterior: Posterior, deviations: Array
) -> Iterator[FittedValue]:
    controls = problem.controls
    vectors = [posterior.division.numbers, posterior.fit, deviations]
    vectors += [posterior.stated_deviations(), posterior.sizes()]
    for control in (control for control in controls if control.uniform):
        own = [controls.split(vector)[control].ravel().tolist() for vector in vectors]
        rows = zip(_labels(control), *problem.comm.bcast(own), strict=True)
        for label, number, value, deviation, stated, size in rows:
            unit = stated or (abs(value) if abs(value) > WIDTH_95 * deviation else size)
            yield FittedValue(label, control, int(number), value, deviation, stated or None, unit)


def _labels(control: Control) -> Iterator[str]:
    """Such as `inflow`, `force[1]` or `force[1](t=0.5)`."""
    levels, _, components = control.shape
    for level, component in np.ndindex(levels, components):
        label = f"{control.name}[{component}]" if control.vector else control.name
        yield label if control.times is None else f"{label}(t={control.times[level]:.6g})"
