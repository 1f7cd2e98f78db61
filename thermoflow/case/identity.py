"""What makes two cases the same problem, so that one may resume the other's checkpoint."""

import hashlib
from collections.abc import Iterator
from fnmatch import fnmatch
from typing import Any

from thermoflow.case.loader import CaseFile
from thermoflow.case.references import names_used, with_derived_quantities

_SETTINGS = {"version", "title", "totals", "optimizer", "checkpointing", "solver", "output"}


def identity(source: CaseFile, all_quantities: bool) -> dict[str, Any]:
    """Keys and their values. Defaults are left out, so that keys added later change nothing.

    Quantities that the objective does not use are only output, unless `all_quantities` is set.
    """
    case = source.case
    table = case.model_dump(mode="json", exclude=_SETTINGS, exclude_defaults=True)
    if not all_quantities:
        definitions = with_derived_quantities(case)
        values = [term.value for term in case.objective.values() if term.value]
        used = {name for value in values for name in names_used(definitions, value)}
        table["quantities"] = {n: q for n, q in table.get("quantities", {}).items() if n in used}
    keys = {k: v for k, v in _flatten(table, "") if not fnmatch(k, "quantities.*.compare")}
    keys["scalars"] = list(case.scalars)  # Their order is that of the solves.
    keys["solver.quadrature_degree"] = case.solver.quadrature_degree
    if case.cycle:
        keys["cycle.phases"] = list(case.cycle.phases)
    if case.mesh.parts:
        keys["mesh.parts"] = list(case.mesh.parts)
    for name, waveform in source.waveforms.items():
        samples = waveform.times.tobytes() + waveform.values.tobytes()
        keys[f"data.{name}.file"] = hashlib.sha256(samples).hexdigest()
    if case.mesh.file:
        with source.resolve(case.mesh.file).open("rb") as file:
            keys["mesh.file"] = hashlib.file_digest(file, "sha256").hexdigest()
    return keys


def differences(first: dict[str, Any], second: dict[str, Any]) -> list[str]:
    return [key for key in first | second if first.get(key) != second.get(key)]


def _flatten(table: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
