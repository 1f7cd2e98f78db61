"""A port with a given flow rate, whose velocity is that in a long duct of the same section."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Literal

from thermoflow.core.errors import CaseError
from thermoflow.language.scopes import UNIFORM, NameKind, Occurrence, Scope, Uses
from thermoflow.language.section import Section
from thermoflow.language.values import Formula, Positive
from thermoflow.physics.base.algebra import Expr, is_number
from thermoflow.physics.base.boundary import BoundaryFeature
from thermoflow.physics.base.step import Step

_RATE = Scope(UNIFORM.symbols, "a flow rate can use time and uniform controls, and states")
# Its harmonics are found once, before the run.
_HARMONIC = Scope(NameKind.TIME, "the flow rate of a Womersley profile can use time only")


class InflowKeys(Section):
    """The keys of a port with a flow rate."""

    flow_rate: Annotated[Formula | None, Uses(_RATE)] = None
    """The volume of fluid that enters through the boundary in a unit of time, along its normal. In
    a plane case it is for each unit of depth. It may use time, uniform controls and states.
    """
    profile: Literal["developed", "womersley", "flat"] = "developed"
    """The shape of the velocity across a port with a `flow_rate`. `"developed"` is that of steady
    flow in a long duct with the port's section, `"womersley"` that of pulsing flow in such a duct,
    and `"flat"` is uniform.
    """
    period: Positive | None = None
    """The time after which the `flow_rate` of a Womersley profile repeats. The profile is made from
    48 harmonics of it. By default it is the period of the data table, else that of the cycle, else
    the length of the run.
    """


class Inflow(BoundaryFeature):
    """A prescribed velocity that carries the flow rate exactly, on any mesh."""

    switch = "flow_rate"
    keys: InflowKeys
    relation = "it shapes a"

    @property
    def is_wall(self) -> bool:
        return False

    def entries(self) -> Iterator[Occurrence]:
        for entry in super().entries():
            yield replace(entry, uses=Uses(_HARMONIC)) if self._is_womersley else entry

    def problems(self) -> Iterator[str]:
        if self.keys.period and not self._is_womersley:
            yield f'{self.key}.period: it belongs to profile = "womersley"; remove it'

    def boundary_value(self, step: Step) -> Expr:
        try:
            return self._velocity(step)
        except ValueError as error:
            raise CaseError(f"{self.key}.flow_rate: {error}") from None

    @property
    def _is_womersley(self) -> bool:
        return self.keys.profile == "womersley"

    def _velocity(self, step: Step) -> Expr:
        assert self.keys.flow_rate
        duct, flow_rate = step.duct(self.on), step.value(self.keys.flow_rate)
        velocity = flow_rate * duct.steady(flat=self.keys.profile == "flat")
        if not self._is_womersley or self.case.time.steady:
            return velocity
        viscosity = step.value(self.case.flow.viscosity)
        if not is_number(viscosity):
            raise ValueError("a Womersley profile needs a constant viscosity; choose another")
        kinematic = float(viscosity) / self.case.flow.density
        return velocity + duct.pulsation(flow_rate, self._period(step), kinematic)

    def _period(self, step: Step) -> float:
        """Its own, or else that of a table in the flow rate, of the cycle, or of the whole run."""
        assert self.keys.flow_rate
        case = self.case
        tables = sorted(step.names_in(self.keys.flow_rate) & set(case.data) - set(case.maps))
        periods = [self.keys.period, *(case.data[name].period for name in tables)]
        periods += [case.cycle.period if case.cycle else None, case.time.end]
        return next(filter(None, periods))
