"""Which boundary values hold weakly, and with what weights."""

from contextlib import suppress

from thermoflow.case import numeric
from thermoflow.case.expression import Expression, ExpressionError
from thermoflow.case.references import CELL_SIZE
from thermoflow.case.schema import Case
from thermoflow.case.sections.boundaries import Condition


def weights(case: Case, condition: Condition) -> dict[str, Expression]:
    """`robin` and `nitsche`, less those that are zero. Without either, a value holds exactly."""
    given = {kind: getattr(condition, kind) for kind in ("robin", "nitsche")}
    return {kind: each for kind, each in given.items() if each and typical(case, each) != 0}


def is_weak(case: Case, condition: Condition) -> bool:
    return condition.inflow_only or bool(weights(case, condition))


def typical(case: Case, weight: Expression) -> float | None:
    """Its value on cells of size 1, if it depends on nothing else."""
    with suppress(ExpressionError, TypeError):
        size = {} if CELL_SIZE in case.parameters else {CELL_SIZE: 1.0}
        return float(numeric.evaluate(weight, case.parameters, size))
    return None
