"""Whether a constraint is linear in the controls and needs no solve, as its form shows.

Values cannot show it: min(feed, 10) is a straight line at every feed below 10.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.classes import Expr, Grad

from thermoflow.case.references import names_used, with_derived_quantities
from thermoflow.case.sections.goals import Measured
from thermoflow.case.timing.cycle import phase_of_step
from thermoflow.core.parallel import on_any
from thermoflow.elements.forms.nodal import nodal_weights
from thermoflow.elements.forms.stage import Prescription
from thermoflow.elements.forms.symbolic import degrees, expanded
from thermoflow.elements.model.conditions import Conditions
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.problem.translate import Translator


def is_linear_in_controls(conditions: Conditions, measured: Measured, steps: Sequence[int]) -> bool:
    """At those steps. A constant part is allowed, and so is the velocity where it is prescribed."""
    discretisation = conditions.discretisation
    if not _is_formula(measured):
        return _is_explicit(conditions, measured, steps) and _is_affine(
            discretisation, _local(discretisation, measured)
        )
    assert measured.value
    case = with_derived_quantities(discretisation.case)
    used = {
        name: quantity
        for name in sorted(names_used(case, measured.value))
        if (quantity := case.quantities.get(name)) and not _is_formula(quantity)
    }
    # A function of integrals has the degree of the same function of their integrands.
    symbols = discretisation.inputs.signals | {
        name: _local(discretisation, quantity) for name, quantity in used.items()
    }
    controls = {
        name: variable.function for name, variable in discretisation.inputs.controls.items()
    }
    symbols = controls | symbols
    if names_used(case, measured.value) - {"pi", *symbols, *case.parameters}:
        return False  # It names something that is solved for.
    value = Translator(case.parameters, symbols, discretisation.domain.dimension)(measured.value)
    explicit = all(_is_explicit(conditions, quantity, steps) for quantity in used.values())
    return explicit and _is_affine(discretisation, value)


def prescribed_velocities(conditions: Conditions, phase: str | None) -> list[Prescription]:
    """Those that follow from the controls without a solve."""
    discretisation = conditions.discretisation
    if "velocity" not in discretisation.fields or discretisation.motion or discretisation.felt:
        return []
    return conditions.prescriptions(discretisation.case.features_during(phase), "velocity")


def _is_formula(measured: Measured) -> bool:
    return bool(measured.value and not measured.at)


def _local(discretisation: Discretisation, measured: Measured) -> Expr:
    """The integrand of an integral, or the expression of a probe."""
    expression = measured.integrand or measured.value
    assert expression
    return discretisation.translator()(expression)


def _is_affine(discretisation: Discretisation, value: Expr) -> bool:
    """In all variables together."""
    for form in expanded([ufl.inner(value, _ones(value)) * discretisation.dx]):
        unknowns = [variable.function for variable in discretisation.workspace.inputs(form)]
        _, highest = degrees(form, unknowns)
        if highest > 1:
            return False
    return True


def _ones(value: Expr) -> Expr:
    return ufl.as_ufl(1) if not value.ufl_shape else ufl.as_vector([1] * len(value))


def _is_explicit(conditions: Conditions, measured: Measured, steps: Sequence[int]) -> bool:
    """Whether an integral or a probe uses only controls, and velocities that are linear in them."""
    discretisation = conditions.discretisation
    value = expand_derivatives(_local(discretisation, measured))
    form = (
        discretisation.moved_value(value) * discretisation.dx
        if measured.at
        else discretisation.moved(value * discretisation.dx)
    )
    solved = set(discretisation.workspace.inputs(form)) - set(
        discretisation.inputs.controls.values()
    )
    if not solved:
        return True
    on_boundary = not measured.at and discretisation.domain.places.is_boundary(measured.on)
    if (
        solved != {discretisation.fields.get("velocity")}
        or not on_boundary
        or has_type(value, Grad)
    ):
        return False
    if 0 in steps:  # There the velocity is the initial one.
        return False
    phases = dict.fromkeys(phase_of_step(discretisation.case, step) for step in steps)
    return all(_is_prescribed(conditions, measured, phase) for phase in phases)


def _is_prescribed(conditions: Conditions, measured: Measured, phase: str | None) -> bool:
    """Whether all of a boundary has a prescribed velocity that is linear in the controls."""
    discretisation = conditions.discretisation
    walls = [wall for wall in prescribed_velocities(conditions, phase) if wall.axis is None]
    space = discretisation.fields["velocity"].space
    boundary = discretisation.domain.nodal_measure(measured.on, space)
    covered = {patch for wall in walls for patch in wall.measure.subdomain_id()}
    if not set(boundary.subdomain_id()) <= covered:
        return False
    affine = [_is_affine(discretisation, wall.value) for wall in walls]
    if all(affine):
        return True
    # A neighbour's value reaches the nodes that it shares. Of two values, the later holds.
    nonlinear: NDArray[np.bool_] = np.zeros(
        discretisation.fields["velocity"].array.size, dtype=bool
    )
    for wall, is_affine in zip(walls, affine, strict=True):
        nonlinear[nodal_weights(space, wall.measure) > 0] = not is_affine
    return not on_any(
        discretisation.domain.comm, nonlinear[nodal_weights(space, boundary) > 0].any()
    )
