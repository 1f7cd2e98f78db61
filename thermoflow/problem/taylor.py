"""Taylor tests: the objective along a line, held against its first and second derivatives."""

import sys
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.errors import SolveError
from thermoflow.problem.differences import CONCLUSIVE, Finding, extrapolate, judge
from thermoflow.problem.problem import DiscreteProblem

GRADIENT_ORDER, HESSIAN_ORDER = 1.9, 2.8
MAX_HALVINGS, MAX_DOUBLINGS = 14, 8
FEW_KINKS, FEW_LIMITER_KINKS, SMALLEST_SIZE = 2.0**-20, 2.0**-24, 2.0**-36
"""Sizes that cross few kinks of an expression, few of a limiter, and the last one to try."""
NEGLIGIBLE = 1e-6
"""A relative error of a derivative that is never called wrong."""
ROUND_OFF = 4 * sys.float_info.epsilon
SEED = 1995


@dataclass
class TaylorTest:
    """Samples of J(m + e h) for sizes e, and what they say of g.h and h.Hh.

    Degree 1 is the gradient g, and degree 2 the Hessian H. `finding` is the verdict. `order` is
    how fast the remainders r1 = |J(m + e h) - J - e g.h| and r2 = |r1 - e^2 h.Hh/2| fall.
    """

    objective: float
    derivative: float
    curvature: float
    gross: tuple[float, float, float]
    """Those three as they would be if none of their summands cancelled."""
    tolerance: float
    """The solver's tolerance."""
    limited: bool = False
    """Whether the scheme has a limiter, so that all but the smallest sizes cross kinks."""
    objectives: dict[float, float] = field(default_factory=dict)
    """J(m + e h), by e."""
    slopes: dict[float, float] = field(default_factory=dict)
    """g(m + e h).h, by e, where the objectives alone do not confirm the curvature."""

    @property
    def rows(self) -> list[tuple[float, float, float]]:
        """Each size with r1 and r2, from the largest down."""
        return [
            (size, abs(first), abs(first - size**2 * self.curvature / 2))
            for size, first in sorted(self._first_remainders().items(), reverse=True)
        ]

    def finding(self, degree: int) -> Finding:
        """The derivative of that degree against the limit of one-sided difference quotients.

        Central ones would not notice a kink at m itself.
        """
        objective, derivative, curvature = self.gross
        computed = (self.derivative, self.curvature)[degree - 1]
        slack = max(10 * self.tolerance, NEGLIGIBLE) * abs(computed)
        slack += max(self.tolerance, 1e-12) * (derivative + curvature)
        remainders = self._first_remainders().items()
        if degree == 1:
            quotients = {size: self.derivative + left / size for size, left in remainders}
            estimates = extrapolate(quotients, 1, ROUND_OFF * objective)
            return judge(computed, estimates, slack, explicit=self.limited)
        of_objectives = {size: 2 * left / size**2 for size, left in remainders}
        of_slopes = {size: (slope - self.derivative) / size for size, slope in self.slopes.items()}
        estimates = extrapolate(of_objectives, 2, 2 * ROUND_OFF * objective)
        estimates += extrapolate(of_slopes, 1, ROUND_OFF * derivative)
        # A linear objective has no curvature for an error to be relative to.
        least_size = 0.0 if curvature else derivative
        return judge(computed, estimates, slack, least_size, explicit=self.limited)

    def order(self, degree: int) -> float | None:
        """The order at the smallest sizes whose remainders stand clear of the solver's tolerance.

        None means that none do. The expansion may be exact, or the test blind.
        """
        clear = self._clear(degree)
        if len(clear) < 2:
            return None
        halvings = 8 if self.limited else 1  # Across kinks, the order of a single one wavers.
        (large, first), (small, second) = clear[-1 - halvings :][0], clear[-1]
        return float(np.log(first / second) / np.log(large / small))

    def passes(self, degree: int) -> bool:
        """Whether differences confirm the derivative. A test that saw too little does not pass."""
        return self.finding(degree).confirmed

    def settled(self, degree: int) -> bool:
        """Whether smaller sizes would only confirm the order, or drown in the solver's error.

        At large sizes the next term of the expansion hides a wrong derivative, and the order
        looks right. So it is trusted only once the differences agree too.
        """
        if len(self.objectives) < 4:
            return False
        clear = self._clear(degree)
        if not clear or clear[-1][0] > self.rows[-3][0] * 0.75:
            return True
        orders = -np.diff(np.log2([remainder for _, remainder in clear[-3:]]))
        if len(orders) < 2 or np.abs(orders - np.round(orders[-1])).max() >= 0.08:
            return False
        return orders[-1] >= (GRADIENT_ORDER, HESSIAN_ORDER)[degree - 1] and self.passes(degree)

    def sharp(self, degree: int) -> bool:
        """Whether the finding is conclusive, or as nearly so as the solver's tolerance lets it."""
        return self.finding(degree).resolution <= max(CONCLUSIVE, 30 * self.tolerance)

    def decided(self, degree: int) -> bool:
        """Whether smaller sizes would leave the finding as it is.

        A derivative is called wrong only from sizes so small that they hardly cross a kink.
        """
        size, samples = min(self.objectives), (self.objectives, self.slopes)[degree - 1]
        small = size <= max(FEW_KINKS, 100 * self.tolerance) and not self.limited
        if self.sharp(degree) and (not self.finding(degree).wrong or (small and len(samples) > 3)):
            return True
        computed = (self.derivative, self.curvature)[degree - 1]
        return ROUND_OFF * self.gross[degree - 1] >= CONCLUSIVE * size * abs(computed)

    def _first_remainders(self) -> dict[float, float]:
        return {
            size: objective - self.objective - size * self.derivative
            for size, objective in self.objectives.items()
        }

    def _clear(self, degree: int) -> list[tuple[float, float]]:
        def noise(size: float) -> float:
            parts = (self.objective, size * self.derivative, size**2 * self.curvature)
            return max(30 * self.tolerance, 1e-12) * sum(map(abs, parts))

        return [(row[0], row[degree]) for row in self.rows if row[degree] > noise(row[0])]


