"""A case's fields, controls and data on a mesh, and its expressions in terms of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import firedrake as fd
from ufl.classes import Expr, ScalarValue, Zero

from thermoflow.adjoint.stepper import Array
from thermoflow.case.expression import Expression, ExpressionError
from thermoflow.case.loader import CaseFile
from thermoflow.case.references import definitions, names_used, uses
from thermoflow.case.schema import Condition
from thermoflow.case.signals import signals
from thermoflow.errors import CaseError
from thermoflow.geometry.domain import Domain, Measure, On
from thermoflow.physics.scalar_expression import ScalarExpression
from thermoflow.physics.translate import Translator
from thermoflow.schemes.assembly import Workspace
from thermoflow.schemes.ports import Port
from thermoflow.schemes.stage import Constraint, Stage
from thermoflow.schemes.variables import Variable

Fields = Mapping[str, Expr]

# "linear" has the nodes of "quadratic", on cells split at the middles of their edges.
ELEMENTS = {"quadratic": ("CG", 2, None), "linear": ("CG", 1, "iso"), "uniform": ("DG", 0, None)}


@dataclass(frozen=True)
class Recording:
    """A field of another run on the same mesh: this rank's values at any time."""

    field: str
    at: Callable[[float], Array | float]


class Model:
    def __init__(
        self, source: CaseFile, domain: Domain, recordings: Mapping[str, Recording]
    ) -> None:
        self.case = case = source.case
        self.domain = domain
        self._split_cells = case.flow is not None and case.flow.elements == "p1_iso_p2"
        # Exact for convection, the term of highest degree that holds no expression of the case.
        self.dx = domain.measure(None, 3 if self._split_cells else 5)
        self.workspace = Workspace(self.dx, frugal=domain.dimension == 3)
        self._constants: dict[float, fd.Constant] = {}
        self.frequency = fd.Constant(0 if case.time.steady else 1 / case.time.weight)
        # A plain 1 leaves momentum with the same convection as the scalars, so they share a matrix.
        density = case.flow.density if case.flow else 1
        self.density = 1 if density == 1 else fd.Constant(density)
        self.fields = {name: self.workspace.variable(self.space(), name) for name in case.scalars}
        if case.flow:
            self.fields = {
                "velocity": self.workspace.variable(self.space((domain.dimension,)), "velocity"),
                **self.fields,
                "pressure": self.workspace.variable(
                    fd.FunctionSpace(domain.mesh, "CG", 1), "pressure"
                ),
            }
        self.stand_in = self.workspace.variable(self.space(), "component")
        clock = self.workspace.clock
        self.signals = {n: clock.signal(f) for n, f in signals(case, source.waveforms).items()}
        self.signals["t"] = clock.constant
        self._recordings = {name: self._follow(each) for name, each in recordings.items()}
        self.controls: dict[str, Variable] = {}
        self.control_rates: dict[str, Variable] = {}
        self._make_controls()
        self._check_shapes()
        self.inflows: dict[str, Expr] = {}
        self._make_inflows()

    def space(self, shape: tuple[int, ...] = (), element: str | None = None) -> fd.FunctionSpace:
        """A space on the given element, or on that of velocity and scalars."""
        family, degree, variant = ELEMENTS[
            element or ("linear" if self._split_cells else "quadratic")
        ]
        mesh = self.domain.mesh
        if shape:
            return fd.VectorFunctionSpace(mesh, family, degree, dim=shape[0], variant=variant)
        return fd.FunctionSpace(mesh, family, degree, variant=variant)

    def like(self, variable: Variable, name: str) -> Variable:
        return self.workspace.variable(variable.space, name)

    def measure(self, on: On = None) -> Measure:
        """The measure for integrands that hold an expression of the case."""
        return self.domain.measure(on, self.case.solver.quadrature_degree)

    def translator(self, fields: Fields | None = None) -> Translator:
        """Each field means its new value, unless `fields` says otherwise."""
        mesh = self.domain.mesh
        symbols = {
            **dict(zip("xyz", fd.SpatialCoordinate(mesh), strict=False)),
            **self.signals,
            **self._recordings,
            "n": fd.FacetNormal(mesh),
            **{name: each.function for name, each in (self.fields | self.controls).items()},
            **(fields or {}),
        }
        return Translator(
            definitions(self.case), symbols, self.domain.dimension, self.domain.radius
        )

    def initial_stage(self) -> Stage:
        given: dict[str, Expression] = {n: each.initial for n, each in self.case.scalars.items()}
        if self.case.flow and self.case.flow.initial:
            given["velocity"] = self.case.flow.initial
        translate, nodes = self.translator(), self.domain.nodal_measure(None)
        values = {self.fields[n]: translate(each, n == "velocity") for n, each in given.items()}
        constraints = [
            Constraint(v, g, nodes) for v, g in values.items() if not isinstance(g, Zero)
        ]
        return Stage("initial", {each.unknown: [] for each in constraints}, constraints)

    def coefficient(self, expression: Expression, fields: Fields) -> Expr:
        value = self.translator(fields)(expression)
        return self.constant(float(value)) if isinstance(value, ScalarValue) else value

    def constant(self, value: float) -> fd.Constant:
        """A new value compiles nothing anew, and forms with the same ones share matrices."""
        return self._constants.setdefault(value, fd.Constant(value))

    def _follow(self, recording: Recording) -> fd.Function:
        function = fd.Function(self.fields[recording.field].space)

        def update(time: float) -> None:
            function.dat.data_wo.reshape(-1)[:] = recording.at(time)

        self.workspace.clock.follow(function, update)
        return function

    def _make_inflows(self) -> None:
        for name, boundary in self.case.boundaries.items():
            if (condition := boundary.conditions.get("velocity")) and condition.flow_rate:
                try:
                    self.inflows[name] = self._inflow(boundary.on, condition)
                except ValueError as error:
                    raise CaseError(f"boundaries.{name}.velocity.flow_rate: {error}") from None

    def _inflow(self, on: list[str], condition: Condition) -> Expr:
        case, port = self.case, Port(self.domain, on, self.space())
        assert case.flow and condition.flow_rate
        flow_rate = self.translator()(condition.flow_rate)
        velocity = flow_rate * port.steady(flat=condition.profile == "flat")
        if condition.profile != "womersley" or case.time.steady:
            return velocity
        viscosity = self.translator()(case.flow.viscosity)
        if not isinstance(viscosity, ScalarValue):
            raise ValueError("a Womersley profile needs a constant viscosity; choose another")
        used = sorted(names_used(case, condition.flow_rate) & set(case.data))
        periods = [condition.period, *(case.data[name].period for name in used)]
        periods += [case.cycle.period if case.cycle else None, case.time.end]
        period = next(filter(None, periods))
        value = ScalarExpression(flow_rate)

        def sample(time: float) -> float:
            self.workspace.clock.set(time)
            return value()

        kinematic = float(viscosity) / case.flow.density
        return velocity + port.pulsation(self.workspace, sample, period, kinematic)

    def _make_controls(self) -> None:
        problems = []
        for name, control in self.case.controls.items():
            try:
                shape = self.translator()(control.initial, None).ufl_shape
            except ExpressionError as error:
                problems.append(f"controls.{name}.initial: {error}")
                continue
            space = self.space(shape, control.element if control.on else "uniform")
            self.controls[name] = self.workspace.variable(space, name)
            if control.rate_penalty:
                self.control_rates[name] = self.workspace.variable(space, f"{name}_rate")
        if problems:
            raise CaseError(*problems)

    def _check_shapes(self) -> None:
        of_fields = self.translator()
        of_quantities = self.translator({name: fd.Constant(1.0) for name in self.case.quantities})
        problems = []
        for use in uses(self.case):
            try:
                if not use.key.startswith("totals."):
                    translate = of_quantities if use.scope.of_quantities else of_fields
                    translate(use.expression, use.vector)
            except ExpressionError as error:
                problems.append(f"{use.key}: {error}")
        if problems:
            raise CaseError(*problems)
