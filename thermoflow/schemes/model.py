"""A case's fields and controls on a mesh, and its equations as terms in them."""

from collections.abc import Mapping

import firedrake as fd
import ufl
from ufl.classes import Expr, ScalarValue, Zero
from ufl.domain import extract_domains

from thermoflow.case.expression import Expression, ExpressionError
from thermoflow.case.references import names_used, uses
from thermoflow.case.schema import Case
from thermoflow.errors import CaseError
from thermoflow.geometry.domain import Domain, On
from thermoflow.physics import flow, transport
from thermoflow.physics.translate import Translator
from thermoflow.schemes.assembly import Workspace
from thermoflow.schemes.stage import Constraint, Stage
from thermoflow.schemes.variables import Variable

Fields = Mapping[str, Expr]

# "linear" has the nodes of "quadratic", on cells split at the middles of their edges.
ELEMENTS = {"quadratic": ("CG", 2, None), "linear": ("CG", 1, "iso"), "uniform": ("DG", 0, None)}


class Model:
    """Schemes differ in which time level stands for each field, so terms take those as `fields`."""

    def __init__(self, case: Case, domain: Domain) -> None:
        self.case, self.domain = case, domain
        self.workspace = Workspace()
        self._split_cells = case.flow is not None and case.flow.elements == "p1_iso_p2"
        # Exact for convection, the term of highest degree that holds no expression of the case.
        self.dx = domain.measure(None, 3 if self._split_cells else 5)
        self.fields = {name: self.workspace.variable(self.space(), name) for name in case.scalars}
        if case.flow:
            self.fields = {
                "velocity": self.workspace.variable(self.space((domain.dimension,)), "velocity"),
                **self.fields,
                "pressure": self.workspace.variable(
                    fd.FunctionSpace(domain.mesh, "CG", 1), "pressure"
                ),
            }
        self.controls: dict[str, Variable] = {}
        self._make_controls()
        self._check_shapes()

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

    def measure(self, on: On = None) -> ufl.Measure:
        """The measure for integrands that hold an expression of the case."""
        return self.domain.measure(on, self.case.solver.quadrature_degree)

    def translator(self, fields: Fields | None = None) -> Translator:
        """Each field means its new value, unless `fields` says otherwise."""
        mesh = self.domain.mesh
        symbols = {
            **dict(zip("xyz", fd.SpatialCoordinate(mesh), strict=False)),
            "t": self.workspace.clock.constant,
            "n": fd.FacetNormal(mesh),
            **{name: each.function for name, each in (self.fields | self.controls).items()},
            **(fields or {}),
        }
        return Translator(self.case.parameters, symbols, self.domain.dimension)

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

    def operator_terms(
        self, field: Expr, rate: Expr | None, diffusivity: Expression, fields: Fields
    ) -> list[ufl.Form]:
        """Rate of change, advection by fields["velocity"] and diffusion of a scalar or vector."""
        test = fd.TestFunction(field.function_space())
        coefficient = self._coefficient(diffusivity, fields)
        measure = self.measure() if extract_domains(coefficient) else self.dx
        terms = [transport.diffusion_term(field, test, coefficient) * measure]
        if rate is not None:
            terms.append(transport.rate_term(rate, test) * self.dx)
        if self.case.flow:
            terms.append(transport.advection_term(field, test, fields["velocity"]) * self.dx)
        return terms

    def scalar_terms(self, name: str, rate: Expr | None, fields: Fields) -> list[ufl.Form]:
        scalar = self.case.scalars[name]
        terms = self.operator_terms(self.fields[name].function, rate, scalar.diffusivity, fields)
        return terms + self._supply_terms(name, scalar.source, fields)

    def momentum_terms(
        self, velocity: Expr, rate: Expr | None, fields: Fields, advecting: Expr
    ) -> list[ufl.Form]:
        assert self.case.flow
        fields = {**fields, "velocity": velocity}
        test = fd.TestFunction(velocity.function_space())
        viscosity = self.case.flow.viscosity
        terms = self.operator_terms(velocity, rate, viscosity, {**fields, "velocity": advecting})
        terms.append(flow.pressure_term(fields["pressure"], test) * self.dx)
        if self.viscosity_varies:
            value = self._coefficient(viscosity, {**fields, "velocity": advecting})
            terms.append(flow.transposed_stress_term(velocity, test, value) * self.measure())
            if self.open_boundaries:
                normal = fd.FacetNormal(self.domain.mesh)
                term = flow.transposed_traction_term(velocity, test, value, normal)
                terms.append(term * self.measure(self.open_boundaries))
        return terms + self._supply_terms("velocity", self.case.flow.force, fields)

    def continuity_terms(self) -> list[ufl.Form]:
        test = fd.TestFunction(self.fields["pressure"].space)
        return [flow.continuity_term(self.fields["velocity"].function, test) * self.dx]

    def constraints(self, name: str, unknown: Variable) -> list[Constraint]:
        """Prescribed values in the order written, but walls at rest last, so that they hold."""
        translate = self.translator()
        found = [
            Constraint(unknown, translate(value, name == "velocity"), self.domain.nodal_measure(on))
            for on, value in self._conditions(name, "value")
        ]
        return sorted(found, key=lambda each: name == "velocity" and isinstance(each.value, Zero))

    @property
    def open_boundaries(self) -> list[str]:
        return [name for on, _ in self._conditions("velocity", "traction") for name in on]

    @property
    def floating_pressure(self) -> bool:
        """Only a traction can fix the pressure's level."""
        return self.case.flow is not None and not self.open_boundaries

    @property
    def viscosity_varies(self) -> bool:
        assert self.case.flow
        spread = [name for name, control in self.case.controls.items() if control.on]
        used = names_used(self.case, self.case.flow.viscosity)
        return bool(used & {*"xyz", *self.fields, *spread})

    @property
    def components_decouple(self) -> bool:
        """Whether momentum, with a given advecting velocity, treats each component alike."""
        assert self.case.flow
        supplies = [self.case.flow.force, *(e for _, e in self._conditions("velocity", "traction"))]
        dragged = any("velocity" in names_used(self.case, each) for each in supplies if each)
        return not (dragged or self.viscosity_varies)

    def _conditions(self, name: str, kind: str) -> list[tuple[list[str], Expression]]:
        return [
            (boundary.on, boundary.conditions[name].given[kind])
            for boundary in self.case.boundaries.values()
            if name in boundary.conditions and kind in boundary.conditions[name].given
        ]

    def _supply_terms(self, name: str, source: Expression | None, fields: Fields) -> list[ufl.Form]:
        vector = name == "velocity"
        supplies = [(None, source), *self._conditions(name, "traction" if vector else "flux")]
        translate, test = self.translator(fields), fd.TestFunction(self.fields[name].space)
        return [
            transport.supply_term(translate(supply, vector), test) * self.measure(on)
            for on, supply in supplies
            if supply
        ]

    def _coefficient(self, expression: Expression, fields: Fields) -> Expr:
        """A number becomes a Constant, so that changing it compiles nothing anew."""
        value = self.translator(fields)(expression)
        return fd.Constant(float(value)) if isinstance(value, ScalarValue) else value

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
        if problems:
            raise CaseError(*problems)

    def _check_shapes(self) -> None:
        translate = self.translator({name: fd.Constant(1.0) for name in self.case.quantities})
        problems = []
        for use in uses(self.case):
            try:
                if not use.key.startswith("mesh."):
                    translate(use.expression, use.vector)
            except ExpressionError as error:
                problems.append(f"{use.key}: {error}")
        if problems:
            raise CaseError(*problems)
