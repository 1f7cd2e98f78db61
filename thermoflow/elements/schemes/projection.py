"""The projection scheme: incremental pressure correction, with one Poisson equation a step."""

from dataclasses import replace

import firedrake as fd
import ufl
from ufl.classes import Expr

from thermoflow.elements.forms.stage import Componentwise, Prescription, Stage
from thermoflow.elements.model.conditions import Conditions
from thermoflow.elements.model.start import Start
from thermoflow.elements.model.step import ElementStep
from thermoflow.elements.model.system import System, residual, updates
from thermoflow.elements.schemes import open_ends
from thermoflow.elements.schemes.scheme import Scheme
from thermoflow.physics import fluid, subscales
from thermoflow.physics.base.feature import Feature
from thermoflow.physics.base.unknowns import NORMAL_STRESS


class PressureCorrection(Scheme):
    """With the extrapolated velocity U and the weight g of the new level in a rate, one step does:

    1. Move the mesh, if it moves.
    2. Momentum:    rho (du*/dt + U.grad u* + u* div U / 2) - div(mu grad u*) = f - grad p_old
    3. Pressure:    Lap phi = rho g div u*,     p = p_old + phi
    4. Correction:  u = u* - grad phi / (rho g), wherever u is not prescribed
    5. Update the unknowns that follow from the flow, and solve for each scalar.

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
        if self.case.flow:
            stages += [*self._flow(step), *updates(step)]
        for name in self.case.scalars:
            # A scalar sees the new flow, its own new value, and those of the scalars before it.
            step = step.with_fields({name: step.new(name)})
            own = step.with_lagged({name: earlier[name]})
            stages.append(System(self.conditions).add(own, name).stage(name))
        return stages

    @property
    def _outer_unknowns(self) -> list[str]:
        """The numbers that are solved for with the pressure, such as an outlet's own."""
        solved = {name for feature in self.case.features for name in feature.residuals()}
        return [name for name in self.case.auxiliaries if name in solved]

    def _flow(self, step: ElementStep) -> list[Stage]:
        if self._means:
            means = {name: mean.function for name, mean in self._means.items()}
            step = replace(step, features=[*step.features, subscales.Subscales(self.case, means)])
        step = step.with_lagged({"velocity": step.earlier("velocity")})
        step = step.solving_for(velocity=self.tentative.function)
        old = {name: step.earlier(name) for name in ("pressure", *self._outer_unknowns)}
        before = step.solving_for(**old)
        step = step.with_fields({"pressure": old["pressure"]})
        increment = self._pressure.function - old["pressure"]
        return [
            *([self._averaging(before)] if self._means else []),
            self._momentum(before),
            self._poisson(step, increment),
            self._correction(step, increment),
            *open_ends.updates(step),
        ]

    def _averaging(self, step: ElementStep) -> Stage:
        """The nodal means that the stabilisation of equal order needs."""
        test, one = step.test("velocity"), self.discretisation.stand_in
        equations = {
            mean: [subscales.mean_term(step, mean.function - subscales.averaged(step, name), test)]
            for name, mean in self._means.items()
        }
        weights = [subscales.mean_term(step, one.function, fd.TestFunction(one.space))]
        shared = Componentwise(next(iter(equations)), one, weights, [])
        return Stage("averaging", equations, componentwise=shared, lumped=True)

    def _momentum(self, step: ElementStep) -> Stage:
        system = System(self.conditions).add(step, "velocity", self.tentative)
        system.equations[self.tentative] += open_ends.pushes(step)
        return system.stage("momentum")

    def _poisson(self, step: ElementStep, increment: Expr) -> Stage:
        """The stabilisation sees the old pressure, so on a mesh at rest the matrix is constant."""
        inertia, slope = _inertia(step), ufl.grad(step.test("pressure"))
        terms = [
            ufl.dot(ufl.grad(increment), slope) * step.dx,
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
        floating = self.conditions.pressure_floats(step.features)
        return Stage(
            "pressure", equations, pressure=self._pressure, floating=floating, elliptic=True
        )

    def _correction(self, step: ElementStep, increment: Expr) -> Stage:
        """Quadratic elements need their whole mass matrix, since lumped it is not positive."""
        velocity, one, inertia = self._velocity, self.discretisation.stand_in, _inertia(step)
        measure, test = step.lumped if self._is_equal_order else step.dx, step.test("velocity")
        mass = ufl.inner(velocity.function, test) * measure
        terms = [
            mass,
            ufl.inner(ufl.grad(increment) / inertia - self.tentative.function, test) * measure,
        ]
        scalar_mass = one.function * fd.TestFunction(one.space) * measure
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
            componentwise=Componentwise(velocity, one, [scalar_mass], [mass]),
            lumped=self._is_equal_order,
        )

    def _on_boundary(self, step: ElementStep, feature: Feature, increment: Expr) -> Expr:
        """The corrected velocity on a feature's boundaries, for integrals on the mesh at rest."""
        change = open_ends.correction(step, feature, increment) / _inertia(step)
        return self.tentative.function + step.moved(change)


def _inertia(step: ElementStep) -> Expr:
    """rho g: the force for each unit of change in the new velocity."""
    rate = step.rate("velocity")
    assert rate
    return fluid.density(step) * rate.weight
