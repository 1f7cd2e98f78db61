"""The values that the pictures of a slice show, from those that a run has kept."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from thermoflow.core.arrays import Array
from thermoflow.store.pictures import Pictures, Slice

RELATIVE_PRESSURE = "pressure less its median"
OF_THE_FLUID = ("vorticity", "pressure", RELATIVE_PRESSURE)
"""The fields that a solid does not have."""
# Pictures are kept in single precision, so a smaller share of a field's size is round-off.
ROUND_OFF = 1e-6
# So is a pressure below this share of the speed's square, at any usual density.
NO_PRESSURE = 1e-10


def with_flow_fields(runs: list[Pictures]) -> list[Pictures]:
    """The runs with their vorticity, and with a pressure that can be seen on one colour scale."""
    if not runs or "velocity" not in runs[0].slices[0].fields or len(runs[0].slices[0].y) == 1:
        return runs
    relative = _level_hides_pressure([plane for run in runs for plane in run.slices])
    return [replace(run, slices=[_derived(own, relative) for own in run.slices]) for run in runs]


def magnitude(values: Array) -> Array:
    """From values over (..., component): a number as it is, and a vector's length."""
    return values[..., 0] if values.shape[-1] == 1 else np.linalg.norm(values, axis=-1)


def largest(values: Array | float) -> float:
    """The largest size among those that are known."""
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=0))


def bulk(values: Array) -> float:
    """A size that most values stay below. The part behind a shut valve does not count in it."""
    sizes = np.abs(values[np.isfinite(values)])
    return 3 * float(np.percentile(sizes, 75)) if sizes.size else 0.0


def extended(values: Array) -> Array:
    """Values over (y, x), continued in straight lines to the points that have none."""
    missing = np.isnan(values)
    if missing.all() or not missing.any():
        return values
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    mirrored = 2 * nearest - np.indices(values.shape)
    beyond = ndimage.map_coordinates(values, mirrored, order=0, cval=np.nan)
    at_edge = values[tuple(nearest)]
    return np.where(np.isnan(beyond), at_edge, 2 * at_edge - beyond)


def _derived(plane: Slice, relative: bool) -> Slice:
    others = dict(plane.fields)
    fields = {"velocity": others.pop("velocity")}
    pressure = others.pop("pressure", None)
    # Some films hold only the speed.
    if fields["velocity"].shape[-1] > 1 and "vorticity" not in others:
        in_solid = pressure is not None and len(plane.lines.fluid) and np.isnan(pressure)
        fields["vorticity"] = _vorticity(plane, np.where(in_solid, np.nan, fields["velocity"]))
    if pressure is not None and largest(pressure) < NO_PRESSURE * largest(fields["velocity"]) ** 2:
        pressure = 0 * pressure
    if pressure is not None and relative:
        fields[RELATIVE_PRESSURE] = pressure - _medians(pressure)
    elif pressure is not None:
        fields["pressure"] = pressure
    return replace(plane, fields=fields | others)


def _vorticity(plane: Slice, velocity: Array) -> Array:
    """Its component across the plane, positive if the flow turns anticlockwise in the picture."""
    u, v = (velocity[..., axis] for axis in plane.axes)
    across, upward = plane.x[1] - plane.x[0], plane.y[1] - plane.y[0]
    found = _difference(v, axis=2) / across - _difference(u, axis=1) / upward
    noise = ROUND_OFF * largest(velocity) / min(across, upward)
    return (found if largest(found) > noise else 0 * found)[..., None]


def _difference(values: Array, axis: int) -> Array:
    """The central difference between neighbouring points; beside a wall, the one-sided one."""
    ahead = np.diff(values, axis=axis, append=np.nan)
    behind = np.diff(values, axis=axis, prepend=np.nan)
    return (np.fmin(ahead, behind) + np.fmax(ahead, behind)) / 2


def _medians(values: Array) -> Array:
    """That of each frame, to be taken from it."""
    known = (frame[np.isfinite(frame)] for frame in values)
    return np.reshape([np.median(own) if own.size else np.nan for own in known], (-1, 1, 1, 1))


def _level_hides_pressure(planes: list[Slice]) -> bool:
    """Whether its level changes far more from picture to picture than it varies within one."""
    pressures = [plane.fields["pressure"] for plane in planes if "pressure" in plane.fields]
    if not pressures:
        return False
    levels = np.concatenate([_medians(pressure).ravel() for pressure in pressures])
    within = max(bulk(pressure - _medians(pressure)) for pressure in pressures)
    return largest(levels[:, None] - levels) > 4 * within > 4 * ROUND_OFF * largest(levels)
