"""What makes two cases the same problem, so that one may resume the other's checkpoint."""

import hashlib
import json
from collections.abc import Iterator
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from thermoflow.case.data.measured import PATH_KEYS, measurement_files
from thermoflow.case.data.variants import (
    changed,
    earlier_run,
    stage_cases,
    surrogate_case,
    truth_case,
    twin_case,
)
from thermoflow.case.loader import CaseFile, from_table
from thermoflow.case.references import (
    names_used,
    quantities_in_equations,
    uses,
    with_derived_quantities,
)
from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.settings import ContinuationSettings
from thermoflow.language.expression import parse
from thermoflow.readers.mesh_folders import core_files

_SETTINGS = {"version", "title", "totals", "optimizer", "checkpointing", "solver", "output"}
_SETTINGS |= {"uncertainty"}  # So error bars can be added to a finished fit.
_MOST_SEARCHES = "continuation.max_solves"


def identity(source: CaseFile, all_quantities: bool) -> dict[str, Any]:
    """Keys and their values. Defaults are left out, so that keys added later change nothing.

    Without `all_quantities`, those that no term, constraint or state uses are only output.
    """
    case = source.case
    table = case.model_dump(mode="json", exclude=_SETTINGS, exclude_defaults=True)
    if not all_quantities:
        definitions = with_derived_quantities(case)
        terms = (*case.objective.values(), *case.constraints.values())
        values = [term.value for term in terms if term.value]
        values += [parse(own.field) for own in case.measurements.values()]
        used = {name for value in values for name in names_used(definitions, value)}
        used |= quantities_in_equations(case)
        table["quantities"] = {n: q for n, q in table.get("quantities", {}).items() if n in used}
    keys = {
        key: value
        for key, value in _flatten(table, "")
        if not (fnmatch(key, "quantities.*.compare") or fnmatch(key, "scalars.*.signed"))
        if not fnmatch(key, "surrogate.*")
        if key not in ("shape.remesh_quality", "shape.max_remeshes")
    }
    keys["scalars"] = list(case.scalars)  # Their order is that of the solves.
    keys["solver.quadrature_degree"] = case.solver.quadrature_degree
    if case.cycle:
        keys["cycle.phases"] = list(case.cycle.phases)
    if case.mesh.parts:
        keys["mesh.parts"] = list(case.mesh.parts)
    for name, waveform in source.waveforms.items():
        samples = waveform.times.tobytes() + waveform.values.tobytes()
        keys[f"data.{name}.file"] = hashlib.sha256(samples).hexdigest()
    for name, frames in source.frames.items():
        keys[f"data.{name}.images"] = frames.stack.digest
        keys.pop(f"data.{name}.mask", None)
    for name, series in source.shapes.items():
        keys[f"data.{name}.shapes"] = _digest(_files_digest(list(series.files)))
    for name, data in case.data.items():
        meshed = keys.pop(f"data.{name}.changes.mesh.file", None)
        if data.case or meshed:
            keys[f"data.{name}.case"] = _digest(run_of(source, name, twin_case(source, name)))
    for name, own in case.measurements.items():
        for key in PATH_KEYS:
            keys.pop(f"measurements.{name}.{key}", None)
        if own.file:
            files = measurement_files(own, source.path.parent)
            keys[f"measurements.{name}.file"] = _digest(_files_digest(files))
    if case.truth:
        keys = {key: value for key, value in keys.items() if not key.startswith("truth.changes.")}
        true_keys = identity(truth_case(source), all_quantities)
        keys["truth.changes"] = _digest(json.dumps(true_keys, sort_keys=True))
    if case.continuation.stages:
        stages = [identity(stage, all_quantities) for stage in stage_cases(source)[:-1]]
        keys["continuation.stages"] = _digest(json.dumps(stages, sort_keys=True))
    if case.surrogate and not all_quantities:
        coarse = case.surrogate.changes and identity(surrogate_case(source), all_quantities)
        keys["surrogate.changes"] = _digest(json.dumps(coarse, sort_keys=True))
    keys.pop("tracking.between", None)
    if case.mesh.file:
        keys["mesh.file"] = _files_digest(core_files(source.resolve(case.mesh.file)))
    if case.mesh.tags:
        keys["mesh.tags"] = _files_digest([source.resolve(name) for name in case.mesh.tags])
    return keys


def essence(source: CaseFile) -> str:
    """The same for two cases that differ only in the size of their penalties, or in settings."""
    case, keys = source.case, identity(source, all_quantities=True)
    used = {name for use in uses(case) for name in use.names}
    for key in list(keys):
        section, _, name = key.partition(".")
        if section == "continuation" or (section == "parameters" and name not in used):
            del keys[key]
        elif section == "controls" and key.endswith("penalty"):
            keys[key] = True
    return json.dumps([keys, shaping_parameters(case)], sort_keys=True)


def run_of(source: CaseFile, name: str, twin: CaseFile) -> str:
    """The same for all data that one run of a twin can give."""
    folder = earlier_run(source, name)
    return essence(twin) + (_file_digest(folder / "results.nc") if folder else "")


def same_mesh(first: CaseFile, second: CaseFile) -> bool:
    def deciding(source: CaseFile) -> tuple[object, ...]:
        case = source.case
        file = case.mesh.file and source.resolve(case.mesh.file).resolve()
        mesh = case.mesh.model_dump(exclude={"file"})
        elements = case.flow and case.flow.elements
        return mesh, file, shaping_parameters(case), elements, case.on_grid

    return deciding(first) == deciding(second)


def shaping_parameters(case: ParsedCase) -> dict[str, str]:
    """Those that the mesh's own expressions use."""
    used = {name for value in case.mesh.formulas.values() for name in names_used(case, value)}
    return {name: str(value.tree) for name, value in case.parameters.items() if name in used}


def differences(first: dict[str, Any], second: dict[str, Any]) -> list[str]:
    return [key for key in first | second if first.get(key) != second.get(key)]


def with_saved_limit(source: CaseFile, saved: dict[str, Any]) -> CaseFile:
    """The case with a saved identity's limit on searches, which a resume is free to change."""
    limit = saved.get(_MOST_SEARCHES, ContinuationSettings().max_solves)
    if limit == source.case.continuation.max_solves:
        return source
    table = changed(source.table, {_MOST_SEARCHES: limit})
    return from_table(table, source.path, stacks=source.stacks)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _files_digest(paths: list[Path]) -> str:
    return " ".join(map(_file_digest, paths))


def _flatten(table: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
