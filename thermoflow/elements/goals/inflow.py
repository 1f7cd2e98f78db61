"""Incompressible flow has no solution if a closed domain takes in more than it lets out."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr, Zero

from thermoflow.case.references import names_used
from thermoflow.case.timing.cycle import phase_of_step, phases
from thermoflow.elements.forms.forms import Functional
from thermoflow.elements.forms.stage import Pocket
from thermoflow.elements.model.conditions import Conditions
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.elements.model.step import ElementStep
from thermoflow.physics.base.boundary import BoundaryFeature, on_boundaries
from thermoflow.physics.base.unknowns import DISPLACEMENT
from thermoflow.physics.terms.motion import swept

CHECKED_STEPS = 200


def net_inflow(conditions: Conditions, load_controls: Callable[[int], None]) -> str | None:
    """A complaint, if the prescribed velocities do not balance at some step."""
    case = conditions.discretisation.case
    steps = np.linspace(1, case.time.steps, min(case.time.steps, CHECKED_STEPS), dtype=int).tolist()
    for phase in phases(case):
        during = [step for step in steps if phase_of_step(case, step) == phase]
        for pocket in conditions.floating(case.features_during(phase)):
            if complaint := _imbalance(conditions, phase, pocket, during, load_controls):
                return complaint
    return None


def _imbalance(
    conditions: Conditions,
    phase: str | None,
    pocket: Pocket,
    steps: list[int],
    load_controls: Callable[[int], None],
) -> str | None:
    discretisation = conditions.discretisation
    case, normal = discretisation.case, fd.FacetNormal(discretisation.domain.mesh)
    features = case.features_during(phase)
    inside, fluid = _indicator(discretisation, pocket), discretisation.domain.fluid
    walls = [feature for feature in on_boundaries(features) if feature.moves_mesh]
    if not all(wall.sweeps for wall in walls):
        return None  # What passes such a boundary is known only once the mesh has moved.
    ports = {
        port: velocity
        for port, velocity in conditions.values(features, "velocity").items()
        if not isinstance(velocity, Zero) and port not in walls
    }
    if case.time.steady:
        walls = []
    entries = (entry for side in (*ports, *walls) for entry in side.entries())
    stateful = any(names_used(case, e.expression) & set(discretisation.felt) for e in entries)
    if stateful or not (ports or walls):
        return None

    def integral(integrand: Callable, degree: int) -> Functional:
        terms = (
            inside * integrand(u) * fluid.measure(port.on, degree) for port, u in ports.items()
        )
        return Functional(discretisation.workspace, sum(terms, ufl.Form([])))

    def move_to(step: int) -> None:
        discretisation.workspace.clock.set(case.time.at(step))
        load_controls(step)

    inflow, rough = (integral(lambda u: -fd.dot(u, normal), degree) for degree in (12, 4))
    allowance = integral(lambda u: 1e-3 * abs(fd.dot(u, normal)) + 1e-9 * fd.sqrt(fd.dot(u, u)), 4)
    growth, gross = swept_volumes(discretisation, walls, inside)
    used = (names_used(case, entry.expression) for port in ports for entry in port.entries())
    varies = bool(walls) or any(names & {"t", *case.controls} for names in used)
    for step in steps if varies else steps[:1]:
        move_to(step)
        net = inflow.value()
        allowed = allowance.value() + 3 * abs(net - rough.value())
        if walls:  # Their flow is a mean over the step, and any other a value at its end.
            volume, allowed = growth.value(), allowed + 1e-3 * gross.value() / case.time.weight
            move_to(step - 1)
            allowed += abs(net - inflow.value())
            net -= (volume - growth.value()) / case.time.weight
        if abs(net) > allowed:
            when = (
                f" at t = {case.time.at(step):g}"
                if len(steps) > 1 and (varies or case.cycle)
                else ""
            )
            keys = ", ".join(feature.key for feature in (*ports, *walls))
            closed = "fluid that flow.solid seals off" if fluid.solids else "a closed domain"
            return (
                f"{keys}: {closed} has a net inflow of {net:.3g}{when}; "
                "balance the flows, or give an outlet velocity = { traction = 0 }"
            )
    return None


def _indicator(discretisation: Discretisation, pocket: Pocket) -> Expr:
    """1 in a pocket, and 0 in all other fluid."""
    if not discretisation.domain.solids:
        return 1
    indicator = fd.Function(discretisation.fields["pressure"].space)
    indicator.dat.data_wo[pocket.nodes] = 1
    return indicator


def swept_volumes(
    discretisation: Discretisation, walls: Sequence[BoundaryFeature], weight: Expr = 1
) -> tuple[Functional, Functional]:
    """The volume that some walls have added, and that with its parts all counted as positive."""
    net = gross = ufl.Form([])
    for wall in walls:
        rest = (
            fd.Constant(0) * discretisation.unknowns[DISPLACEMENT.name].function
        )  # It names the mesh.
        moved = rest + wall.displacement(ElementStep(discretisation))
        volume = weight * swept(rest, moved, discretisation.domain.radius is not None)
        measure = discretisation.domain.fluid.plain_measure(wall.on)(degree=12)
        net, gross = net + volume * measure, gross + abs(volume) * measure
    return Functional(discretisation.workspace, net), Functional(discretisation.workspace, gross)
