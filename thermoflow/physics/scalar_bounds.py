"""Bounds that a scalar keeps: `lower` and `upper` in its table.

Each step first solves the scalar's own equation, for a value c that may overshoot at a front. Then

    clip:      s = c within the bounds. Beyond them it levels off smoothly, at a margin.
    restore:   the scalar becomes s + k g(s), where g is the room that the bounds leave it

The number k puts back the amount that was clipped, so the scalar is conserved: with a capacity C,
that is the integral of C c. A solution that keeps its bounds anyway is left as it is, and keeps its
order of accuracy. Both parts have two continuous derivatives.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.language import numeric
from thermoflow.language.expression import ExpressionError
from thermoflow.language.scopes import UNIFORM, Uses
from thermoflow.language.section import Section
from thermoflow.language.values import Formula
from thermoflow.physics.base.algebra import Expr, ufl
from thermoflow.physics.base.feature import Feature, Need
from thermoflow.physics.base.step import Step
from thermoflow.physics.base.unknowns import Round, Tally, Unknown, Update
from thermoflow.physics.terms.transport import capacity

# As a share of the range. Restoring can add half as much again.
MARGIN = 0.005
# With less room than this share of the range, in the mean, nothing is put back.
LEAST_ROOM = 1e-6
# Wiggles cancel or are small. A run that clips this share of the range, net, is held by its bounds.
MOST_CLIPPED = 0.2


class BoundKeys(Section):
    """The keys of a scalar that keeps its bounds."""

    lower: Annotated[Formula | None, Uses(UNIFORM)] = None
    """A value that the exact scalar never falls below, such as 0 for a dye. The computed scalar
    then keeps to it within 1 % of its range. It may use time, uniform controls and states.
    """
    upper: Annotated[Formula | None, Uses(UNIFORM)] = None
    """A value that the exact scalar never exceeds, such as 1 for a dye or `"t"` for an age. The
    computed scalar then keeps to it within 1 % of its range.
    """


@dataclass(frozen=True)
class Band:
    """The values that a scalar may take. With one bound, `width` is their spread from it."""

    lower: Expr | None
    upper: Expr | None
    width: Expr

    def excess(self, value: Expr) -> Expr:
        """c - s."""
        margin = MARGIN * self.width
        above = 0 if self.upper is None else _beyond_margin(value - self.upper, margin)
        below = 0 if self.lower is None else _beyond_margin(self.lower - value, margin)
        return above - below

    def room(self, clipped: Expr) -> Expr:
        """g(s), which is zero at a bound and no steeper than 1."""
        if self.upper is None:
            return clipped - self.lower
        if self.lower is None:
            return self.upper - clipped
        return (clipped - self.lower) * (self.upper - clipped) / self.width


class ScalarBounds(Feature):
    """`NAME_clipped` is what a step has clipped: its mean, as a share of the range."""

    table = "scalars.NAME"
    keys: BoundKeys

    @classmethod
    def is_in(cls, keys: Section) -> bool:
        return bool(getattr(keys, "lower", None) or getattr(keys, "upper", None))

    @property
    def field(self) -> str:
        return self.path[1]

    def problems(self) -> Iterator[str]:
        if self.case.scalars[self.field].degree == 2:
            yield f"{self.key}.degree: only linear elements can keep bounds; set it to 1"
        if self.keys.lower and self.keys.upper:
            with suppress(ExpressionError, TypeError):
                both = (self.keys.lower, self.keys.upper)
                lower, upper = (numeric.constant(bound, self.case.parameters) for bound in both)
                if lower >= upper:
                    yield f"{self.key}.lower: it must be below `upper`; swap or widen them"

    def needs(self) -> Iterator[tuple[str, Need]]:
        key = f"{self.key}.{'lower' if self.keys.lower else 'upper'}"
        yield key, Need.WEAK_FORM
        yield key, Need.HISTORY

    def unknowns(self) -> Sequence[Unknown]:
        parts = ["room"] if self.keys.lower and self.keys.upper else ["room", "spread"]
        if self._has_capacity:
            parts.append("mean_capacity")
        return [
            Unknown(self._name("unbounded"), public=False, carried=False, stands_for=self.field),
            Unknown(self._name("clipped"), element="number", late=True, reported=True),
            *(Unknown(self._name(p), element="number", public=False, carried=False) for p in parts),
        ]

    def initial_values(self, step: Step) -> Mapping[str, Expr]:
        """It is the first guess of the first step."""
        return {self._name("unbounded"): step.value(self.case.scalars[self.field].initial)}

    def closing(self, step: Step) -> Sequence[Round]:
        def mean(part: str, value: Expr) -> Tally:
            test = step.test(self._name(part)) / step.constant(step.domain.size(None))
            return Tally(self._name(part), value * test * step.lumped)

        unbounded = step.new(self._name("unbounded"))
        lower, upper = (step.value(b) if b else None for b in (self.keys.lower, self.keys.upper))
        spread, weight = [], capacity(step, self.field)
        if self._has_capacity:
            spread.append(mean("mean_capacity", weight))
            weight = weight / step.new(self._name("mean_capacity"))
        if lower is None or upper is None:
            spread.append(mean("spread", (unbounded - (upper if lower is None else lower)) ** 2))
            band = Band(lower, upper, ufl.sqrt(step.new(self._name("spread")) + 1e-100))
        else:
            band = Band(lower, upper, upper - lower)
        excess = band.excess(unbounded)
        clipped = unbounded - excess
        room = band.room(clipped)
        share = restoring_share(step.new(self._name("clipped")), step.new(self._name("room")))
        return [
            spread,
            [
                mean("clipped", weight * excess / band.width),
                mean("room", weight * room / band.width),
            ],
            [Update(self.field, clipped + share * room)],
        ]

    def doubts(self, series: Mapping[str, Array]) -> Iterator[Doubt]:
        if abs(clipped := np.nansum(series[self._name("clipped")])) > MOST_CLIPPED:
            bound = "upper" if clipped > 0 else "lower"
            message = (
                f"{self.key}.{bound}: the steps have clipped {abs(clipped):.0%} of the scalar's "
                "range at this bound, which wiggles do not explain; see that its sources and "
                "boundary values keep to it, or refine the mesh"
            )
            yield Doubt("out_of_bounds", message)

    @property
    def _has_capacity(self) -> bool:
        return self.case.scalars[self.field].capacity is not None

    def _name(self, part: str) -> str:
        return f"{self.field}_{part}"


def restoring_share(clipped: Expr, room: Expr) -> Expr:
    """k: the amount clipped over the room for it, but never beyond 1/2, which the bounds allow."""
    return clipped * room / (room**2 + clipped**2 + LEAST_ROOM**2)


def _beyond_margin(distance: Expr, margin: Expr) -> Expr:
    """What is cut from a distance past a bound: at first its cube, at last all but the margin."""
    kept = distance / ufl.sqrt(1 + (distance / margin) ** 2)
    return ufl.conditional(ufl.gt(distance, 0), distance - kept, 0)
