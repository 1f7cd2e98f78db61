"""Which column or variable holds what: a coordinate, the time, a component, or a flag."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from thermoflow.core.errors import InputError, suggest
from thermoflow.readers.measurements.cells import Columns, split_heading
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.units import TIMES, spelled

COMPONENTS = ("u", "v", "w")
_DEVIATION = "(sigma|std|stdev|stddev|sd|dev|deviation|unc|uncertainty|err|error|noise)"
_SPEED = "(velocity|vel|displacement)"


def _component(letter: str, axis: str, number: int) -> str:
    return (
        f"{letter}|[uv]{axis}|{_SPEED}({letter}|v?{axis}|{number})|({letter}|{axis}){_SPEED}"
        f"|({letter}|[uv]{axis})(component|mean|avg)|(mean|avg|average)({letter}|[uv]{axis})"
    )


_SPELLINGS = {
    axis: f"{axis}|{axis}(pos|position|coord|coordinate)|(pos|position|coord|coordinates?){axis}"
    f"|points{number}"
    for number, axis in enumerate("xyz")
}
_SPELLINGS["t"] = "t|times?|flowtime|timevalue|timestamp|elapsedtime|zeit|temps"
for _number, (_letter, _axis) in enumerate(zip(COMPONENTS, "xyz", strict=True)):
    _SPELLINGS[_letter] = _name = _component(_letter, _axis, _number)
    _SPELLINGS[f"{_letter}_deviation"] = f"{_DEVIATION}({_name})|({_name}){_DEVIATION}"
_SPELLINGS |= {
    "value": "values?",
    "deviation": f"(value)?{_DEVIATION}|standarddeviation",
    "valid": "valid|isvalid|validity|good|chc|vtkvalidpointmask",
    "invalid": "invalid|isnan|masked|ismasked|outlier",
}
_WITHOUT_HEADINGS = {(True, 4): "x y u v", (False, 2): "t value"}


def plain(name: str) -> str:
    """A name without its case, spaces and punctuation. Bars stay, as `|V|` is not `v`."""
    return re.sub(r"[^\w|]+|_", "", name.casefold())


def is_flag(name: str) -> bool:
    """Whether a name is that of a mark which some programs set on good values, and some on bad."""
    return bool(re.fullmatch("mask|flags?|status|seg|segmentation", plain(name)))


def find_roles(
    names: Sequence[str],
    given: Mapping[str, str | int],
    path: Path,
    word: str = "column",
    labels: Sequence[str] = (),
) -> dict[str, int]:
    """The index of each role among some names: as the case gives it, or else by its usual names.

    Messages call them by their `labels`, if they have any.
    """
    labels = labels or names
    if whole := {"position", "velocity"} & set(given):
        raise InputError(f"{path}: no {word} holds a whole {whole.pop()}; name each component")
    roles = {role: _index(name, names, path, word) for role, name in given.items() if name != ""}
    for role, pattern in _SPELLINGS.items():
        free = [i for i in range(len(names)) if i not in roles.values()]
        found = [i for i in free if re.fullmatch(pattern, plain(names[i]))]
        if role in given or not found:
            continue
        if len(found) > 1:  # Then `t` is the time and `T` a temperature.
            found = [i for i in found if names[i] in (role, "time", "Time")] or found
        if len(found) > 1:
            example = found[0] + 1 if word == "column" else f'"{labels[found[0]]}"'
            raise InputError(
                f"{path}: both '{labels[found[0]]}' and '{labels[found[1]]}' could be {role}; "
                f"choose one, as in `{word}s = {{ {role} = {example} }}`"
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
                "x,y,u,v, set `columns = { x = 1, y = 2, u = 3, v = 4 }`, or name its `format`"
            )
        return {role: index for index, role in enumerate(order.split())}
    roles = find_roles(columns.names or [""] * columns.width, given, path)
    if "t" in roles and "t" not in given and _is_temperature(columns, roles, options):
        del roles["t"]
    counters = [i for i, name in enumerate(columns.names) if counts_frames(name)]
    if counters and "t" not in roles and "t" not in given:
        roles["t"] = counters[0]
    return roles


def counts_frames(name: str) -> bool:
    return bool(re.fullmatch("(frame|snapshot)(number|no|index)?", plain(name)))


def _is_temperature(columns: Columns, roles: dict[str, int], options: ReadOptions) -> bool:
    """Whether the column that was taken for the time is a temperature, as in `x,y,T`."""
    if columns.names[roles["t"]] != "T":
        return False
    if unit := columns.units[roles["t"]]:
        return spelled(unit) not in TIMES
    lacks_values = not options.vector and "value" not in roles and len(roles) == columns.width
    return "x" in columns.names or ("x" in roles and lacks_values)


def measured_roles(
    roles: dict[str, int], names: Sequence[str], options: ReadOptions, path: Path, word: str
) -> list[str]:
    """The roles that hold the values. A scalar's is added to `roles` if only one name is left,
    or if one is the name that the case gives it.
    """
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
        others = [i for i in others if not is_flag(names[i])]
        others = others or [roles[role] for role in COMPONENTS if role in roles]
        others = [i for i in others if plain(names[i]) == plain(options.measured)] or others
        if len(others) != 1:
            listed = ", ".join(names[i] for i in others[:20]) or listed
            raise InputError(
                f"{path}: it is not clear which {word} holds the values, among {listed}; set "
                f'`{word}s = {{ value = "..." }}`'
            )
        roles["value"] = others[0]
    return ["value"]
