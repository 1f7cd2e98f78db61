"""A persistent KSP for one matrix, which keeps its preconditioner for as long as that pays."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from thermoflow.adjoint.stepper import Array
from thermoflow.errors import CaseError, SolveError
from thermoflow.petsc_options import set_options
from thermoflow.schemes.presets import Preset
from thermoflow.schemes.variables import wrap

# If one change of the matrix spoils its factors, they are renewed at each of so many more.
DISTRUST = 20
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


@dataclass
class IterationCount:
    solves: int = 0
    total: int = 0
    most: int = 0

    def add(self, iterations: int) -> None:
        self.solves += 1
        self.total += iterations
        self.most = max(self.most, iterations)


class Krylov:
    def __init__(
        self,
        matrix: PETSc.Mat,
        preset: Preset,
        count: IterationCount,
        equip: Callable[[PETSc.PC], None],
    ) -> None:
        """`equip` gives the preconditioner what options cannot."""
        self._matrix, self._equip, self._count = matrix, equip, count
        self._rhs, self._solution = np.zeros((2, matrix.getLocalSize()[0]))
        self._vecs = wrap(self._rhs, matrix.comm), wrap(self._solution, matrix.comm)
        # Whether the preconditioner is that of the present matrix, the iterations that it took
        # when it was, and those that have been spent beyond that since.
        self._fresh, self._expected, self._excess = True, 1, 0.0
        self._changes = self._distrust = 0
        self._use(preset)

    def matrix_changed(self) -> None:
        self._fresh, self._changes = False, self._changes + 1
        self._distrust = max(0, self._distrust - 1)
        if self._excess > self._preset.setup_cost or self._direct or self._distrust:
            self._renew()

    def solve(self, rhs: Array, solution: Array, tolerance: float, transpose: bool) -> None:
        """Solve into `solution`, which holds the first guess."""
        self._rhs[:] = rhs
        self._vecs[0].stateIncrease()
        size = self._vecs[0].norm()
        if not math.isfinite(size):
            raise SolveError("a value is no longer finite")
        if size == 0:
            solution[:] = 0
            return
        if not self._fixed_tolerance:
            self._ksp.setTolerances(rtol=tolerance)
        reason = self._attempt(solution, transpose)
        if reason < 0 and not self._fresh:
            self._renew()
            reason = self._attempt(0.0, transpose)
        if reason < 0 and self._preset.fallback:
            self._use(self._preset.fallback)
            self._ksp.setTolerances(rtol=tolerance)
            reason = self._attempt(0.0, transpose)
        if reason < 0:
            self._excess = math.inf
            raise SolveError(f"the linear solver failed ({_REASONS[reason]})")
        solution[:] = self._solution

    def _attempt(self, guess: Array | float, transpose: bool) -> int:
        self._solution[:] = guess
        self._vecs[1].stateIncrease()
        try:
            (self._ksp.solveTranspose if transpose else self._ksp.solve)(*self._vecs)
        except PETSc.Error as error:
            if self._preset.customised:
                raise _refused(error) from None
            raise
        self._ksp.getPC().setReusePreconditioner(True)
        iterations = self._ksp.getIterationNumber()
        self._count.add(iterations)
        if self._fresh:
            self._expected = max(self._expected, iterations)
        else:
            self._excess += max(0, iterations - self._expected)
            spoilt = self._changes == 1 and self._excess > self._preset.setup_cost
            if spoilt and self._ksp.getPC().getType() == "lu":
                self._distrust = DISTRUST
        return self._ksp.getConvergedReason()

    def _renew(self) -> None:
        self._ksp.getPC().setReusePreconditioner(False)
        self._changes = 0
        self._fresh, self._expected, self._excess = True, 1, 0.0

    def _use(self, preset: Preset) -> None:
        self._preset = preset
        self._fixed_tolerance = "ksp_rtol" in preset.options
        self._ksp = ksp = PETSc.KSP().create(self._matrix.comm)
        ksp.setOperators(self._matrix)
        ksp.setOptionsPrefix(set_options({"ksp_divtol": 1e30, **preset.options}))
        try:
            ksp.setFromOptions()
            self._equip(ksp.getPC())
        except PETSc.Error as error:
            raise _refused(error) from None
        if preset.patience:
            ksp.addConvergenceTest(_stagnation_test(preset.patience))
        self._direct = ksp.getType() == "preonly"
        ksp.setInitialGuessNonzero(not self._direct)
        self._renew()


def _stagnation_test(patience: int) -> Callable[[PETSc.KSP, int, float], int]:
    norms: dict[int, float] = {}

    def test(_: PETSc.KSP, iteration: int, norm: float) -> int:
        norms[iteration] = norm
        stuck = iteration >= patience and norm > norms[iteration - patience] / 2
        reasons = PETSc.KSP.ConvergedReason
        return reasons.DIVERGED_MAX_IT if stuck else reasons.ITERATING

    return test


def _refused(error: PETSc.Error) -> CaseError:
    reason = str(error).strip().splitlines()[-1].partition("] ")[2]
    return CaseError(f"solver.options: PETSc refuses them ({reason}); correct or remove them")
