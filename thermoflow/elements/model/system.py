"""Equations that are solved together, gathered from all the features of a step."""

import firedrake as fd
import ufl

from thermoflow.elements.forms.stage import (
    Clamp,
    Componentwise,
    Pocket,
    Prescription,
    Sliding,
    Stage,
    Vacancy,
)
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.conditions import Conditions
from thermoflow.elements.model.step import ElementStep
from thermoflow.physics.base.feature import Component, Feature
from thermoflow.physics.base.step import boundaries_of


class System:
    """It is filled one equation at a time, since each can see the step in its own way."""

    def __init__(self, conditions: Conditions) -> None:
        self._conditions = conditions
        self.equations: dict[Variable, list[ufl.Form]] = {}
        self._prescriptions: list[Prescription] = []
        self._componentwise: Componentwise | None = None
        self._pressure: Variable | None = None
        self._floating: list[Pocket] = []
        self._vacancies: list[Vacancy] = []
        self._slidings: list[Sliding] = []
        self._stiff = False

    def add(self, step: ElementStep, name: str, unknown: Variable | None = None) -> "System":
        """Add an unknown's equation and conditions. Another variable can take its place."""
        unknown = unknown or step.discretisation.solved_for[name]
        step = step.with_solids() if name in step.case.scalars else step.in_fluid()
        terms = self._momentum(step, unknown) if name == "velocity" else residual(step, name)
        if name in ("velocity", "pressure"):
            self._vacancies += self._conditions.fluid.vacancies(unknown)
        if name == "velocity":
            self._slidings = self._conditions.slip.of_velocity(unknown, step.mesh_velocity)
        if name == "pressure":
            self._pressure = unknown
            self._floating = self._conditions.floating(step.features)
        self.equations[unknown] = terms
        self._prescriptions += self._conditions.prescriptions(step.features, name, unknown)
        self._stiff |= any(f.stiff and name in f.residuals() for f in step.features)
        return self

    def remove(self, unknown: Variable) -> "System":
        """Take a scalar's equation and conditions out, as a system of their own."""
        part = System(self._conditions)
        part.equations[unknown] = self.equations.pop(unknown)
        part._prescriptions = [p for p in self._prescriptions if p.unknown is unknown]
        self._prescriptions = [p for p in self._prescriptions if p.unknown is not unknown]
        return part

    def stage(self, name: str) -> Stage:
        return Stage(
            name,
            self.equations,
            self._prescriptions,
            pressure=self._pressure,
            floating=self._floating,
            vacancies=self._vacancies,
            steady=self._conditions.discretisation.case.time.steady,
            componentwise=self._componentwise,
            stiff=self._stiff,
        ).sliding(self._slidings)

    def _momentum(self, step: ElementStep, unknown: Variable) -> list[ufl.Form]:
        """Its terms. It notes those that treat all components alike, and those that clamp them."""
        rate, velocity = step.rate("velocity"), step.field("velocity")
        whole = Component(velocity, step.test("velocity"), rate.value if rate else None)
        shared = _componentwise(step, whole)
        own = {feature: _terms(step, feature, "velocity") for feature in step.features}
        clamp = None
        if clamping := [feature for feature in own if feature.clamps and own[feature]]:
            nodes = step.domain.nodal_measure(boundaries_of(clamping), unknown.space)
            clamp = Clamp([term for feature in clamping for term in own[feature]], nodes)
        stand_in = step.discretisation.stand_in
        one = Component(
            value=stand_in.function / 2 if step.midway else stand_in.function,
            test=fd.TestFunction(stand_in.space),
            rate=rate.weight * stand_in.function if rate else None,
        )
        # If the unknown convects itself, the scalar operator is only part of the derivative.
        covered = [] if step.lagged("velocity") is velocity else shared
        scalar = _componentwise(step, one)
        self._componentwise = Componentwise(unknown, stand_in, scalar, covered, clamp)
        return shared + [term for terms in own.values() for term in terms]


def residual(step: ElementStep, name: str) -> list[ufl.Form]:
    """What all features add to the equation of an unknown, short of their `componentwise` terms."""
    return [term for feature in step.features for term in _terms(step, feature, name)]


def _terms(step: ElementStep, feature: Feature, name: str) -> list[ufl.Form]:
    terms = feature.residuals().get(name)
    return terms(step) if terms else []


def updates(step: ElementStep) -> list[Stage]:
    """The stages that set the unknowns which follow from the flow without a solve."""
    found: dict[Variable, list[Prescription]] = {}
    step = step.in_fluid()
    for feature in step.features:
        for update in feature.updates(step):
            unknown = step.discretisation.unknowns[update.name]
            nodes = step.domain.nodal_measure(update.on, unknown.space)
            found.setdefault(unknown, []).append(Prescription(unknown, update.value, nodes))
    return [Stage(unknown.name, {unknown: []}, values) for unknown, values in found.items()]


def _componentwise(step: ElementStep, velocity: Component) -> list[ufl.Form]:
    return [term for feature in step.features for term in feature.componentwise(step, velocity)]
