"""The range that a scalar's exact solution cannot leave.

Where c has its maximum, convection does nothing and diffusion lowers it. So c <= M(t) if M starts
above the initial values, stays above those on boundaries, and rises as fast as the source can push
at c = M, and if no flux enters at c = M. Likewise from below.

The two bounds share their code as a *reach*: the upper bound, and minus the lower one.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from thermoflow.case.references import names_used
from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.boundaries import Condition
from thermoflow.core.arrays import Array
from thermoflow.language.expression import Expression, parse
from thermoflow.language.intervals import Interval
from thermoflow.language.names import CELL_SIZE
from thermoflow.physics.boundaries.weak_value import holds_weakly, weights
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.record.checks.data_ranges import DataRanges, Span

SIDES = (-1, 1)
# Data that change in time are bounded anew for so many spans of the run. A span has at least as
# many steps as make that cheap beside them, and a grid's steps cost far less.
MOST_SPANS, LEAST_STEPS, LEAST_GRID_STEPS = 16, 4, 200


@dataclass(frozen=True)
class Growth:
    """Reaches from the end of some step on. The arrays are over (scalar, side)."""

    step: int
    reach: Array
    rate: Array
    """For each step."""

    def at(self, step: int) -> Array:
        return self.reach + self.rate * (step - self.step)


def scalar_names(case: ParsedCase) -> list[str]:
    """The fields that may have bounds: the scalars, or the only variable of a conservation law."""
    if case.law:
        return case.fields if len(case.fields) == 1 else []
    return list(case.scalars)


class MaximumPrinciple:
    """Each scalar's reaches at the present control and number of beats. Unknown ones are infinite.

    Making one is collective.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem, self._case, self._ranges = problem, problem.case, DataRanges(problem)
        self._names, steps = scalar_names(self._case), self._case.time.steps
        self.initial = np.array([self._start(name) for name in self._names])
        reach = self.initial.copy()
        if problem.beats > 1:
            earlier = (problem.beats - 1) * steps
            carried = self._growth(reach, (0, steps), earlier).at(earlier)
            for row, name in enumerate(self._names):
                if not self._case.scalars[name].renewed:
                    reach[row] = carried[row]
        self._growths = []
        for first, last in self._spans():
            self._growths.append(self._growth(reach, (first, last), last - first))
            reach = self._growths[-1].at(last)

    def reach(self, step: int) -> Array:
        """Over (scalar, side), at the end of a step from 1 on."""
        return next(growth for growth in reversed(self._growths) if growth.step < step).at(step)

    def _spans(self) -> Iterator[Span]:
        case, count = self._case, 1
        if any("t" in names_used(case, datum) for datum in self._data()):
            least = LEAST_GRID_STEPS if case.on_grid else LEAST_STEPS
            count = min(math.ceil(case.time.steps / least), MOST_SPANS)
        return pairwise(case.time.steps * index // count for index in range(count + 1))

    def _data(self) -> Iterator[Expression]:
        for name, scalar in self._case.scalars.items():
            if scalar.source:
                yield _heating(scalar.source, scalar.capacity)
            for _, condition in self._conditions(name):
                yield from filter(None, (condition.value, condition.flux))

    def _conditions(self, name: str) -> list[tuple[tuple[str, ...], Condition]]:
        tables = self._case.boundaries.values()
        return [(tuple(b.on), b.conditions[name]) for b in tables if name in b.conditions]

    def _start(self, name: str) -> list[float]:
        """The initial reaches. In a steady case, boundary values replace the first guess."""
        case = self._case
        if not self._obeys(name):
            return [math.inf, math.inf]
        held = any(
            condition.value and not condition.inflow_only for _, condition in self._conditions(name)
        )
        if case.time.steady and held:
            return [-math.inf, -math.inf]
        if case.law and case.conservation_law:
            initial = case.law.initial_state(case.conservation_law.initial)[name]
        else:
            initial = case.scalars[name].initial
        values = self._ranges(initial, (0, 0), name)
        return [_outward(values, side) for side in SIDES]

    def _obeys(self, name: str) -> bool:
        """Whether its equation has no term that can gather it in one place."""
        case, places = self._case, self._problem.domain.places
        if case.law and case.conservation_law:
            reflects = "reflecting" in case.conservation_law.ends.values()
            return not reflects and self._is_uniform(case.law.fluxes[name], name)
        scalar = case.scalars[name]
        if not all(f.keeps_maximum for f in case.features if name in f.residuals()):
            return False
        if not scalar.convective_flux:
            return True
        # Such a flux piles the scalar up against any boundary that does not hold its value.
        held = [
            side
            for table in case.boundaries.values()
            if (condition := table.conditions.get(name)) and condition.value
            if not (table.during or holds_weakly(condition, case.parameters))
            for side in table.on
        ]
        all_held = places.patches(held) >= places.patches(list(places.boundaries))

        plane = not case.mesh.axisymmetric
        return all_held and plane and self._is_uniform(scalar.convective_flux, name)

    def _is_uniform(self, flux: Expression, name: str) -> bool:
        """Whether a flux has no divergence where the scalar is level."""
        case = self._case
        spread = {key for key, control in case.controls.items() if control.on}
        varying = {*"xyz", CELL_SIZE, *case.maps, *spread, *case.state_names}
        return not names_used(case, flux) & (varying - {name})

    def _growth(self, reach: Array, span: Span, steps: int) -> Growth:
        """Each scalar may count on the others' signs, as long as those last through the steps.

        A steady case has no start from which signs could last.
        """
        signed = (reach <= 0) & (not self._case.time.steady)
        while True:
            signs = {
                name: Interval(0.0 if below else -math.inf, 0.0 if above else math.inf)
                for name, (below, above) in zip(self._names, signed, strict=True)
            }
            found = np.array(
                [
                    [
                        self._advance(name, side, start, span, signs)
                        for side, start in zip(SIDES, starts, strict=True)
                    ]
                    for name, starts in zip(self._names, reach, strict=True)
                ]
            )
            growth = Growth(span[0], found[..., 0], found[..., 1] * self._case.time.weight)
            lasting = signed & (growth.at(span[0] + steps) <= 0)
            if (lasting == signed).all():
                return growth
            signed = lasting

    def _advance(
        self, name: str, side: int, reach: float, span: Span, signs: dict[str, Interval]
    ) -> tuple[float, float]:
        """One reach as a span begins, and how fast it rises in time."""
        case, scalar = self._case, self._case.scalars.get(name)
        if not scalar or reach == math.inf:
            return reach, 0.0

        def push(supply: Expression, on: tuple[str, ...], beyond: bool, level: float) -> float:
            """The most that it adds where the scalar is at that reach, or anywhere `beyond`."""
            own = Interval(*sorted((side * level, side * (math.inf if beyond else level))))
            return _outward(self._ranges(supply, span, name, on, signs | {name: own}), side)

        supplies, rate = [], 0.0
        if scalar.source and (case.time.steady or name in names_used(case, scalar.source)):
            supplies.append(partial(push, scalar.source, (), case.time.steady))
        elif scalar.source:
            # A capacity may depend on the scalar, whose reach rises during the span.
            rate = max(push(_heating(scalar.source, scalar.capacity), (), True, reach), 0.0)
        for on, condition in self._conditions(name):
            if condition.flux:
                supplies.append(partial(push, condition.flux, on, case.time.steady or rate > 0))
            elif condition.value:
                reach = max(reach, self._held(name, side, condition, on, span))
        if math.inf in (reach, rate):
            return math.inf, 0.0
        if supplies:
            reach = _ceasing(lambda level: max(supply(level) for supply in supplies), reach)
        return reach, rate

    def _held(
        self, name: str, side: int, condition: Condition, on: tuple[str, ...], span: Span
    ) -> float:
        """The reach of a boundary value. Under a wind, Robin's condition keeps only its sign."""
        assert condition.value
        reach = _outward(self._ranges(condition.value, span, name, on), side)
        carried = self._case.flow or self._case.scalars[name].velocity
        if carried and "robin" in weights(condition, self._case.parameters):
            return math.inf if reach > 0 else 0.0
        return reach


def _heating(source: Expression, capacity: Expression | None) -> Expression:
    """How fast a source alone would raise its scalar."""
    if capacity is None:
        return source
    return parse("source / capacity").substituted({"source": source, "capacity": capacity})


def _outward(values: Interval, side: int) -> float:
    return float(values.high if side > 0 else -values.low)


def _ceasing(push: Callable[[float], float], reach: float) -> float:
    """A reach from this one on at which a supply adds nothing: the air's temperature, say."""
    at_first = push(reach)
    if at_first <= 0:
        return reach
    if at_first == math.inf:  # As for a reaction with a partner of unknown size, which ends at 0.
        return 0.0 if reach < 0 and push(0.0) <= 0 else math.inf
    ladder = reach + (abs(reach) or 1) * 30.0 ** np.arange(5)
    far = next((level for level in ladder.tolist() if push(level) <= 0), None)
    if far is None:
        return math.inf
    slack = 1e-10 * (far - reach)
    root = brentq(push, reach, far, xtol=slack / 2, disp=False)
    return next(level for level in (root, root + slack, far) if push(level) <= 0)
