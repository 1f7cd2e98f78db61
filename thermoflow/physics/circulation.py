"""A number with an ordinary differential equation: `[states.NAME]`.

    dy/dt = f(y, m, t)

y are all states, and m the quantities of the fields that their rates use. A set of them makes a
circulation, a controller or a mass on a spring. The scheme solves them with its fields.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import StrictBool

from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.language.expression import ZERO, Expression
from thermoflow.language.scopes import DERIVED, NameKind, Scope, Uses
from thermoflow.language.section import Section
from thermoflow.language.values import Formula
from thermoflow.physics.base.algebra import Expr
from thermoflow.physics.base.feature import Feature, Need
from thermoflow.physics.base.step import Step
from thermoflow.physics.base.unknowns import Evolution, Unknown, measurement_of

_INITIAL = Scope(NameKind.TIME | NameKind.UNIFORM_CONTROLS, "it can use uniform controls")
_RATE = Scope(DERIVED.symbols, "a rate can use time, uniform controls, quantities and states")
# A state runs away if it grows by this factor in each of the run's last three quarters.
RUNAWAY = 30


class StateKeys(Section):
    """A state is one number that follows an ordinary differential equation in time, such as the
    pressure in a vessel. Expressions can use it as NAME.
    """

    rate: Annotated[Formula, Uses(_RATE)]
    """The derivative of the state in time, in the state's unit per time. It may use time, uniform
    controls, quantities and states, as in `"(flow_out - vessel / 20) / 0.5"`.
    """
    initial: Annotated[Formula, Uses(_INITIAL)] = ZERO
    """The value of the state at t = 0."""
    repeats: StrictBool = True
    """Whether this state, too, must repeat before a beat counts as repeating under `cycle.beats`.
    Set it to false for a state that sums something up.
    """


class LumpedState(Feature):
    """One such number."""

    table = "states.NAME"
    keys: StateKeys

    @property
    def name(self) -> str:
        return self.path[1]

    @property
    def state(self) -> str:
        return f"the state {self.name}"

    def needs(self) -> Iterator[tuple[str, Need]]:
        yield self.key, Need.BACKWARD_DIFFERENCES

    def unknowns(self) -> Sequence[Unknown]:
        repeats = self.keys.repeats
        own = Unknown(self.name, element="number", remembered=True, periodic=repeats, reported=True)
        return [own, *map(measurement_of, self.evolution.measured)]

    def initial_values(self, step: Step) -> Mapping[str, Expr]:
        return {self.name: step.value(self.keys.initial)}

    @cached_property
    def evolution(self) -> Evolution:
        case = self.case
        formulas: dict[str, Expression] = {
            name: quantity.value
            for name, quantity in case.quantities.items()
            if quantity.value and not quantity.at
        }
        formulas |= case.parameters
        given = {"t", "pi", *formulas, *case.signals, *case.controls, *case.states}
        measured = sorted(self.keys.rate.reach(formulas) - given)
        return Evolution(self.name, self.keys.rate, measured)

    def take_over(self, step: Step, carried: dict[str, Expr], before: Self | None) -> list[str]:
        """Its `initial` holds, unless that is only a copy of the other case's."""
        controlled = step.names_in(self.keys.initial) & set(self.case.controls)
        stated = "initial" in self.keys.model_fields_set
        if before and stated and (controlled or self.keys.initial != before.keys.initial):
            carried.pop(self.name, None)
            cure = "remove it to go on smoothly"
            return [f"{self.key}.initial takes the place of that run's value; {cure}"]
        return []

    def doubts(self, series: Mapping[str, Array]) -> Iterator[Doubt]:
        sizes = np.abs(series[self.name])
        sizes = sizes[np.isfinite(sizes)]
        if len(sizes) < 4:
            return
        peaks = np.array([part.max() for part in np.array_split(sizes, 4)])
        if peaks[1] and (peaks[1:] > RUNAWAY * peaks[:-1]).all():
            message = (
                f"{self.key}: it blows up, from {peaks[0]:.3g} in the first quarter of the steps "
                f"to {peaks[-1]:.3g} in the last; check the signs and the units in its `rate`"
            )
            yield Doubt("runaway", message)
