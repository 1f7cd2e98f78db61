"""A persistent KSP for one matrix, which keeps its preconditioner for as long as that pays."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from firedrake.petsc import PETSc

from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import SolveError
from thermoflow.linalg import accuracy
from thermoflow.linalg.accuracy import SolverDoubts
from thermoflow.linalg.options.use import OptionUse
from thermoflow.linalg.options.values import refusal
from thermoflow.linalg.petsc_options import set_options
from thermoflow.linalg.preset import Preset
from thermoflow.linalg.progress import Progress
from thermoflow.linalg.vectors import wrap

# If one change of the matrix spoils its factors, they are renewed at each of so many more.
DISTRUST = 20
# Beyond this relative residual, a solve that nobody asked to be so loose has failed.
USELESS = 1e-3
# MUMPS's option for the percentage of further room that pivoting may take, and our limit on it.
ROOM, MOST_ROOM = "mat_mumps_icntl_14", 10_000
# The values of its INFOG(1) for too little of that room.
_CRAMPED = (-8, -9, -14, -15, -17, -20)
_Reason = PETSc.KSP.ConvergedReason
_REASONS = {value: name for name, value in vars(_Reason).items() if name.isupper()}


@dataclass
class IterationCount:
    """What all solvers of a run report to: iterations, doubts, progress and the options read."""

    solves: int = 0
    total: int = 0
    most: int = 0
    by_stage: Counter[str] = field(default_factory=Counter)
    doubts: SolverDoubts = field(default_factory=SolverDoubts)
    options: OptionUse = field(default_factory=OptionUse)
    progress: Progress = field(default_factory=Progress)

    def add(self, stage: str, iterations: int) -> None:
        self.by_stage[stage] += iterations
        self.solves += 1
        self.total += iterations
        self.most = max(self.most, iterations)


@dataclass(frozen=True)
class LinearSystem:
    """What a solver needs of its equations."""

    operator: PETSc.Mat
    matrix: PETSc.Mat
    """The one from which the preconditioner is made. It may lack a correction of low rank."""
    equip: Callable[[PETSc.PC], None]
    """Gives the preconditioner what options cannot."""
    blame: Callable[[Array], str]
    """Says where a solve has failed, given its residual. Collective."""
    renew: Callable[[], None] = lambda: None
    """Renews what PETSc does not know to be part of the preconditioner."""


class NotConvergedError(SolveError):
    """A linear solver has given up."""


def failure_of(ksp: PETSc.KSP) -> str | None:
    """PETSc's name for the way in which the last solve failed, if it did."""
    reason = ksp.getConvergedReason()
    return _REASONS.get(reason, f"reason {reason}") if reason < 0 else None


