"""How an optimisation has ended: its status, the reason, and what it has cause to doubt."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.parallel import on_any
from thermoflow.optimize.continuation import Continuation
from thermoflow.optimize.criteria import has_converged, reference_norm
from thermoflow.optimize.scales import Trial, any_direction, control_length, try_step
from thermoflow.store.summary import is_met

# The length of a step that looks around the last control, as a share of that control's.
NEARBY = 0.1
# Within this share of its length, the last control counts as the first.
UNMOVED = 1e-3
# Each constraint's `violation` and `tolerance`, measured in a run at the last control.
Measures = Mapping[str, Mapping[str, float]]


@dataclass(frozen=True)
class Verdict:
    """The status and the message of a summary, and the warnings that go with them."""

    status: str
    message: str
    doubts: tuple[Doubt, ...] = ()


def missed_constraints(measures: Measures) -> list[str]:
    """The names of those not met, worst first. A violation that is not a number is a miss."""
    missed = [name for name, measure in measures.items() if not is_met(measure)]
    return sorted(missed, key=lambda n: -measures[n]["violation"] / measures[n]["tolerance"])


def judge(search: Continuation, measures: Measures, effort: str) -> Verdict:
    """The verdict on a search that has ended with that `effort`, such as "3 iteration(s)"."""
    history = search.state.history
    if missed := missed_constraints(measures):
        complaints = [_complaint(search, name, measures[name]) for name in missed]
        doubts = tuple(Doubt("constraint_missed", complaint) for complaint in complaints)
        others = f" Also missed: {', '.join(missed[1:])}." if missed[1:] else ""
        message = f"T{complaints[0][1:]}.{others}"
        if search.stall and search.stall.failure:
            return Verdict("failed", f"Failed: {complaints[0]}.{others}", doubts)
        return Verdict("iteration_limit", message, doubts)
    trial = None
    if search.stall and not _gradient_has_fallen(search):
        trial = _look_around(search, -search.state.gradient / search.problem.controls.mass)
        if not (trial and _gradient_is_noise(search, trial)):
            return Verdict("failed", f"Failed: {search.stall}.")
    elif _starts_without_gradient(search):
        trial = _look_around(search, any_direction(search.problem.controls))
    doubts = _doubt_of_a_minimum(search, trial) if trial else ()
    doubts += _doubt_of_a_return(search)
    if not search.settled:
        message = "The search did not settle within continuation.max_solves."
        if search.task.pulls and not _has_used_all_solves(search):
            message = (
                "The constraints are met, but their multipliers did not settle; raise "
                "optimizer.max_iterations, or the constraints' `tolerance`."
            )
        return Verdict("iteration_limit", message, doubts)
    if search.stall:
        return Verdict("converged", "Converged as far as solver.tolerance allows.", doubts)
    if has_converged(search.problem.case.optimizer, history):
        return Verdict("converged", f"Converged in {effort}.", doubts)
    if search.state.halt > 0:
        return Verdict("converged", f"Converged in {effort}, by optimizer.options.", doubts)
    return Verdict("iteration_limit", f"Stopped at the limit of {len(history) - 1} iteration(s).")


def _complaint(search: Continuation, name: str, measure: Mapping[str, float]) -> str:
    return (
        f"the constraint {name} is still missed by {measure['violation']:.3g}, where "
        f"{measure['tolerance']:.3g} is allowed; {_cure(search, name, measure)}"
    )


def _cure(search: Continuation, name: str, measure: Mapping[str, float]) -> str:
    """What to change for a constraint that is missed."""
    if name not in search.task.pulls:
        return (
            "it was imposed on the controls without a solve, and the run does not keep it so "
            "closely, so raise its `tolerance`, or give `lower` and `upper` in place of `equals`"
        )
    if search.stall and search.stall.failure:
        return f"on the way to it, trial controls fail {search.stall.failure}"
    if _has_used_all_solves(search):
        return "raise continuation.max_solves"
    settings = search.problem.case.optimizer
    if not (search.stall or has_converged(settings, search.state.history)):
        return "raise optimizer.max_iterations, and see that the controls can meet it"
    target = search.task.targets[name]
    if abs(target.violation(np.array(target.start)) - measure["violation"]) <= measure["tolerance"]:
        return (
            "no step has brought it closer, so see that a control can change it within its "
            "bounds, or start from another `initial`"
        )
    return (
        "no control nearby comes closer, so see that its expression, the controls' bounds and the "
        "other constraints allow that value"
    )


def _has_used_all_solves(search: Continuation) -> bool:
    tasks = [solve.task for solve in search.finished if solve.task.stage == search.task.stage]
    earlier = sum(not task.probe for task in tasks)
    return earlier + 1 >= search.problem.case.continuation.max_solves


def _is_at_solver_error(search: Continuation, reference: float) -> bool:
    """Whether the solver's error explains a stall: the objective changes by |gradient|^2."""
    norm = search.state.history[-1].gradient_norm
    return norm**2 <= 100 * search.problem.case.solver.tolerance * reference**2


