"""The optimiser's outer loop."""

from collections.abc import Iterator
from dataclasses import replace

from thermoflow.adjoint.stepper import Array
from thermoflow.case.schema import Case
from thermoflow.case.sections.settings import Optimizer
from thermoflow.errors import SolveError
from thermoflow.optimize.local_problem import LocalProblem
from thermoflow.optimize.state import Iteration, OptimizerState
from thermoflow.optimize.tao import line_search_step, newton_step
from thermoflow.problem.problem import Problem


class StalledError(SolveError):
    """No step lowers the objective."""


def target_norm(settings: Optimizer, history: list[Iteration]) -> float:
    return max(settings.tolerance * history[0].gradient_norm, settings.absolute_tolerance)


def has_converged(settings: Optimizer, history: list[Iteration]) -> bool:
    # One short step may be an accident of the line search.
    steps = [each.step for each in history[-2:]]
    settled = all(each is not None and each < settings.step_tolerance for each in steps)
    if settings.objective_target is not None and history[-1].objective < settings.objective_target:
        return True
    return settled or history[-1].gradient_norm <= target_norm(settings, history)


def is_at_solver_error(case: Case, gradient_norm: float, initial_norm: float) -> bool:
    """Whether that explains a stall: the objective changes by the square of the gradient."""
    return (gradient_norm / initial_norm) ** 2 <= 100 * case.solver.tolerance


def minimize(problem: Problem, state: OptimizerState) -> Iterator[OptimizerState]:
    """The state after each iteration, until the tolerance or the iteration limit is met."""
    settings = problem.case.optimizer
    if not state.history:
        state = _visit(problem, state, state.control)
        yield (state := replace(state, reach=_first_reach(problem, state.history[0])))
    while len(state.history) <= settings.max_iterations:
        if has_converged(settings, state.history):
            return
        yield (state := _iterate(problem, state))


def _iterate(problem: Problem, state: OptimizerState) -> OptimizerState:
    settings, local = problem.case.optimizer, LocalProblem(problem, state)
    growth = None
    if settings.method == "newton_cg":
        # Superlinear convergence, without solving past what the stopping test needs.
        norm, first = state.history[-1].gradient_norm, state.history[0].gradient_norm
        enough = 0.5 * target_norm(settings, state.history) / norm
        step, growth = newton_step(local, min(0.5, max((norm / first) ** 0.5, enough)))
    else:
        step = line_search_step(local)
    if not local.is_step(step):
        if local.best is None:
            cause = "tighten solver.tolerance, and see whether `thermoflow verify` passes"
            if local.failure:
                cause = f"trial controls fail {local.failure}"
            raise StalledError(f"no step lowers the objective any further; {cause}")
        # The search's conditions cannot be met, as at the edge of where the solver converges.
        step, growth = local.best[1], None
    new = _visit(problem, state, local.to_control(step), len(local.products))
    memory = settings.pairs if settings.method == "lbfgs" else 1
    pairs = [*state.pairs, (new.control - state.control, new.gradient - state.gradient)][-memory:]
    return replace(new, pairs=pairs, reach=state.reach * (growth or local.dot(step, step) ** 0.5))


def _visit(
    problem: Problem, state: OptimizerState, control: Array, cg_iterations: int = 0
) -> OptimizerState:
    gradient = problem.gradient(control)
    norm = problem.controls.gradient_norm(control, gradient)
    step = problem.controls.typical(control - state.control) if state.history else None
    entry = Iteration(problem.objective(control), norm, problem.terms(control), cg_iterations, step)
    return replace(state, control=control, gradient=gradient, history=[*state.history, entry])


def _first_reach(problem: Problem, start: Iteration) -> float:
    """The step over which the linearised objective would fall to zero.

    Where the objective is zero already, it is a control of size 1.
    """
    unit = problem.comm.allreduce(problem.controls.mass.sum()) ** 0.5
    reach = abs(start.objective) / (start.gradient_norm or 1)
    return reach if reach > 1e-10 * unit else unit
