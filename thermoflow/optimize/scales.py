"""The optimiser's scales: how far controls may move, and what that does to each function.

At the first control any value may be round-off, as where a symmetry cancels it. So a ratio of
values is trusted only as a length near that of the controls. Otherwise a trial step measures it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from thermoflow.case.sections.shape import SHAPE
from thermoflow.core.arrays import Array
from thermoflow.core.errors import SolveError
from thermoflow.core.parallel import on_all
from thermoflow.problem.controls import Controls
from thermoflow.problem.limits import ROUND_OFF, Pull
from thermoflow.problem.parts import Restriction
from thermoflow.problem.problem import DiscreteProblem

# A step that is this many times longer or shorter than the controls has come from round-off.
FIRST_STEP_RANGE = 1e10
# That factor where a trial step can be afforded in its place.
GAUGE_RANGE = 1e8
# A relative change in the objective that is round-off.
FLAT = 1e-14
MOST_TRIALS = 8
DISTORTION_SHARE = 0.3


@dataclass(frozen=True)
class Gauge:
    """The objective and the constraints at a control, and how a typical step changes them."""

    objective: float
    values: Mapping[str, list[float]]
    gain: float
    """The change in the objective."""
    spans: Mapping[str, float]
    """The change in each constraint."""
    magnitudes: Mapping[str, float]
    """See `Target.magnitude`."""


@dataclass(frozen=True)
class Trial:
    """What a step did. Its length is in the L2 metric."""

    length: float
    rise: float
    """The rise of the objective without the constraints' terms."""
    changes: Mapping[str, float]
    """The largest change in each constraint's values."""


def unit_length(controls: Controls[Any]) -> float:
    """The L2 norm of controls that each equal their `scale`."""
    return controls.comm.allreduce(controls.mass.sum()) ** 0.5


def control_length(controls: Controls[Any], control: Array) -> float:
    """The L2 norm of a control, or the unit length if that is zero to round-off."""
    typical = controls.typical(control)
    return unit_length(controls) * (typical if typical > ROUND_OFF else 1.0)


def first_reach(
    controls: Controls[Any], control: Array, objective: float, gradient_norm: float
) -> float:
    """The step over which the linearised objective would fall to zero, or the control's length."""
    if not _gives_a_step(controls, control, objective, gradient_norm, FIRST_STEP_RANGE):
        return control_length(controls, control)
    # A shape gains a small share of its objective, and so long a step would tangle the mesh.
    longest = unit_length(controls) if controls.shapes_mesh else np.inf
    return min(abs(objective) / gradient_norm, longest)


def distortion_weight(problem: DiscreteProblem) -> float:
    """A weight for a shape's distortion: a share of what the steepest change of its `scale` does.

    The optimum hardly feels a factor of ten in it, and two figures keep out the ranks' round-off.
    """
    controls = problem.controls
    shape = controls[SHAPE]
    gradient = controls.split(problem.gradient(controls.initial))[shape].ravel()
    mass = controls.split(controls.mass)[shape].ravel()
    gain = (controls.dot(gradient, gradient / mass) * controls.comm.allreduce(mass.sum())) ** 0.5
    return float(f"{DISTORTION_SHARE * gain:.2g}")


def _own_objective(problem: DiscreteProblem, control: Array) -> float:
    """The objective without the constraints' terms."""
    terms = problem.terms(control)
    return sum(value for name, value in terms.items() if name not in problem.case.constraints)


def try_step(
    problem: DiscreteProblem, control: Array, direction: Array, length: float
) -> Trial | None:
    """A step along a direction, or against it where bounds leave more room that way.

    It is shortened until the solver converges. None if it never does, or no control can move.
    """
    controls = problem.controls
    before = _own_objective(problem, control)
    values = {constraint.name: constraint.values for constraint in problem.constraints}
    step = direction * (length / _length(controls, direction))
    for _ in range(MOST_TRIALS):
        forth, back = (controls.admissible(control + way * step) for way in (1, -1))
        blocked = _length(controls, forth - control) < _length(controls, back - control) / 2
        trial = back if blocked else forth
        moved = _length(controls, trial - control)
        if moved <= _length(controls, step) / GAUGE_RANGE:
            return None
        try:
            rise = _own_objective(problem, trial) - before
        except SolveError:
            step = step / 10
            continue
        changes = {
            constraint.name: float(np.abs(constraint.values - values[constraint.name]).max())
            for constraint in problem.constraints
        }
        return Trial(moved, rise, changes)
    return None


