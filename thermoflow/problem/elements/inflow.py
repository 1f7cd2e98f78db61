"""Incompressible flow has no solution if a closed domain takes in more than it lets out."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from ufl.classes import Zero

from thermoflow.case.cycle import phase_of_step, phases
from thermoflow.case.references import names_used
from thermoflow.schemes.equations import Equations
from thermoflow.schemes.forms import Functional
from thermoflow.schemes.model import Model

CHECKED_STEPS = 200


def net_inflow(model: Model, load_controls: Callable[[int], None]) -> str | None:
    """A complaint, if the prescribed velocities do not balance at some step."""
    case = model.case
    steps = np.linspace(1, case.time.steps, min(case.time.steps, CHECKED_STEPS), dtype=int).tolist()
    for phase in phases(case):
        during = [step for step in steps if phase_of_step(case, step) == phase]
        if complaint := _imbalance(model, Equations(model, phase), during, load_controls):
            return complaint
    return None


def _imbalance(
    model: Model, equations: Equations, steps: list[int], load_controls: Callable[[int], None]
) -> str | None:
    if not equations.floating_pressure:
        return None
    case, normal = model.case, fd.FacetNormal(model.domain.mesh)
    moving = {k: u for k, u in equations.prescribed("velocity").items() if not isinstance(u, Zero)}
    if not moving:
        return None

    def integral(integrand: Callable, degree: int) -> Functional:
        measures = {key: model.domain.measure(case.boundaries[key].on, degree) for key in moving}
        return Functional(
            model.workspace, sum(integrand(u) * measures[k] for k, u in moving.items())
        )

    inflow, rough = (integral(lambda u: -fd.dot(u, normal), degree) for degree in (12, 4))
    allowance = integral(lambda u: 1e-3 * abs(fd.dot(u, normal)) + 1e-9 * fd.sqrt(fd.dot(u, u)), 4)
    given = (case.boundaries[key].conditions["velocity"].given.values() for key in moving)
    varies = any(names_used(case, each) & {"t", *case.controls} for (each,) in given)
    for step in steps if varies else steps[:1]:
        model.workspace.clock.set(case.time.at(step))
        load_controls(step)
        net = inflow.value()
        if abs(net) > allowance.value() + 3 * abs(net - rough.value()):
            when = (
                f" at t = {case.time.at(step):g}"
                if len(steps) > 1 and (varies or case.cycle)
                else ""
            )
            keys = ", ".join(f"boundaries.{key}.velocity" for key in moving)
            return (
                f"{keys}: a closed domain has a net inflow of {net:.3g}{when}; "
                "balance the flows, or give an outlet velocity = { traction = 0 }"
            )
    return None
