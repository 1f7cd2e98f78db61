"""Cases that a case names: the stages of its continuation, and the runs that give its data."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from thermoflow.case.data.frames import Stacks
from thermoflow.case.loader import CaseFile, Table, from_table, read_toml
from thermoflow.case.references import names_used, quantities_in_equations, uses
from thermoflow.case.schema import ParsedCase
from thermoflow.case.timing.law_step import crossings
from thermoflow.core.errors import CaseError, InputError, suggest

_GOALS = (
    *("objective", "constraints", "totals", "continuation", "surrogate", "tracking"),
    *("uncertainty", "shape"),
)


def stage_cases(source: CaseFile) -> list[CaseFile]:
    """The case with the changes of each stage, and last the case itself."""
    stages = []
    for index, changes in enumerate(source.case.continuation.stages):
        key = f"continuation.stages[{index}]"
        try:
            table = changed(source.table, {"continuation.stages": []})
            stages.append(from_table(changed(table, changes), source.path, stacks=source.stacks))
        except CaseError as error:
            raise error.within(key) from None
        if stages[-1].table["continuation"] != table["continuation"]:
            raise CaseError(f"{key}: it changes [continuation] itself; remove that")
        if stages[-1].case.controls.keys() != source.case.controls.keys():
            raise CaseError(f"{key}: it adds a control; give every stage the same ones")
    return [*stages, source]


def surrogate_case(source: CaseFile) -> CaseFile:
    """The coarse variant that gives the gradients. Its own `[surrogate]` has no changes."""
    assert source.case.surrogate
    table = changed(source.table, source.case.surrogate.changes)
    table["surrogate"]["changes"] = {}
    try:
        coarse = from_table(table, source.path, stacks=source.stacks)
    except CaseError as error:
        raise error.within("surrogate.changes") from None
    for section in ("controls", "constraints"):
        if getattr(coarse.case, section).keys() != getattr(source.case, section).keys():
            raise CaseError(f"surrogate.changes: they add to [{section}]; give both cases the same")
    return coarse


def earlier_run(source: CaseFile, name: str) -> Path | None:
    """The folder of the run that gives some data, and whose controls that run then has."""
    path = source.case.data[name].case
    return source.resolve(path) if path and source.resolve(path).is_dir() else None


def twin_case(source: CaseFile, name: str) -> CaseFile:
    """It measures nothing, and has only the controls and data that its equations use."""
    data, ours = source.case.data[name], source.case.time
    key = f"data.{name}.{'case' if data.case else 'changes'}"
    path = source.resolve(data.case) if data.case else source.path
    path = path / "case.toml" if earlier_run(source, name) else path
    try:
        table = read_toml(path) if data.case else changed(source.table, source.settled)
        if "shape" in table and earlier_run(source, name):
            raise CaseError(
                "that run has changed its shape; simulate its case on its shape.msh, without "
                "[shape], and name that run"
            )
        twin = bare_case(changed(table, data.changes), path, source.stacks)
        if _can_keep_step(twin.case, source.case) and "step" not in twin.table["time"]:
            table = changed(twin.table, {"time.step": ours.step})
            twin = from_table(table, path, stacks=source.stacks)
    except InputError as error:
        raise CaseError(*error.args).within(key) from None
    if circular := [data for data, other in twin.case.data.items() if other.field]:
        raise CaseError(f"{key}: that run would itself need '{circular[0]}'; change what uses it")
    if data.field not in (fields := twin.case.shown):
        cure = suggest(data.field or "", fields)
        raise CaseError(f"data.{name}.field: there is no field '{data.field}'; {cure}")
    theirs = twin.case.time
    if not theirs.steady:
        end = theirs.at(theirs.steps)
        if data.at is not None and data.at > end * (1 + 1e-9):
            raise CaseError(f"data.{name}.at: the run ends at {end:g}; give an earlier time")
        if data.at is None and (last := data.start + ours.at(ours.steps)) > end * (1 + 1e-9):
            raise CaseError(f"{key}: that run ends at {end:g}; make it last until {last:g}")
    return twin


def truth_case(source: CaseFile) -> CaseFile:
    """The case of `[truth]`. It seeks nothing, and has only the synthetic measurements."""
    assert source.case.truth
    synthetic = {name: own for name, own in source.case.measurements.items() if own.synthetic}
    table = _without_goals(source.table)
    table["measurements"] = {name: table["measurements"][name] for name in synthetic}
    try:
        table = changed(table, source.case.truth.changes)
        _drop_unused(table, from_table(table, source.path, cross_check=False).case)
        truth = from_table(table, source.path, stacks=source.stacks)
    except InputError as error:
        raise CaseError(*error.args).within("truth.changes") from None
    if _layout(truth.case, truth.case.measurements) != _layout(source.case, synthetic):
        raise CaseError(
            "truth.changes: they alter what is measured, or where or when; change that in "
            "[measurements] itself"
        )
    # Otherwise its measurements would ask for a true run in their turn.
    return replace(truth, case=truth.case.model_copy(update={"truth": None}))


def _layout(case: ParsedCase, names: Iterable[str]) -> dict[str, object]:
    """What decides the rows of some synthetic measurements."""
    layout: dict[str, object] = {}
    for name in names:
        table = case.measurements[name]
        timing = table.synthetic and table.synthetic.interval and case.time.end
        keys = {"field", "synthetic", "components", "between", "exposure"}
        layout[name] = table.model_dump(include=keys), timing, case.period_of(table)
    return layout


def _without_goals(table: Table) -> Table:
    table = copy.deepcopy(table)
    for section in _GOALS:
        table.pop(section, None)
    for key in ("plots", "derived", "units"):
        table.get("output", {}).pop(key, None)
    return table


def bare_case(table: Table, path: Path, stacks: Stacks | None = None) -> CaseFile:
    table = _without_goals(table)
    for section in ("measurements", "truth"):
        table.pop(section, None)
    if table.get("states"):
        needed = quantities_in_equations(from_table(table, path, cross_check=False).case)
        table["quantities"] = {
            name: {
                key: value for key, value in table["quantities"][name].items() if key != "compare"
            }
            for name in sorted(needed)
        }
    else:
        table.pop("quantities", None)
    _drop_unused(table, from_table(table, path, cross_check=False).case)
    return from_table(table, path, stacks=stacks)


def settle(source: CaseFile, changes: Table) -> CaseFile:
    """The case with values that were chosen from its data. Its table stays as it was written."""
    if not changes:
        return source
    chosen = from_table(changed(source.table, changes), source.path, stacks=source.stacks)
    return replace(chosen, table=source.table, settled=changes)


def check_variants(source: CaseFile) -> None:
    coarse = [surrogate_case(source)] if source.case.surrogate else []
    for stage in (*stage_cases(source), *coarse):
        for name, data in stage.case.data.items():
            if data.field:
                twin_case(stage, name)
        if stage.case.truth:
            truth_case(stage)


def changed(table: Table, changes: Mapping[str, Any]) -> Table:
    """Keys may be nested tables or dotted, as those of --set are.

    A mesh's `cells` and `spacing` each take the place of the other.
    """
    table, mesh = _merged(table, changes), _merged({}, changes).get("mesh")
    for key, other in (("cells", "spacing"), ("spacing", "cells")):
        if isinstance(mesh, dict) and mesh.get(key) and other not in mesh:
            table["mesh"].pop(other, None)
    return table


def _merged(table: Table, changes: Mapping[str, Any]) -> Table:
    table = copy.deepcopy(table)
    for key, value in changes.items():
        name, _, rest = key.partition(".")
        value = {rest: value} if rest else value
        if isinstance(value, dict):
            value = _merged(table[name] if isinstance(table.get(name), dict) else {}, value)
        table[name] = value
    return table


def _can_keep_step(twin: ParsedCase, case: ParsedCase) -> bool:
    """A conservation law's step is shortened to meet the objective's times, which a twin lacks."""
    rate = crossings(twin)
    return bool(
        rate and case.time.step and rate == crossings(case) and twin.time.end == case.time.end
    )


def _drop_unused(table: Table, case: ParsedCase) -> None:
    used = {name for use in uses(case) if not use.key.startswith("controls.") for name in use.names}
    for use in uses(case):
        if use.key.startswith("controls.") and use.key.split(".")[1] in used:
            used |= use.names
    used |= {name for name in case.data if f"{name}_visible" in used}
    dropped = {*case.controls, *case.data} - used
    used |= {name for value in case.mesh.formulas.values() for name in names_used(case, value)}
    for name, parameter in case.parameters.items():
        if name not in used and not names_used(case, parameter) <= {*case.parameters, "pi"}:
            dropped.add(name)
    for section in ("controls", "data", "parameters"):
        table[section] = {n: v for n, v in table.get(section, {}).items() if n not in dropped}