def _gradient_has_fallen(search: Continuation) -> bool:
    histories = [*(solve.history for solve in search.finished), search.state.history]
    return _is_at_solver_error(search, max(reference_norm(h) for h in histories if h))


def _gradient_is_noise(search: Continuation, trial: Trial) -> bool:
    """Whether the gradient is noise beside the slope nearby, or beside the objective if it is flat.

    A first gradient says nothing of that if the first control was a minimum already.
    """
    latest, tolerance = search.state.history[-1], search.problem.case.solver.tolerance
    is_flat = latest.gradient_norm * trial.length <= tolerance * abs(latest.objective)
    return is_flat or _is_at_solver_error(search, abs(trial.rise) / trial.length)


def _starts_without_gradient(search: Continuation) -> bool:
    """Whether the first gradient is exactly zero, though no bound or constraint makes it so."""
    if search.problem.constraints or len(search.history) > 1:
        return False
    return not on_any(search.problem.comm, search.state.gradient.any())


def _look_around(search: Continuation, direction: Array) -> Trial | None:
    problem, control = search.problem, search.state.control
    length = NEARBY * control_length(problem.controls, control)
    return try_step(problem, control, direction, length)


def _doubt_of_a_return(search: Continuation) -> tuple[Doubt, ...]:
    """A warning if a search with constraints has ended where it began, though it had room to move.

    A steady or symmetric start often has no slope but the one that the constraints hold back.
    """
    problem, control = search.problem, search.state.control
    controls = problem.controls
    if not (problem.constraints and has_converged(problem.case.optimizer, search.state.history)):
        return ()
    is_free = (controls.lower < control) & (control < controls.upper)
    held = sum(len(constraint.values) for constraint in problem.constraints)
    if problem.comm.allreduce(int(is_free.sum())) <= held:
        return ()
    change = control - controls.initial
    moved = controls.dot(change * controls.mass, change) ** 0.5
    if moved > UNMOVED * control_length(controls, control):
        return ()
    message = (
        "the search has ended at its first control, but that may be no minimum, since a steady or "
        "symmetric start often has no slope along the constraints; try an uneven `initial`"
    )
    return (Doubt("stationary_start", message),)


def _doubt_of_a_minimum(search: Continuation, trial: Trial) -> tuple[Doubt, ...]:
    """A warning if a step away does not lead uphill, as on a hump or a plateau."""
    problem = search.problem
    noise = problem.case.solver.tolerance * abs(search.state.history[-1].objective)
    if problem.constraints or trial.rise > noise:
        return ()
    message = (
        "the gradient is zero to round-off, but this may be no minimum, since a step away changes "
        f"the objective by {trial.rise:.3g}; see that the controls act on the objective, or give "
        "them another `initial`"
    )
    return (Doubt("stationary_start", message),)
