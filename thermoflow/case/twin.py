"""The run whose fields a `[data]` table names: this same case, with some keys changed."""

import copy
from collections.abc import Mapping
from typing import Any

from thermoflow.case.loader import CaseFile, from_table
from thermoflow.case.references import names_used, uses
from thermoflow.case.schema import Case
from thermoflow.errors import CaseError


def twin_case(source: CaseFile, name: str) -> CaseFile:
    """It measures nothing, and has only the controls and data that its equations use."""
    key = f"data.{name}.changes"
    table = copy.deepcopy(source.table)
    _merge(table, source.case.data[name].changes)
    for section in ("quantities", "objective", "totals"):
        table.pop(section, None)
    try:
        _drop_unused(table, from_table(table, source.path, cross_check=False).case)
        twin = from_table(table, source.path)
    except CaseError as error:
        raise CaseError(*(f"{key}: {problem}" for problem in error.args)) from None
    if circular := [each for each, data in twin.case.data.items() if data.field]:
        raise CaseError(f"{key}: that run would itself need '{circular[0]}'; change what uses it")
    ours, theirs = source.case, twin.case
    if _discretisation(ours) != _discretisation(theirs):
        raise CaseError(f"{key}: that run must have the same mesh, elements and steps; keep those")
    return twin


def _discretisation(case: Case) -> tuple[object, ...]:
    return case.mesh, case.flow and case.flow.elements, case.time.steps, case.time.weight


def _merge(table: dict[str, Any], changes: Mapping[str, Any]) -> None:
    """Keys may be nested tables or dotted, as those of --set are."""
    for key, value in changes.items():
        name, _, rest = key.partition(".")
        value = {rest: value} if rest else value
        if isinstance(value, dict):
            if not isinstance(table.get(name), dict):
                table[name] = {}
            _merge(table[name], value)
        else:
            table[name] = value


def _drop_unused(table: dict[str, Any], case: Case) -> None:
    used = {name for use in uses(case) if not use.key.startswith("controls.") for name in use.names}
    for use in uses(case):
        if use.key.startswith("controls.") and use.key.split(".")[1] in used:
            used |= use.names
    dropped = {*case.controls, *case.data, *case.quantities} - used
    for name, parameter in case.parameters.items():
        if name not in used and not names_used(case, parameter) <= {*case.parameters, "pi"}:
            dropped.add(name)
    for section in ("controls", "data", "parameters"):
        table[section] = {n: v for n, v in table.get(section, {}).items() if n not in dropped}
