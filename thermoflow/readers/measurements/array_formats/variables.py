"""From the named arrays of a file to measured values."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError, suggest
from thermoflow.readers.measurements.array_formats.layout import FRAME, Shaped, find_layout
from thermoflow.readers.measurements.cells import Columns, split_heading
from thermoflow.readers.measurements.file_values import FileValues
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.roles import (
    COMPONENTS,
    find_roles,
    is_flag,
    measured_roles,
    plain,
)
from thermoflow.readers.measurements.rows import assemble
from thermoflow.readers.measurements.units import TIMES, spelled

_WHOLE_VECTORS = {
    "position": ("xyz", "positions?|points|coordinates|coords|xyz?"),
    "velocity": ("uvw", "(mean)?(velocity|velocities|vel)(vectors?|field)?|uvw?"),
}


@dataclass(frozen=True)
class NamedArray:
    """An array of numbers in a file, which is read only if it is used."""

    shape: tuple[int, ...]
    read: Callable[[], Array]
    """With NaN where the file marks a gap."""
    unit: str = ""
    axes: tuple[str, ...] = ()
    """The names of its dimensions, if the file has them."""

    @classmethod
    def holding(cls, numbers: Any, unit: str = "", axes: tuple[str, ...] = ()) -> "NamedArray":
        return cls(np.shape(numbers), lambda: np.asarray(numbers, float), unit, axes)


Variables = dict[str, NamedArray]
"""By their paths in the file, with "/" after each group."""


def from_variables(
    variables: Variables, path: Path, kind: str, options: ReadOptions, usual_order: str = "tzyx"
) -> FileValues:
    """The measured ones. `usual_order` is that of this format's axes, if sizes do not tell it."""
    variables = _with_numbered_groups_stacked(variables, usual_order)
    given = {role: _path_of(name, variables, path) for role, name in options.names.items()}
    for role in _WHOLE_VECTORS:
        variables, given = _with_vector_split(role, variables, given, path, options)
    names = list(variables)
    roles = _roles(names, given, path)
    if "t" in roles and "t" not in given and _is_temperature(names[roles["t"]], variables):
        del roles["t"]
    measured = measured_roles(roles, names, options, path, "variable")
    flags = [i for i, name in enumerate(names) if is_flag(_leaf(name)) and i not in roles.values()]
    used = [names[index] for index in (*roles.values(), *flags)]

    def shaped(name: str) -> Shaped:
        return Shaped(name, variables[name].shape, variables[name].axes)

    coordinates = {role: shaped(names[roles[role]]) for role in "xyzt" if role in roles}
    layout = find_layout(shaped(names[roles[measured[0]]]), coordinates, usual_order, options, path)

    def column(index: int) -> Array:
        if index == len(used):
            return layout.frame_numbers()
        return layout.column(shaped(used[index]), variables[used[index]].read(), path)

    units = [variables[name].unit or split_heading(_leaf(name))[1] for name in used]
    roles = {role: used.index(names[index]) for role, index in roles.items()}
    counts_frames = "t" not in roles and layout.time_axis is not None
    if counts_frames:
        roles["t"] = len(used)
    headings = [*map(_leaf, used), ""]
    columns = Columns(path, headings, [*units, ""], len(used) + 1, column, word="variable")
    found = assemble(columns, roles, options, kind)
    return replace(found, times=None if counts_frames else found.times, notes=layout.notes)


def _leaf(name: str) -> str:
    """A variable's name without its groups. A unit in brackets may hold a slash of its own."""
    return re.split(r"/(?![^\[(]*[\])])", name)[-1]


def _is_temperature(name: str, variables: Variables) -> bool:
    bare, unit = split_heading(_leaf(name))
    return bare == "T" and spelled(variables[name].unit or unit) not in TIMES


def _path_of(name: str | int, variables: Variables, path: Path) -> str:
    """The path of a variable that the case names, with or without its groups."""
    if name == "":
        return ""
    wanted = str(name).strip("/")
    spellings: list[Callable[[str], str]] = [str, _leaf, lambda known: split_heading(known)[0]]
    for spell in spellings:
        found = [known for known in variables if wanted in (spell(known), known.replace("/", "."))]
        if len(found) > 1:
            raise InputError(
                f"{path}: '{name}' may be {found[0]} or {found[1]}; give its group too"
            )
        if found:
            return found[0]
    raise InputError(f"{path}: there is no variable '{name}'; {suggest(wanted, variables)}")


