"""`[tracking]`: the terms that make a flow carry each frame onto the next.

For each pair, m is the mismatch as the squared displacement error that one pixel would have, and e
the density of the displacement's roughness, both in pixels. With a `smoothing` length l, a pair
costs b m + l^6 mean(e), where b is the filter's bandwidth. Without one it costs

    b m^(1/4) + c mean(e^(1/4)),

which smooths each place over the length l = (c (m/e)^(3/4))^(1/6). That is MacKay's rule for the
weight of a prior, l^6 e / m = the density of the modes that the data resolve, which goes as 1/l^2.
"""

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
from thermoflow.elements.observations.estimates import Estimator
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
        frames, smoothing = source.frames[settings.frames], settings.smoothing
        self._controls, self._control = controls, controls[settings.control]
        self._lattice = lattice = PixelLattice(discretisation, frames, settings.lighting)
        power = 1.0 if smoothing else POWER
        self._source, self._discretisation = source, discretisation
        self.lighting_degree = lattice.lighting.degree
        # To the square of a third derivative in pixels of the displacement in pixels.
        scale = (
            np.diff(frames.times)[frames.pairs].mean() * np.abs(lattice.placement.step).prod()
        ) ** 2
        floor = least_roughness(frames.shape)
        self._roughness = Roughness(discretisation, self._control.variable, scale, floor, power)
        factor = settings.smoothness * (smoothing**6 if smoothing else SMOOTHNESS)

        self._terms: dict[int, list[tuple[Pair, Smoothness]]] = {}
        lengths = intervals(source.case.time, frames).items()
        for index, (step, length) in zip(frames.pairs, lengths, strict=False):
            terms = Pair(lattice, index, length, power), Smoothness(self._roughness, factor)
            cost.add("mismatch", terms[0], [step])
            cost.add("roughness", terms[1], [step])
            ((level, _),) = self._control.basis.at(step)
            self._terms.setdefault(level, []).append(terms)
        self._kept: dict[int, Factors] = {}
        self._iterations = 0
        self._lifetime = FACTORS_LIFETIME if settings.start == "correlation" else 1
        if settings.needs_estimate:
            self._follow_estimates(settings)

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

    def _follow_estimates(self, settings: Tracking) -> None:
        """Take from each pair's first estimate what the settings ask for."""
        control, controls, domain = self._control, self._controls, self._discretisation.domain
        estimates = iter(Estimator(self._lattice, domain, control.coordinates, settings).of_pairs())
        parts = controls.split(controls.initial.copy())
        for level, terms in self._terms.items():
            for number, (pair, _) in enumerate(terms):
                estimate = next(estimates)
                if settings.mismatch == "robust":
                    pair.weigh_by(estimate)
                if settings.edges == "held":
                    pair.hold_to(estimate)
                if number == 0:
                    parts[control][level] = estimate.start / pair.to_pixels
        if settings.start == "correlation":
            controls.initial = controls.admissible(controls.join(parts))

    def _matrix(self, level: int) -> PETSc.Mat:
        terms = self._terms[level]
        matrix = self._roughness.matrix(
            np.sum([smoothness.stiffness for _, smoothness in terms], axis=0)
        )
        for pair, _ in terms:
            matrix.axpy(1.0, normal := pair.normal_matrix())
            normal.destroy()
        return matrix
