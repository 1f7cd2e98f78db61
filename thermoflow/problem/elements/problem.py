"""A problem on finite elements."""

from collections.abc import Iterator
from functools import cached_property

import firedrake as fd
import numpy as np
from mpi4py import MPI

from thermoflow.adjoint.stepper import Array
from thermoflow.adjoint.sweeps import Sweeps
from thermoflow.case.loader import CaseFile
from thermoflow.errors import CaseError
from thermoflow.geometry.domain import Domain
from thermoflow.problem import memory
from thermoflow.problem.elements.controls import ElementControls
from thermoflow.problem.elements.inflow import net_inflow
from thermoflow.problem.elements.objective import Objective
from thermoflow.problem.elements.quantities import Quantities
from thermoflow.problem.ordering import Ordering, number_nodes
from thermoflow.problem.problem import Problem
from thermoflow.problem.recordings import Recordings
from thermoflow.problem.tracking.tracker import Tracker
from thermoflow.schemes.form_stepper import FormStepper
from thermoflow.schemes.model import Model


class ElementProblem(Problem):
    domain: Domain
    controls: ElementControls

    def __init__(
        self, source: CaseFile, domain: Domain, recordings: Recordings, second_order: bool
    ) -> None:
        super().__init__(source, domain, recordings)
        self.model = Model(source, domain, recordings.of(source, domain))
        self.fields = {name: each.space.value_size for name, each in self.model.fields.items()}
        self.unknowns = sum(each.space.dim() for each in self.model.fields.values())
        self.controls = ElementControls(self.model)
        self.quantities = quantities = Quantities(self.model)
        self.cost = cost = Objective(source, quantities)
        if self.case.tracking:
            self.tracker = Tracker(source, self.model, self.controls, cost)
        self.stepper = FormStepper(self.model, self.controls, cost, self.iterations)
        self.state_bytes = 8 * self.comm.allreduce(self.stepper.state_size) * (1 + second_order)
        self.solver_bytes = memory.solver_bytes(self.case, domain.dimension, self.unknowns)
        self.sweeps = Sweeps(self.stepper, self._plan(self.stepper.steps), self.comm)
        if complaint := self.net_inflow(self.controls.initial):
            raise CaseError(complaint)

    def share_accounts(self, other: Problem) -> None:
        super().share_accounts(other)
        self.stepper.iterations = self.iterations

    def simulate(
        self, control: Array, start: int = 0, before: Array | None = None
    ) -> Iterator[tuple[int, Array]]:
        self._move_to(control)
        for step, state in self.sweeps.states(start, before):
            self.stepper.show(step, state)
            yield step, state

    def nodes_of(self, field: str) -> fd.FunctionSpace:
        return self.model.fields[field].space

    def values_of(self, field: str) -> Array:
        return self.model.fields[field].array.copy()

    def ranges(self) -> Array:
        arrays = [self.model.fields[name].array for name in self.case.scalars]
        ends = np.array([[-v.min(initial=np.inf), v.max(initial=-np.inf)] for v in arrays])
        self.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        return ends * [-1, 1]

    def net_inflow(self, control: Array) -> str | None:
        self._move_to(control)
        return net_inflow(self.model, self.controls.load)

    @property
    def notes(self) -> list[str]:
        return [f"mesh: {note}" for note in self.domain.facts.notes]

    @cached_property
    def state_ordering(self) -> Ordering:
        layout, domain = self.stepper.layout, self.domain
        numbers = {
            space: number_nodes(self.comm, domain.bounds, domain.node_coordinates(space))
            for space in dict.fromkeys(each.space for each in layout)
        }
        return Ordering(self.comm, [(1, numbers[v.space], v.space.value_size) for v in layout])