def _roles(names: list[str], given: Mapping[str, str], path: Path) -> dict[str, int]:
    """Where groups repeat a name, the group of a variable that the case names is meant."""
    groups = {name.removesuffix(_leaf(name)) for name in given.values() if name}
    in_groups = {_leaf(name) for name in names if name.removesuffix(_leaf(name)) in groups}
    bare = [
        split_heading(_leaf(name))[0]
        if name.removesuffix(_leaf(name)) in groups or _leaf(name) not in in_groups
        else ""
        for name in names
    ]
    numbers = {role: names.index(name) + 1 if name else "" for role, name in given.items()}
    return find_roles(bare, numbers, path, "variable", labels=names)


def _with_vector_split(
    role: str, variables: Variables, given: dict[str, str], path: Path, options: ReadOptions
) -> tuple[Variables, dict[str, str]]:
    """The same with an array of whole vectors, if there is one, parted into its components."""
    letters, pattern = _WHOLE_VECTORS[role]
    given = dict(given)
    name = given.pop(role, None)
    if name is None and not set(letters) & set(given):
        bare = {known: plain(split_heading(_leaf(known))[0]) for known in variables}
        found = [known for known in variables if re.fullmatch(pattern, bare[known])]
        if role == "velocity" and not found and "v" not in bare.values():
            alone = [known for known in variables if bare[known] == "u"]
            found = [known for known in alone if variables[known].shape[-1:] in ((2,), (3,))]
        name = found[0] if len(found) == 1 and _vector_axis(variables[found[0]]) is not None else ""
    if not name or (role == "velocity" and not options.vector):
        return variables, given
    whole = variables[name]
    if (axis := _vector_axis(whole)) is None:
        raise InputError(
            f"{path}: '{name}' has the shape {whole.shape}, and so no 2 or 3 components; name "
            f"each, as in `variables = {{ {letters[0]} = ..., {letters[1]} = ... }}`"
        )
    variables = {known: array for known, array in variables.items() if known != name}
    for number, letter in enumerate(letters[: whole.shape[axis]]):
        variables[f"{name}:{number}"] = NamedArray(
            whole.shape[:axis] + whole.shape[axis + 1 :],
            partial(_component, whole, number, axis),
            whole.unit or split_heading(_leaf(name))[1],
            whole.axes[:axis] + whole.axes[axis + 1 :],
        )
        given.setdefault(letter, f"{name}:{number}")
    for letter in COMPONENTS if role == "velocity" else letters:
        given.setdefault(letter, "")
    return variables, given


def _component(whole: NamedArray, number: int, axis: int) -> Array:
    return np.moveaxis(whole.read(), axis, 0)[number]


def _vector_axis(array: NamedArray) -> int | None:
    """The axis of the components: the last of size 2 or 3 that is no coordinate, or the first."""
    count = len(array.shape)
    for axis in (count - 1, *range(count - 1)) if count > 1 else ():
        name = array.axes[axis] if array.axes else ""
        if array.shape[axis] in (2, 3) and name.lower() not in (*"xyzt", "time", FRAME):
            return axis
    return None


def _with_numbered_groups_stacked(variables: Variables, usual_order: str) -> Variables:
    """The same, in which `frame_1/u`, `frame_2/u` and so on are the frames of one `u`."""
    members = defaultdict(list)
    for name in variables:
        group = name.removesuffix(_leaf(name))
        members[re.sub(r"\d+", "", group) + _leaf(name)].append(name)
    stacked: Variables = {}
    for common, names in members.items():
        names.sort(key=lambda name: [int(number) for number in re.findall(r"\d+", name)])
        frames = [variables[name] for name in names]
        if len(frames) == 1 or len({frame.shape for frame in frames}) > 1:
            stacked |= dict(zip(names, frames, strict=True))
        else:
            stacked[common.lstrip("/")] = as_frames(frames, usual_order)
    return stacked


def as_frames(frames: list[NamedArray], usual_order: str) -> NamedArray:
    """Arrays of one shape as one array, which has a further axis for the frames."""
    first = frames[0]
    axis = 0 if usual_order[0] == "t" else len(first.shape)
    names = first.axes or ("",) * len(first.shape)
    return NamedArray(
        (*first.shape[:axis], len(frames), *first.shape[axis:]),
        lambda: np.stack([frame.read() for frame in frames], axis),
        first.unit,
        (*names[:axis], FRAME, *names[axis:]),
    )