def random_direction(problem: DiscreteProblem, control: Array, seed: int = SEED) -> Array:
    """Seeded waves in space and time: the same on any ranks, and as large as each control."""
    random = np.random.default_rng(seed)
    lower, upper = problem.domain.bounds
    parts = {}
    for part, values in problem.controls.split(control).items():
        levels, _, components = part.shape
        positions = (part.coordinates - lower) / (upper - lower)
        times = np.arange(levels)[:, None, None] / levels
        wave = np.zeros(part.shape)
        for _ in range(6):
            in_space = positions @ random.normal(0, 3, (problem.domain.dimension, components))
            wave += np.cos(
                in_space + random.normal(0, 3) * times + random.uniform(0, 7, components)
            )
        size = problem.comm.allreduce(np.abs(values).max(initial=0), op=max) or part.typical_size
        parts[part] = wave * size / problem.comm.allreduce(np.abs(wave).max(initial=0), op=max)
    return problem.controls.join(parts)


def off_kinks(problem: DiscreteProblem, control: Array) -> Array:
    """A control nearby in which nothing is flat or at rest. It leaves a bound toward the inside."""
    controls = problem.controls
    offset = 0.05 * random_direction(problem, control, SEED + 1)
    outside = controls.clip(control + offset) != control + offset
    return controls.clip(np.where(outside, control - offset, control + offset))


def start_taylor_test(problem: DiscreteProblem, control: Array, direction: Array) -> TaylorTest:
    """The derivatives along a direction, with no samples yet."""
    dot = problem.controls.dot
    objective, terms = problem.objective(control), problem.terms(control)
    gradient, product = problem.gradient(control), problem.hessian_product(control, direction)
    return TaylorTest(
        objective,
        derivative=dot(gradient, direction),
        curvature=dot(product, direction),
        gross=(
            sum(map(abs, terms.values())),
            dot(np.abs(gradient), np.abs(direction)),
            dot(np.abs(product), np.abs(direction)),
        ),
        tolerance=problem.case.solver.tolerance,
        limited=problem.case.has_limiter,
    )


def run_taylor_test(problem: DiscreteProblem, control: Array, direction: Array) -> TaylorTest:
    """Sample the objective until the orders of the remainders have settled."""
    test = start_taylor_test(problem, control, direction)
    sample_orders(test, problem, control, direction)
    return test


def sample_orders(
    test: TaylorTest, problem: DiscreteProblem, control: Array, direction: Array
) -> None:
    """Halve the size until the orders settle. Sizes at which the solver fails are left out."""
    failures = []

    def try_size(size: float) -> None:
        try:
            test.objectives[size] = problem.objective(control + size * direction)
        except SolveError as error:
            failures.append(error)

    for power in range(1, MAX_HALVINGS + 1):
        try_size(0.5**power)
        if test.settled(1) and test.settled(2):
            break
    if len(test.objectives) < 4:
        raise SolveError(f"the solver fails along this direction {failures[-1]}")
    # Along a faint direction, the remainders show only at larger sizes.
    for power in range(MAX_DOUBLINGS):
        if failures or None not in (test.order(1), test.order(2)):
            break
        try_size(2.0**power)


def sharpen(test: TaylorTest, problem: DiscreteProblem, control: Array, direction: Array) -> None:
    """Go on to smaller sizes until the findings are decided, which most are already.

    A size that crosses no kink can be too small for second differences of the objective. First
    differences of the gradient then take their place.
    """

    def needs_slopes() -> bool:
        return not test.decided(2) and not (test.decided(1) and test.finding(1).wrong)

    size = min(test.objectives)
    if test.limited and test.decided(1):
        size = FEW_LIMITER_KINKS
    while size >= SMALLEST_SIZE and (not test.decided(1) or needs_slopes()):
        moved = control + size * direction
        with suppress(SolveError):
            test.objectives[size] = problem.objective(moved)
            if needs_slopes():
                test.slopes[size] = problem.controls.dot(problem.gradient(moved), direction)
        size /= 4
