"""A problem on a structured grid."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from thermoflow.adjoint.plan import Plan
from thermoflow.adjoint.sweeps import Sweeps
from thermoflow.case.loader import CaseFile
from thermoflow.case.targets import targets
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError, SolveError
from thermoflow.grids.engine.calls import Calls
from thermoflow.grids.engine.compiler import Reading
from thermoflow.grids.engine.halo import Halo
from thermoflow.grids.engine.model import GridModel
from thermoflow.grids.engine.scheme import GridScheme
from thermoflow.grids.engine.stepper import Engine, GridStepper
from thermoflow.grids.engine.symbols import Role
from thermoflow.grids.engine.watch import Watch
from thermoflow.grids.mesh.grid import Grid
from thermoflow.grids.problem.controls import GridControls, number_cells
from thermoflow.grids.problem.derived import GridDerived
from thermoflow.grids.problem.objective import GridObjective, GridQuantities
from thermoflow.linalg.ordering import Ordering
from thermoflow.problem.parts import SpatialData
from thermoflow.problem.problem import DiscreteProblem

# Steps are taken in stretches of about this many bytes, which makes Python's share of them small.
STRETCH_BYTES = 2**23


class GridProblem(DiscreteProblem):
    """What the lattice and conservation laws share. A subclass brings the scheme."""

    domain: Grid
    controls: GridControls

    def __init__(
        self, source: CaseFile, domain: Grid, recordings: SpatialData, second_order: bool
    ) -> None:
        super().__init__(source, domain, recordings)
        self.model = model = GridModel(source, domain, recordings.of(source, domain))
        self.fields = dict.fromkeys(self.case.shown, 1)
        self.unknowns = len(self.case.fields) * domain.cell_count
        self._shown: tuple[int, Array]
        self.controls = controls = GridControls(model)
        self.quantities = quantities = GridQuantities(model, lambda: self._shown)
        self.cost = cost = GridObjective(source, model, controls, lambda: self._shown)
        self.scheme = self._make_scheme()
        for measurement in (*quantities.all, *cost.all):
            measurement.prepare(self.scheme)
        self._derived = GridDerived(model)  # After the scheme, whose state must not depend on it.
        self._watch = Watch(self.scheme, self._cure)
        engine = Engine(self.scheme, cost, self._watch)
        self.stepper = GridStepper(engine)
        self._measure_state(engine.level_size, second_order)
        self.solver_bytes = 3 * self.state_bytes + 100 * self.unknowns
        plan = self._plan(engine.steps)
        self._single = self.sweeps = Sweeps(self.stepper, plan, self.comm)
        stride = STRETCH_BYTES // (8 * self.comm.allreduce(engine.level_size, op=MPI.MAX))
        if plan.schedule == "all" and stride > 1:
            stretches = GridStepper(engine, min(stride, engine.steps))
            self.sweeps = Sweeps(stretches, replace(plan, steps=stretches.steps), self.comm)

    @abstractmethod
    def _make_scheme(self) -> GridScheme: ...

    @abstractmethod
    def _cure(self) -> str:
        """What to change if a run blows up."""

    def simulate(
        self, control: Array, start: int = 0, before: Array | None = None
    ) -> Iterator[tuple[int, Array]]:
        self._move_to(control)
        self._single.forget()  # The watch has to see each step taken.
        self._single.share_accounts(self.sweeps)
        for self._shown in self._single.states(start, before):  # noqa: B020
            yield self._shown

    def nodes_of(self, field: str) -> Grid:
        return self.domain

    def values_of(self, field: str) -> Array:
        return self._watch.values(field, *self._shown)

    def derived_values(self) -> dict[str, Array]:
        """The fields of `output.derived` at the step that is being shown. Collective."""
        return self._derived.values(self._shown[0], self.values_of)

    def ranges(self) -> Array:
        return self._watch.latest.max(axis=0) * [-1, 1]

    @property
    def plan(self) -> Plan:
        return self._single.plan

    def targets(self) -> dict[str, Array]:
        model = self.model
        if not (found := targets(self.case)):
            return {}
        values = [model.number("objective", target) for target in found.values()]
        return dict(zip(found, Reading(model.compiler, values)(self.case.time.steps), strict=True))

    @cached_property
    def state_ordering(self) -> Ordering:
        return _StateOrdering(self.scheme, self.stepper.state_size)

    def _initial_state(self, section: str) -> Array:
        self._move_to(self.controls.initial)
        try:
            return self.stepper.advance(0, np.zeros(0))
        except SolveError as error:
            raise CaseError(f"{section}: {error}") from None


class _StateOrdering(Ordering):
    """The order of a grid's state. Only the values at the nodes count; ghosts are filled anew."""

    def __init__(self, scheme: GridScheme, state_size: int) -> None:
        self._compiler, self._grid = scheme.model.compiler, scheme.model.grid
        self._size = state_size
        self._places = list(scheme.layout.values())
        self._starts = np.array(self._places) @ [self._grid.box.size, 1]
        numbers = number_cells(self._grid, self._grid.cells)
        super().__init__(self._grid.comm, [(len(self._places), numbers, 1)])

    def sort(self, vector: Array) -> Array:
        return super().sort(vector[self._starts[:, None] + self._grid.nodes].ravel())

    def unsort(self, stretch: Array) -> Array:
        grid, state, count = self._grid, np.zeros(self._size), len(self._places)
        state[self._starts[:, None] + grid.nodes] = super().unsort(stretch).reshape(count, -1)
        halo = Halo(grid, self._compiler.mirror, [[place] for place in self._places], count)
        Calls([halo.call(Role.VALUE)], grid.comm)(0, 0, None, state)
        return state
