"""Making a velocity that was interpolated from another mesh free of divergence on ours.

The first step would otherwise do so, with a spike of pressure that grows as the step shrinks.
"""

from dataclasses import replace

import firedrake as fd
import ufl

from thermoflow.case.timing.cycle import phase_of_step
from thermoflow.elements.forms.stage import Componentwise, Prescription, Stage
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.conditions import Conditions, in_solids
from thermoflow.elements.model.spaces import function_with
from thermoflow.elements.model.start import Start
from thermoflow.elements.solvers.program import Program
from thermoflow.linalg.krylov import IterationCount
from thermoflow.physics.terms import flow, transport


def solenoidal_correction(conditions: Conditions, start: Start) -> fd.Function | None:
    """The least change c, in the L2 norm, that frees an interpolated velocity u of divergence.

        c + grad q = 0,     div(u + c) = 0

    It is zero wherever the first step prescribes the velocity, but takes u back to zero on the
    other run's walls at rest, which the two meshes cut differently where they are curved. It is
    solved for once, in the run's own velocity and pressure, so it must come before the run.
    """
    if (interpolated := start.interpolated) is None:
        return None
    discretisation = conditions.discretisation
    change, potential = discretisation.fields["velocity"], discretisation.fields["pressure"]
    fluid = discretisation.domain.fluid
    radius, dx = fluid.radius, fluid.restricted(discretisation.dx)
    features = discretisation.case.features_during(phase_of_step(discretisation.case, 1))

    def mass(unknown: Variable) -> list[ufl.Form]:
        return [transport.rate_term(unknown.function, fd.TestFunction(unknown.space)) * dx]

    inertia = mass(change)
    gradient = flow.pressure_term(potential.function, fd.TestFunction(change.space), radius)
    divergences = [
        flow.continuity_term(velocity, fd.TestFunction(potential.space), radius) * dx
        for velocity in (change.function, interpolated)
    ]
    held = [
        Prescription(change, ufl.zero(discretisation.domain.dimension), wall.measure, wall.axis)
        for wall in conditions.prescriptions(features, "velocity")
    ]
    if walls := start.walls_at_rest:
        held.append(Prescription(change, -interpolated, fluid.nodal_measure(walls, change.space)))
    held += [
        replace(rest, value=-interpolated) for rest in in_solids(discretisation.domain, change)
    ]
    stage = Stage(
        "projection",
        {change: [*inertia, gradient * dx], potential: divergences},
        held,
        pressure=potential,
        floating=conditions.floating(features),
        vacancies=conditions.fluid.vacancies(change, potential),
        componentwise=Componentwise(
            change, discretisation.stand_in, mass(discretisation.stand_in), inertia
        ),
    ).sliding(conditions.slip.at_rest(change))
    # The case's own options are meant for the solves of its steps.
    settings = discretisation.case.solver.model_copy(update={"options": {}})
    discretisation.workspace.clock.set(0)
    Program(discretisation.workspace, [stage], [], settings, IterationCount()).forward(0)
    return function_with(change.space, change.array)
