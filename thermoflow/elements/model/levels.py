"""Differences and extrapolation over earlier time levels."""

from bisect import bisect_left
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import accumulate, zip_longest

from ufl.classes import Expr

from thermoflow.case.timing.cycle import step_in_beat
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.elements.model.renewal import renewed_value
from thermoflow.physics.base.step import Rate
from thermoflow.physics.base.unknowns import DISPLACEMENT

# By order, from the newest level back: BDF's weights, and those that extrapolate to the new time
# and to the middle of the step.
DIFFERENCE = {1: (1.0, -1.0), 2: (1.5, -2.0, 0.5)}
EXTRAPOLATION = {1: (1.0,), 2: (2.0, -1.0)}
TO_MIDDLE = {1: (1.0,), 2: (1.5, -0.5)}


@dataclass(frozen=True)
class StepKind:
    """What sets a step's equations apart, besides its boundary conditions."""

    depth: int
    """How many earlier levels it reads."""
    midway: bool
    """Crank-Nicolson: the equations hold in the middle of the step, for the mean of its ends."""
    restarted: int | None
    """The earlier level, from 0, at which the velocity has its initial value once more."""
    fresh: frozenset[str] = frozenset()
    """The unknowns that have only one earlier level, however many the others have."""

    def depth_of(self, name: str) -> int:
        return 1 if name in self.fresh else self.depth


class History:
    """The variables that hold the earlier values of some unknowns.

    Those that are `inherited` have a value from before t = 0, out of another run.
    """

    def __init__(
        self, discretisation: Discretisation, names: Sequence[str], inherited: Collection[str]
    ) -> None:
        self._discretisation, self._inherited = discretisation, frozenset(inherited)
        case, variable = discretisation.case, discretisation.workspace.variable
        self._remembered = frozenset(name for name, u in case.unknowns.items() if u.remembered)
        self.shifts: dict[Variable, Variable] = {}
        """As a step begins, each of these takes the value that its entry had after the last."""
        self._earlier: dict[str, list[Expr]] = {name: [] for name in names}
        for name in names:
            newer = discretisation.unknowns[name]
            for level in range(case.time.depth if name in self._remembered else 1):
                older = variable(newer.space, f"{name}_{level + 1}")
                self.shifts[older] = newer
                self._earlier[name].append(older.function)
                newer = older
        for name in case.renewed:
            self._earlier[name] = self._renewed(name)

    def kind_of_step(self, step: int) -> StepKind:
        """The kind of a step that is counted over all beats.

        An unknown starts at first order, and so does it after a restart or a renewal. One that
        goes on from another run has that run's earlier level.
        """
        case, restarts = self._discretisation.case, self._discretisation.inputs.restarts
        time = case.time
        age = step - restarts[bisect_left(restarts, step) - 1]
        midway = time.rule == "crank_nicolson" and age > time.damped_steps and not time.steady
        deepest = time.depth if midway or time.rule == "bdf" else 1
        depth = min(age, deepest)
        if step == 1 and deepest > 1 and self._inherited:
            return StepKind(deepest, midway, None, self._remembered - self._inherited)
        if depth > 1 and step_in_beat(time, step) == 1:
            return StepKind(depth, midway, None, frozenset(case.renewed))
        return StepKind(depth, midway, age - 1 if age <= depth and len(restarts) > 1 else None)

    def levels(self, kind: StepKind) -> "Levels":
        """The earlier values as a step of some kind reads them."""
        earlier = {name: list(values) for name, values in self._earlier.items()}
        if kind.restarted is not None:
            flow = self._discretisation.case.flow
            assert flow and flow.initial
            initial = self._discretisation.translator()(flow.initial, True)
            earlier["velocity"][kind.restarted] = initial
        return Levels(earlier, kind, self._discretisation.frequency)

    def blended_levels(self) -> "Levels":
        """Backward differences for every kind of step, once `blend` has set their weights."""
        time = self._discretisation.case.time
        levels = self.levels(StepKind(time.depth, False, None))
        return replace(levels, blends={name: share for name, (share, _) in self._dials.items()})

    def blend(self, kind: StepKind) -> None:
        for name, (_, turn) in self._dials.items():
            turn(kind.depth_of(name) - 1)

    @cached_property
    def _dials(self) -> dict[str, tuple[Expr, Callable[[float], None]]]:
        clock = self._discretisation.workspace.clock
        return {name: clock.dial() for name, values in self._earlier.items() if len(values) > 1}

    def _renewed(self, name: str) -> list[Expr]:
        """A renewed scalar's levels. The one at which the beat began holds its initial value."""
        discretisation, levels = self._discretisation, []
        moves = discretisation.case.moves
        for level, value in enumerate(self._earlier[name]):
            until = (level + 1.5) * discretisation.case.time.weight
            begun = discretisation.workspace.clock.signal(partial(_is_before, until))
            shift = self._earlier[DISPLACEMENT.name][level] if moves else None
            levels.append((1 - begun) * value + begun * renewed_value(discretisation, name, shift))
        return levels


@dataclass(frozen=True)
class Levels:
    """The formulas of one step, in the earlier values of the unknowns, newest first."""

    earlier: dict[str, list[Expr]]
    kind: StepKind
    frequency: Expr
    blends: Mapping[str, Expr] = field(default_factory=dict)
    """For some unknowns, a number that is 0 in a step of first order and 1 in one of second."""

    def rate(self, name: str, new: Expr) -> Rate:
        """The time derivative of an unknown whose new value is `new`."""
        weights = DIFFERENCE[1] if self.kind.midway else self._weights(DIFFERENCE, name)
        return Rate(
            value=self.frequency * _combine(weights, [new, *self.earlier[name]]),
            weight=weights[0] * self.frequency,
            history=self.frequency * _combine(weights[1:], self.earlier[name]),
        )

    def changes(self, name: str, new: Expr) -> list[tuple[Expr, Expr, Expr]]:
        """That rate as a sum over recent steps: a weight, and the values before and after each."""
        weights = accumulate(self._weights(DIFFERENCE, name)[:-1])
        values = [new, *self.earlier[name]]
        steps = zip(weights, values[1:], values, strict=False)
        return [(weight * self.frequency, before, after) for weight, before, after in steps]

    def acting(self, name: str, new: Expr) -> Expr:
        """The value for which the equations hold."""
        return (new + self.earlier[name][0]) / 2 if self.kind.midway else new

    def extrapolated(self) -> dict[str, Expr]:
        """Each unknown at the time for which the equations hold, as earlier steps predict it."""
        weights = TO_MIDDLE if self.kind.midway else EXTRAPOLATION
        return {
            name: _combine(self._weights(weights, name), values)
            for name, values in self.earlier.items()
        }

    def _weights(self, by_order: Mapping[int, tuple[float, ...]], name: str) -> tuple[Expr, ...]:
        if name not in self.blends:
            return by_order[min(self.kind.depth_of(name), len(self.earlier[name]))]
        pairs = zip_longest(by_order[1], by_order[2], fillvalue=0.0)
        return tuple(first + self.blends[name] * (second - first) for first, second in pairs)


def _is_before(moment: float, time: float) -> float:
    return float(time < moment)


def _combine(weights: tuple[Expr, ...], values: list[Expr]) -> Expr:
    first, *rest = (weight * value for weight, value in zip(weights, values, strict=False))
    return sum(rest, first)
