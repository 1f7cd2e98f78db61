"""The Step that finite elements give to features. `physics.base.step` says what each part means."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr, Zero

from thermoflow.case.references import names_used
from thermoflow.case.schema import ParsedCase
from thermoflow.elements.forms.nodal import NodalValues
from thermoflow.elements.forms.stage import Prescription
from thermoflow.elements.forms.symbolic import degrees, expanded
from thermoflow.elements.model.discretisation import Discretisation, Values
from thermoflow.elements.model.levels import Levels
from thermoflow.elements.model.motion import Motion
from thermoflow.elements.model.ports import Port
from thermoflow.elements.model.spaces import function_with
from thermoflow.elements.model.walls.sliding import SlipWalls, is_flat, sliding_boundaries
from thermoflow.geometry.domain import Domain, Measure, On, node_degree
from thermoflow.language.expression import Expression, ExpressionError
from thermoflow.language.names import TEST
from thermoflow.physics.base.feature import Feature
from thermoflow.physics.base.step import Integration, Rate, Slab, SlabPlace
from thermoflow.physics.base.unknowns import MESH_VELOCITY


@dataclass(frozen=True, eq=False)
class ElementStep:
    """A step in which every unknown means its new value, until a scheme says otherwise.

    Without `levels` it has no rates, and serves for what holds at any one time.
    """

    discretisation: Discretisation
    features: Sequence[Feature] = ()
    levels: Levels | None = None
    _new: Values = dataclasses.field(default_factory=dict)
    _fields: Values = dataclasses.field(default_factory=dict)
    _lagged: Values = dataclasses.field(default_factory=dict)
    _at_end: bool = False
    _at_rest: bool = False
    _in_fluid: bool = False

    # What a scheme decides.

    def solving_for(self, **values: Expr) -> Self:
        """With these in place of some unknowns' own variables, as for a tentative velocity."""
        return replace(self, _new={**self._new, **values}, _fields={**self._fields, **values})

    def with_fields(self, values: Values) -> Self:
        """With these as the values for which the equations hold."""
        return replace(self, _fields={**self._fields, **values})

    def with_lagged(self, values: Values) -> Self:
        """With these as the values that convect, and on which coefficients depend."""
        return replace(self, _lagged={**self._lagged, **values})

    @property
    def midway(self) -> bool:
        """Whether the equations hold in the middle of the step."""
        return self.levels is not None and self.levels.kind.midway and not self._at_end

    @property
    def extrapolated(self) -> dict[str, Expr]:
        """The `earlier` value of each unknown that has one."""
        return self.levels.extrapolated() if self.levels else {}

    # The unknowns.

    def field(self, name: str) -> Expr:
        return self._fields.get(name, self.new(name))

    def lagged(self, name: str) -> Expr:
        return self._lagged.get(name, self.field(name))

    def new(self, name: str) -> Expr:
        return self._new.get(name, self.discretisation.unknowns[name].function)

    def earlier(self, name: str) -> Expr:
        return self.extrapolated[name]

    def rate(self, name: str) -> Rate | None:
        if not self.levels or name not in self.levels.earlier:
            return None
        return self.levels.rate(name, self.new(name))

    def changes(self, name: str) -> list[tuple[Expr, Expr, Expr]]:
        return self.levels.changes(name, self.new(name)) if self.levels else []

    def test(self, name: str) -> Expr:
        return fd.TestFunction(self.discretisation.unknowns[name].space)

    def degree(self, name: str) -> int:
        return node_degree(self.discretisation.unknowns[name].space)

    @property
    def segregated(self) -> bool:
        return self.case.time.scheme == "projection"

    @property
    def frequency(self) -> Expr:
        return self.discretisation.frequency

    # The case's expressions.

    @property
    def case(self) -> ParsedCase:
        return self.discretisation.case

    def value(self, expression: Expression, vector: bool = False) -> Expr:
        return self.discretisation.translator(self._fields, self.midway)(expression, vector)

    def any_value(self, expression: Expression) -> Expr:
        return self.discretisation.translator(self._fields, self.midway)(expression, None)

    def coefficient(self, expression: Expression) -> Expr:
        values = {**self._fields, **self._lagged}
        return self.discretisation.coefficient(expression, values, self.midway)

    def tested(self, expression: Expression, equation: str, on: On) -> Expr:
        stand_in = fd.Function(self.discretisation.unknowns[equation].space)
        trial = self.with_fields({TEST: stand_in}).value(expression)
        forms = [] if isinstance(trial, Zero) else [trial * self.discretisation.measure(on)]
        if any(degrees(form, [stand_in]) != (1, 1) for form in expanded(forms)):
            raise ExpressionError(f"multiply each part by `{TEST}` or its grad, once")
        return self.with_fields({TEST: self.test(equation)}).value(expression)

    def nodal_share(self, name: str, weight: Expression) -> Expr:
        discretisation, unknown = self.discretisation, self.discretisation.unknowns[name]
        by_cell = fd.Function(discretisation.space((), "uniform"))
        by_cell.interpolate(discretisation.translator()(weight))
        by_cell.dat.data[:] = by_cell.dat.data_ro.clip(min=1e-100)  # No node may be without any.
        everywhere = Prescription(unknown, by_cell, self.domain.nodal_measure(None, unknown.space))
        means = np.zeros_like(unknown.array)
        NodalValues(discretisation.workspace, everywhere, slice(None)).add_to(means)
        return by_cell / function_with(unknown.space, means)

    def constant(self, number: float) -> Expr:
        return self.discretisation.constant(number)

    def names_in(self, expression: Expression) -> set[str]:
        return names_used(self.case, expression)

    # The mesh.

    @property
    def domain(self) -> Domain:
        whole = self.discretisation.domain
        return whole.fluid if self._in_fluid else whole

    @property
    def normal(self) -> Expr:
        return fd.FacetNormal(self.domain.mesh)

    @property
    def mesh_velocity(self) -> Expr:
        moves = self.case.moves and not self.case.time.steady
        return self.new(MESH_VELOCITY.name) if moves else ufl.zero(self.domain.dimension)

    @property
    def dx(self) -> Integration:
        return self._following(self.domain.restricted(self.discretisation.dx))

    @property
    def lumped(self) -> Integration:
        return self._following(self.domain.lumped_measure())

    def measure(self, on: On = None, degree: int | None = None) -> Integration:
        degree = self.case.solver.quadrature_degree if degree is None else degree
        return self._following(self.domain.measure(on, degree))

    def moved(self, value: Expr) -> Expr:
        return self.discretisation.moved_value(value)

    def is_flat(self, on: Sequence[str]) -> bool:
        return is_flat(self.discretisation, on)

    def duct(self, on: Sequence[str]) -> Port:
        discretisation = self.discretisation
        space, clock = discretisation.space(), discretisation.workspace.clock
        sliding = sliding_boundaries(discretisation)
        slip = SlipWalls(discretisation, sliding) if sliding else None
        return Port(self.domain.fluid, on, space, clock, slip)

    def slab(self, placement: SlabPlace) -> Slab:
        return self.discretisation.slab(placement)

    def _following(self, measure: Measure) -> Integration:
        motion = self.discretisation.motion
        return MovedMeasure(measure, motion) if motion and not self._at_rest else measure

    # The same step, seen otherwise.

    def at_rest(self) -> Self:
        return replace(self, _at_rest=True)

    def in_fluid(self) -> Self:
        return replace(self, _in_fluid=True)

    def with_solids(self) -> Self:
        """With the whole mesh as its domain again."""
        return replace(self, _in_fluid=False)

    def at_end(self) -> Self:
        return replace(self, _fields=self._new, _at_end=True)

    def predicted(self) -> Self:
        return self.with_lagged(self.extrapolated)

    def frozen(self, values: Values | None = None) -> Self:
        return replace(self, _fields={**self._fields, **self._lagged, **(values or {})}, _lagged={})


@dataclass(frozen=True)
class MovedMeasure:
    """A measure on the mesh as it has moved."""

    measure: Measure
    motion: Motion

    def __rmul__(self, integrand: Expr) -> ufl.Form:
        return self.motion.form(integrand * self.measure)
