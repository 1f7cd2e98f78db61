"""The ordinary differential equations of a case, and how a step couples them to its fields.

With the states y and the measurements m that their rates use, a step does this:

1. Predict: solve for y* with the m* that earlier steps extrapolate, and find S = dy*/dm.
2. Solve for the fields, which see y* + S (m - m*). A stage solves for its own m with its fields.
3. Correct: solve for y with the m that the fields have given.

For linear rates, 2 is the implicit equation itself, so no load is too stiff. For others it errs by
the square of m - m*. The correction conserves whatever the rates conserve.
"""

from collections.abc import Collection, Iterable, Mapping

import firedrake as fd
import ufl
from ufl.classes import Expr

from thermoflow.case.references import names_used, with_derived_quantities
from thermoflow.core.errors import CaseError
from thermoflow.elements.forms.stage import AnyStage, NumberIntegral, NumberStage, Stage
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.elements.model.step import ElementStep
from thermoflow.geometry.domain import On
from thermoflow.physics.base.unknowns import measurement_of
from thermoflow.problem.translate import Translator

NAME = "states"


class StateSystem:
    """Each method gives nothing for a case without states."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation, self._case = discretisation, discretisation.case
        self._laws = {law.name: law for law in self._case.evolutions}
        self._formulas = with_derived_quantities(self._case)
        self._measured = {
            name: discretisation.unknowns[measurement_of(name).name]
            for law in self._laws.values()
            for name in law.measured
        }
        self.coupling = self._coupling()
        """The quantities that act back on the fields, through some state."""
        variable = discretisation.workspace.variable
        self._slopes = {
            quantity: {
                name: variable(y.space, name) for name, y in discretisation.predicted.items()
            }
            for quantity in self.coupling
        }

    def prediction(self, step: ElementStep) -> list[AnyStage]:
        if not (predicted := self._discretisation.predicted):
            return []
        states = _functions(predicted)
        expected = {name: step.earlier(m.name) for name, m in self._measured.items()}
        residuals = self._residuals(step, states, expected)
        slopes: dict[Variable, Expr] = {}
        for quantity, own in self._slopes.items():
            nudge = ufl.variable(fd.Constant(0.0))
            nudged = {name: states[name] + nudge * slope.function for name, slope in own.items()}
            changed = self._residuals(
                step, nudged, expected | {quantity: expected[quantity] + nudge}
            )
            slopes |= {own[name]: ufl.diff(residual, nudge) for name, residual in changed.items()}
        equations = {predicted[name]: residual for name, residual in residuals.items()}
        return [NumberStage(NAME, equations, evolves=True), NumberStage(NAME, slopes)]

    def seen(self, step: ElementStep, solved: Iterable[str] = ()) -> ElementStep:
        """The step with the states as predicted, and as they answer to the `solved` quantities."""
        states = _functions(self._discretisation.predicted)
        for quantity in solved:
            measurement = self._measured[quantity]
            surprise = measurement.function - step.earlier(measurement.name)
            for name, slope in self._slopes[quantity].items():
                states[name] = states[name] + slope.function * surprise
        return step.solving_for(**states)

    def reads(self, quantity: str) -> set[str]:
        """The fields that a quantity uses."""
        settings = self._case.quantities[quantity]
        expression = settings.integrand or settings.value
        assert expression
        return names_used(self._case, expression) & set(self._case.fields)

    def equation(
        self, step: ElementStep, quantity: str, steps_on: Mapping[str, ElementStep] | None = None
    ) -> dict[Variable, list[ufl.Form]]:
        """m less its quantity, for a stage of fields. A boundary can have a step of its own."""
        measurement, on = self._measured[quantity], self._case.quantities[quantity].on
        step = step.with_solids()
        share = step.test(measurement.name) / step.constant(step.domain.size(on))
        terms = [measurement.function * share * step.at_rest().measure(on, 1)]
        if on and steps_on:
            terms += [-self._integral(steps_on.get(name, step), quantity, [name]) for name in on]
        else:
            terms.append(-self._integral(step, quantity, on))
        return {measurement: terms}

    def measuring(self, step: ElementStep, solved: Collection[Variable] = ()) -> list[AnyStage]:
        """The stages that give the measurements which no stage has `solved` for."""
        integrals, copies = [], {}
        for name, measurement in self._measured.items():
            if measurement in solved:
                continue
            if name not in self._case.quantities:
                copies[measurement] = measurement.function - step.new(name)
            else:
                form = self._integral(step, name, self._case.quantities[name].on)
                integrals.append(NumberIntegral(measurement, [form]))
        unknowns: dict[Variable, list[ufl.Form]] = {found.unknown: [] for found in integrals}
        return [Stage(NAME, unknowns, [*integrals]), NumberStage(NAME, copies)]

    def correction(self, step: ElementStep) -> NumberStage:
        unknowns = {name: self._discretisation.unknowns[name] for name in self._laws}
        residuals = self._residuals(step, _functions(unknowns), _functions(self._measured))
        equations = {unknowns[name]: residual for name, residual in residuals.items()}
        return NumberStage(NAME, equations, evolves=True)

    def _residuals(
        self, step: ElementStep, states: Mapping[str, Expr], measured: Mapping[str, Expr]
    ) -> dict[str, Expr]:
        """dy/dt - f(y, m, t) for each state."""
        assert step.levels
        symbols = {**self._discretisation.inputs.at_end, **states, **measured}
        translate = Translator(self._formulas.parameters, symbols, step.domain.dimension)
        return {
            name: step.levels.rate(name, states[name]).value - translate(law.rate)
            for name, law in self._laws.items()
        }

    def _integral(self, step: ElementStep, quantity: str, on: On) -> ufl.Form:
        """A quantity, times the test function of its measurement."""
        settings, test = self._case.quantities[quantity], step.test(self._measured[quantity].name)
        step = step.with_solids()
        zero = step.constant(0.0)  # With it, a form stays one even if its integrand is zero.
        if settings.integrand:
            step = step.at_end()
            of_flow = [name for name in self._case.fields if name not in self._case.scalars]
            step = step.with_fields({n: step.domain.outside_solids(step.field(n)) for n in of_flow})
            return (step.value(settings.integrand) + zero) * test * step.measure(on)
        assert settings.value and settings.at
        value = step.moved(step.at_end().value(settings.value)) + zero
        if (form := step.domain.point_integral(value * test, settings.at)) is None:
            key = f"quantities.{quantity}.at"
            raise CaseError(f"{key}: {settings.at} is outside the mesh; move the probe")
        return form

    def _coupling(self) -> list[str]:
        pending, reached = list(self._discretisation.felt), set[str]()
        while pending:
            if (name := pending.pop()) not in reached:
                reached.add(name)
                pending += names_used(self._formulas, self._laws[name].rate) & set(self._laws)
        used = {name for state in reached for name in self._laws[state].measured}
        return sorted(name for name in used & set(self._case.quantities) if self.reads(name))


def _functions(variables: Mapping[str, Variable]) -> dict[str, Expr]:
    return {name: variable.function for name, variable in variables.items()}
