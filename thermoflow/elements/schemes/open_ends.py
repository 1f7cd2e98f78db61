"""The open boundaries of a pressure correction.

On each, the pressure p differs from the outer one P by a normal stress m = p - P, from viscosity
and from backflow. A step keeps the m of the step before, and lets its change

    j = p - P - m

be small by Nitsche's method. So the pressure follows P at once, however that answers to the flow,
and as the flow settles it meets the very condition that the coupled scheme gives it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import ufl
from ufl.classes import Expr

from thermoflow.elements.forms.stage import Prescription, Stage
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.step import ElementStep
from thermoflow.physics.base.boundary import BoundaryFeature, on_boundaries
from thermoflow.physics.base.feature import Feature
from thermoflow.physics.terms.stabilisation import coordinate_slopes


@dataclass(frozen=True)
class OpenEnds:
    """Their terms. In each method, P and p are those that the given step holds as new."""

    stress: Expr
    """m, as the step before has left it."""

    def pushes(self, step: ElementStep) -> list[ufl.Form]:
        """j v.n. Beside the boundaries' own terms of momentum, it makes them push with p - m."""
        outward = ufl.dot(step.test("velocity"), step.normal)
        return [self._jump(step, end) * outward * step.measure(end.on) for end in open_ends(step)]

    def poisson_terms(self, step: ElementStep, increment: Expr) -> list[ufl.Form]:
        """(eta j - dphi/dn) q - j dq/dn, beside grad phi . grad q."""
        test, terms = step.test("pressure"), []
        for end in open_ends(step):
            outflow = ufl.dot(self.correction(step, end, increment), step.normal)
            symmetry = self._jump(step, end) * ufl.dot(ufl.grad(test), step.normal)
            terms.append((outflow * test - symmetry) * step.measure(end.on))
        return terms

    def correction(self, step: ElementStep, feature: Feature, increment: Expr) -> Expr:
        """eta j n - grad phi: how the increment phi pushes the fluid on a feature's boundaries.

        The flows that follow from it balance the volume exactly. Where nothing is open, it is zero.
        """
        if not (isinstance(feature, BoundaryFeature) and feature.opens):
            return ufl.zero(step.domain.dimension)
        return _penalty(step) * self._jump(step, feature) * step.normal - ufl.grad(increment)

    def update(self, step: ElementStep, stress: Variable) -> Stage:
        """The new m. It is zero on boundaries that are shut, which open without any."""
        values = [
            Prescription(
                stress,
                step.moved(step.new("pressure") - end.outer_pressure(step)),
                step.domain.nodal_measure(end.on, stress.space),
            )
            for end in open_ends(step)
        ]
        return Stage(stress.name, {stress: []}, values)

    def _jump(self, step: ElementStep, end: BoundaryFeature) -> Expr:
        return step.new("pressure") - end.outer_pressure(step) - self.stress


def open_ends(step: ElementStep) -> Iterator[BoundaryFeature]:
    return (feature for feature in on_boundaries(step.features) if feature.opens)


def _penalty(step: ElementStep) -> Expr:
    """eta, the inverse of a length.

    It must exceed the ratio of a velocity's square on the boundary to that in the cells behind it,
    or momentum would answer to j more strongly than the Poisson equation expects. For elements of
    degree k, that is about (k + 1)^2 over the cells' height. More would only slow m down.
    """
    dimension, degree = step.domain.dimension, step.degree("velocity")
    slopes = coordinate_slopes(step.domain.mesh, dimension)
    over_height = ufl.sqrt(sum(ufl.dot(slope, step.normal) ** 2 for slope in slopes))
    return ((degree + 1) ** 2 + 1) * over_height
