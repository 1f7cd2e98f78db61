"""Pictures of a mesh at rest, as pictures of where it has moved."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from thermoflow.case.data.frames import filled
from thermoflow.core.arrays import Array
from thermoflow.report.figures.slice_values import extended
from thermoflow.store.pictures import Lines, Pictures, Slice

ITERATIONS = 25


def moved(runs: list[Pictures]) -> list[Pictures]:
    """The runs' slices, moved by the displacement in their planes, in one frame of view."""
    if not runs or "displacement" not in runs[0].slices[0].fields:
        return runs
    planes = [_moved(slices) for slices in zip(*(run.slices for run in runs), strict=True)]
    return [replace(run, slices=list(own)) for run, *own in zip(runs, *planes, strict=True)]


def _moved(slices: tuple[Slice, ...]) -> list[Slice]:
    first = slices[0]
    steps = np.array([first.x[1] - first.x[0], first.y[1] - first.y[0]])
    # In pixels, over (run, frame, row or column, row, column).
    moves = np.array([plane.fields["displacement"][..., first.axes] / steps for plane in slices])
    moves = np.moveaxis(moves[..., ::-1], -1, 2)
    reached = np.moveaxis(np.indices(moves.shape[-2:]) + moves, 2, 0).reshape(2, -1)
    if np.isnan(reached).all():
        return [replace(plane, fields=_without_motion(plane)) for plane in slices]
    low, high = np.floor(np.nanmin(reached, axis=1)), np.ceil(np.nanmax(reached, axis=1))
    rows, columns = map(np.arange, low - 1, high + 2)  # A wall may lie beyond the last points.
    pixels = np.array(np.meshgrid(rows, columns, indexing="ij"), dtype=float)
    x, y = first.x[0] + steps[0] * columns, first.y[0] + steps[1] * rows
    found = []
    for plane, own in zip(slices, moves, strict=True):
        origins = [_origins(pixels, frame) for frame in own]
        fields = {
            name: np.array([_sampled(*pair) for pair in zip(values, origins, strict=True)])
            for name, values in _without_motion(plane).items()
        }
        targets = {
            name: _sampled(np.atleast_3d(values), origins[-1]).reshape(
                len(y), len(x), *values.shape[2:]
            )
            for name, values in plane.targets.items()
        }
        found.append(
            replace(plane, x=x, y=y, fields=fields, targets=targets, lines=_moved_lines(plane))
        )
    return found


def _moved_lines(plane: Slice) -> Lines:
    """A slice's lines in each frame."""
    first = np.array([plane.x[0], plane.y[0]])
    steps = np.array([plane.x[1], plane.y[1]]) - first
    moves = [
        [np.nan_to_num(extended(frame[..., axis])) for axis in plane.axes]
        for frame in plane.fields["displacement"]
    ]
    found = {}
    for name, segments in vars(plane.lines).items():
        if len(segments):
            pixels = ((segments - first) / steps).T[::-1]
            there = [
                [ndimage.map_coordinates(v, pixels, order=1, mode="nearest").T for v in move]
                for move in moves
            ]
            found[name] = segments + np.moveaxis(np.array(there), 1, -1)
    return Lines(**found)


def _without_motion(plane: Slice) -> dict[str, Array]:
    return {name: values for name, values in plane.fields.items() if name != "displacement"}


def _origins(pixels: Array, move: Array) -> Array:
    """Where some pixels lay at rest, by a damped iteration."""
    origins, whole = pixels, [filled(component) for component in move]
    for _ in range(ITERATIONS):
        there = [ndimage.map_coordinates(v, origins, order=1, mode="nearest") for v in whole]
        origins = origins + 0.6 * (pixels - origins - np.array(there))
    return origins


def _sampled(values: Array, origins: Array) -> Array:
    """Values over (row, column, component) at some places; NaN far from all that have one."""
    known = ndimage.map_coordinates(1.0 * np.isfinite(values[..., 0]), origins, order=1)
    parts = [
        ndimage.map_coordinates(extended(part), origins, order=1)
        for part in np.moveaxis(values.astype(float), -1, 0)
    ]
    return np.where(known[..., None] > 0.5, np.stack(parts, -1), np.nan)
