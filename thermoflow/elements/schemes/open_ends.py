"""The open boundaries of a pressure correction.

On each, the pressure p differs from the outer one P by a normal stress m = p - P, from viscosity
and from backflow. A step keeps the m of the step before, and lets its change

    j = p - P - m

be small by Nitsche's method. So the pressure follows P at once, however that answers to the flow,
and as the flow settles it meets the very condition that the coupled scheme gives it. In each
function, P and p are those that the given step holds as new, and phi is the pressure's increment.
"""

import ufl
from ufl.classes import Expr

from thermoflow.elements.forms.stage import Prescription, Stage
from thermoflow.elements.model.step import ElementStep
from thermoflow.physics.base.boundary import BoundaryFeature, on_boundaries
from thermoflow.physics.base.feature import Feature
from thermoflow.physics.base.unknowns import NORMAL_STRESS
from thermoflow.physics.terms.stabilisation import coordinate_slopes


def features(step: ElementStep) -> list[BoundaryFeature]:
    """Those that are open during a step."""
    return [feature for feature in on_boundaries(step.features) if feature.opens]


def pushes(step: ElementStep) -> list[ufl.Form]:
    """j v.n. Beside the boundaries' own terms of momentum, it makes them push with p - m."""
    outward = ufl.dot(step.test("velocity"), step.normal)
    return [_jump(step, end) * outward * step.measure(end.on) for end in features(step)]


def poisson_terms(step: ElementStep, increment: Expr) -> list[ufl.Form]:
    """(eta j - dphi/dn) q - j dq/dn, beside grad phi . grad q."""
    test, terms = step.test("pressure"), []
    for end in features(step):
        outflow = ufl.dot(correction(step, end, increment), step.normal)
        symmetry = _jump(step, end) * ufl.dot(ufl.grad(test), step.normal)
        terms.append((outflow * test - symmetry) * step.measure(end.on))
    return terms


def correction(step: ElementStep, feature: Feature, increment: Expr) -> Expr:
    """eta j n - grad phi: how the increment pushes the fluid on a feature's boundaries.

    The flows that follow from it balance the volume exactly. Where nothing is open, it is zero.
    """
    if not (isinstance(feature, BoundaryFeature) and feature.opens):
        return ufl.zero(step.domain.dimension)
    return _penalty(step) * _jump(step, feature) * step.normal - ufl.grad(increment)


def updates(step: ElementStep) -> list[Stage]:
    """The new m, if any boundary ever opens. It is zero on those that are shut."""
    if (stress := step.discretisation.unknowns.get(NORMAL_STRESS.name)) is None:
        return []
    values = [
        Prescription(
            stress,
            step.moved(step.new("pressure") - end.outer_pressure(step)),
            step.domain.nodal_measure(end.on, stress.space),
        )
        for end in features(step)
    ]
    return [Stage(stress.name, {stress: []}, values)]


def _jump(step: ElementStep, end: BoundaryFeature) -> Expr:
    return step.new("pressure") - end.outer_pressure(step) - step.earlier(NORMAL_STRESS.name)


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
