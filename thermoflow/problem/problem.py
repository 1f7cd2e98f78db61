"""A case as a function of its control vector, with exact first and second derivatives."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI

from thermoflow.adjoint.plan import Plan, choose_plan
from thermoflow.adjoint.stepper import Array
from thermoflow.adjoint.sweeps import Sweeps
from thermoflow.case import places
from thermoflow.case.loader import CaseFile
from thermoflow.errors import CaseError, SolveError
from thermoflow.geometry.domain import Domain
from thermoflow.parallel import on_all
from thermoflow.problem import memory
from thermoflow.problem.controls import Controls
from thermoflow.problem.inflow import net_inflow
from thermoflow.problem.objective import Objective
from thermoflow.problem.ordering import Ordering, node_coordinates, number_nodes
from thermoflow.problem.quantities import Quantities
from thermoflow.problem.recordings import Recordings
from thermoflow.problem.tracking.tracker import Tracker
from thermoflow.schemes.form_stepper import FormStepper
from thermoflow.schemes.model import Model


class Problem:
    """Every method is collective. Results at the latest control are kept until it changes.

    With `second_order`, the checkpoint plan leaves room for a tangent beside each stored state.
    With `dry`, the runs that `[data]` names are not made, and their fields are zero.
    """

    def __init__(
        self,
        source: CaseFile,
        comm: MPI.Comm = MPI.COMM_WORLD,
        second_order: bool = False,
        dry: bool = False,
        domain: Domain | None = None,
        recordings: Recordings | None = None,
    ) -> None:
        self.source, self.case, self.comm = source, source.case, comm
        self.domain = domain or Domain(source, comm)
        checks = (places.unknown_places, places.clashing_conditions, places.missing_conditions)
        problems = [each for check in checks for each in check(self.case, self.domain.places)]
        if problems := problems or [*places.misplaced_slices(self.case, self.domain.facts.bounds)]:
            raise CaseError(*dict.fromkeys(problems))
        self.recordings = recordings or Recordings(None if dry else partial(_run, comm))
        self.model = Model(source, self.domain, self.recordings.of(source, self.domain))
        self.unknowns = sum(each.space.dim() for each in self.model.fields.values())
        self.controls = Controls(self.model)
        self.quantities = Quantities(self.model)
        self.cost = Objective(source, self.quantities)
        self.tracker = None
        if self.case.tracking:
            self.tracker = Tracker(source, self.model, self.controls, self.cost)
        self.stepper = FormStepper(self.model, self.controls, self.cost)
        self.state_bytes = 8 * comm.allreduce(self.stepper.state_size) * (1 + second_order)
        self.solver_bytes = memory.solver_bytes(self.case, self.domain.dimension, self.unknowns)
        self.sweeps = Sweeps(self.stepper, self._plan(), comm)
        self._control: Array | None = None
        self._terms: Array | None = None
        self._gradient: Array | None = None
        if complaint := self.net_inflow(self.controls.initial):
            raise CaseError(complaint)

    def restate(self, source: CaseFile, factors: dict[str, float], prior: Array | None) -> None:
        """Take the settings of a case with the same essence, and other penalties and priors."""
        self.source, self.case = source, source.case
        self.cost.factors, self.controls.prior = factors, prior
        self._control = None

    def share_accounts(self, other: "Problem") -> None:
        """Count our work with another problem's, and be watched as it is."""
        for name in ("counts", "seconds", "watch", "directory"):
            setattr(self.sweeps, name, getattr(other.sweeps, name))
        self.stepper.iterations = other.stepper.iterations

    def terms(self, control: Array) -> dict[str, float]:
        self._move_to(control)
        if self._terms is None:
            self._terms = self.sweeps.forward()
        terms = dict(zip(self.cost.names, self._terms.tolist(), strict=True))
        for name, value in terms.items():
            if not np.isfinite(value):
                raise SolveError(f"the objective term '{name}' is {value}; check its expression")
        return terms

    def objective(self, control: Array) -> float:
        return sum(self.terms(control).values())

    def gradient(self, control: Array) -> Array:
        """The partial derivatives. Divided by `controls.mass` they are the L2 gradient."""
        self.terms(control)
        if self._gradient is None:
            self.controls.begin_collecting()
            self._gradient = self._finite("gradient", self.sweeps.adjoint, second=False)
        return self._gradient

    def hessian_product(
        self, control: Array, direction: Array, gauss_newton: bool = False
    ) -> Array:
        self._prepare(control, direction)
        self.controls.begin_collecting()
        return self._finite(
            "Hessian", lambda: self.sweeps.second_adjoint(gauss_newton), second=True
        )

    def gauss_newton_curvature(self, control: Array, direction: Array) -> float:
        """direction . hessian_product(gauss_newton=True), without the adjoint sweep."""
        self._prepare(control, direction)
        return self.sweeps.curvature()

    def simulate(
        self, control: Array, start: int = 0, before: Array | None = None
    ) -> Iterator[tuple[int, Array]]:
        """Each step and its state. While the caller has one, the model's fields show it."""
        self._move_to(control)
        for step, state in self.sweeps.states(start, before):
            self.stepper.show(step, state)
            yield step, state

    def net_inflow(self, control: Array) -> str | None:
        self._move_to(control)
        return net_inflow(self.model, self.controls.load)

    @cached_property
    def state_ordering(self) -> Ordering:
        layout = self.stepper.layout
        spaces = dict.fromkeys(each.space for each in layout)
        numbers = {space: number_nodes(self.domain, node_coordinates(space)) for space in spaces}
        return Ordering(self.comm, [(1, numbers[v.space], v.space.value_size) for v in layout])

    def _prepare(self, control: Array, direction: Array) -> None:
        self._move_to(control)
        if self.sweeps.plan.schedule == "all":
            self.terms(control)  # stores the states, which all directions then share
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
        except SolveError as error:
            cure = "look for an expression without a derivative there, such as sqrt(0)"
            raise SolveError(f"the {what} could not be computed: {error}; {cure}") from None
        return result

    def _plan(self) -> Plan:
        # The optimiser's pairs and work vectors compete with the states for the same memory.
        vectors = 8 * self.controls.size * (4 * self.case.optimizer.pairs + 30)
        free = 0.8 * memory.available_bytes(self.comm) - self.solver_bytes - vectors
        settings = self.case.checkpointing
        return choose_plan(settings, self.stepper.steps, self.state_bytes, max(0, int(free)))


def _run(comm: MPI.Comm, source: CaseFile, domain: Domain | None) -> Iterator[tuple[int, Model]]:
    problem = Problem(source, comm, domain=domain)
    for step, _ in problem.simulate(problem.controls.initial):
        yield step, problem.model
