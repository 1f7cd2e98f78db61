"""What is done to a scan's velocities before they are compared, whichever format they came in."""

from dataclasses import replace

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.file_values import FileValues, Selection
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.scans.masks import ScanSpace
from thermoflow.readers.measurements.scans.voxels import stated_venc

_QUIET = 0.25  # A frame is quiet if its mean speed lies in this lowest share of their range.
_LEAST_STILL_VOXELS = 10


def corrected(found: FileValues, options: ReadOptions) -> tuple[FileValues, list[str]]:
    """The values, in SI, less their offset, masked and unwrapped; and what was done, for people."""
    account = []
    if (venc := stated_venc(options, found.values.shape[1])) is not None:
        found = replace(found, venc=venc)
    space = ScanSpace(found.kind, found.units.get("x", ""), options.length_unit)
    if options.still_tissue is not None:
        still = space.inside(options.still_tissue, found.sites)
        if np.count_nonzero(still) < _LEAST_STILL_VOXELS:
            raise InputError(
                f"{options.still_tissue}: it marks too few voxels for a plane; mark more"
            )
        offsets = _fitted_plane(found, still)
        found = replace(found, values=found.values - offsets[found.site_numbers])
        account.append(f"less the still tissue's plane, of up to {np.abs(offsets).max():.3g}")
    if options.mask is not None:
        found = found.at_sites(space.inside(options.mask, found.sites))
    if found.venc is not None and options.unwrap and found.frame_count > 1:
        found, count = _unwrapped(found, found.venc)
        account += [f"{count:,} values unwrapped"] if count else []
    return found, account


def _fitted_plane(found: FileValues, still: Selection) -> Array:
    """(S, C): the linear function of position that fits the velocities in still tissue best."""
    centred = found.sites - found.sites[still].mean(axis=0)
    basis = np.column_stack([np.ones(len(centred)), centred / (np.abs(centred).max() or 1.0)])
    rows = still[found.site_numbers] & ~np.isnan(found.values).any(axis=1)
    fit = np.linalg.lstsq(basis[found.site_numbers[rows]], found.values[rows], rcond=1e-8)[0]
    return basis @ fit


def _unwrapped(found: FileValues, venc: Array) -> tuple[FileValues, int]:
    """Undo jumps of 2 venc between frames, from the slowest frame on. Also count the changes.

    A true change by more than venc looks like a jump, and would shift all later frames. So a
    site is left as it is if that would shift any of its quiet frames.
    """
    series = np.full((found.frame_count, len(found.sites), len(venc)), np.nan, np.float32)
    series[found.frame_numbers, found.site_numbers] = found.values / (2 * venc)
    counts = np.count_nonzero(~np.isnan(series), axis=(1, 2))
    speeds = np.nansum(np.abs(series), axis=(1, 2)) / np.maximum(counts, 1)
    for frame in range(1, len(series)):  # A gap is bridged by the value before it.
        np.copyto(series[frame], series[frame - 1], where=np.isnan(series[frame]))
    jumps = np.rint(np.nan_to_num(np.diff(series, axis=0, prepend=series[:1])))
    turns = -np.cumsum(jumps, axis=0)
    least, most = speeds[counts > 0].min(initial=np.inf), speeds.max()
    turns -= turns[np.argmax(speeds == least)]
    is_unsure = turns[(counts > 0) & (speeds <= least + _QUIET * (most - least))].any(axis=0)
    turns[:, is_unsure] = 0
    notes = list(found.notes)
    if unsure := np.count_nonzero(is_unsure.any(axis=1)):
        notes.append(
            f"{found.path}: {unsure:,} of {len(found.sites):,} voxels change too fast between "
            "frames to be unwrapped, and are left as they are; if they are noise, set `mask`"
        )
    shifts = 2 * venc * turns[found.frame_numbers, found.site_numbers]
    return replace(found, values=found.values + shifts, notes=notes), int(np.count_nonzero(shifts))
