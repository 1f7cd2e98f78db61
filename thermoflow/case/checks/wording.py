"""How a message names a part of an expression: as the user wrote it."""

from thermoflow.case.references import names_used
from thermoflow.case.schema import ParsedCase
from thermoflow.language.expression import Expression, named


def as_written(case: ParsedCase, expression: Expression, name: str) -> str:
    """The subject of a complaint about a name that an expression uses, perhaps through another.

    A user who wrote `outflow` knows nothing of the `n` within it. One who wrote a parameter does
    know its definition, and is told which name in there is meant.
    """
    if name in expression.names:
        return f"'{name}'"
    written = next(part for part in expression.names if name in names_used(case, named(part)))
    if written not in case.parameters:
        return f"'{written}'"
    within, seen = written, set()
    while within in case.parameters and within != name and within not in seen:
        seen.add(within)
        names = case.parameters[within].names
        within = next(part for part in names if name in names_used(case, named(part)))
    return f"'{written}', which uses '{within}',"
