"""The parts of a problem, as the optimiser and the output see them. Each method brings its own."""

from pathlib import Path
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

from thermoflow.case.checks.places import Places
from thermoflow.case.data.recording import Recording
from thermoflow.case.loader import CaseFile
from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.exchange import Stretches
from thermoflow.problem.limits import Pull, Target
from thermoflow.store.extra_array import ExtraArray


class Cells(Protocol):
    """The cells on which a case is solved: a mesh, or a structured grid."""

    comm: MPI.Comm
    dimension: int
    cell_count: int
    bounds: Array
    """The lowest corner, and the highest."""
    places: Places


class TrueValues(NamedTuple):
    """What the run of `[truth]` has recorded."""

    records: dict[str, Array]
    """This rank's rows of each extra recording's array, flattened."""
    quantities: dict[str, float]
    """On rank 0, their last values."""


class SpatialData(Protocol):
    """The source of a case's data that vary in space: images, and the fields of other runs."""

    def of(self, source: CaseFile, domain: Any) -> dict[str, Recording]:
        """A case's data by name, on its mesh or its grid."""

    def truth(self, source: CaseFile, domain: Any) -> TrueValues | None:
        """None if the case has no `[truth]`, or if other runs are not being made."""


class Cost(Protocol):
    """The objective, as a sum of named terms over the steps."""

    names: list[str]
    factors: dict[str, float]
    """The size of each penalty, which can change without anything being built anew."""

    def values(self, step: int) -> Array:
        """Each term's share of the step that is being shown."""


class Gauges(Protocol):
    """The case's quantities."""

    def values(self) -> dict[str, float]:
        """Each one's value in the step that is being shown."""


class Restriction(Protocol):
    """A constraint on the state. It has a value at each of its steps, or one for them all."""

    name: str
    steps: list[int]
    pull: Pull | None
    """Its multipliers and its penalty, while it adds to the objective."""
    target: Target | None
    """Its bounds and its tolerance, which are set by whatever enforces it."""

    @property
    def values(self) -> Array:
        """Its values in the latest run."""

    @property
    def magnitude(self) -> float:
        """See `Target.magnitude`."""

    def seen(self, step: int) -> float:
        """Its expression's value at one of its steps."""

    def gathered(self, by_step: Array) -> Array:
        """Its values, from what was seen at each of its steps."""

    def violation(self, values: Array) -> float:
        """How far some values lie outside its bounds."""

    def tolerance(self, values: Array) -> float:
        """The largest violation at which it counts as met."""


class Preconditioner(Protocol):
    """An approximate inverse of the objective's Hessian, for the optimiser's search directions."""

    def renew(self) -> None:
        """From now on, linearise where the gradient was last taken."""

    def precondition(self, gradient: Array, otherwise: Array) -> Array:
        """Its product with a gradient. Controls that it does not cover get `otherwise`."""


class Sensitivities(Protocol):
    """A case's series near one control. Arrays are over (series, step), as results.nc has them."""

    def values(self) -> Array: ...

    def changes(self, direction: Array) -> tuple[Array, Array]:
        """The derivatives along a direction: of the series, and of the last state."""

    def gradient(self, weights: Array) -> Array:
        """The partial derivatives by the controls of a weighted sum of the series' values."""


class Extra(Protocol):
    """A recording that fills one array during a run, and derives results from it at the end."""

    name: str
    """The key of its array in checkpoints and of its entry in the summary; its results' `role`."""
    rows: Stretches
    """Which rows of its array each rank holds. The methods give and take only this rank's."""

    def blank(self) -> Array:
        """Its array before the first step."""

    def record(self, step: int, kept: Array, /) -> None:
        """Add the step that is being shown to its array. Collective."""

    def conclude(
        self, kept: Array, fields: Path | None, /
    ) -> tuple[dict[str, Any], dict[str, ExtraArray]]:
        """A whole run's entry in the summary, and its arrays for results.nc. Collective.

        `fields` is the folder for any further files, if those are wanted.
        """

    def describe(self, entry: dict[str, Any], /) -> str:
        """A sentence for the log, from its entry in the summary."""

    def doubts(self, entry: dict[str, Any], /) -> list[Doubt]:
        """The warnings that this entry calls for."""
