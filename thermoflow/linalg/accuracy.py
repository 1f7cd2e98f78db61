"""How well solves have met their tolerance, whatever their solver says."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from firedrake.petsc import PETSc

from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt

Product = Callable[[PETSc.Vec, PETSc.Vec], object]

# A residual may exceed the tolerance by this factor, since solvers test it in norms of their own.
SLACK = 10
# The same for the backward error, which sound incomplete factors leave up to ten times too large.
BACKWARD_SLACK = 100
# The backward error that factors with threshold pivoting may leave.
ROUND_OFF = 1e-12
# Exact factors err by more than these shares of a solution and of its right-hand side together only
# if the equations have no solution.
# Round-off may by chance leave the error small, so less of it counts beside a gross residual.
SINGULAR_SHARES = ((1e-2, 1e-6), (1e-6, 1e-1))
NO_SOLUTION = "its matrix is singular, as when no boundary condition fixes a field's level"
# A warning is repeated if what it reports grows by this factor.
WORSE = 100


class SolverDoubts:
    """The warnings of a run's solvers. What recurs at each step is said once."""

    def __init__(self) -> None:
        self._new: list[Doubt] = []
        self._sizes: dict[tuple[str, str], float] = {}
        self._ignored: str | None = None

    def add(self, doubt: Doubt, source: str, size: float = 1.0) -> None:
        """Note a doubt, unless its source has had one of its kind that was nearly as bad.

        `source` tells one solver's doubts from another's, and `size` how bad this one is.
        """
        if doubt.kind == self._ignored:
            return
        if size > WORSE * self._sizes.get((doubt.kind, source), 0.0):
            self._sizes[doubt.kind, source] = size
            self._new.append(doubt)

    @contextmanager
    def ignoring(self, kind: str) -> Iterator[None]:
        """Drop one kind of doubt within a block, whose results are of no consequence."""
        self._ignored = kind
        try:
            yield
        finally:
            self._ignored = None

    def take_new(self) -> list[Doubt]:
        new, self._new = self._new, []
        return new


def relative_residual(multiply: Product, rhs: PETSc.Vec, solution: PETSc.Vec) -> float:
    """The relative residual |b - A x| / |b|."""
    residual = residual_of(multiply, rhs, solution)
    size = residual.norm()
    residual.destroy()
    return size / rhs.norm()


def is_singular(multiply: Product, invert: Product, rhs: PETSc.Vec, solution: PETSc.Vec) -> bool:
    """Whether the factors that `invert` have solved equations that have no solution.

    They do not fail where round-off has left a tiny pivot in place of a zero. The residual alone
    does not tell, as it is also large where equations differ much in scale.
    """
    residual, correction = residual_of(multiply, rhs, solution), solution.duplicate()
    invert(residual, correction)
    error, size, left, load = (vector.norm() for vector in (correction, solution, residual, rhs))
    residual.destroy()
    correction.destroy()
    return not all(
        error <= first * size or left <= second * load for first, second in SINGULAR_SHARES
    )


def cancellation(multiply: Product, rhs: PETSc.Vec, solution: PETSc.Vec) -> float:
    """An estimate of |A| |x| / |b|: the relative residual for each unit of relative error in x."""
    signed, product = solution.copy(), rhs.duplicate()
    signed.array[:] *= random_signs(signed.getLocalSize())
    multiply(signed, product)
    size = product.norm()
    signed.destroy()
    product.destroy()
    return size / rhs.norm()


def residual_of(multiply: Product, rhs: PETSc.Vec, solution: PETSc.Vec) -> PETSc.Vec:
    residual = rhs.duplicate()
    multiply(solution, residual)
    residual.aypx(-1.0, rhs)
    return residual


def random_signs(count: int, seed: int = 0) -> Array:
    """Signs that keep terms from cancelling. They are the same in each run."""
    return np.random.default_rng(seed).choice([-1.0, 1.0], count)
