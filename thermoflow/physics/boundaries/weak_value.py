"""A boundary value q that holds weakly, for a scalar or a vector c.

F(c) is the flux that the natural condition would set to zero: k dc/dn, or the traction. The terms
are linear in the pair (v, F(v)), so a flow has them for its velocity's test function, and again for
its pressure's.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Annotated

from pydantic import StrictBool

from thermoflow.language import numeric
from thermoflow.language.expression import Expression
from thermoflow.language.scopes import PRESCRIBED, Uses
from thermoflow.language.section import Section
from thermoflow.language.values import Formula, NonNegative
from thermoflow.physics.base.algebra import Expr, Form, is_zero, ufl
from thermoflow.physics.base.boundary import BoundaryFeature
from thermoflow.physics.base.feature import Balance, Crossing, Need, Residuals, Trace
from thermoflow.physics.base.step import Step
from thermoflow.physics.boundaries.value import ValueKeys
from thermoflow.physics.terms.flow import inflow_speed

# Nitsche's terms are stable under a penalty of this many times k/h.
TRACE_CONSTANT = 10


class WeakValueKeys(Section):
    """The keys of a value that holds weakly."""

    robin: Annotated[Formula | None, Uses(PRESCRIBED)] = None
    """The weight of a Robin condition, under which the field may miss its `value` by this weight
    times its flux through the boundary. Its unit is a length over a diffusivity or a viscosity. A
    small weight, such as `"cell_size^2"`, holds the value closely.
    """
    nitsche: Annotated[Formula | None, Uses(PRESCRIBED)] = None
    """The weight of Nitsche's method, which imposes `value` through integrals and not at the nodes.
    It must be well below the cell's size over the diffusivity or the viscosity, whose unit it has.
    An example is `"cell_size / 100"`.
    """
    inflow_only: StrictBool = False
    """Whether `value` holds only on those parts of the boundary where the flow enters."""
    rounding: NonNegative = 0.0
    """The speed across the boundary below which `inflow_only` switches smoothly between inflow and
    outflow. Give one for `verify` and Newton-CG, since a sharp switch has a kink.
    """


class WeakValue(BoundaryFeature):
    """It modifies a `value`. If its weights are zero, the value holds exactly after all."""

    keys: WeakValueKeys
    for_scalars = True
    cure_on_grids = "give a plain value or a flux, or use finite elements"

    @classmethod
    def is_in(cls, keys: Section) -> bool:
        return any(getattr(keys, name) for name in WeakValueKeys.model_fields)

    @property
    def holds_weakly(self) -> bool:
        return holds_weakly(self.keys, self.case.parameters)

    @property
    def sets_pressure(self) -> bool:
        """The flow across the boundary can then differ from the data's."""
        return self.keys.inflow_only or "robin" in self._weights

    @property
    def clamps(self) -> bool:
        return self.field == "velocity" and self.holds_weakly

    @property
    def keeps_maximum(self) -> bool:
        return True

    def problems(self) -> Iterator[str]:
        key, keys, case = self.key, self.keys, self.case
        for name, weight in self._weights.items():
            if (numeric.typical(weight, case.parameters) or 0) < 0:
                yield f"{key}.{name}: must be 0 or more"
        if self.holds_weakly and {sibling.kind for sibling in self.siblings} - {"value", None}:
            cure = "remove `robin`, `nitsche` and `inflow_only`"
            yield f"{key}: only a value can hold weakly; {cure}"
        if keys.rounding and not keys.inflow_only:
            yield f"{key}.rounding: it belongs to inflow_only = true; remove it"
        if keys.inflow_only and self._weights:
            yield f"{key}.inflow_only: it sets its own weights; remove `robin` and `nitsche`"
        if keys.inflow_only and not (case.flow or case.scalars[self.field].velocity):
            yield f"{key}.inflow_only: nothing flows; add [flow], or scalars.{self.field}.velocity"

    def needs(self) -> Iterator[tuple[str, Need]]:
        if self.holds_weakly:
            yield self.key, Need.WEAK_FORM
        if self.holds_weakly and self.field == "velocity":
            yield self.key, Need.COUPLING

    def residuals(self) -> Residuals:
        if not self.holds_weakly:
            return {}
        return {equation: partial(self._terms, equation) for equation in self._owner.residuals()}

    @property
    def _weights(self) -> dict[str, Expression]:
        return weights(self.keys, self.case.parameters)

    @property
    def _owner(self) -> Balance:
        """The feature whose field this is."""
        balances = (feature for feature in self.case.features if isinstance(feature, Balance))
        return next(balance for balance in balances if balance.field == self.field)

    def _terms(self, equation: str, step: Step) -> list[Form]:
        assert isinstance(self.keys, ValueKeys) and self.keys.value
        crossing = self._owner.crossing(step, equation)
        if equation == "pressure":
            step = step.at_end()  # That is when continuity holds.
        data = step.value(self.keys.value, vector=self.field == "velocity")
        method = self._where_flow_enters if self.keys.inflow_only else self._everywhere
        integrands = method(step, crossing, data)
        return [part * step.measure(self.on) for part in integrands if not is_zero(part)]

    def _where_flow_enters(self, step: Step, crossing: Crossing, data: Expr) -> list[Expr]:
        rounding = diffusive_speed = None
        if self.keys.rounding:
            rounding = crossing.density * step.constant(self.keys.rounding)
        if not is_zero(crossing.diffusivity):
            # A diffusivity that varies, as an eddy's does, can vanish where nothing flows in.
            diffusive_speed = crossing.diffusivity / step.domain.cell_size + 1e-30
        inflow = inflow_speed(ufl.dot(crossing.wind, step.normal), rounding)
        return inflow_terms(crossing.field, crossing.test, data, inflow, diffusive_speed)

    def _everywhere(self, step: Step, crossing: Crossing, data: Expr) -> list[Expr]:
        robin, nitsche = (
            step.coefficient(self._weights[name]) if name in self._weights else ufl.zero()
            for name in ("robin", "nitsche")
        )
        outflow = ufl.dot(crossing.wind, step.normal) if crossing.is_carried else ufl.zero()
        return robin_nitsche_terms(crossing.field, crossing.test, data, outflow, robin, nitsche)


