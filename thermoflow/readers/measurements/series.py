"""The files of a series as one set of values, with a time for each frame."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.file_values import FileValues, distinct_rows
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.stamps import lag


def joined(parts: Sequence[FileValues], options: ReadOptions) -> FileValues:
    """Each part's frames follow those of the one before, unless they carry their own times."""
    first = parts[0]
    for part in parts[1:]:
        if _layout(part) != _layout(first):
            raise InputError(
                f"{part.path}: it has {_layout(part)}, but {first.path.name} has {_layout(first)}; "
                "give each kind of file its own table of measurements"
            )
    frame_starts = np.cumsum([0, *(part.frame_count for part in parts)])
    frames = [part.frame_numbers + frame_starts[i] for i, part in enumerate(parts)]
    frame_numbers = np.concatenate(frames)
    if (times := _frame_times(parts, frame_starts[-1], options)) is not None:
        times, merged = np.unique(times, return_inverse=True)
        frame_numbers = merged[frame_numbers]
    if all(np.array_equal(part.sites, first.sites) for part in parts[1:]):
        sites, site_numbers = first.sites, np.concatenate([part.site_numbers for part in parts])
    else:
        sites, merged = distinct_rows(np.concatenate([part.sites for part in parts]))
        starts = np.cumsum([0, *(len(part.sites) for part in parts)])
        rows = [part.site_numbers + starts[i] for i, part in enumerate(parts)]
        site_numbers, first = merged[np.concatenate(rows)], replace(first, spacing=None)
    deviations = [part.deviations for part in parts if part.deviations is not None]
    return replace(
        first,
        sites=sites,
        times=times,
        site_numbers=site_numbers,
        frame_numbers=frame_numbers,
        values=np.concatenate([part.values for part in parts]),
        deviations=np.concatenate(deviations) if deviations else None,
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
    )


def _layout(part: FileValues) -> str:
    """What the files of a series must share."""
    components = "a scalar"
    if part.directions is not None:
        components = "the components " + ", ".join("uvw"[i] for i in part.directions.argmax(axis=1))
    deviations = "" if part.deviations is None else " with deviations"
    return f"{part.sites.shape[1]} coordinates and {components}{deviations}"


def _frame_times(parts: Sequence[FileValues], count: int, options: ReadOptions) -> Array | None:
    """The time of each frame in the order read. The case's word overrules the files'."""
    lags = [lag(part.units.get("t", ""), parts[0].units.get("t", "")) for part in parts]
    own = [p.times + late for p, late in zip(parts, lags, strict=True) if p.times is not None]
    counts_frames = (options.time_unit or parts[0].units.get("t", "")).lower().startswith("frame")
    scale = 1.0 if counts_frames else options.time_scale  # `frame_interval` is in the case's units.
    times = np.concatenate(own) * scale if len(own) == len(parts) else None
    if options.times is not None:
        if len(options.times) != count:
            raise InputError(
                f"{parts[0].path}: there are {count} frames, but `times` lists "
                f"{len(options.times)}; give one time for each"
            )
        times = np.array(options.times, float)
    elif options.frame_interval is not None and not counts_frames:
        times = np.arange(count, dtype=float) * options.frame_interval
    elif count > 1 and (times is None or _repeat_one_frame(parts, times)):
        raise InputError(
            f"{parts[0].path}: there are {count} frames, but no times that tell them apart; set "
            "`frame_interval` or `times`"
        )
    if options.start_time is None:
        return times
    return (
        np.array([options.start_time])
        if times is None
        else times - times.min() + options.start_time
    )


def _repeat_one_frame(parts: Sequence[FileValues], times: Array) -> bool:
    """Whether all files state one time for the same sites, as programs do that know of none."""
    return not np.ptp(times) and np.array_equal(parts[0].sites, parts[-1].sites)
