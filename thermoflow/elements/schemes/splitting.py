"""The splitting scheme of Song, Yuan and Yue (2022)."""

from functools import cached_property

import firedrake as fd
import ufl
from ufl.classes import Expr

from thermoflow.case.timing.cycle import openings, phases
from thermoflow.elements.forms.stage import Componentwise, Stage
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.step import ElementStep
from thermoflow.elements.model.system import System, residual
from thermoflow.elements.schemes.scheme import Scheme
from thermoflow.physics import fluid
from thermoflow.physics.base import boundary
from thermoflow.physics.terms import flow, transport


class Splitting(Scheme):
    """One step solves for each scalar c, then a tentative velocity w, then u and p:

        (c - c_old)/dt + u_old.grad c - div(k grad c) = s
        (w - u_old)/dt + (u_old.grad) w - nu Lap w + grad p_old = f(c)
        (u - w)/dt + grad(p - p_old) = 0,   div u = 0

    The projection is a saddle-point problem that keeps the whole velocity condition, their (3.6).
    At second order the differences are BDF2, and u_old is extrapolated to the new time.
    """

    def remembered(self) -> list[str]:
        return list(self.discretisation.fields)

    def solves(self, step: ElementStep) -> list[Stage]:
        old = step.extrapolated
        if self.case.flow:
            old["pressure"] = self._unswitched * old["pressure"]
        step, stages = step.with_fields(old), []
        for name in self.case.scalars:
            # A scalar sees its own new value, and those of the scalars listed before it.
            step = step.with_fields({name: step.new(name)})
            stages.append(System(self.conditions).add(step, name).stage(name))
        if self.case.flow:
            stages += [self._momentum(step), self._projection(step.in_fluid())]
        return stages

    def _momentum(self, step: ElementStep) -> Stage:
        step = step.with_lagged({"velocity": step.field("velocity")})
        step = step.solving_for(velocity=self._tentative.function)
        return System(self.conditions).add(step, "velocity", self._tentative).stage("momentum")

    def _projection(self, step: ElementStep) -> Stage:
        velocity, pressure = (self.discretisation.fields[n] for n in ("velocity", "pressure"))
        rate, component = step.rate("velocity"), self.discretisation.stand_in
        assert rate

        def inertia(unknown: Variable, change: Expr) -> list[ufl.Form]:
            term = transport.rate_term(rate.weight * change, fd.TestFunction(unknown.space))
            return [fluid.density(step) * term * step.dx]

        correction = inertia(velocity, velocity.function - self._tentative.function)
        increment = pressure.function - step.field("pressure")
        push = flow.pressure_term(increment, step.test("velocity"), step.domain.radius)
        return Stage(
            "projection",
            {velocity: [*correction, push * step.dx], pressure: residual(step, "pressure")},
            self.conditions.prescriptions(step.features, "velocity"),
            pressure=pressure,
            floating=self.conditions.floating(step.features),
            vacancies=self.conditions.fluid.vacancies(velocity, pressure),
            componentwise=Componentwise(
                velocity, component, inertia(component, component.function), correction
            ),
        ).sliding(self.conditions.slip.of_velocity(velocity, step.mesh_velocity))

    @cached_property
    def _tentative(self) -> Variable:
        space = self.discretisation.fields["velocity"].space
        return self.discretisation.workspace.variable(space, "tentative")

    @cached_property
    def _unswitched(self) -> Expr | int:
        """0 in the step in which a valve opens or shuts, and otherwise 1.

        The old pressure is dropped there. At a port that was shut, it would act as a violent
        traction. Before the first step of a beat comes the last one of the beat before, or of the
        run that ours goes on from.
        """
        case, switches_at_start = self.case, self.start.switches
        by_phase = {frozenset(boundary.openings(case.features_during(p))) for p in phases(case)}
        if len(by_phase) == 1 and (case.repeats or not switches_at_start):
            return 1

        def value(time: float) -> float:
            step = max(round(time / case.time.weight), 1)
            if step == 1 and not case.repeats:
                return float(not switches_at_start)
            return float(openings(case, step - 1 or case.time.steps) == openings(case, step))

        return self.discretisation.workspace.clock.signal(value)
