"""Backward differences and extrapolation over earlier time levels."""

from ufl.classes import Expr

from thermoflow.schemes.equations import Rate
from thermoflow.schemes.model import Model
from thermoflow.schemes.variables import Variable

# By order, from the newest level back: BDF's weights, and those that extrapolate to the new time.
DIFFERENCE = {1: (1.0, -1.0), 2: (1.5, -2.0, 0.5)}
EXTRAPOLATION = {1: (1.0,), 2: (2.0, -1.0)}


class Levels:
    """The earlier values of some fields. A second-order run takes its first step at first order."""

    def __init__(self, model: Model, names: list[str]) -> None:
        time = model.case.time
        self.history: dict[Variable, Variable] = {}
        self._earlier: dict[str, list[Expr]] = {name: [] for name in names}
        self._frequency = model.frequency
        for name in names:
            newer = model.fields[name]
            for level in range(1 if name == "pressure" else time.order):
                older = model.like(newer, f"{name}_{level + 1}")
                self.history[older] = newer
                self._earlier[name].append(older.function)
                newer = older

    def rate(self, name: str, new: Expr, order: int) -> Rate:
        """The time derivative of a field whose new value is `new`."""
        difference = _combine(DIFFERENCE[order], [new, *self._earlier[name]])
        return Rate(self._frequency * difference, DIFFERENCE[order][0] * self._frequency)

    def extrapolated(self, order: int) -> dict[str, Expr]:
        return {
            name: _combine(EXTRAPOLATION[min(order, len(levels))], levels)
            for name, levels in self._earlier.items()
        }


def _combine(weights: tuple[float, ...], values: list[Expr]) -> Expr:
    first, *rest = (weight * value for weight, value in zip(weights, values, strict=False))
    return sum(rest, first)
