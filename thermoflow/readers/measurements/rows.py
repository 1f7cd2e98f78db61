"""From columns with known roles to values at sites and times."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.cells import Columns
from thermoflow.readers.measurements.file_values import FileValues, Selection
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.roles import (
    COMPONENTS,
    counts_frames,
    is_flag,
    measured_roles,
)


def assemble(
    columns: Columns,
    roles: dict[str, int],
    options: ReadOptions,
    kind: str = "table",
    valid: Selection | None = None,
) -> FileValues:
    """The values in some columns. `valid` marks the rows that the format's own flags accept."""
    names = columns.names if options.vector or "value" in roles else _numeric_names(columns)
    measured = measured_roles(roles, names, options, columns.path, columns.word)
    values = np.column_stack([columns.numbers(roles[role]) for role in measured])
    values[~np.isfinite(values)] = np.nan
    if valid is None and not {"valid", "invalid"} & {*roles, *options.names}:
        valid = _by_unexplained_flags(columns, roles, values)
    values[~_accepted(columns, roles, len(values), valid)] = np.nan

    places = {role: columns.numbers(roles[role]) for role in "xyzt" if role in roles}
    if not places:
        raise InputError(
            f"{columns.path}: no {columns.word} is called x, y or t; name the coordinates, as in "
            f'`{columns.word}s = {{ x = "...", y = "..." }}`'
        )
    kept = _placed_rows(places, values, columns.path)
    dimension = max((number for number, axis in enumerate("xyz", 1) if axis in places), default=0)
    positions = np.zeros((len(values), dimension))
    for number, axis in enumerate("xyz"[:dimension]):
        positions[:, number] = places.get(axis, 0.0)
    times = places["t"][kept] if "t" in places else None
    found = FileValues.from_rows(columns.path, kind, positions[kept], times, values[kept])

    spreads = _deviation_columns(columns, roles, measured)
    deviations = [columns.numbers(index)[kept] for index in spreads]
    axes = [COMPONENTS.index(role) for role in measured if options.vector]
    return replace(
        found,
        directions=np.eye(3)[axes] if options.vector else None,
        deviations=None if np.isnan(deviations).all() else np.column_stack(deviations),
        units=_units(columns, roles, measured, spreads),
        notes=list(columns.notes),
    )


def _numeric_names(columns: Columns) -> list[str]:
    """The names, less those of columns of remarks, which cannot be the measured scalar."""
    return [name if columns.has_numbers(i) else "" for i, name in enumerate(columns.names)]


def _units(
    columns: Columns, roles: dict[str, int], measured: list[str], spreads: list[int]
) -> dict[str, str]:
    indices = {role: roles[role] for role in "xyzt" if role in roles}
    indices |= {f"value{i}": roles[role] for i, role in enumerate(measured)}
    indices |= {f"deviation{i}": index for i, index in enumerate(spreads)}
    units = {role: columns.units[index] for role, index in indices.items()}
    if "t" in roles and columns.names and counts_frames(columns.names[roles["t"]]):
        units["t"] = "frame"
    return {role: unit for role, unit in units.items() if unit}


def _by_unexplained_flags(
    columns: Columns, roles: dict[str, int], values: Array
) -> Selection | None:
    """The rows that a column such as `mask` accepts. The side where all is zero is the bad one."""
    is_blank = (np.nan_to_num(values) == 0).all(axis=1)
    for index, name in enumerate(columns.names):
        if index in roles.values() or not is_flag(name):
            continue
        flags = np.nan_to_num(columns.numbers(index))
        if not np.ptp(flags):
            continue
        for accepted in (flags > 0, flags == 0):
            if not accepted.all() and is_blank[~accepted].all():
                return accepted
        key = f"{columns.word}s"
        raise InputError(
            f"{columns.path}: it is not clear which values '{name}' rejects; set `{key} = "
            f'{{ valid = "{name}" }}` if it is positive on the good ones, `{{ invalid = "{name}" '
            '}` if it is 0 on them, or `{ valid = "" }` to use all'
        )
    return None


def _accepted(
    columns: Columns, roles: dict[str, int], count: int, valid: Selection | None
) -> Selection:
    accepted = np.ones(count, bool) if valid is None else valid.copy()
    if "valid" in roles:
        accepted &= columns.numbers(roles["valid"]) > 0
    if "invalid" in roles:
        accepted &= np.nan_to_num(columns.numbers(roles["invalid"])) == 0
    return accepted


def _placed_rows(places: dict[str, Array], values: Array, path: Path) -> Selection:
    """The rows that have a position and a time. Only a row without values may lack them."""
    kept = np.ones(len(values), bool)
    for role, numbers in places.items():
        kept &= np.isfinite(numbers)
        if (lost := ~kept & ~np.isnan(values).all(axis=1)).any():
            raise InputError(
                f"{path}: row {lost.argmax() + 1} of the data has values but no {role}; fill it "
                "in, or remove the row"
            )
    return kept


def _deviation_columns(columns: Columns, roles: dict[str, int], measured: list[str]) -> list[int]:
    found = {role: roles.get(f"{role}_deviation", roles.get("deviation")) for role in measured}
    lacking = [role for role, index in found.items() if index is None]
    if lacking and len(lacking) < len(found):
        raise InputError(
            f"{columns.path}: some components have deviations, but {lacking[0]} has none; name "
            f"them as `{lacking[0]}_deviation` in `{columns.word}s`"
        )
    return [index for index in found.values() if index is not None]
