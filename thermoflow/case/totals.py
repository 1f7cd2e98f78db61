"""What follows from the quantities of a whole run: its totals, and the curves of its plots."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from thermoflow.case.schema import ParsedCase
from thermoflow.language import numeric
from thermoflow.language.expression import Expression, ExpressionError


def total(case: ParsedCase, name: str, series: Mapping[str, NDArray[np.float64]]) -> float:
    """The series begin at step 0, but for the single value of a steady case."""
    stepped = {key: values[0 if case.time.steady else 1 :] for key, values in series.items()}

    def integral(values: NDArray[np.float64]) -> float:
        return case.time.weight * case.time.steps * float(np.mean(values))

    functions: dict[str, Callable] = {"integral": integral, "largest": np.max}
    try:
        value = numeric.evaluate(case.totals[name], case.parameters, stepped, functions=functions)
    except ExpressionError:
        raise
    except ValueError:
        value = []
    if isinstance(value, list) or (np.ndim(value) and not case.time.steady):
        raise ExpressionError("expected one number; put quantities in integral() or largest()")
    return float(np.ravel(value)[0])


def final_figures(
    case: ParsedCase, series: Mapping[str, NDArray[np.float64]]
) -> dict[str, dict[str, float]]:
    """A run's `quantities` at its end and its `totals`, as a summary has them."""
    return {
        "quantities": {name: float(values[-1]) for name, values in series.items()},
        "totals": {name: total(case, name, series) for name in case.totals},
    }


def curve(
    case: ParsedCase, expression: Expression, series: Mapping[str, NDArray[np.float64]]
) -> NDArray[np.float64]:
    """Its value at each step. `series` holds the time too."""
    value = numeric.evaluate(expression, case.parameters, series)
    if isinstance(value, list):
        raise ExpressionError("expected a number, but this is a list")
    return np.broadcast_to(value, series["t"].shape).astype(float)
