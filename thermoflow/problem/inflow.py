"""Incompressible flow has no solution if a closed domain takes in more than it lets out."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from ufl.classes import Zero

from thermoflow.case.references import names_used
from thermoflow.schemes.forms import Functional
from thermoflow.schemes.model import Model

CHECKED_STEPS = 200


def net_inflow(model: Model, load_controls: Callable[[int], None]) -> str | None:
    """A complaint, if the prescribed velocities do not balance at some step."""
    if not model.floating_pressure:
        return None
    case, normal = model.case, fd.FacetNormal(model.domain.mesh)
    moving = {
        f"boundaries.{name}.velocity": (value, velocity, boundary.on)
        for name, boundary in case.boundaries.items()
        if (condition := boundary.conditions.get("velocity")) and (value := condition.value)
        if not isinstance(velocity := model.translator()(value, True), Zero)
    }
    if not moving:
        return None

    def integral(integrand: Callable, degree: int) -> Functional:
        parts = (integrand(u) * model.domain.measure(on, degree) for _, u, on in moving.values())
        return Functional(model.workspace, sum(parts))

    inflow, rough = (integral(lambda u: -fd.dot(u, normal), degree) for degree in (12, 4))
    allowance = integral(lambda u: 1e-3 * abs(fd.dot(u, normal)) + 1e-9 * fd.sqrt(fd.dot(u, u)), 4)
    used = {name for value, _, _ in moving.values() for name in names_used(case, value)}
    count = min(case.time.steps, CHECKED_STEPS) if used & {"t", *case.controls} else 1
    for step in np.linspace(1, case.time.steps, count, dtype=int).tolist():
        model.workspace.clock.set(case.time.at(step))
        load_controls(step)
        net = inflow.value()
        if abs(net) > allowance.value() + 3 * abs(net - rough.value()):
            when = f" at t = {case.time.at(step):g}" if count > 1 else ""
            return (
                f"{', '.join(moving)}: a closed domain has a net inflow of {net:.3g}{when}; "
                "balance the flows, or give an outlet velocity = { traction = 0 }"
            )
    return None
