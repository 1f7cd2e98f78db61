"""Which column or variable holds what: a coordinate, the time, a component, or a flag."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError, suggest
from thermoflow.readers.measurements.cells import Columns, split_heading
from thermoflow.readers.measurements.file_values import FileValues
from thermoflow.readers.measurements.options import ReadOptions

COMPONENTS = ("u", "v", "w")
_DEVIATION = "(sigma|std|stdev|stddev|sd|dev|deviation|unc|uncertainty|err|error|noise)"
_SPEED = "(velocity|vel|displacement)"


def _component(letter: str, axis: str, number: int) -> str:
    return (
        f"{letter}|[uv]{axis}|{_SPEED}({letter}|v?{axis}|{number})|({letter}|{axis}){_SPEED}"
        f"|{letter}(component|mean|avg)|u{number}"
    )


_SPELLINGS = {
    axis: f"{axis}|{axis}(pos|position|coord|coordinate)|(pos|position|coord|coordinates?){axis}"
    f"|points{number}"
    for number, axis in enumerate("xyz")
}
_SPELLINGS["t"] = "t|times?|flowtime|timevalue"
for _number, (_letter, _axis) in enumerate(zip(COMPONENTS, "xyz", strict=True)):
    _SPELLINGS[_letter] = _name = _component(_letter, _axis, _number)
    _SPELLINGS[f"{_letter}_deviation"] = f"{_DEVIATION}({_name})|({_name}){_DEVIATION}"
_SPELLINGS |= {
    "value": "values?",
    "deviation": f"(value)?{_DEVIATION}|standarddeviation",
    "valid": "valid|isvalid|validity|good|vtkvalidpointmask",
    "invalid": "invalid|isnan|masked|ismasked|outlier",
}
ROLES = (*_SPELLINGS, "velocity")
_WITHOUT_HEADINGS = {(True, 4): "x y u v", (False, 2): "t value"}


def plain(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def find_roles(
    names: Sequence[str], given: Mapping[str, str | int], path: Path, word: str = "column"
) -> dict[str, int]:
    """The index of each role among some names: as the case gives it, or else by its usual names."""
    roles = {role: _index(name, names, path, word) for role, name in given.items() if name != ""}
    for role, pattern in _SPELLINGS.items():
        free = [i for i in range(len(names)) if i not in roles.values()]
        found = [i for i in free if re.fullmatch(pattern, plain(names[i]))]
        if role in given or not found:
            continue
        if len(found) > 1:  # Then `t` is the time and `T` a temperature.
            found = [i for i in found if names[i] in (role, "time", "Time")] or found
        if len(found) > 1:
            raise InputError(
                f"{path}: both '{names[found[0]]}' and '{names[found[1]]}' could be {role}; choose "
                f"one, as in `{word}s = {{ {role} = {found[0] + 1 if word == 'column' else '...'} }}`"
            )
        roles[role] = found[0]
    return roles


def _index(name: str | int, names: Sequence[str], path: Path, word: str) -> int:
    if isinstance(name, int):
        if name > len(names):
            raise InputError(f"{path}: it has only {len(names)} {word}s; count from 1")
        return name - 1
    for wanted, spell in ((name, str), (name, plain), (split_heading(name)[0], plain)):
        if found := [i for i, known in enumerate(names) if spell(known) == spell(wanted)]:
            return found[0]
    cure = suggest(name, names) if any(names) else "give its number, from 1"
    raise InputError(f"{path}: there is no {word} '{name}'; {cure}")


def column_roles(columns: Columns, options: ReadOptions) -> dict[str, int]:
    """The roles of a table's columns."""
    path, given = columns.path, options.names
    if not columns.names and not given:
        if (order := _WITHOUT_HEADINGS.get((options.vector, columns.width))) is None:
            raise InputError(
                f"{path}: its {columns.width} columns have no headings; add a line such as "
                "x,y,u,v, or set `columns = { x = 1, y = 2, u = 3, v = 4 }`"
            )
        return {role: index for index, role in enumerate(order.split())}
    return find_roles(columns.names or [""] * columns.width, given, path)


