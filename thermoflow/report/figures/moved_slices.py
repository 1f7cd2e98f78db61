"""Pictures of a mesh at rest, as pictures of where it has moved."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from thermoflow.case.data.frames import filled
from thermoflow.core.arrays import Array
from thermoflow.store.pictures import Pictures, Slice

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
    rows, columns = map(np.arange, low, high + 1)
    pixels = np.array(np.meshgrid(rows, columns, indexing="ij"), dtype=float)
    x, y = first.x[0] + steps[0] * columns, first.y[0] + steps[1] * rows
    found = []
    for plane, own in zip(slices, moves, strict=True):
        origins = [_origins(pixels, frame) for frame in own]
        fields = {
            name: np.array([_sampled(*pair) for pair in zip(values, origins, strict=True)])
            for name, values in _without_motion(plane).items()
        }
        regions = plane.regions
        if regions is not None:
            regions = np.array(
                [_sampled(regions[..., None], at, order=0)[..., 0] for at in origins]
            )
        found.append(replace(plane, x=x, y=y, fields=fields, regions=regions))
    return found


def _without_motion(plane: Slice) -> dict[str, Array]:
    return {name: values for name, values in plane.fields.items() if name != "displacement"}


def _origins(pixels: Array, move: Array) -> Array:
    """Where some pixels lay at rest, by a damped iteration."""
    origins, whole = pixels, [filled(component) for component in move]
    for _ in range(ITERATIONS):
        there = [ndimage.map_coordinates(v, origins, order=1, mode="nearest") for v in whole]
        origins = origins + 0.6 * (pixels - origins - np.array(there))
    return origins


def _sampled(values: Array, origins: Array, order: int = 1) -> Array:
    parts = np.moveaxis(values.astype(float), -1, 0)
    return np.stack(
        [ndimage.map_coordinates(v, origins, order=order, cval=np.nan) for v in parts], -1
    )
