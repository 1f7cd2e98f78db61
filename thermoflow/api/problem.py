"""A case as a function of its controls."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from thermoflow.api.arguments import StrPath, as_path, by_name, plain
from thermoflow.api.case import Case
from thermoflow.api.flags import naming_arguments
from thermoflow.api.results import ControlValues
from thermoflow.api.stack import using_stack
from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError
from thermoflow.store.folder import RunFolder

if TYPE_CHECKING:
    from firedrake import FunctionSpace
    from pyadjoint import AdjFloat, ReducedFunctional

_FOLDER = dict.fromkeys(("--control", "--out"), "`folder`")


class Problem:
    """A case's objective and its exact derivatives, as functions of one vector of all controls.

    The vector is whole, and the same on every rank. All ranks make every call. Results at the
    latest vector are kept, so a gradient after an objective costs only the adjoint's pass.
    """

    def __init__(self, case: Case) -> None:
        if not isinstance(case, Case):
            raise InputError(f"expected a Case, as load_case gives, not a {type(case).__name__}")
        self._path = case._source.path
        with using_stack(self._path):
            from mpi4py import MPI

            from thermoflow.builder.build import build_problem
            from thermoflow.internals.backend import plain_note
            from thermoflow.linalg import garbage
            from thermoflow.record.earlier_runs import EarlierRuns

            if slowdown := plain_note():
                warnings.warn(slowdown, stacklevel=2)
            garbage.collect(MPI.COMM_WORLD)
            self._problem = build_problem(case._source, second_order=True, other_runs=EarlierRuns())
            self._controls = controls = self._problem.controls
            self._problem.sweeps.watch = lambda kind, done: self._warn()
            self._problem.count_beats(controls.initial)
            vectors = controls.initial, controls.lower, controls.upper, controls.mass
            self._initial, self._lower, self._upper, self._mass = map(self._whole, vectors)

    @property
    def initial(self) -> Array:
        """The vector of the controls' initial values."""
        return self._initial.copy()

    @property
    def lower(self) -> Array:
        """The vector's lower bounds, which may be infinite. No method here enforces them."""
        return self._lower.copy()

    @property
    def upper(self) -> Array:
        """The vector's upper bounds, which may be infinite. No method here enforces them."""
        return self._upper.copy()

    @property
    def mass(self) -> Array:
        """The weight of each of the vector's values in the metric.

        `gradient / mass` is the direction of steepest ascent.
        """
        return self._mass.copy()

    def objective(self, control: ArrayLike) -> float:
        """Return the objective at a vector of controls. It is the sum of `terms`."""
        return sum(self.terms(control).values())

    def terms(self, control: ArrayLike) -> dict[str, float]:
        """Return the objective's terms and penalties at a vector of controls, by name."""
        with self._solving():
            return self._problem.terms(self._own(control))

    def gradient(self, control: ArrayLike) -> Array:
        """Return the objective's partial derivatives with respect to the vector's values.

        `gradient @ direction` is the objective's slope along a direction.
        """
        with self._solving():
            return self._whole(self._problem.gradient(self._own(control)))

    def hessian_product(self, control: ArrayLike, direction: ArrayLike) -> Array:
        """Return the derivative of the gradient along a direction, which is a vector too."""
        with self._solving():
            product = self._problem.hessian_product(self._own(control), self._own(direction))
            return self._whole(product)

    def quantities(self, control: ArrayLike) -> dict[str, Array]:
        """Run forward, and return each quantity's values at the start and after each step."""
        with self._solving():
            problem, first = self._problem, int(self._problem.case.time.steady)
            steps = problem.simulate(self._own(control))
            rows = [problem.quantities.values() for step, _ in steps if step >= first]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def sample(self, expressions: Mapping[str, Any]) -> Array:
        """Return a vector made from expressions of position and time, as in `{"heat": "x * y"}`.

        Controls that are not named are zero in it.
        """
        sources = plain(by_name(expressions, '{"heat_flux": "x * t"}'))
        with using_stack(self._path):
            return self._whole(self._problem.sampled(sources))

    def read_control(self, folder: StrPath) -> Array:
        """Return the vector with which a run ended, interpolated to this mesh and these steps."""
        with using_stack(self._path), naming_arguments(_FOLDER):
            from thermoflow.record.transfer import read_controls

            return self._whole(read_controls(self._problem, as_path(folder, "a run's folder"))[0])

    def write_control(self, control: ArrayLike, folder: StrPath, overwrite: bool = False) -> None:
        """Store a vector in a folder of its own, which any run can take as its `control`."""
        with using_stack(self._path), naming_arguments(_FOLDER):
            from thermoflow.core.parallel import on_root
            from thermoflow.record.control_shares import share_controls
            from thermoflow.store.results import StoredResults

            run = RunFolder(as_path(folder, "a folder"))
            results = StoredResults(controls=share_controls(self._problem, self._own(control)))

            def take_folder() -> None:
                run.lock(resume=None, overwrite=overwrite)
                run.clear(everything=True)

            with run.unlocking():
                on_root(self._problem.comm, take_folder)
                results.write(run.results, self._problem.comm)

    def split(self, vector: ArrayLike) -> dict[str, ControlValues]:
        """Return each control's part of a vector, which holds them in the order of their names."""
        with using_stack(self._path):
            from thermoflow.record.control_shares import gather_controls

            own = self._own(vector, finite=False)
            stored = gather_controls(self._problem, own)
        return {name: ControlValues(c.values, c.times, c.points) for name, c in stored.items()}

    def space(self, name: str) -> "FunctionSpace":
        """Return the function space in which `taped` takes a control. Its mesh is the case's."""
        from thermoflow.api.tape import space_of

        return space_of(self._controls[name])

    def taped(self, controls: Mapping[str, Any]) -> "AdjFloat":
        """The objective, as one block on pyadjoint's working tape.

        A control is given as a Function for each of its levels in time, or if it is uniform as
        AdjFloats or plain numbers, level by level. One level serves for all. Controls that are
        left out keep their initial values.
        """
        from thermoflow.api.tape import record

        return record(self._problem, by_name(controls, '{"heat_flux": function}'))

    def reduced_functional(self) -> "ReducedFunctional":
        """Return the objective as a `ReducedFunctional`, for pyadjoint's optimisers.

        Its controls are those that `taped` takes, in one list.
        """
        from thermoflow.api.tape import reduced_functional

        return reduced_functional(self._problem)

    @contextmanager
    def _solving(self) -> Iterator[None]:
        with using_stack(self._path):
            yield
        self._warn()

    def _warn(self) -> None:
        from thermoflow.problem.solver_doubts import new_solver_doubts

        for doubt in new_solver_doubts(self._problem):
            warnings.warn(doubt.message, stacklevel=2)

    def _whole(self, own: Array) -> Array:
        return np.concatenate(self._problem.comm.allgather(self._controls.ordering.sort(own)))

    def _own(self, vector: ArrayLike, finite: bool = True) -> Array:
        whole, ordering = np.asarray(vector), self._controls.ordering
        if whole.shape != (ordering.size,) or whole.dtype.kind not in "biuf":
            found = f"a {type(vector).__name__} of shape {whole.shape}"
            raise InputError(f"expected a vector of {ordering.size} values, not {found}")
        if finite and not np.isfinite(whole).all():
            raise InputError("the vector holds a value that is not finite")
        return ordering.unsort(whole[ordering.stretch.start : ordering.stretch.stop].astype(float))
