"""An outlet into a resistance R, and perhaps on into a Windkessel: a compliance C that drains.

    P = R Q + S,        C dS/dt = Q - (S - p_v) / R_d

Q is the flow out of the domain, and the traction on the outlet is -P n. Without a compliance, S is
the pressure p_v beyond the outlet. See Westerhof, Lankhaar and Westerhof (2009).

P and S are single numbers. P is solved with the flow, so no resistance is too large.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Self

from thermoflow.language.expression import ZERO
from thermoflow.language.scopes import UNIFORM, Scope, Sign, Uses
from thermoflow.language.section import Section
from thermoflow.language.values import Formula
from thermoflow.physics.base.algebra import Expr, Form, ufl
from thermoflow.physics.base.boundary import BoundaryFeature
from thermoflow.physics.base.feature import Need, Residuals
from thermoflow.physics.base.step import Rate, Step
from thermoflow.physics.base.unknowns import Unknown, Update

_LUMPED = Scope(UNIFORM.symbols, "an outlet's values can use time and uniform controls, and states")


class WindkesselKeys(Section):
    """The keys of an outlet into a resistance."""

    resistance: Annotated[Formula | None, Uses(_LUMPED, sign=Sign.NOT_NEGATIVE)] = None
    """The resistance of an outlet, a pressure per flow rate. Giving it makes an outlet whose
    pressure exceeds `pressure`, or that in its Windkessel, by the resistance times the flow out.
    """
    compliance: Annotated[Formula | None, Uses(_LUMPED, sign=Sign.POSITIVE)] = None
    """The volume that a Windkessel stores for each unit of pressure. Giving it puts a Windkessel,
    which is an elastic reservoir, behind the outlet's `resistance`.
    """
    distal_resistance: Annotated[Formula | None, Uses(_LUMPED, sign=Sign.POSITIVE)] = None
    """The resistance through which a Windkessel drains toward `pressure`, a pressure per flow rate.
    """
    pressure: Annotated[Formula | None, Uses(_LUMPED)] = None
    """The pressure into which an outlet drains, if the boundary has a `resistance`."""
    initial_pressure: Annotated[Formula | None, Uses(_LUMPED)] = None
    """The pressure in a Windkessel at t = 0. By default it equals `pressure`."""


@dataclass(frozen=True)
class Load:
    """What lies beyond the resistance R, over one step:   S = base_pressure + impedance * Q."""

    base_pressure: Expr
    impedance: Expr


class Windkessel(BoundaryFeature):
    """An outlet whose pressure P answers to its flow."""

    switch = "resistance"
    keys: WindkesselKeys
    _is_open = True

    @property
    def opens(self) -> bool:
        return self._is_open

    @property
    def is_wall(self) -> bool:
        return False

    @property
    def state(self) -> str | None:
        return f"a Windkessel in [boundaries.{self.name}]" if self.keys.compliance else None

    def while_shut(self) -> Self:
        """Behind a shut valve it no longer pushes on the fluid, but it goes on draining."""
        shut = copy.copy(self)
        shut._is_open = False
        return shut

    def problems(self) -> Iterator[str]:
        if self.keys.compliance and not self.keys.distal_resistance:
            yield f"{self.key}.distal_resistance: missing; a compliance drains through one"
        for name in ("distal_resistance", "initial_pressure"):
            if getattr(self.keys, name) and not self.keys.compliance:
                yield f"{self.key}.{name}: it goes with `compliance`; give one, or remove it"

    def needs(self) -> Iterator[tuple[str, Need]]:
        yield self.key, Need.OWN_UNKNOWNS

    def unknowns(self) -> Sequence[Unknown]:
        pressure = Unknown(self._pressure, element="number", on=tuple(self.on))
        stored = replace(
            pressure, name=self._stored, remembered=True, periodic=True, public=False, steady=False
        )
        return [pressure, stored] if self.keys.compliance else [pressure]

    def initial_values(self, step: Step) -> Mapping[str, Expr]:
        if not self.keys.compliance:
            return {}
        return {self._stored: step.value(self.keys.initial_pressure or self.keys.pressure or ZERO)}

    def residuals(self) -> Residuals:
        if not self._is_open:
            return {self._pressure: self._balance}
        return {self._pressure: self._balance, "velocity": self._push}

    def outer_pressure(self, step: Step) -> Expr:
        return step.new(self._pressure)

    def updates(self, step: Step) -> Sequence[Update]:
        if not self._rate(step):
            return []
        load, resistance = self._load(step), self._value(step, "resistance")
        stored = stored_pressure(step.new(self._pressure), resistance, load)
        return [Update(self._stored, stored, self.on)]

    def take_over(self, step: Step, carried: dict[str, Expr], before: Self | None) -> list[str]:
        """An `initial_pressure` holds, unless it is only a copy of the other case's."""
        if not (self.keys.compliance and before and self._pressure in carried):
            return []
        if initial := self.keys.initial_pressure:
            controlled = step.names_in(initial) & set(self.case.controls)
            if controlled or initial != before.keys.initial_pressure:
                carried.pop(self._stored, None)
                key, cure = f"{self.key}.initial_pressure", "remove it to go on smoothly"
                return [f"{key} takes the place of that run's pressure; {cure}"]
        if self._stored not in carried:  # That run was steady, or had no compliance.
            load = Load(self._value(step, "pressure"), self._value(step, "distal_resistance"))
            resistance = self._value(step, "resistance")
            carried[self._stored] = stored_pressure(carried[self._pressure], resistance, load)
        return []

    @property
    def _pressure(self) -> str:
        """The name of P."""
        return f"{self.name}_pressure"

    @property
    def _stored(self) -> str:
        """The name of S. The space keeps it apart from any name in the case."""
        return f"{self.name} stored"

    def _push(self, step: Step) -> list[Form]:
        push = push_term(step.new(self._pressure), step.test("velocity"), step.normal)
        return [push * step.measure(self.on)]

    def _balance(self, step: Step) -> list[Form]:
        step = step.at_rest()
        pressure, test = step.new(self._pressure), step.test(self._pressure)
        balance = balance_term(
            pressure,
            test,
            outflow=ufl.dot(step.new("velocity"), step.normal),
            area=step.constant(step.domain.size(self.on)),
            resistance=self._value(step, "resistance"),
            load=self._load(step),
        )
        return [balance * step.measure(self.on)]

    def _load(self, step: Step) -> Load:
        distal_resistance = self._value(step, "distal_resistance")
        venous_pressure = self._value(step, "pressure")
        if not (rate := self._rate(step)):
            return Load(venous_pressure, distal_resistance)
        return compliant_load(
            compliance=self._value(step, "compliance"),
            distal_resistance=distal_resistance,
            venous_pressure=venous_pressure,
            rate=rate,
        )

    def _rate(self, step: Step) -> Rate | None:
        """dS/dt. There is none without a compliance, or in a steady flow."""
        return step.rate(self._stored) if self.keys.compliance else None

    def _value(self, step: Step, key: str) -> Expr:
        return step.value(getattr(self.keys, key) or ZERO)


