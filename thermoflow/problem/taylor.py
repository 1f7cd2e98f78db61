"""Taylor tests: how fast the remainders of the first- and second-order expansions fall."""

from dataclasses import dataclass, field

import numpy as np

from thermoflow.adjoint.stepper import Array
from thermoflow.errors import SolveError
from thermoflow.problem.problem import Problem

GRADIENT_ORDER, HESSIAN_ORDER = 1.9, 2.8
MAX_HALVINGS, MAX_DOUBLINGS = 14, 8
SEED = 1995


@dataclass
class TaylorTest:
    """Remainders r1 = |J(m + e h) - J - e g.h| and r2 = |r1 - e^2 h.Hh/2|, for halving e."""

    objective: float
    derivative: float
    curvature: float
    precision: float
    span: int = 1
    """Over how many halvings an order is taken. Across kinks, each one's wavers."""
    rows: list[tuple[float, float, float]] = field(default_factory=list)

    def add(self, size: float, objective: float) -> None:
        first = objective - self.objective - size * self.derivative
        row = (size, abs(first), abs(first - size**2 * self.curvature / 2))
        self.rows = sorted([*self.rows, row], reverse=True)

    def order(self, degree: int) -> float | None:
        """The order at the smallest sizes whose remainders stand clear of the solver's error.

        None means that none do: the expansion is exact, as for a quadratic objective.
        """
        clear = self._clear(degree)
        if len(clear) < 2:
            return None
        (large, first), (small, second) = clear[-1 - self.span :][0], clear[-1]
        return float(np.log(first / second) / np.log(large / small))

    def passes(self, degree: int) -> bool:
        order = self.order(degree)
        return order is None or order >= (GRADIENT_ORDER, HESSIAN_ORDER)[degree - 1]

    def settled(self, degree: int) -> bool:
        """Whether smaller sizes would only confirm the order, or drown in round-off."""
        if len(self.rows) < 4:
            return False
        clear = self._clear(degree)
        if not clear or clear[-1][0] > self.rows[-3][0] * 0.75:
            return True
        orders = -np.diff(np.log2([remainder for _, remainder in clear[-3:]]))
        whole = np.abs(orders - np.round(orders[-1:])) < 0.08
        return len(orders) == 2 and bool(whole.all()) and self.passes(degree)

    def _clear(self, degree: int) -> list[tuple[float, float]]:
        def noise(size: float) -> float:
            parts = (self.objective, size * self.derivative, size**2 * self.curvature)
            return self.precision * sum(map(abs, parts))

        return [(row[0], row[degree]) for row in self.rows if row[degree] > noise(row[0])]


def random_direction(problem: Problem, control: Array, seed: int = SEED) -> Array:
    """Seeded waves in space and time: the same on any ranks, and as large as each control."""
    random = np.random.default_rng(seed)
    lower, upper = problem.domain.bounds
    parts = {}
    for each, values in problem.controls.split(control).items():
        levels, _, components = each.shape
        positions = (each.coordinates - lower) / (upper - lower)
        times = np.arange(levels)[:, None, None] / levels
        wave = np.zeros(each.shape)
        for _ in range(6):
            in_space = positions @ random.normal(0, 3, (problem.domain.dimension, components))
            wave += np.cos(
                in_space + random.normal(0, 3) * times + random.uniform(0, 7, components)
            )
        size = problem.comm.allreduce(np.abs(values).max(initial=0), op=max) or 1.0
        parts[each] = wave * size / problem.comm.allreduce(np.abs(wave).max(initial=0), op=max)
    return problem.controls.join(parts)


def off_kinks(problem: Problem, control: Array) -> Array:
    """A control nearby in which nothing is flat."""
    return control + 0.05 * random_direction(problem, control, SEED + 1)


def run_taylor_test(problem: Problem, control: Array, direction: Array) -> TaylorTest:
    dot = problem.controls.dot
    test = TaylorTest(
        problem.objective(control),
        dot(problem.gradient(control), direction),
        dot(problem.hessian_product(control, direction), direction),
        precision=max(30 * problem.case.solver.tolerance, 1e-12),
        span=8 if problem.case.has_limiter else 1,
    )
    failures = []

    def try_size(size: float) -> None:
        try:
            test.add(size, problem.objective(control + size * direction))
        except SolveError as error:
            failures.append(error)

    for power in range(1, MAX_HALVINGS + 1):
        try_size(0.5**power)
        if test.settled(1) and test.settled(2):
            break
    if len(test.rows) < 4:
        raise SolveError(f"the solver fails along this direction {failures[-1]}")
    # Along a faint direction, the remainders show only at larger sizes.
    for power in range(MAX_DOUBLINGS):
        if failures or None not in (test.order(1), test.order(2)):
            break
        try_size(2.0**power)
    return test
