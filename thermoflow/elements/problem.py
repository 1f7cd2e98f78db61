"""A problem on finite elements."""

from collections.abc import Iterator
from functools import cached_property

import firedrake as fd
import numpy as np
from mpi4py import MPI

from thermoflow.adjoint.sweeps import Sweeps
from thermoflow.case.data import origins
from thermoflow.case.loader import CaseFile
from thermoflow.case.sections.goals import Limit, TermSettings
from thermoflow.case.timing.moments import observed_steps
from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import CaseError
from thermoflow.core.parallel import on_all
from thermoflow.elements.controls.controls import ElementControls
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.goals.beats import BeatChange
from thermoflow.elements.goals.courant import ImpliedCourant, advice, viscous_reach
from thermoflow.elements.goals.elimination import Elimination
from thermoflow.elements.goals.inflow import net_inflow
from thermoflow.elements.goals.objective import Objective
from thermoflow.elements.goals.priors import PriorMetric, PriorTerm
from thermoflow.elements.goals.quantities import Quantities
from thermoflow.elements.goals.sensitivities import SeriesSensitivities
from thermoflow.elements.model.conditions import Conditions
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.elements.model.start import Start
from thermoflow.elements.observations.measured.comparison import compare
from thermoflow.elements.observations.observation import observe
from thermoflow.elements.schemes.form_stepper import SCHEMES, FormStepper
from thermoflow.elements.schemes.stored_state import ordering_of, state_of_version_1
from thermoflow.elements.schemes.window import Window
from thermoflow.elements.size import mesh_bytes, solver_bytes
from thermoflow.elements.solvers.presets import is_direct
from thermoflow.geometry.domain import Domain
from thermoflow.internals.backend import backend
from thermoflow.linalg.ordering import Ordering
from thermoflow.physics.base.unknowns import DISPLACEMENT
from thermoflow.problem.parts import Extra, SpatialData
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.store.checkpoints import Checkpoint

# Beyond so many cells, the memory of their tables is worth more than the time to rebuild those.
LARGE_MESH = 100_000