def compliant_load(
    *, compliance: Expr, distal_resistance: Expr, venous_pressure: Expr, rate: Rate
) -> Load:
    """The pressure S in the compliance at the end of a step, as a function of the flow rate.

        C dS/dt = Q - (S - p_v) / R_d

    C is volume over pressure. The scheme supplies dS/dt = rate.weight * S + rate.history.
    """
    impedance = 1 / (compliance * rate.weight + 1 / distal_resistance)
    supply = venous_pressure / distal_resistance - compliance * rate.history
    return Load(impedance * supply, impedance)


def stored_pressure(pressure: Expr, resistance: Expr, load: Load) -> Expr:
    """S, from P. One flow passes the resistance and the load, which share the drop between them."""
    share = load.impedance / (resistance + load.impedance)
    return load.base_pressure + share * (pressure - load.base_pressure)


def push_term(pressure: Expr, test: Expr, normal: Expr) -> Expr:
    """P v.n on the outlet: the traction -P n, in the residual of momentum."""
    return pressure * ufl.dot(test, normal)


def balance_term(
    pressure: Expr, test: Expr, *, outflow: Expr, area: Expr, resistance: Expr, load: Load
) -> Expr:
    """(P - S_0 - (R + Z) A u.n) w on the outlet, whose area is A, for the load S = S_0 + Z Q.

    The test function w is a number too, so the integral is A (P - R Q - S) w.
    """
    drop = (resistance + load.impedance) * area * outflow
    return (pressure - load.base_pressure - drop) * test
