"""`[tracking]`: the terms that make a flow carry each frame onto the next.

For each pair, m is the mismatch as the squared displacement error that one pixel would have, and e
the density of the displacement's roughness, both in pixels. With a `smoothing` length l, a pair
costs b m + l^6 mean(e), where b is the filter's bandwidth. Without one it costs

    b m^(1/4) + c mean(e^(1/4)),

which smooths each place over the length l = (c (m/e)^(3/4))^(1/6). That is MacKay's rule for the
weight of a prior, l^6 e / m = the density of the modes that the data resolve, which goes as 1/l^2.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from firedrake.petsc import PETSc

from thermoflow.case.loader import CaseFile
from thermoflow.case.sections.tracking import Tracking
from thermoflow.case.timing.moments import intervals
from thermoflow.core.arrays import Array
from thermoflow.elements.controls.controls import ElementControls
from thermoflow.elements.goals.objective import Objective
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.elements.observations.balance import POWER, SMOOTHNESS, least_roughness
from thermoflow.elements.observations.camera import MotionCamera
from thermoflow.elements.observations.estimates import Estimator, FirstEstimate
from thermoflow.elements.observations.factors import Factors
from thermoflow.elements.observations.lattice import PixelLattice
from thermoflow.elements.observations.pair import Pair
from thermoflow.elements.observations.roughness import Roughness
from thermoflow.problem.parts import Extra

# The factors of further pairs are made anew each time, lest a long film fill the memory.
KEPT_UNKNOWNS = 400_000
# From a first estimate the flow changes little, so factors serve for so many iterations.
FACTORS_LIFETIME = 5


@dataclass
class Smoothness:
    """The roughness of the velocity from which one pair starts."""

    roughness: Roughness
    factor: float
    stiffness: Array = field(init=False)

    def value(self) -> float:
        return self.factor * self.roughness.value()

    def add_gradient(self, weight: float) -> None:
        self.stiffness = self.roughness.add_gradient(weight * self.factor)

    def add_curvature(self, weight: float) -> None:
        self.roughness.add_curvature(weight * self.factor)


class Tracker:
    """The observation of a flow through the frames that it carries onto one another.

    It adds its terms to an objective, and knows a sparse matrix that is near their Hessian.
    """

    reconstructs = True

    def __init__(
        self,
        source: CaseFile,
        discretisation: Discretisation,
        controls: ElementControls,
        cost: Objective,
    ) -> None:
        settings = source.case.tracking
        assert settings
        frames = source.frames[settings.frames]
        self._controls, self._control = controls, controls[settings.control]
        self._lattice = lattice = PixelLattice(discretisation, frames, settings.lighting)
        power = 1.0 if settings.smoothing else POWER
        self._source, self._discretisation = source, discretisation
        self.lighting_degree = lattice.lighting.degree
        # To the square of a third derivative in pixels of the displacement in pixels.
        scale = (
            np.diff(frames.times)[frames.pairs].mean() * np.abs(lattice.placement.step).prod()
        ) ** 2
        floor = least_roughness(frames.shape)
        self._roughness = Roughness(discretisation, self._control.variable, scale, floor, power)
        self._terms: dict[int, list[tuple[Pair, Smoothness]]] = {}
        self._add_pairs(settings, cost, power)
        self._kept: dict[int, Factors] = {}
        self._iterations = 0
        self._lifetime = FACTORS_LIFETIME if settings.start == "correlation" else 1

    @property
    def preconditioner(self) -> "Tracker":
        return self

    def extras(self) -> list[Extra]:
        return [MotionCamera(self._source, self._discretisation, self.lighting_degree)]

    def renew(self) -> None:
        self._iterations += 1
        if (self._iterations - 1) % self._lifetime:
            return
        while self._kept:
            self._kept.popitem()[1].destroy()

    def precondition(self, gradient: Array, otherwise: Array) -> Array:
        """The Gauss-Newton step for the initial velocity, as if it did not change until mid-pair.

        It is linearised where the gradient was last taken. Other controls get `otherwise`.
        """
        control, controls = self._control, self._controls
        parts, loads = controls.split(otherwise.copy()), controls.split(gradient)[control]
        divergence = controls.divergence(control) if control.settings.divergence_free else None
        for level, load in enumerate(loads):
            factors = self._kept.get(level) or Factors(self._matrix(level), divergence)
            parts[control][level] = factors.solve(load)
            if level * control.variable.space.dim() <= KEPT_UNKNOWNS:
                self._kept[level] = factors
            else:
                factors.destroy()
        return controls.join(parts)

    def _add_pairs(self, settings: Tracking, cost: Objective, power: float) -> None:
        """Each pair's terms, with what the settings ask for of its first estimate."""
        control, controls, lattice = self._control, self._controls, self._lattice
        frames, smoothing = lattice.spectrum.frames, settings.smoothing
        factor = settings.smoothness * (smoothing**6 if smoothing else SMOOTHNESS)
        estimates: Sequence[FirstEstimate | None] = [None] * len(frames.pairs)
        if settings.needs_estimate:
            domain = self._discretisation.domain
            estimates = Estimator(lattice, domain, control.coordinates, settings).of_pairs()
        starts = controls.split(controls.initial.copy())
        lengths = intervals(self._source.case.time, frames).items()
        for first, estimate, (step, length) in zip(frames.pairs, estimates, lengths, strict=False):
            weighed = estimate if settings.mismatch == "robust" else None
            pair = Pair(lattice, first, length, power, weighed)
            smoothness = Smoothness(self._roughness, factor)
            cost.add("mismatch", pair, [step])
            cost.add("roughness", smoothness, [step])
            ((level, _),) = control.basis.at(step)
            if estimate and settings.edges == "held":
                pair.hold_to(estimate)
            if estimate and level not in self._terms:
                starts[control][level] = estimate.start / pair.to_pixels
            self._terms.setdefault(level, []).append((pair, smoothness))
        if settings.start == "correlation":
            controls.initial = controls.admissible(controls.join(starts))

    def _matrix(self, level: int) -> PETSc.Mat:
        terms = self._terms[level]
        matrix = self._roughness.matrix(
            np.sum([smoothness.stiffness for _, smoothness in terms], axis=0)
        )
        for pair, _ in terms:
            pair.add_normal_matrix(matrix)
        return matrix
