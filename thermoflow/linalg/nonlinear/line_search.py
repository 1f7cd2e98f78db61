"""PETSc's SNES with a line search, which damps Newton's steps while the root is far away."""

import math

import numpy as np
from firedrake.petsc import PETSc

from thermoflow.core.arrays import Array
from thermoflow.core.errors import SolveError
from thermoflow.linalg.callbacks import cause_of
from thermoflow.linalg.garbage import Contexts
from thermoflow.linalg.nonlinear.field_norms import ResidualHistory
from thermoflow.linalg.nonlinear.system import CLOSE, INNER_TOLERANCE, NonlinearSystem
from thermoflow.linalg.options.use import OptionUse
from thermoflow.linalg.options.user import UserOptions
from thermoflow.linalg.options.values import refusal
from thermoflow.linalg.petsc_options import Options, set_options
from thermoflow.linalg.vectors import wrap

# Deuflhard's search measures a residual by the correction that it asks for, so units do not matter.
_OPTIONS: Options = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "nleqerr",
    "snes_linesearch_minlambda": 0.02,
    "snes_max_it": 15,
    "snes_stol": 0,
}
# That measure needs only its first digits.
TRIAL_TOLERANCE = 1e-2
_Reason = PETSc.SNES.ConvergedReason


class LineSearch:
    """A SNES with the user's `snes_` options, and the stage's own solver as its preconditioner."""

    def __init__(self, system: NonlinearSystem, user: UserOptions, use: OptionUse) -> None:
        self._system, self._free = system, ~system.norms.fixed
        self._user = user.only(lambda name: name.startswith("snes_"))
        self._prefix = set_options(_OPTIONS | self._user.values)
        use.add_solver(self._user, self._prefix)

    def __call__(self, guess: Array, history: ResidualHistory) -> Array:
        """Values near the root."""
        self._history, self._change, values = history, math.inf, guess.copy()
        self._system.jacobian.level(values)
        solution = wrap(values, self._system.norms.comm)
        snes = self._create(solution)
        try:
            snes.solve(None, solution)
        except PETSc.Error as error:
            cause = cause_of(error)
            if isinstance(cause, PETSc.Error) and self._user.values:
                raise refusal(self._user, error) from None
            raise cause from None
        snes.destroy()
        solution.destroy()
        if not self._change < CLOSE:
            raise SolveError(f"its last relative correction was {self._change:.1e}")
        return values

    def _create(self, solution: PETSc.Vec) -> PETSc.SNES:
        snes, sizes = PETSc.SNES().create(solution.comm), solution.getSizes()
        self._contexts = Contexts()
        product = self._contexts.make(mult=self._multiply)
        matrix = PETSc.Mat().createPython((sizes, sizes), product, solution.comm)
        matrix.setUp()
        snes.setFunction(self._residual, solution.duplicate())
        snes.setJacobian(self._linearise, matrix)
        snes.setOptionsPrefix(self._prefix)
        try:
            snes.setFromOptions()
        except PETSc.Error as error:
            raise refusal(self._user, error) from None
        snes.setConvergenceTest(self._test)
        snes.getKSP().setType("preonly")
        snes.getKSP().getPC().setType("python")
        snes.getKSP().getPC().setPythonContext(self._contexts.make(apply=self._solve))
        return snes

    def _residual(self, _: PETSc.SNES, values: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = np.where(self._free, self._system.residual(values.array_r), 0)

    def _linearise(self, _: PETSc.SNES, values: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._base, self._is_trial = values.array_r.copy(), False
        self._history.add(self._system.residual(self._base))
        self._system.jacobian.update()

    def _multiply(self, _: PETSc.Mat, operand: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self._free * self._system.jacobian.multiply(operand.array_r)

    def _solve(self, _: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """First for Newton's step, and then for the measure of each trial along it."""
        if self._is_trial and self._change < CLOSE:
            result.zeroEntries()  # So short a step needs no trial.
            return
        tolerance = TRIAL_TOLERANCE if self._is_trial else INNER_TOLERANCE
        correction = self._system.correction(residual.array_r, tolerance)
        if not self._is_trial:
            self._change = self._system.relative_size(correction, self._base + correction)
        self._is_trial = True
        result.array_w[:] = -correction

    def _test(self, _: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        if iteration:
            self._system.report(f"Newton step of relative size {self._change:.1e}")
        if self._change < CLOSE:
            return _Reason.CONVERGED_SNORM_RELATIVE
        # Where it finds no step, the search takes a whole one blindly, and calls that infinite.
        return _Reason.DIVERGED_LINE_SEARCH if norms[1] >= PETSc.INFINITY else _Reason.ITERATING
