"""The projection scheme: incremental pressure correction, with one Poisson equation a step."""

from dataclasses import replace
from functools import cached_property

import firedrake as fd
import ufl
from ufl.classes import Expr

from thermoflow.elements.forms.stage import Componentwise, Prescription, Stage
from thermoflow.elements.model.conditions import Conditions
from thermoflow.elements.model.start import Start
from thermoflow.elements.model.step import ElementStep
from thermoflow.elements.model.system import System, residual, updates
from thermoflow.elements.model.walls.sliding import SlipWalls, is_flat
from thermoflow.elements.schemes import open_ends
from thermoflow.elements.schemes.scheme import Scheme
from thermoflow.physics import fluid, subscales
from thermoflow.physics.base.algebra import is_zero
from thermoflow.physics.base.feature import Feature
from thermoflow.physics.base.step import Integration
from thermoflow.physics.base.unknowns import NORMAL_STRESS


class PressureCorrection(Scheme):
    """With the extrapolated velocity U and the weight g of the new level in a rate, one step does:

    1. Move the mesh, if it moves.
    2. Momentum:    rho (du*/dt + U.grad u* + u* div U / 2) - div(mu grad u*) = f - grad p_old
    3. Pressure:    Lap phi = rho g div u*,     p = p_old + phi
    4. Correction:  u = u* - grad phi / (rho g), wherever u is not prescribed
    5. Update the unknowns that follow from the flow, and solve for each scalar.

    A drag sigma adds to rho g in steps 3 and 4, so that the pressure cannot push fluid through it.
    There is exactly one pass, as a varying count would make the objective jump. Forces and
    viscosities see extrapolated scalars. See Guermond, Minev and Shen (2006).
    """

    blends_orders = True

    def __init__(self, conditions: Conditions, start: Start) -> None:
        super().__init__(conditions, start)
        if not self.case.flow:
            return
        fields, variable = self.discretisation.fields, self.discretisation.workspace.variable
        self._velocity, self._pressure = fields["velocity"], fields["pressure"]
        self.tentative = variable(self._velocity.space, "tentative")
        self._is_equal_order = self.case.flow.elements == "equal_order"
        names = subscales.averaged_names(self.case) if self._is_equal_order else []
        self._means = {name: variable(self._velocity.space, name) for name in names}

    def remembered(self) -> list[str]:
        unknowns, once = self.case.unknowns, ("pressure", NORMAL_STRESS.name, *self._outer_unknowns)
        return [
            name
            for name in self.discretisation.unknowns
            if unknowns[name].remembered or name in once
        ]

    def solves(self, step: ElementStep) -> list[Stage]:
        stages = self.mesh.stages(step) if self.mesh else []
        earlier = step.extrapolated
        step = step.with_fields({name: earlier[name] for name in self.case.scalars})
        driving: list[str] = []
        if self.case.flow:
            driving = self._answering_to_pressure(step)
            stages += self._flow(step.in_fluid(), driving)
            stages += updates(self.states.seen(step, driving))
        for name in self.case.scalars:
            # A scalar sees the new flow, its own new value, and those of the scalars before it.
            quantities = [q for q in self.states.coupling if self._last_scalar_of(q) == name]
            driving += quantities
            step = self.states.seen(step.with_fields({name: step.new(name)}), driving)
            system = System(self.conditions).add(step.with_lagged({name: earlier[name]}), name)
            for quantity in quantities:
                system.equations |= self.states.equation(step, quantity)
            stages.append(system.stage(name))
        return stages

    @property
    def _outer_unknowns(self) -> list[str]:
        """The numbers that are solved for with the pressure, such as an outlet's own."""
        solved = {name for feature in self.case.features for name in feature.residuals()}
        return [name for name in self.case.auxiliaries if name in solved]

    def _answering_to_pressure(self, step: ElementStep) -> list[str]:
        """The quantities for the states that are solved for with the pressure."""
        return [
            name
            for name in self.states.coupling
            if not self._last_scalar_of(name)
            and ("pressure" in self.states.reads(name) or self._ends_under(step, name))
        ]

    def _last_scalar_of(self, quantity: str) -> str | None:
        read = self.states.reads(quantity)
        return next((name for name in reversed(self.case.scalars) if name in read), None)

    def _ends_under(self, step: ElementStep, quantity: str) -> dict[str, Feature]:
        """Those boundaries of a quantity that are open, each with the feature that opens it."""
        patches = step.domain.places.patches
        return {
            name: end
            for name in self.case.quantities[quantity].on or ()
            for end in open_ends.features(step)
            if patches([name]) and patches([name]) <= patches(end.on)
        }

    def _flow(self, step: ElementStep, driving: list[str]) -> list[Stage]:
        means = {name: mean.function for name, mean in self._means.items()}
        old_slope = ufl.grad(step.earlier("pressure")) + _rescaling(step)
        stabilisation = subscales.Subscales(self.case, means, old_slope)
        if means:
            step = replace(step, features=[*step.features, stabilisation])
        step = step.with_lagged({"velocity": step.earlier("velocity")})
        step = step.solving_for(velocity=self.tentative.function)
        old = {name: step.earlier(name) for name in ("pressure", *self._outer_unknowns)}
        before = step.solving_for(**old)
        step = self.states.seen(step, driving).with_fields({"pressure": old["pressure"]})
        increment = self._pressure.function - old["pressure"]
        return [
            *([self._averaging(before, stabilisation)] if means else []),
            self._momentum(before),
            self._poisson(step, increment, driving),
            self._correction(step, increment),
            *open_ends.updates(step),
        ]

    def _averaging(self, step: ElementStep, stabilisation: subscales.Subscales) -> Stage:
        """The nodal means that the stabilisation of equal order needs."""
        test, one = step.test("velocity"), self.discretisation.stand_in
        equations = {
            mean: [
                subscales.mean_term(step, mean.function - stabilisation.averaged(step, name), test)
            ]
            for name, mean in self._means.items()
        }
        weights = [subscales.mean_term(step, one.function, fd.TestFunction(one.space))]
        shared = Componentwise(next(iter(equations)), one, weights, [])
        vacancies = self.conditions.fluid.vacancies(*equations)
        stage = Stage(
            "averaging", equations, vacancies=vacancies, componentwise=shared, lumped=True
        )
        for name, mean in self._means.items():
            across = stabilisation.across_planes(step, name)
            planes = self._planes
            stage = stage.sliding(
                planes.at_rest(mean) if is_zero(across) else planes.following(mean, across)
            )
        return stage

    @cached_property
    def _planes(self) -> SlipWalls:
        """The flat slip walls. Means there are taken as if the flow were mirrored in them."""
        names = [name for name in self.conditions.slip.on if is_flat(self.discretisation, [name])]
        return SlipWalls(self.discretisation, names)

    def _momentum(self, step: ElementStep) -> Stage:
        system = System(self.conditions).add(step, "velocity", self.tentative)
        system.equations[self.tentative] += open_ends.pushes(step)
        if not is_zero(rescaling := _rescaling(step)):
            push = ufl.dot(rescaling, step.test("velocity")) * fluid.drag_measure(step)
            system.equations[self.tentative].append(push)
        return system.stage("momentum")

    def _poisson(self, step: ElementStep, increment: Expr, driving: list[str]) -> Stage:
        """The stabilisation sees the old pressure, so on a mesh at rest the matrix is constant."""
        inertia, slope = _inertia(step), ufl.grad(step.test("pressure"))
        flux = (ufl.grad(increment) - _rescaling(step)) / _hindrance(step)
        terms = [
            ufl.dot(flux, slope) * _poisson_measure(step),
            *open_ends.poisson_terms(step, increment),
            *(-inertia * continuity for continuity in residual(step, "pressure")),
        ]
        equations = {self._pressure: terms}
        for feature in step.features:
            corrected = self._on_boundary(step, feature, increment)
            for name, own in feature.residuals().items():
                if name in self._outer_unknowns:
                    number = self.discretisation.unknowns[name]
                    equations.setdefault(number, []).extend(
                        own(step.solving_for(velocity=corrected))
                    )
        for quantity in driving:
            at_ends = {
                name: step.solving_for(velocity=self._corrected(step, end, increment))
                for name, end in self._ends_under(step, quantity).items()
            }
            equations |= self.states.equation(step, quantity, at_ends)
        return Stage(
            "pressure",
            equations,
            pressure=self._pressure,
            floating=self.conditions.floating(step.features),
            vacancies=self.conditions.fluid.vacancies(self._pressure),
            elliptic=True,
        )

    def _correction(self, step: ElementStep, increment: Expr) -> Stage:
        """Quadratic elements need their whole mass matrix, since lumped it is not positive."""
        velocity, one, inertia = self._velocity, self.discretisation.stand_in, _inertia(step)
        measure, test = step.lumped if self._is_equal_order else step.dx, step.test("velocity")
        weight = _hindrance(step)
        mass = weight * ufl.inner(velocity.function, test) * measure
        push = (ufl.grad(increment) - _rescaling(step)) / inertia - weight * self.tentative.function
        terms = [mass, ufl.inner(push, test) * measure]
        scalar_mass = weight * one.function * fd.TestFunction(one.space) * measure
        at_open_ends = [
            Prescription(
                velocity,
                self._on_boundary(step, end, increment),
                step.domain.nodal_measure(end.on, velocity.space),
            )
            for end in open_ends.features(step)
        ]
        return Stage(
            "correction",
            {velocity: terms},
            at_open_ends + self.conditions.prescriptions(step.features, "velocity"),
            vacancies=self.conditions.fluid.vacancies(velocity),
            componentwise=Componentwise(velocity, one, [scalar_mass], [mass]),
            lumped=self._is_equal_order,
        ).sliding(self.conditions.slip.of_velocity(velocity, step.mesh_velocity))

    def _on_boundary(self, step: ElementStep, feature: Feature, increment: Expr) -> Expr:
        """The corrected velocity on a feature's boundaries, for integrals on the mesh at rest."""
        return step.moved(self._corrected(step, feature, increment))

    def _corrected(self, step: ElementStep, feature: Feature, increment: Expr) -> Expr:
        change = open_ends.correction(step, feature, increment) / _inertia(step)
        return self.tentative.function + change / _hindrance(step)


def _rescaling(step: ElementStep) -> Expr:
    """What momentum adds to the old pressure's gradient, and steps 3 and 4 take off again.

    Where a drag has changed, the gradient is scaled with it, to drive the flow that it did.
    Or a valve that opens would shoot its fluid forward with the whole pressure that it has held.
    """
    if fluid.drag(step) is None:
        return ufl.zero(step.domain.dimension)
    change = _hindrance(step) / _hindrance(step, before=True) - 1
    return change * ufl.grad(step.earlier("pressure"))


def _hindrance(step: ElementStep, before: bool = False) -> Expr:
    """1 + sigma / (rho g): how many times harder a drag makes it to change the velocity."""
    drag = fluid.drag(step, before)
    return 1 if drag is None else 1 + drag / _inertia(step)


def _poisson_measure(step: ElementStep) -> Integration:
    """With a drag it is the correction's, or that could do more than the pressure expects of it."""
    return step.dx if fluid.drag(step) is None else fluid.drag_measure(step)


def _inertia(step: ElementStep) -> Expr:
    """rho g: the force for each unit of change in the new velocity."""
    rate = step.rate("velocity")
    assert rate
    return fluid.density(step) * rate.weight
