"""What is wrong or doubtful in measured values, whichever format they came in."""

import numpy as np

from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.file_values import FileValues

_FORMATS_WITHOUT_MARKS = ("table", "Tecplot text")
_MARKERS = (-999.0, 999.0, -9999.0, 9999.0, -99999.0, 99999.0)


def refuse_unusable(found: FileValues) -> None:
    valid = ~np.isnan(found.values)
    if not valid.any():
        raise InputError(
            f"{found.path}: none of its {len(valid):,} rows is valid; check its flags, and which "
            "of its columns or variables are read"
        )
    if not valid.any(axis=0).all():
        raise InputError(
            f"{found.path}: its component {valid.any(axis=0).argmin() + 1} has no valid value; "
            'leave it out, as in `columns = { w = "" }`'
        )
    if found.deviations is not None and (lacking := valid & ~(found.deviations > 0)).any():
        raise InputError(
            f"{found.path}: {np.count_nonzero(lacking):,} valid values have no positive deviation, "
            f"the first in row {lacking.any(axis=1).argmax() + 1}; correct them, or leave each "
            'column of deviations out, as in `columns = { deviation = "" }`'
        )


def marker_notes(found: FileValues) -> list[str]:
    """Doubts about numbers, in the file's units, that may stand for missing values."""
    rows = found.values[(found.values == found.values[:, :1]).all(axis=1), 0]
    suspects = rows[np.isin(rows, _MARKERS) | (np.abs(rows) > 9e8)]
    others = np.abs(found.values[np.abs(found.values) < np.abs(suspects).min(initial=np.inf)])
    if len(suspects) and others.max(initial=0) < 0.5 * np.abs(suspects).min():
        count, marker = len(suspects), suspects[0]
    else:
        count, marker = _inner_zeros(found), 0.0
    if not count:
        return []
    return [
        f"{found.path}: {count:,} rows are exactly {marker:g}, and count as measured; if they are "
        f"missing values, set `invalid_value = {marker:g}`"
    ]


def _inner_zeros(found: FileValues) -> int:
    """How many vectors are zero, other than on the rim, where walls are, and in frames at rest."""
    if (
        found.kind not in _FORMATS_WITHOUT_MARKS
        or found.values.shape[1] < 2
        or not found.sites.size
    ):
        return 0
    is_zero = (found.values == 0).all(axis=1)
    moves = np.bincount(found.frame_numbers, np.nan_to_num(found.values).any(axis=1)) > 0
    sites = found.sites[:, np.ptp(found.sites, axis=0) > 0]
    is_inner = ((sites > sites.min(axis=0)) & (sites < sites.max(axis=0))).all(axis=1)
    return int(
        np.count_nonzero(is_zero & moves[found.frame_numbers] & is_inner[found.site_numbers])
    )


def repeat_notes(found: FileValues) -> list[str]:
    """A site that comes twice at one time may belong to a series whose times were not found."""
    keys = found.frame_numbers * len(found.sites) + found.site_numbers
    repeats = 0 if (np.diff(keys) > 0).all() else len(keys) - len(np.unique(keys))
    if not repeats:
        return []
    return [
        f"{found.path}: {repeats:,} of {len(keys):,} rows repeat the position and the time of "
        "another, and count as further measurements; if they are not, name t or z in `columns`"
    ]
