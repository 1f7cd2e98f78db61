"""Along which axes of an array of values its coordinates and its times run."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.options import ReadOptions

FRAME = "frame"
"""The name of an axis that counts frames."""
AxisNumbers = tuple[int, ...]


@dataclass(frozen=True)
class Shaped:
    """An array's name, its shape, and the names of its axes if it has any."""

    name: str
    shape: tuple[int, ...]
    axes: tuple[str, ...]

    @property
    def long_axes(self) -> list[int]:
        return [axis for axis, size in enumerate(self.shape) if size != 1]

    def fits(self, own_axis: int, other: "Shaped", other_axis: int) -> bool:
        """Whether two axes have one size, and one name if both are named."""
        own = self.axes[own_axis] if self.axes else ""
        theirs = other.axes[other_axis] if other.axes else ""
        names_agree = own == theirs or not (own and theirs)
        return names_agree and self.shape[own_axis] == other.shape[other_axis]

    def placements(self, values: "Shaped") -> list[AxisNumbers]:
        """Which of the values' axes its long ones can be. Named ones may come in any order."""
        choose = itertools.permutations if self.axes and all(self.axes) else itertools.combinations
        return [
            chosen
            for chosen in choose(values.long_axes, len(self.long_axes))
            if all(map(self.fits, self.long_axes, itertools.repeat(values), chosen))
        ]


@dataclass(frozen=True)
class ArrayLayout:
    """How the arrays of a file become columns: a row for each value, frame after frame."""

    values: Shaped
    coordinates: dict[str, AxisNumbers]
    """The axes of the values along which each coordinate's array runs, by that array's name."""
    time_axis: int | None
    notes: list[str] = field(default_factory=list)

    def column(self, array: Shaped, numbers: Array, path: Path) -> Array:
        if (axes := self.coordinates.get(array.name)) is None:
            if not (placements := array.placements(self.values)):
                raise _mismatch(array, self.values, path)
            axes = min(placements, key=lambda chosen: self.time_axis in chosen)
        return self._spread(numbers.squeeze(), axes)

    def frame_numbers(self) -> Array:
        assert self.time_axis is not None
        return self._spread(np.arange(float(self.values.shape[self.time_axis])), (self.time_axis,))

    def _spread(self, numbers: Array, axes: AxisNumbers) -> Array:
        others = [axis for axis in range(len(self.values.shape)) if axis not in axes]
        aligned = np.expand_dims(numbers.transpose(np.argsort(axes)), others)
        whole = np.broadcast_to(aligned, self.values.shape)
        return (whole if self.time_axis is None else np.moveaxis(whole, self.time_axis, 0)).ravel()


def find_layout(
    values: Shaped,
    coordinates: dict[str, Shaped],
    usual_order: str,
    options: ReadOptions,
    path: Path,
) -> ArrayLayout:
    """From the names and the sizes of the axes. Where they leave a choice, an order decides."""
    candidates = {role: array.placements(values) for role, array in coordinates.items()}
    for role, placements in candidates.items():
        if not placements:
            raise _mismatch(coordinates[role], values, path)
    choices = [
        dict(zip(candidates, chosen, strict=True))
        for chosen in itertools.product(*candidates.values())
    ]
    choices = [choice for choice in choices if _is_sound(choice, values)]
    if options.dimensions is not None:
        choices = [choice for choice in choices if _follows(choice, values, options.dimensions)]
    if not choices:
        found = ", ".join(f"{role} {array.shape}" for role, array in coordinates.items()) or "none"
        raise InputError(
            f"{path}: '{values.name}' has the shape {values.shape}, which its coordinates "
            f"({found}) do not explain; name x, y, z and t in `variables`, and check any "
            "`dimensions`"
        )
    fewest = min(len(_uncovered(choice, values)) for choice in choices)
    choices = [choice for choice in choices if len(_uncovered(choice, values)) == fewest]
    best = min(choices, key=lambda choice: _disorder(choice, values, usual_order))
    notes = []
    if len(choices) > 1:
        order = ", ".join(f'"{role}"' for role in _roles_of_axes(best, values))
        notes.append(
            f"{path}: '{values.name}' has axes of equal size, which are taken to run along "
            f"{order}; set `dimensions = [{order}]` to confirm that, or give their true order"
        )
    placed = {coordinates[role].name: axes for role, axes in best.items()}
    return ArrayLayout(values, placed, _time_axis(best, values), notes)


def _mismatch(array: Shaped, values: Shaped, path: Path) -> InputError:
    return InputError(
        f"{path}: '{array.name}' has the shape {array.shape}, which does not fit that of "
        f"'{values.name}', {values.shape}; name the right arrays in `variables`"
    )


def _uncovered(choice: dict[str, AxisNumbers], values: Shaped) -> list[int]:
    return [axis for axis in values.long_axes if not any(axis in axes for axes in choice.values())]


def _time_axis(choice: dict[str, AxisNumbers], values: Shaped) -> int | None:
    if "t" in choice:
        return choice["t"][0] if len(choice["t"]) == 1 else None
    if FRAME in values.axes:
        return values.axes.index(FRAME)
    return next(iter(_uncovered(choice, values)), None)


def _is_sound(choice: dict[str, AxisNumbers], values: Shaped) -> bool:
    """Whether each axis has a meaning. One may count frames, if there are no times."""
    spatial = [set(axes) for role, axes in choice.items() if role != "t" and axes]
    uncovered = _uncovered(choice, values)
    if len(uncovered) > ("t" not in choice and bool(spatial)):
        return False
    if any(a != b and a & b for a, b in itertools.combinations(spatial, 2)):
        return False
    # Coordinates share an axis as those of scattered points do: all of them, or none.
    if len({*map(frozenset, spatial)}) not in (0, 1, len(spatial)):
        return False
    times = set(choice.get("t", ()))
    everything = set(values.long_axes)
    return times == everything or all(axes == everything or not axes & times for axes in spatial)


def _roles_of_axes(choice: dict[str, AxisNumbers], values: Shaped) -> list[str]:
    """The first coordinate that runs along each long axis, or else "t"."""
    return [
        next((role for role, axes in choice.items() if axis in axes), "t")
        for axis in values.long_axes
    ]


def _follows(choice: dict[str, AxisNumbers], values: Shaped, dimensions: Sequence[str]) -> bool:
    """Whether a choice agrees with the case's key, which may leave out the axes of size 1."""
    axes = range(len(values.shape)) if len(dimensions) == len(values.shape) else values.long_axes
    return len(dimensions) == len(axes) and all(
        axis in choice.get(role, _uncovered(choice, values) if role == "t" else ())
        for axis, role in zip(axes, dimensions, strict=True)
        if values.shape[axis] != 1
    )


def _disorder(choice: dict[str, AxisNumbers], values: Shaped, usual_order: str) -> int:
    ranks = [usual_order.index(role) for role in _roles_of_axes(choice, values)]
    return sum(first > second for first, second in itertools.combinations(ranks, 2))