def is_flat(problem: DiscreteProblem, control: Array, gradient: Array, objective: float) -> bool:
    """Whether a step as long as the control changes the objective by round-off alone.

    Such a step is tried only if the gradient says so.
    """
    controls = problem.controls
    ascent, noise = _ascent(controls, gradient), FLAT * abs(objective)
    length = max(control_length(controls, control), unit_length(controls))
    if _length(controls, ascent) * length > noise:
        return False
    trial = try_step(problem, control, -ascent, length)
    return trial is not None and abs(trial.rise) <= noise


def any_direction(controls: Controls[Any]) -> Array:
    """A direction for where no gradient shows one. Each control rises, by up to its `scale`."""
    parts = {}
    for control in controls:
        levels, _, components = control.shape
        shares = _irregular(levels * components).reshape(levels, 1, components)
        parts[control] = np.broadcast_to(control.settings.scale * shares, control.shape)
    return controls.join(parts)


def gauge(problem: DiscreteProblem, control: Array, names: Sequence[str]) -> Gauge:
    """Measure the objective and the constraints of those names. That costs a gradient for each."""
    controls = problem.controls
    constraints = [constraint for constraint in problem.constraints if constraint.name in names]
    objective = _own_objective(problem, control)
    values = {constraint.name: constraint.values.tolist() for constraint in problem.constraints}
    slope = _length(controls, _ascent(controls, problem.gradient(control)))
    slopes, across = {}, np.zeros_like(control)
    for constraint in constraints:
        ascent = _ascent(controls, _constraint_gradient(problem, constraint))
        slopes[constraint.name] = _length(controls, ascent)
        across += ascent / (slopes[constraint.name] or 1)
    length = control_length(controls, control)
    trusted = _gives_a_step(controls, control, objective, slope, GAUGE_RANGE)
    reach = abs(objective) / slope if trusted else length
    magnitudes = {constraint.name: constraint.magnitude for constraint in constraints}
    rise, changes = 0.0, dict.fromkeys(names, 0.0)
    # A slope can be round-off too, as for the square of something that is zero.
    if not trusted or min(slopes.values()) * reach < 100 * ROUND_OFF:
        generic = any_direction(controls)
        direction = across + generic / (2 * _length(controls, generic))
        if trial := try_step(problem, control, direction, reach):
            changes |= trial.changes
            if not trusted:
                reach, rise = trial.length, trial.rise
    for constraint in constraints:
        name = constraint.name
        nearby = max(slopes[name] * min(reach, length), changes[name])
        magnitudes[name] = max(magnitudes[name], constraint.magnitude, nearby)
    gain = max(slope * reach, abs(rise))
    if gain <= ROUND_OFF * abs(objective):  # No control changes the objective.
        gain = abs(objective) or 1.0
    spans = {name: max(slopes[name] * reach, changes[name]) for name in names}
    return Gauge(objective, values, gain, spans, magnitudes)


def _gives_a_step(
    controls: Controls[Any], control: Array, objective: float, slope: float, margin: float
) -> bool:
    """Whether objective / slope is a length within that factor of the control's."""
    length = control_length(controls, control)
    longest = max(length, unit_length(controls)) * margin
    return slope * length / margin < abs(objective) < slope * longest


def _constraint_gradient(problem: DiscreteProblem, constraint: Restriction) -> Array:
    """The gradient of a mean of a constraint's values, with weights that no symmetry cancels.

    It is zero where there is none, which matters only once the constraint is pulled.
    """
    controls, factors, values = problem.controls, problem.cost.factors, constraint.values
    weights = _irregular(len(values))
    weights /= np.mean(weights**2) ** 0.5
    # Where the values are its bounds, a pull's forces are its multipliers.
    stiffness = 1 / max(np.abs(values).max(), 1.0)
    constraint.pull = Pull(values.tolist(), values.tolist(), weights.tolist(), stiffness)
    problem.cost.factors = dict.fromkeys(problem.cost.names, 0.0)
    try:
        controls.begin_collecting()
        problem.sweeps.adjoint()
        gradient = controls.collected()
    except SolveError:
        return np.zeros_like(controls.mass)
    finally:
        constraint.pull, problem.cost.factors = None, factors
    is_finite = on_all(problem.comm, np.isfinite(gradient).all())
    return gradient if is_finite else np.zeros_like(gradient)


def _ascent(controls: Controls[Any], gradient: Array) -> Array:
    """The L2 gradient in the values that are not held."""
    return (controls.lower < controls.upper) * gradient / controls.mass


def _length(controls: Controls[Any], vector: Array) -> float:
    return controls.dot(vector * controls.mass, vector) ** 0.5


def _irregular(count: int) -> Array:
    """Numbers between 0 and 1 without a pattern."""
    return (1 + np.sin(1.0 + np.arange(count) ** 2)) / 2
