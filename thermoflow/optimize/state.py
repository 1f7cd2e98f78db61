"""All that the optimiser knows between two iterations."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

from thermoflow.core.arrays import Array


@dataclass(frozen=True)
class Iteration:
    """One entry of the optimiser's history."""

    objective: float
    gradient_norm: float
    terms: dict[str, float]
    cg_iterations: int = 0
    step: float | None = None
    """The root mean square of the change in the control that led here."""
    shortened: bool = False
    """Whether the solver failed at a longer step."""


class Point(NamedTuple):
    """A place that the optimiser has been at, and the gradient there."""

    position: Array
    gradient: Array


@dataclass(frozen=True)
class OptimizerState:
    """All that the next iteration depends on, so that a resumed run is the same run."""

    control: Array
    gradient: Array
    """The gradient there. Until `history` has an entry, it is only the level of `earlier`."""
    history: list[Iteration] = field(default_factory=list)
    earlier: list[Point] = field(default_factory=list)
    """The latest controls before this one, oldest first."""
    reach: float = 0.0
    """The L2 length of the next step, roughly; for Newton's method, the trust radius."""
    halt: int = 0
    """TAO's reason, if one of the user's own criteria has ended the solve. It is not stored."""
    restart: int = 0
    """The first entry of `history` that is from the present mesh."""

    def with_gradient(self, gradient: Array) -> "OptimizerState":
        """The state under an objective with another gradient, but the same curvature."""
        shift = gradient - self.gradient
        earlier = [Point(point.position, point.gradient + shift) for point in self.earlier]
        return replace(self, gradient=gradient, earlier=earlier)

    def vectors(self) -> list[Array]:
        return [self.control, self.gradient, *(part for point in self.earlier for part in point)]

    def record(self) -> dict[str, Any]:
        record = {"history": [asdict(iteration) for iteration in self.history], "reach": self.reach}
        return record | ({"restart": self.restart} if self.restart else {})

    @classmethod
    def restore(
        cls, record: dict[str, Any], vectors: list[Array], format_version: int
    ) -> "OptimizerState":
        """The inverse of `record` and `vectors`."""
        control, gradient, *parts = vectors
        history = [Iteration(**entry) for entry in record["history"]]
        earlier = list(map(Point, parts[::2], parts[1::2]))
        if format_version == 1:  # It holds the changes from each point to the next.
            earlier = leading_to(Point(control, gradient), earlier)
        restart = record.get("restart", 0)
        return cls(control, gradient, history, earlier, record["reach"], restart=restart)


def leading_to(end: Point, changes: list[Point]) -> list[Point]:
    """The points from which these changes, oldest first, lead to `end`."""
    points = [end]
    for step, gradient_change in reversed(changes):
        points.append(Point(points[-1].position - step, points[-1].gradient - gradient_change))
    return points[:0:-1]