def measured_roles(
    roles: dict[str, int], names: Sequence[str], options: ReadOptions, path: Path, word: str
) -> list[str]:
    """The roles that hold the values. A scalar's is added to `roles` if only one name is left."""
    listed = ", ".join(filter(None, names[:20])) or "unnamed ones"
    if options.vector:
        if found := [role for role in COMPONENTS if role in roles]:
            return found
        raise InputError(
            f"{path}: no {word} is called u, v or w, among {listed}; name the components, as in "
            f'`{word}s = {{ u = "...", v = "..." }}`'
        )
    if "value" not in roles:
        others = [i for i, name in enumerate(names) if name and i not in roles.values()]
        others = others or [roles[role] for role in COMPONENTS if role in roles]
        if len(others) != 1:
            raise InputError(
                f"{path}: it is not clear which {word} holds the values, among {listed}; set "
                f'`{word}s = {{ value = "..." }}`'
            )
        roles["value"] = others[0]
    return ["value"]


def assemble(
    columns: Columns,
    roles: dict[str, int],
    options: ReadOptions,
    kind: str = "table",
    valid: NDArray[np.bool_] | None = None,
    word: str = "column",
    **more: Any,
) -> FileValues:
    """The values in some columns. `valid` marks the rows that the format's own flags accept."""
    path = columns.path
    measured = measured_roles(roles, columns.names, options, path, word)
    values = np.column_stack([columns.numbers(roles[role]) for role in measured])
    values[~np.isfinite(values)] = np.nan
    values[~_accepted(columns, roles, len(values), valid)] = np.nan
    axes = "xyz"[: max(("xyz".index(axis) + 1 for axis in "xyz" if axis in roles), default=0)]
    if not axes and "t" not in roles and options.vector:
        raise InputError(
            f"{path}: no {word} is called x, y or t; name the coordinates, as in "
            f'`{word}s = {{ x = "...", y = "..." }}`'
        )
    places = {role: columns.numbers(roles[role]) for role in (*axes, "t") if role in roles}
    kept = _placed_rows(places, values, path)
    positions = np.zeros((len(values), len(axes)))
    for number, axis in enumerate(axes):
        positions[:, number] = places.get(axis, 0.0)
    units = {role: columns.units[roles[role]] for role in places}
    units |= {f"value{i}": columns.units[roles[role]] for i, role in enumerate(measured)}
    deviations = None
    if spreads := _deviation_columns(roles, measured, path):
        deviations = np.column_stack([columns.numbers(index) for index in spreads])[kept]
        units |= {f"deviation{i}": columns.units[index] for i, index in enumerate(spreads)}
    directions = np.eye(3)[[COMPONENTS.index(role) for role in measured]] if options.vector else None
    return FileValues.from_rows(
        path,
        kind,
        positions[kept],
        places["t"][kept] if "t" in places else None,
        values[kept],
        directions=directions,
        deviations=deviations,
        units=more.pop("units", {}) | {role: unit for role, unit in units.items() if unit},
        notes=[*columns.notes, *more.pop("notes", [])],
        **more,
    )


def _accepted(
    columns: Columns, roles: dict[str, int], count: int, valid: NDArray[np.bool_] | None
) -> NDArray[np.bool_]:
    accepted = np.ones(count, bool) if valid is None else valid.copy()
    if "valid" in roles:
        accepted &= columns.numbers(roles["valid"]) > 0
    if "invalid" in roles:
        accepted &= np.nan_to_num(columns.numbers(roles["invalid"])) == 0
    return accepted


def _placed_rows(places: dict[str, Array], values: Array, path: Path) -> NDArray[np.bool_]:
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


def _deviation_columns(roles: dict[str, int], measured: list[str], path: Path) -> list[int]:
    found = {role: roles.get(f"{role}_deviation", roles.get("deviation")) for role in measured}
    lacking = [role for role, index in found.items() if index is None]
    if lacking and len(lacking) < len(found):
        raise InputError(
            f"{path}: some components have deviations, but {lacking[0]} has none; name them as "
            f"`{lacking[0]}_deviation` in `columns`"
        )
    return [index for index in found.values() if index is not None]
