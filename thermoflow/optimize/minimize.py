"""One solve of the optimiser: its first control, and the state after each of TAO's steps."""

from collections.abc import Callable
from dataclasses import replace

from thermoflow.core.arrays import Array
from thermoflow.core.errors import SolveError
from thermoflow.optimize import tao
from thermoflow.optimize.criteria import has_converged
from thermoflow.optimize.scales import first_reach, is_flat
from thermoflow.optimize.state import Iteration, OptimizerState, Point
from thermoflow.problem.problem import DiscreteProblem

# A step that failures cut to this share of the control only creeps along their edge.
CREEP = 1e-6
# A step that is longer, as a multiple of the controls' `scale`, is on its way to overflow.
RUNAWAY = 1e50
# TAO accepts a rise of the objective that is within the solver's error. So many steps in a row may
# lower neither the objective nor the gradient's norm.
PATIENCE = 8


class StalledError(SolveError):
    """No step lowers the objective. `failure` is the solver's at a trial control, if it failed."""

    def __init__(self, failure: SolveError | None) -> None:
        cause = (
            "look for a kink such as abs, min or max, tighten solver.tolerance, and see whether "
            "`thermoflow verify` passes"
        )
        if failure:
            cause = f"trial controls fail {failure}"
        super().__init__(f"no step lowers the objective any further; {cause}")
        self.failure = failure


def minimize(
    problem: DiscreteProblem,
    state: OptimizerState,
    observe: Callable[[OptimizerState], None],
    must_pause: Callable[[], bool] = lambda: False,
) -> None:
    """Iterate until a criterion or the limit is met. `observe` gets each new state.

    `must_pause` is asked between iterations, and can end them sooner.
    """

    def advance(step: tao.Move) -> OptimizerState | None:
        observe(reached := _after(step))
        return None if _has_ended(problem, reached) or must_pause() else reached

    if not state.history:
        observe(state := _begun(problem, state))
    if _has_ended(problem, state) or must_pause():
        return
    start = state.history[0]
    if len(state.history) == 1 and is_flat(problem, state.control, state.gradient, start.objective):
        raise StalledError(None)  # A search would follow a slope of round-off without end.
    tao.solve(problem, state, advance)


def restarted(problem: DiscreteProblem, state: OptimizerState, control: Array) -> OptimizerState:
    """The state on another mesh, where `control` is the same one as its own.

    Its last entry is measured anew. It keeps the others, and so its count and its first gradient.
    """
    gradient, entry = _visit(problem, control)
    *before, last = state.history
    entry = replace(entry, cg_iterations=last.cg_iterations, step=last.step)
    reach = first_reach(problem.controls, control, entry.objective, entry.gradient_norm)
    if not last.shortened:  # Otherwise its length tells only of the old mesh.
        reach = min(reach, state.reach)
    return OptimizerState(control, gradient, [*before, entry], reach=reach, restart=len(before))


def _has_ended(problem: DiscreteProblem, state: OptimizerState) -> bool:
    settings = problem.case.optimizer
    at_limit = len(state.history) > settings.max_iterations
    return at_limit or bool(state.halt) or has_converged(settings, state.history)


def _begun(problem: DiscreteProblem, state: OptimizerState) -> OptimizerState:
    """The state with the entry of its first control."""
    gradient, entry = _visit(problem, state.control)
    reach = first_reach(problem.controls, state.control, entry.objective, entry.gradient_norm)
    return replace(state.with_gradient(gradient), history=[entry], reach=reach)


def _after(step: tao.Move) -> OptimizerState:
    """The state that a step leads to."""
    local = step.local
    problem, state = local.problem, local.state
    if step.position is None:
        if step.halt:
            return replace(state, halt=step.halt)
        raise StalledError(local.failure)
    control = local.to_control(step.position)
    gradient, entry = _visit(problem, control)
    entry = replace(
        entry,
        cg_iterations=len(local.products),
        step=problem.controls.typical(control - state.control),
        shortened=local.failure is not None,
    )
    earlier = [*state.earlier, Point(state.control, state.gradient)]
    reached = OptimizerState(
        control,
        gradient,
        history=[*state.history, entry],
        earlier=earlier[max(0, len(earlier) - step.memory) :],
        reach=step.radius or local.distance(step.position),
        halt=step.halt,
        restart=state.restart,
    )
    _check_progress(problem, reached, local.failure)
    return reached


def _check_progress(
    problem: DiscreteProblem, state: OptimizerState, failure: SolveError | None
) -> None:
    """Raise an error if the latest steps lead nowhere."""
    latest = state.history[-1]
    assert latest.step is not None
    if latest.step > RUNAWAY:
        raise SolveError(
            "the objective falls without end as the controls grow; give them a penalty or bounds"
        )
    if failure and latest.step < CREEP * problem.controls.typical(state.control):
        raise StalledError(failure)
    history = state.history[state.restart :]
    objectives = [iteration.objective for iteration in history]
    norms = [iteration.gradient_norm for iteration in history]
    last_gain = max(objectives.index(min(objectives)), norms.index(min(norms)))
    if len(history) - last_gain > PATIENCE:
        raise StalledError(failure)


def _visit(problem: DiscreteProblem, control: Array) -> tuple[Array, Iteration]:
    """The gradient at a control, and that control's entry in the history."""
    gradient = problem.gradient(control)
    norm = problem.controls.gradient_norm(control, gradient)
    return gradient, Iteration(problem.objective(control), norm, problem.terms(control))
