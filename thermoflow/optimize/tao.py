"""A TAO solver that takes all the iterations of a solve, and reports each.

TAO cannot save its state. So ours is kept beside it, and a new solver can be set up from that.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from thermoflow.core.arrays import Array
from thermoflow.core.parallel import on_any
from thermoflow.linalg.callbacks import cause_of
from thermoflow.linalg.petsc_options import global_option, temporary_options
from thermoflow.linalg.vectors import wrap
from thermoflow.optimize.local_problem import LocalProblem
from thermoflow.optimize.methods import method_for
from thermoflow.optimize.options import STOPPING, tao_options, unused_options
from thermoflow.optimize.state import OptimizerState
from thermoflow.problem.problem import DiscreteProblem

OUT_OF_RANGE = 63
_Reason = PETSc.TAO.ConvergedReason
_LIMITS = (_Reason.DIVERGED_MAXITS, _Reason.DIVERGED_MAXFCN)


@dataclass(frozen=True)
class Move:
    """How an iteration has ended."""

    local: LocalProblem
    position: Array | None
    """Where it has led. None if nowhere."""
    memory: int
    """How many of the points before that one the next iteration is to know of."""
    radius: float | None = None
    halt: int = 0
    """See `OptimizerState.halt`."""


Advance = Callable[[Move], OptimizerState | None]
"""Gives the state that a step leads to, or None if the solve ends there."""


def solve(problem: DiscreteProblem, state: OptimizerState, advance: Advance) -> None:
    """Iterate from a state for as long as `advance` asks for more.

    One solver does that, unless a search fails or meets a failed solve. The next then takes over.
    """
    following: OptimizerState | None = state
    while following:
        following = _Solver(problem, following, advance).run()


class _Solver:
    """One call of TAO's `solve`, with the callbacks that it needs."""

    def __init__(self, problem: DiscreteProblem, state: OptimizerState, advance: Advance) -> None:
        self._problem, self._advance = problem, advance
        self._settings = problem.case.optimizer
        # Newton's method needs a shape's metric as it does a prior's. The others always take it.
        curved_shape = problem.controls.shapes_mesh and self._settings.method == "newton_cg"
        self._has_priors = bool(problem.controls.priors) or curved_shape
        self._method = method_for(self._settings, self._has_priors)
        self._local = LocalProblem(problem, state)
        self._following: OptimizerState | None = state
        self._has_stopped = False
        """Whether we have ended the solve after a step, as opposed to TAO's finding none."""

    def run(self) -> OptimizerState | None:
        """The state from which another solver is to go on, if one is."""
        with temporary_options(tao_options(self._settings, self._has_priors)) as self._prefix:
            tao = self._create()
            try:
                tao.solve()
            except PETSc.Error as error:
                # Moré and Thuente's search gives up so when failed trials contradict its bracket.
                if getattr(cause := cause_of(error), "ierr", None) != OUT_OF_RANGE:
                    raise cause from None
            else:
                tao.destroy()
        if self._has_stopped:
            return self._following
        # The search's conditions cannot be met, as at the edge of where the solver converges.
        best = self._local.best
        return self._advance(Move(self._local, best[1] if best else None, self._method.memory))

    def _create(self) -> PETSc.TAO:
        comm, local = self._problem.comm, self._local
        # TAO's vectors would round their products differently whenever they lie side by side in
        # memory, and a few dozen iterations magnify that last bit into another path.
        with global_option("vec_mdot_use_gemv", False):
            tao = PETSc.TAO().create(comm)
            tao.setOptionsPrefix(self._prefix)
            tao.setSolution(_vector(local.here.position, comm))
            tao.setObjective(self._objective)
            tao.setObjectiveGradient(self._objective_and_slope)
            tao.setFromOptions()
            tao.setUpdate(lambda tao, _: self._method.begin_iteration(tao, self._local))
            tao.setConvergenceTest(self._end_iteration)
            if on_any(comm, np.isfinite([local.lower, local.upper]).any()):
                bounds = np.clip([local.lower, local.upper], PETSc.NINFINITY, PETSc.INFINITY)
                tao.setVariableBounds([_vector(bound, comm) for bound in bounds])
            self._method.equip(tao, local)
        return tao

    def _objective(self, tao: PETSc.TAO, position: PETSc.Vec) -> float:
        return self._method.objective(tao, self._local, position.array_r)

    def _objective_and_slope(self, _: PETSc.TAO, position: PETSc.Vec, slope: PETSc.Vec) -> float:
        value, slope.array_w[:] = self._local.evaluate(position.array_r, with_slope=True)
        return value

    def _end_iteration(self, tao: PETSc.TAO) -> None:
        """TAO's test of convergence, which it also makes before its first iteration."""
        local, method, solution = self._local, self._method, tao.getSolution()
        position, halt = solution.array_r.copy(), self._halt(tao)
        has_moved = local.is_elsewhere(position) and not local.last_trial_failed
        if not (has_moved or halt):
            if local.trials and tao.getConvergedReason() == _Reason.CONTINUE_ITERATING:
                tao.setConvergedReason(_Reason.DIVERGED_LS_FAILURE)
            return
        for doubt in unused_options(self._settings, self._prefix, self._problem.comm):
            self._problem.iterations.doubts.add(doubt, doubt.message)
        memory = 1 if method.has_forgotten else method.memory
        step = Move(local, position if has_moved else None, memory, method.radius(tao), halt)
        self._following = self._advance(step)
        if self._following is None or local.failure:  # After a failure, TAO's slope is made up.
            self._has_stopped = True
            tao.setConvergedReason(halt or _Reason.CONVERGED_USER)
            return
        self._local = LocalProblem(self._problem, self._following)
        solution.array_w[:] = self._local.here.position  # As a resumed run would round it.
        tao.setConvergedReason(_Reason.CONTINUE_ITERATING)

    def _halt(self, tao: PETSc.TAO) -> int:
        """TAO's reason to stop, if that comes from one of the user's options."""
        reason = tao.getConvergedReason()
        asked = not STOPPING.isdisjoint(self._settings.options) and not self._local.failure
        return reason if asked and (reason > 0 or reason in _LIMITS) else 0


def _vector(values: Array, comm: object) -> PETSc.Vec:
    """A vector that has its own copy of this rank's values."""
    shared = wrap(np.ascontiguousarray(values), comm)
    own = shared.copy()
    shared.destroy()
    return own