class ElementProblem(DiscreteProblem):
    """A case on a mesh: its variables, controls, objective and scheme, put together."""

    domain: Domain
    controls: ElementControls
    quantities: Quantities
    cost: Objective

    def __init__(
        self, source: CaseFile, domain: Domain, recordings: SpatialData, second_order: bool
    ) -> None:
        super().__init__(source, domain, recordings)
        recorded = recordings.of(source, domain)
        self.discretisation = Discretisation(source, domain, recorded)
        self.start = Start(
            self.discretisation, {n: r.origin for n, r in recorded.items() if r.origin}
        )
        self.conditions = Conditions(self.discretisation)
        self.variables = dict(self.discretisation.fields)
        if self.case.moves:
            self.variables[DISPLACEMENT.name] = self.discretisation.unknowns[DISPLACEMENT.name]
        self.fields = {name: variable.space.value_size for name, variable in self.variables.items()}
        self.unknowns = self.conditions.fluid.count_unknowns()
        self.controls = ElementControls(self.discretisation)
        self.quantities = quantities = Quantities(self.discretisation)
        self.cost = cost = Objective(source, quantities)
        self.constraints = cost.constraints
        if cost.constraints and self.case.controls and not self.case.surrogate:
            elimination = Elimination(self.conditions, self.controls, cost.constraints)
            if elimination.names:
                self.eliminated = elimination.names
                self.controls.confine(elimination)
        truth = recordings.truth(source, domain)
        self.true_quantities = truth.quantities if truth else None
        self._comparisons = compare(source, quantities, cost, truth)
        self.observations = observe(source, self.discretisation, self.controls, cost)
        for observation in self.observations:
            self.preconditioner = self.preconditioner or observation.preconditioner
            self.reconstructs |= observation.reconstructs
        for prior in self.controls.priors.values():
            cost.add(prior.name, PriorTerm(prior, self.controls), [self.case.time.steps])
        if self.controls.priors and not self.preconditioner:
            self.preconditioner = PriorMetric(self, self.controls)
        scheme = SCHEMES[self.case.time.scheme](self.conditions, self.start)
        self.stepper = FormStepper(scheme, self.controls, cost, self.iterations)
        self._measure_state(self.stepper.state_size, second_order)
        self.solver_bytes = solver_bytes(self.case, domain.dimension, self.unknowns)
        self.mesh_bytes = mesh_bytes(self.case, domain.dimension, domain.cell_count)
        last_beats = self.case.cycle.gradient_beats if self.case.cycle else None
        self._window = Window(self.stepper, last_beats)
        self.sweeps = Sweeps(self._window, self._plan(self.stepper.steps), self.comm)
        self._warm: tuple[Array, Array] | None = None
        """A control, and its state as the last beat begins."""
        if self.case.cycle and self.case.repeats:
            beats = self.case.cycle.beats
            self.repeat(beats if isinstance(beats, int) else 2)
        if complaint := self.conditions.unbraked() or self.net_inflow(self.controls.initial):
            raise CaseError(complaint)
        self.slim_down()

    def slim_down(self) -> None:
        """Free what a large mesh has needed only for setting up, if its solvers are lean too."""
        if self.discretisation.workspace.kernels and self.domain.cell_count > LARGE_MESH:
            backend().slim_down(self.domain.mesh)

    def share_accounts(self, other: DiscreteProblem) -> None:
        super().share_accounts(other)
        self.stepper.iterations = self.iterations

    def simulate(
        self, control: Array, start: int = 0, before: Array | None = None
    ) -> Iterator[tuple[int, Array]]:
        self._move_to(control)
        skipped = -self.stepper.in_last_beat(0)
        first = start + skipped if start else 0
        if not start and self._warm and on_all(self.comm, np.array_equal(control, self._warm[0])):
            before = self._renewed(self._warm[1])
            self._show(0, before)
            yield 0, before
            first = skipped + 1
        for step, state in self._states(first, before):
            if step >= skipped:
                shown = self._renewed(state) if step == skipped else state
                self._show(step - skipped, shown)
                yield step - skipped, shown

    def all_steps(
        self, control: Array, start: int = 0, before: Array | None = None
    ) -> Iterator[tuple[int, Array]]:
        self._move_to(control)
        for step, state in self._states(start, before):
            self.stepper.show(step, state)
            yield step, state

    def begin_last_beat(self, control: Array, state: Array) -> None:
        self._warm = (control.copy(), state)

    def _states(self, start: int = 0, before: Array | None = None) -> Iterator[tuple[int, Array]]:
        return self.sweeps.states(start, before, self.stepper if self._window.first else None)

    def _show(self, step: int, state: Array) -> None:
        super()._show(step, state)
        self.stepper.show(step - self.stepper.in_last_beat(0), state)

    def _renewed(self, state: Array) -> Array:
        """The state between two beats as the later one sees it, with its scalars renewed.

        The sweeps do not renew them, so it stays as it is if a term or a constraint looks at it.
        """
        terms: list[TermSettings | Limit] = [
            *self.case.objective.values(),
            *self.case.constraints.values(),
        ]
        observed = (observed_steps(self.case, term, self.source.frames) for term in terms)
        spanned = (term.steps for term in self.cost.spanning.values())
        if not self.case.renewed or any(0 in steps for steps in (*observed, *spanned) if steps):
            return state
        initial = self.stepper.advance(0, np.zeros_like(state))
        renewed = state.copy()
        for name in self.case.renewed:
            part = self.stepper.layout[self.discretisation.fields[name]]
            renewed[part] = initial[part]
        return renewed

    def repeat(self, beats: int) -> None:
        if beats != self.beats:
            self.beats = self.stepper.beats = beats
            self.sweeps.plan, self._control, self._warm = self._plan(self._window.steps), None, None
            self._window.hold(None)
            self.settled_at = None

    def terms(self, control: Array) -> dict[str, float]:
        if self.settled_at is None:
            self.settle(control)
        return super().terms(control)

    def gauss_newton_curvature(self, control: Array, direction: Array) -> float:
        """The priors add theirs to the controls' derivatives, and not to any step's variables."""
        if not self.controls.priors:
            return super().gauss_newton_curvature(control, direction)
        self._prepare(control, direction)
        self.controls.begin_collecting()
        of_steps = self.sweeps.curvature()
        return of_steps + self.controls.dot(direction, self.controls.collected(second=True))

    def _prepare(self, control: Array, direction: Array) -> None:
        if self.settled_at is None:
            self.settle(control)
        super()._prepare(control, direction)

    def settle(self, control: Array) -> None:
        if first := self._window.first:
            steps = self.all_steps(control)
            self._window.hold(next(state for step, state in steps if step == first))
            self.settled_at, self._control = control.copy(), None

    def count_beats(self, control: Array, settling: bool = True) -> bool:
        return self._add_beats(control) and not (settling and self._moves_on_settling(control))

    def _moves_on_settling(self, control: Array) -> bool:
        """Settle the flow under a control, and tell if that moves a term or a constraint."""
        if self.settled_at is None or on_all(self.comm, np.array_equal(control, self.settled_at)):
            return False
        assert self.case.cycle
        terms, values = self.terms(control), [limit.values for limit in self.constraints]
        self.settle(control)
        own = terms.keys() - {*self.case.constraints, self.TILT}
        new = self.terms(control)
        change = abs(sum(new[name] - terms[name] for name in own))
        return change > self.case.cycle.tolerance * sum(abs(new[name]) for name in own) or any(
            limit.violation(limit.values) > max(limit.violation(old), limit.tolerance(old))
            for limit, old in zip(self.constraints, values, strict=True)
        )

    def _add_beats(self, control: Array) -> bool:
        """Take more until the flow repeats, if the case allows. Tells if it took none."""
        cycle, least = self.case.cycle, self.beats
        if not cycle or cycle.beats != "auto":
            return True
        self._move_to(control)
        self.sweeps.forget()
        self.stepper.beats, change, ends = (
            cycle.max_beats,
            BeatChange(self.discretisation),
            list[Array](),
        )
        try:
            for step, state in self._states():
                self.stepper.show(step, state)
                beats, within = divmod(step, self.case.time.steps)
                change.record(last=not within)
                ends = ends if within else [*ends[-1:], state]
                if not within and beats >= least and change.latest <= cycle.tolerance:
                    break
        finally:
            self.stepper.beats = least
        self.repeat(beats)
        self._warm = (control.copy(), ends[0])
        return beats == least

    def nodes_of(self, field: str) -> fd.FunctionSpace:
        return self._parts[field].space

    def values_of(self, field: str) -> Array:
        variable = self._parts[field]
        if (
            variable in self.stepper.scheme.history.shifts
        ):  # Showing a step does not set earlier levels.
            return self._shown[1][self.stepper.layout[variable]].copy()
        return variable.array.copy()

    @cached_property
    def _parts(self) -> dict[str, Variable]:
        """The unknowns, and their values a step before."""
        named, history = self.discretisation.unknowns, self.stepper.scheme.history.shifts
        return named | {origins.before(newer.name): older for older, newer in history.items()}

    def rough_start(self) -> list[Doubt]:
        return [] if self.case.repeats else self.start.misplaced_walls()

    def ranges(self) -> Array:
        arrays = [self.discretisation.fields[name].array for name in self.case.scalars]
        ends = np.array([[-v.min(initial=np.inf), v.max(initial=-np.inf)] for v in arrays])
        self.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        return ends * [-1, 1]

    def extras(self) -> list[Extra]:
        own = [extra for observation in self.observations for extra in observation.extras()]
        return [*own, *(comparison.record for comparison in self._comparisons)]

    def sensitivities(self, control: Array) -> SeriesSensitivities:
        return SeriesSensitivities(self, control, self.quantities, self.cost)

    def net_inflow(self, control: Array) -> str | None:
        self._move_to(control)
        return net_inflow(self.conditions, self.controls.load)

    def diagnosis(self) -> Iterator[tuple[str, str]]:
        case, preset = self.case, self.case.solver.preset
        for comparison in self._comparisons:
            yield from comparison.diagnosis()
        if is_direct(case, self.domain.dimension, self.unknowns):
            yield "solver", "direct"
        elif case.time.scheme == "projection":
            yield "solver", "iterative, with multigrid for the pressure"
        else:
            yield "solver", "blocks" if preset == "auto" else preset
        if case.has_pressure and not case.time.steady:
            self._move_to(self.controls.initial)
            courant = ImpliedCourant(self.conditions, self.controls.load).largest()
            unknown = "unknown, as the data give no speed"
            yield "Courant", f"{courant.number:.3g} {courant.place}" if courant else unknown
            yield "scheme", advice(case, courant, viscous_reach(case, self.domain))

    @property
    def notes(self) -> list[Doubt]:
        mesh = [Doubt("mesh", f"mesh: {note}") for note in self.domain.facts.notes]
        measured = [note for comparison in self._comparisons for note in comparison.notes]
        return mesh + self.start.doubts + measured

    @cached_property
    def state_ordering(self) -> Ordering:
        return ordering_of(self.domain, [variable.space for variable in self.stepper.layout])

    def stored_state(self, checkpoint: Checkpoint, group: str = "state") -> Array:
        if checkpoint.format_version == 1:
            return state_of_version_1(self.stepper, checkpoint, group)
        return super().stored_state(checkpoint, group)
