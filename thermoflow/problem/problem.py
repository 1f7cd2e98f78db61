"""A case as a function of its control vector, with exact first and second derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from thermoflow.adjoint.plan import Plan, choose_plan
from thermoflow.adjoint.sweeps import Sweeps
from thermoflow.case.checks import places
from thermoflow.case.checks.shape import free_wall_problems
from thermoflow.case.data.variants import settle
from thermoflow.case.loader import CaseFile
from thermoflow.case.references import names_used
from thermoflow.case.sections.goals import Limit
from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import CaseError, InputError, SolveError, suggest
from thermoflow.core.parallel import on_all
from thermoflow.language.expression import ExpressionError, parse
from thermoflow.linalg.indices import require_indices
from thermoflow.linalg.krylov import IterationCount, NotConvergedError
from thermoflow.linalg.ordering import Ordering
from thermoflow.problem import memory
from thermoflow.problem.controls import Controls
from thermoflow.problem.parts import (
    Cells,
    Cost,
    Extra,
    Gauges,
    Preconditioner,
    Restriction,
    Sensitivities,
    SpatialData,
)
from thermoflow.store.checkpoints import Checkpoint


class DiscreteProblem(ABC):
    """A case's objective, as a function of this rank's part of the control vector.

    Every method is collective. Results at the latest control are kept until it changes.
    Each way of discretising a case has a subclass, which sets the attributes that are listed here.
    """

    controls: Controls[Any]
    cost: Cost
    quantities: Gauges
    sweeps: Sweeps
    fields: dict[str, int]
    """The number of components of each field."""
    unknowns: int
    state_bytes: int
    """The size of a state; with `second_order`, that of a state and its tangent."""
    solver_bytes: int
    mesh_bytes = 0
    """What the mesh already takes, where that counts beside the solvers."""
    preconditioner: Preconditioner | None = None
    reconstructs = False
    """Whether its fields are a smoothed fit to measurements, rather than a flow under control."""
    constraints: Sequence[Restriction] = ()
    eliminated: Sequence[str] = ()
    """The constraints that every control meets."""
    true_quantities: dict[str, float] | None = None
    """On rank 0, the last values of the quantities in the run of `[truth]`."""
    beats = 1
    settled_at: Array | None = None
    """If derivatives cover only the last beats, the control under which the others were taken."""
    tilt: tuple[Array, Array] | None = None
    """A slope and a centre, if the objective has the term `TILT`: slope . (control - centre)."""
    TILT = "surrogate correction"

    def __init__(self, source: CaseFile, domain: Cells, recordings: SpatialData) -> None:
        self.source, self.case, self.comm = source, source.case, domain.comm
        self.domain, self.recordings = domain, recordings
        checks = [places.unknown_places, places.clashing_conditions, places.missing_conditions]
        checks.append(free_wall_problems)
        problems = [problem for check in checks for problem in check(self.case, domain.places)]
        if problems := problems or [*places.misplaced_slices(self.case, domain.bounds.tolist())]:
            raise CaseError(*dict.fromkeys(problems))
        self.iterations = IterationCount()
        self._control: Array | None = None
        self._terms: Array | None = None
        self._gradient: Array | None = None

    @abstractmethod
    def simulate(
        self, control: Array, start: int = 0, before: Array | None = None
    ) -> Iterator[tuple[int, Array]]:
        """Each step and its state. While the caller has one, that step is being shown."""

    def all_steps(
        self, control: Array, start: int = 0, before: Array | None = None
    ) -> Iterator[tuple[int, Array]]:
        """As `simulate`, but from the first beat on, and with the steps counted over all beats."""
        return self.simulate(control, start, before)

    def begin_last_beat(self, control: Array, state: Array) -> None:
        """Let `simulate` go on from this state, which the beats before the last have led to."""
        raise NotImplementedError

    def choose(self, control: Array) -> None:
        """Make a control the one in hand, and solve nothing."""
        self._move_to(control)

    def forget(self) -> None:
        """Drop the results at the latest control, as the objective has changed."""
        self._control = None

    def show(self, control: Array, step: int, state: Array) -> None:
        """Show a step whose state is known, as `simulate` would."""
        self._move_to(control)
        self._show(step, state)

    @abstractmethod
    def nodes_of(self, field: str) -> Any:
        """Where its values lie: a function space, or the grid."""

    @abstractmethod
    def values_of(self, field: str) -> Array:
        """This rank's values of a field, in the step that is being shown."""

    @abstractmethod
    def ranges(self) -> Array:
        """The lowest and the highest value of each scalar there. On a grid they lag by a step."""

    @property
    @abstractmethod
    def state_ordering(self) -> Ordering: ...

    def stored_state(self, checkpoint: Checkpoint, group: str = "state") -> Array:
        """The state that a checkpoint holds under a name."""
        (state,) = checkpoint.vectors(group, self.state_ordering)
        return state

    @property
    @abstractmethod
    def notes(self) -> list[Doubt]:
        """What a run should warn of before it begins."""

    @abstractmethod
    def diagnosis(self) -> Iterator[tuple[str, str]]:
        """What `check` says of the method, as headings and lines."""

    @property
    def control(self) -> Array:
        """The control of the run in hand."""
        assert self._control is not None
        return self._control

    @property
    def pulled(self) -> dict[str, Limit]:
        """The constraints that need multipliers."""
        return {n: limit for n, limit in self.case.constraints.items() if n not in self.eliminated}

    @property
    def plan(self) -> Plan:
        """The checkpoint schedule, counted in steps of time."""
        return self.sweeps.plan

    def repeat(self, beats: int) -> None:
        """Let the run be the last of so many."""
        assert beats == 1

    def count_beats(self, control: Array, settling: bool = True) -> bool:
        """Take more beats until the flow repeats, if the case allows.

        With `settling`, it then `settle`s anew. It tells if the objective has stayed as it was.
        """
        return True

    def settle(self, control: Array) -> None:  # noqa: B027
        """If derivatives cover only the last beats, take the others under this control."""

    def wave_speed(self, step: int) -> float:
        """The fastest wave in the step that is being shown, or 0 if none is sampled there."""
        return 0.0

    def unforeseen(self, wave_speed: float) -> list[str]:
        """A warning if a run met waves too fast for its scheme, and `notes` did not say so."""
        return []

    def rough_start(self) -> list[Doubt]:
        """Warnings of how the run takes over from another. Step 0 must be shown."""
        return []

    def targets(self) -> dict[str, Array]:
        """What the objective draws the fields toward at the end, if a report is to show that."""
        return {}

    def extras(self) -> list[Extra]:
        """What a run of this kind of case records besides the usual."""
        return []

    def sensitivities(self, control: Array) -> Sensitivities:
        """The derivatives of the series at a control, if the method offers error bars."""
        raise NotImplementedError

    def net_inflow(self, control: Array) -> str | None:
        """A complaint, if a closed domain takes in more than it lets out."""
        return None

    def restate(self, source: CaseFile, factors: dict[str, float], prior: Array | None) -> None:
        """Take the settings of a case with the same essence, and other penalties and priors."""
        settled = settle(source, self.source.settled)
        self.case = settled.case.model_copy(update={"optimizer": source.case.optimizer})
        self.source = replace(settled, case=self.case)
        self.cost.factors, self.controls.prior = self.cost.factors | factors, prior
        self._control = None

    def share_accounts(self, other: "DiscreteProblem") -> None:
        """Count our work with another problem's, and be watched as it is."""
        self.sweeps.share_accounts(other.sweeps)
        self.iterations = other.iterations
        if self.case.cycle and self.case.cycle.beats == "auto":
            self.repeat(max(self.beats, other.beats))

    def sampled(self, expressions: Mapping[str, object]) -> Array:
        """A control vector from unchecked expressions. Controls that are not named are zero."""
        parts = {control: np.zeros(control.shape) for control in self.controls}
        for name, source in expressions.items():
            control = self.controls[name]
            known = ["t", "pi", *self.case.parameters, *self.case.signals]
            known += [] if control.uniform else "xyz"[: self.domain.dimension]
            if self.domain.places.is_boundary(control.settings.on):
                known.append("n")
            try:
                expression = parse(source)
                for other in sorted(names_used(self.case, expression) - set(known)):
                    raise ExpressionError(f"'{other}' cannot be used here; {suggest(other, known)}")
                parts[control] = control.sample(expression)
            except ExpressionError as error:
                raise InputError(f"for {name}, {error}") from None
        return self.controls.join(parts)

    def terms(self, control: Array) -> dict[str, float]:
        self._move_to(control)
        if self._terms is None:
            self._terms = self.sweeps.forward()
        terms = dict(zip(self.cost.names, self._terms.tolist(), strict=True))
        for name, value in terms.items():
            if not np.isfinite(value):
                raise SolveError(f"the objective term '{name}' is {value}; check its expression")
        if self.tilt:
            terms[self.TILT] = self.controls.dot(self.tilt[0], control - self.tilt[1])
        return terms

    def objective(self, control: Array) -> float:
        return sum(self.terms(control).values())

    def gradient(self, control: Array) -> Array:
        """The partial derivatives. Divided by `controls.mass` they are the L2 gradient."""
        self.terms(control)
        if self._gradient is None:
            self.controls.begin_collecting()
            self._gradient = self._finite("gradient", self.sweeps.adjoint, second=False)
        return self._gradient + self.tilt[0] if self.tilt else self._gradient

    def hessian_product(
        self, control: Array, direction: Array, gauss_newton: bool = False
    ) -> Array:
        """With `gauss_newton`, the model's curvature is left out.

        So is that of measured quantities and of the measurements' loss, wherever the misfit
        multiplies it. Their terms then give J^T J of the weighted misfit, with no further switch.
        """
        self._prepare(control, direction)
        self.controls.begin_collecting()
        return self._finite(
            "Hessian", lambda: self.sweeps.second_adjoint(gauss_newton), second=True
        )

    def gauss_newton_curvature(self, control: Array, direction: Array) -> float:
        """direction . hessian_product(gauss_newton=True), without the adjoint sweep."""
        self._prepare(control, direction)
        return self.sweeps.curvature()

    def _show(self, step: int, state: Array) -> None:
        self._shown = (step, state)

    def _prepare(self, control: Array, direction: Array) -> None:
        self._move_to(control)
        if self.sweeps.plan.schedule == "all" or self.constraints or self.case.measurements:
            self.terms(control)  # stores the states, and the values that all directions need
        self.controls.assign(direction, tangent=True)

    def _move_to(self, control: Array) -> None:
        same = self._control is not None and np.array_equal(control, self._control)
        if not on_all(self.comm, same):
            self._control, self._terms, self._gradient = control.copy(), None, None
            self.controls.assign(control)
            self.sweeps.forget()

    def _finite(self, what: str, sweep: Callable[[], None], second: bool) -> Array:
        try:
            sweep()
            result = self.controls.collected(second)
            if not on_all(self.comm, np.isfinite(result).all()):
                raise SolveError("a value is not finite")
        except NotConvergedError as error:
            raise SolveError(f"the {what} could not be computed: {error}") from None
        except SolveError as error:
            cure = "look for an expression without a derivative there, such as sqrt(0)"
            raise SolveError(f"the {what} could not be computed: {error}; {cure}") from None
        return result

    def _measure_state(self, own_values: int, second_order: bool) -> None:
        """Set `state_bytes`. A state that could not be saved is refused now, and not at a stop."""
        values = self.comm.allreduce(own_values)
        require_indices(values, f"mesh: the {values:.2g} values of a state", "use larger cells")
        self.state_bytes = 8 * values * (1 + second_order)

    def _plan(self, steps: int) -> Plan:
        # The optimiser's pairs and work vectors compete with the states for the same memory.
        vectors = 8 * self.controls.size * (4 * self.case.optimizer.pairs + 30)
        free = 0.8 * memory.available_bytes(self.comm) - self.solver_bytes - vectors
        settings = self.case.checkpointing
        return choose_plan(settings, steps, self.state_bytes, max(0, int(free)))