def holds_weakly(keys: WeakValueKeys, parameters: Mapping[str, Expression]) -> bool:
    return keys.inflow_only or bool(weights(keys, parameters))


def weights(keys: WeakValueKeys, parameters: Mapping[str, Expression]) -> dict[str, Expression]:
    """A condition's `robin` and `nitsche`, less those that are zero."""
    written = {"robin": keys.robin, "nitsche": keys.nitsche}
    return {
        name: weight
        for name, weight in written.items()
        if weight and numeric.typical(weight, parameters) != 0
    }


def robin_nitsche_terms(
    field: Trace, test: Trace, data: Expr, outflow: Expr, robin: Expr, nitsche: Expr
) -> list[Expr]:
    """-F(c) v + R (v - delta F(v)) / (mu + delta),   where R = c - q + mu (F(c) - (a.n) c / 2).

    R = 0 is Robin's condition, whose half term cancels the energy that convection carries across
    the boundary. With mu = 0 this is Nitsche's method, and with delta = 0 a penalty.
    """
    total = robin + nitsche
    weight = (test.value - nitsche * test.flux) / total
    return [
        ufl.inner(field.value, weight),
        -ufl.inner(data, weight),
        -nitsche / total * ufl.inner(field.flux, test.value + robin * test.flux),
        -robin / 2 * outflow * ufl.inner(field.value, weight),
    ]


def inflow_terms(
    field: Trace, test: Trace, data: Expr, inflow: Expr, diffusive_speed: Expr | None
) -> list[Expr]:
    """b (c - q) v - s (F(c) v + (c - q) F(v)), where b is the speed of inflow.

    This is Nitsche's method with the penalty b. That is too weak where b falls below the
    diffusive speed k/h, so the share s of its flux terms fades from 1 to 0 there.
    """
    share = 0 if diffusive_speed is None else inflow / (inflow + TRACE_CONSTANT * diffusive_speed)
    weight = inflow * test.value - share * test.flux
    return [
        ufl.inner(field.value, weight),
        -ufl.inner(data, weight),
        -share * ufl.inner(field.flux, test.value),
    ]
