"""From a file's axes to the case's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.file_values import FileValues
from thermoflow.readers.measurements.grid import grid_indices
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.values import MeasuredValues


def oriented(found: FileValues, options: ReadOptions) -> FileValues:
    """The same with the keys `components` and `flip` applied, still in the file's axes."""
    signs = np.array([-1 if name in options.flip else 1 for name in "xyz"])
    return replace(
        found,
        sites=found.sites * signs[: found.sites.shape[1]],
        directions=component_directions(found, options.components, options.flip),
        window=None if found.window is None else found.window * signs,
        spacing=None if found.spacing is None else found.spacing * signs,
    )


def component_directions(
    found: FileValues, names: Sequence[str] | None, flip: Sequence[str]
) -> Array | None:
    """The unit vectors of the file's components, if `names` and `flip` are the case's keys."""
    if (directions := found.directions) is None:
        return None
    if names is not None:
        if len(names) != len(directions):
            raise InputError(
                f"{found.path}: it has {len(directions)} components, but `components` lists "
                f"{len(names)}; give one direction for each"
            )
        directions = np.array([_named_direction(name, found) for name in names])
    return directions * [-1 if name in flip else 1 for name in "uvw"]


def _named_direction(name: str, found: FileValues) -> Array:
    """The unit vector of a name such as "x" or "-k". The grid's own axes are i, j and k."""
    sign, letter = -1 if name[0] == "-" else 1, name[-1]
    if letter in "xyz":
        return sign * np.eye(3)["xyz".index(letter)]
    edges = found.spacing if found.window is None else found.window
    if edges is None or not (edge := edges["ijk".index(letter)]).any():
        raise InputError(f"{found.path}: it has no grid with an axis {letter}; use x, y and z")
    return sign * edge / np.linalg.norm(edge)


def thinned(found: FileValues, every: int) -> FileValues:
    """Only every so many sites along each direction of the grid."""
    if every == 1:
        return found
    if found.spacing is None:
        raise InputError(f"{found.path}: its positions form no regular grid; remove `every`")
    kept = (grid_indices(found.sites, found.spacing) % every == 0).all(axis=1)
    return replace(found.at_sites(kept), spacing=found.spacing * every)


def placed(found: FileValues, options: ReadOptions, units: str) -> MeasuredValues:
    """The values in the case's axes, with its scales applied."""
    dimension = found.sites.shape[1]
    rotation = _rotation(options.axes)
    stretch = options.length_scale * rotation
    sites = found.sites @ stretch[:dimension] + _padded(options.origin or [])
    scales = {"lengths": options.length_scale, "values": options.scale, "times": options.time_scale}
    further = [f"{what} then times {scale:g}" for what, scale in scales.items() if scale != 1]
    size = abs(options.scale)
    return MeasuredValues(
        sites=sites,
        dimension=dimension,
        times=found.times,
        site_numbers=found.site_numbers,
        frame_numbers=found.frame_numbers,
        values=found.values * options.scale,
        directions=None if found.directions is None else found.directions @ rotation,
        deviations=None if found.deviations is None else found.deviations * size,
        window=None if found.window is None else found.window @ stretch,
        spacing=None if found.spacing is None else found.spacing @ stretch,
        venc=None if found.venc is None else found.venc * size,
        kind=found.kind,
        units="; ".join([units, *further]),
        notes=found.notes,
    )


def _padded(vector: Sequence[float]) -> Array:
    return np.array([*vector, 0, 0, 0][:3], float)


def _rotation(axes: Sequence[Sequence[float]] | None) -> Array:
    """Its rows are the file's axes. Where two are given, the third is their cross product."""
    if axes is None:
        return np.eye(3)
    rows = [_padded(axis) / np.linalg.norm(axis) for axis in axes]
    return np.array(rows if len(rows) == 3 else [*rows, np.cross(rows[0], rows[1])])