class Krylov:
    """A linear solver for a matrix that may change.

    A solve is checked against its true residual, which the solver may not have seen: the user's
    options can switch its test off, and unstable incomplete factors hide any residual from it.
    """

    def __init__(self, system: LinearSystem, preset: Preset, count: IterationCount) -> None:
        self._system, self._count, matrix = system, count, system.matrix
        self._rhs, self._solution = np.zeros((2, matrix.getLocalSize()[0]))
        self._vecs = wrap(self._rhs, matrix.comm), wrap(self._solution, matrix.comm)
        # Whether the preconditioner is that of the present matrix, the iterations that it took
        # when it was, and those that have been spent beyond that since.
        self._fresh, self._expected, self._excess = True, 1, 0.0
        self._changes = self._distrust = 0
        self._proven = False
        """Whether solves with the present preconditioner need no further check."""
        self._use(preset)

    def matrix_changed(self, spoils: bool = False) -> None:
        """`spoils` says that the old preconditioner is not worth a try."""
        self._fresh, self._changes = False, self._changes + 1
        self._distrust = max(0, self._distrust - 1)
        is_worn = self._excess > self._preset.setup_cost
        if spoils or is_worn or not self._reuses or self._distrust:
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
        failure = self._attempt(solution, tolerance, transpose)
        if failure and not self._fresh:
            self._renew()
            failure = self._attempt(0.0, tolerance, transpose)
        if failure and self._fallback:
            self._doubt_options(failure)
            self._use(self._fallback)
            failure = self._attempt(0.0, tolerance, transpose)
        if failure:
            self._excess = math.inf
            raise NotConvergedError(self._explain(failure, transpose))
        solution[:] = self._solution

    def _explain(self, failure: str, transpose: bool) -> str:
        residual = accuracy.residual_of(self._product(transpose), *self._vecs)
        place = self._system.blame(residual.array_r)
        residual.destroy()
        under, cure = "", 'try solver.preset = "direct" if its factors fit in the memory'
        if self._steering:
            under, cure = f" under {self._steering}", "change or remove those options"
        elif self._is_factored:
            cure = "see that the boundary conditions fix each field"
        return f"the linear solver failed{under} ({failure}), {place}; {cure}"

    def _product(self, transpose: bool) -> accuracy.Product:
        operator = self._system.operator
        return operator.multTranspose if transpose else operator.mult

    def _attempt(self, guess: Array | float, tolerance: float, transpose: bool) -> str | None:
        """Solve once, and tell how that failed, if it did."""
        ksp, user = self._ksp, self._preset.user
        if "ksp_rtol" not in user.values:
            ksp.setTolerances(rtol=tolerance)
        self._solution[:] = guess
        self._vecs[1].stateIncrease()
        try:
            (ksp.solveTranspose if transpose else ksp.solve)(*self._vecs)
        except PETSc.Error as error:
            if user.values:
                raise refusal(user, error) from None
            raise
        if roomier := self._with_more_room():
            self._use(roomier)
            return self._attempt(guess, tolerance, transpose)
        ksp.getPC().setReusePreconditioner(True)
        iterations = ksp.getIterationNumber()
        self._account(iterations)
        if failure := failure_of(ksp):
            return f"{failure} after {iterations} iteration(s)"
        return None if self._proven else self._check(tolerance, transpose)

    def _with_more_room(self) -> Preset | None:
        """A preset for another try, if MUMPS has failed for want of room to pivot.

        It needs far more where the blocks of a matrix differ in scale, as on tiny cells in metres.
        """
        preset = self._preset
        room = float(str(preset.options.get(ROOM, MOST_ROOM)))
        if room >= MOST_ROOM or ROOM in preset.user.values or not self._is_factored:
            return None
        factors = self._ksp.getPC()
        has_failed = self._ksp.getConvergedReason() == _Reason.DIVERGED_PCSETUP_FAILED
        if not (has_failed and factors.getFactorSolverType() == "mumps"):
            return None
        if factors.getFactorMatrix().getMumpsInfog(1) not in _CRAMPED:
            return None
        return replace(preset, options={**preset.options, ROOM: int(4 * room)})

    def _account(self, iterations: int) -> None:
        self._count.add(self._preset.user.stage, iterations)
        if iterations:
            self._count.options.note_solve(self._preset.user.stage)
        if self._fresh:
            self._expected = max(self._expected, iterations)
        else:
            self._excess += max(0, iterations - self._expected)
            spoilt = self._changes == 1 and self._excess > self._preset.setup_cost
            if spoilt and self._is_factored:
                self._distrust = DISTRUST

    def _check(self, tolerance: float, transpose: bool) -> str | None:
        """Judge the last solve by its true residual, and tell how it failed, if it did.

        A solve that is short of the tolerance fails if there is a better way to try, or if it is of
        no use. Otherwise, and where the options ask for no more, it stands with a warning.
        """
        reason = self._ksp.getConvergedReason()
        if reason == _Reason.CONVERGED_ATOL and "ksp_atol" not in self._preset.user.values:
            return None  # The residual is under PETSc's 1e-50.
        tested = reason in (_Reason.CONVERGED_RTOL, _Reason.CONVERGED_ATOL)
        met = reason == _Reason.CONVERGED_RTOL and self._ksp.getTolerances()[0] <= tolerance
        loosened = tested and not met
        multiply = self._product(transpose)
        residual = accuracy.relative_residual(multiply, *self._vecs)
        allowed = accuracy.SLACK * tolerance
        if residual > allowed:
            if not loosened and self._is_singular(multiply, transpose):
                return accuracy.NO_SOLUTION
            # To meet the tolerance in a preconditioned norm bounds the error, not the residual.
            error = max(accuracy.ROUND_OFF, accuracy.BACKWARD_SLACK * tolerance if met else 0.0)
            allowed = error * accuracy.cancellation(multiply, *self._vecs)
        if residual <= allowed:
            true_norm = self._ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
            self._proven = not self._steering and (true_norm or self._is_factored)
            return None
        shortfall = f"a relative residual of {residual:.1e}, where {tolerance:.1e} was wanted"
        if not loosened and (self._fallback or not self._fresh or not residual <= USELESS):
            return f"it stopped at {shortfall}"
        stage = self._preset.user.stage
        cure = 'loosen solver.tolerance, or try solver.preset = "direct"'
        if self._steering:
            cure = f"tighten or remove {self._steering}"
        message = f"in the {stage} stage, a linear solve stopped at {shortfall}; {cure}"
        self._count.doubts.add(Doubt("inexact_solve", message), f"{stage}, linear", residual)
        return None

    @property
    def _is_factored(self) -> bool:
        return self._ksp.getPC().getType() == "lu"

    def _is_singular(self, multiply: accuracy.Product, transpose: bool) -> bool:
        is_inverse = self._fresh and self._system.operator is self._system.matrix
        if not (is_inverse and self._is_factored):
            return False
        factors = self._ksp.getPC()
        invert = factors.applyTranspose if transpose else factors.apply
        return accuracy.is_singular(multiply, invert, *self._vecs)

    def _doubt_options(self, failure: str) -> None:
        """Warn that a fallback, and not the method that the user has set up, gives the answer."""
        if self._steering:
            stage = self._preset.user.stage
            message = (
                f"in the {stage} stage, the linear solver failed under {self._steering} "
                f"({failure}), so factors are used instead; change or remove those options"
            )
            self._count.doubts.add(Doubt("solver_fallback", message), stage)

    def _renew(self) -> None:
        self._ksp.getPC().setReusePreconditioner(False)
        self._system.renew()
        self._changes = 0
        self._proven = False
        self._fresh, self._expected, self._excess = True, 1, 0.0

    def _use(self, preset: Preset) -> None:
        self._preset, user = preset, preset.user
        self._steering = ", ".join(user.steering.keys.values())
        self._ksp = ksp = PETSc.KSP().create(self._system.matrix.comm)
        ksp.setOperators(self._system.operator, self._system.matrix)
        try:
            prefix = set_options({"ksp_divtol": 1e30, **preset.options, **user.values})
            ksp.setOptionsPrefix(prefix)
            ksp.setFromOptions()
            self._system.equip(ksp.getPC())
        except PETSc.Error as error:
            raise refusal(user, error) from None
        self._count.options.add_solver(user, prefix)
        if preset.patience:
            ksp.addConvergenceTest(_stagnation_test(preset.patience))
        # The error that this option asks for is raised by `solve`, where a run can recover from it.
        self._fallback = None if ksp.getErrorIfNotConverged() else preset.fallback
        ksp.setErrorIfNotConverged(False)
        if self._fallback:
            self._count.options.add_fallback(self._fallback.user)
        iterates, database = ksp.getType() not in ("preonly", "none"), PETSc.Options(prefix)
        ksp.setInitialGuessNonzero(iterates and database.getBool("ksp_initial_guess_nonzero", True))
        self._reuses = iterates and database.getBool("ksp_reuse_preconditioner", True)
        self._renew()


def _stagnation_test(patience: int) -> Callable[[PETSc.KSP, int, float], int]:
    norms: dict[int, float] = {}

    def test(_: PETSc.KSP, iteration: int, norm: float) -> int:
        norms[iteration] = norm
        stuck = iteration >= patience and norm > norms[iteration - patience] / 2
        return _Reason.DIVERGED_MAX_IT if stuck else _Reason.ITERATING

    return test
