"""Checks of how a case's equations are solved, and of whether they have one solution."""

from collections.abc import Iterator

from thermoflow.case.references import names_used
from thermoflow.case.schema import ParsedCase
from thermoflow.core.errors import suggest
from thermoflow.physics.base.feature import Balance

APART = ("splitting", "projection")
"""The schemes that solve for the fields one after another."""


def needs_coupling(case: ParsedCase) -> str:
    return f'the {case.time.scheme} scheme cannot do that; set time.scheme = "coupled"'


def scheme(case: ParsedCase) -> Iterator[str]:
    time = case.time
    if time.damped_steps and time.rule == "bdf":
        yield 'time.damped_steps: it belongs to rule = "crank_nicolson"; remove it'
    if time.scheme in APART and time.rule != "bdf":
        yield f"time.rule: {needs_coupling(case)}"
    if time.scheme in APART and case.tracking:
        yield f"tracking: {needs_coupling(case)}"


def solver_options(case: ParsedCase) -> Iterator[str]:
    stages = ["momentum", "projection", "pressure", "correction", "coupled", "mesh", *case.scalars]
    for name, entry in case.solver.options.items():
        key = f"solver.options.{name}"
        if isinstance(entry, dict) and name not in stages:
            yield f"{key}: a table holds the options of one stage; {suggest(name, stages)}"
        for value in entry.values() if isinstance(entry, dict) else [entry]:
            if not isinstance(value, str | int | float):
                yield f"{key}: a PETSc option is text, a number, true or false, not {value!r}"


def floating_scalars(case: ParsedCase) -> Iterator[str]:
    """A steady scalar needs a value on some boundary, or an exchange that depends on its level."""
    for name, scalar in case.scalars.items():
        conditions = (table.conditions.get(name) for table in case.boundaries.values())
        held = any(condition and condition.value for condition in conditions)
        exchanges = [scalar.source] if scalar.source else []
        for feature in case.features:
            if name in feature.residuals() and not isinstance(feature, Balance):
                exchanges += [entry.expression for entry in feature.entries()]
        if not held and not any(name in names_used(case, exchange) for exchange in exchanges):
            yield (
                f"scalars.{name}: nothing fixes its level in a steady case; "
                "give it a value on some boundary, or a flux that depends on it"
            )
