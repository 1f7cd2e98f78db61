"""The keys of `[measurements.NAME]` that say how its files are read and placed."""

import itertools
import math
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from thermoflow.core.errors import suggest
from thermoflow.language.section import Section
from thermoflow.language.values import (
    Column,
    Count,
    Files,
    Lengths,
    Number,
    Numbers,
    Point,
    Position,
    Positive,
)

ROLES = (
    *("x", "y", "z", "t", "u", "v", "w", "position", "velocity", "value"),
    *("deviation", "u_deviation", "v_deviation", "w_deviation", "valid", "invalid"),
)


def _known_roles(names: dict[str, object]) -> dict[str, object]:
    for role in names:
        if role not in ROLES:
            raise ValueError(f"'{role}' is nothing that a file can hold; {suggest(role, ROLES)}")
    return names


def _perpendicular(axes: list[list[float]]) -> list[list[float]]:
    if not all(any(axis) for axis in axes):
        raise ValueError("an axis has no length; give its direction")
    for first, second in itertools.combinations(axes, 2):
        product = sum(a * b for a, b in zip(first, second, strict=False))
        if abs(product) > 1e-2 * math.hypot(*first) * math.hypot(*second):
            raise ValueError(f"{first} and {second} are not at right angles; correct one")
    return axes


def _distinct_axes(names: list[str]) -> list[str]:
    if len({name[-1] in "xyz" for name in names}) > 1:
        raise ValueError("it mixes x, y and z with i, j and k; use one kind of axis")
    if len({name[-1] for name in names}) < len(names):
        raise ValueError("two components lie along one axis; name each axis once")
    return names


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


RoleNames = Annotated[dict[str, Column], AfterValidator(_known_roles)]
PlaneAxes = Annotated[
    list[Point], Field(min_length=2, max_length=3), AfterValidator(_perpendicular)
]
Flips = Annotated[list[Literal["x", "y", "z", "u", "v", "w"]], BeforeValidator(_listed)]
ComponentAxes = Annotated[
    list[Literal["x", "y", "z", "-x", "-y", "-z", "i", "j", "k", "-i", "-j", "-k"]],
    Field(min_length=1, max_length=3),
    BeforeValidator(_listed),
    AfterValidator(_distinct_axes),
]
Format = Literal[
    "table",
    "davis",
    "tsi",
    "dantec",
    "pivlab",
    "openpiv",
    "tecplot",
    "vc7",
    "vtk",
    "netcdf",
    "hdf5",
    "mat",
    "nifti",
    "dicom",
]


class MeasurementFile(Section):
    """Files of measured values, and where they lie in the case's space and time."""

    file: Files | None = None
    """The path of the file with the measurements, or for a series a list, a pattern or a folder.
    The plainest file is a data table with the columns x, y, u and v, and perhaps z, t and w, in the
    case's units.
    """
    format: Format | None = None
    """The format of the measurements' files. By default it is recognised from their content."""
    columns: RoleNames = {}
    """The column of a data table that holds each item, by heading or by number from 1, as in `{ x =
    "X pos", u = 3 }`. The items are x, y, z, t, u, v, w, value, deviation, u_deviation,
    v_deviation, w_deviation, valid and invalid. A heading of "" leaves an item out.
    """
    variables: RoleNames = {}
    """The variable of a VTK, netCDF, HDF5 or MAT file that holds each item, as in `{ u = "piv/vx"
    }`. The items are those of `columns`, and `position` and `velocity` for arrays of whole vectors.
    """
    dimensions: list[Literal["x", "y", "z", "t"]] | None = None
    """The coordinate along which each axis of an array in an HDF5 or MAT file runs, as in `["t",
    "y", "x"]`. It is needed only where the sizes do not tell.
    """
    invalid_value: Number | None = None
    """A number that the file holds in all components where nothing was measured, such as 0 or
    -9999. Gaps, NaN and the marks of a known format need no key.
    """
    decimal: Literal[".", ","] | None = None
    """The decimal mark of a data table. It is needed only for numbers such as 1,050, which could be
    read either way.
    """
    length_unit: str | None = None
    """The unit of the file's positions, such as "mm" or "px", in place of any that it names. They
    are converted to metres; "case" leaves them as they are.
    """
    velocity_unit: str | None = None
    """The unit of the file's velocities, such as "cm/s" or "px/frame", in place of any that it
    names. They are converted to m/s; "case" leaves them as they are.
    """
    value_unit: str | None = None
    """The unit of a measured scalar, such as "mmHg" or "mL/s", in place of any that the file names.
    It is converted to SI; "case" leaves it as it is.
    """
    time_unit: str | None = None
    """The unit of the file's times, such as "ms", in place of any that it names. They are converted
    to seconds; "case" leaves them as they are.
    """
    pixel_size: Positive | None = None
    """The width of a pixel in metres, for positions or velocities that are given in pixels."""
    pulse_interval: Positive | None = None
    """The seconds between the two images of a pair, for a file that holds displacements."""
    scale: Number = 1.0
    """A factor on the measured values after their conversion to SI, for a case in other units."""
    length_scale: Positive = 1.0
    """A factor on the file's positions after their conversion to metres. For a case in centimetres
    it is 100.
    """
    time_scale: Positive = 1.0
    """A factor on the file's times after their conversion to seconds. For a case in milliseconds it
    is 1000.
    """
    frame_interval: Positive | None = None
    """The time between the frames of a series, in the case's units, in place of the files' own."""
    times: Numbers | None = None
    """The time of each frame of a series, in the case's units, in place of the files' own."""
    start_time: Number | None = None
    """The case's time at the first frame. By default the files' times stand, or else begin at 0."""
    origin: Position | None = None
    """The position in the case, and in its units, at which the origin of the file's coordinates
    lies.
    """
    axes: PlaneAxes | None = None
    """The directions in the case of the file's x and y axes, and perhaps of its z axis. For a sheet
    of light in the case's xz plane they are `[[1, 0, 0], [0, 0, 1]]`.
    """
    flip: Flips = []
    """The file's coordinates (x, y, z) and components (u, v, w) whose signs are to be reversed.
    `["y", "v"]` turns a picture's downward y axis upward.
    """
    components: ComponentAxes | None = None
    """The axis of the file along which each of its components was measured, in their order, as in
    `["y", "-x", "z"]`. The axes of a tilted scan's voxels are i, j and k. NIfTI files need it.
    """
    mask: str | None = None
    """The path of a NIfTI file that is not zero in the voxels of a scan that are to be used, such
    as a vessel's segmentation.
    """
    every: Count = 1
    """The stride at which vectors are kept along each direction of the file's rows and columns.
    With 2, every second one is kept, which makes windows that overlap by half independent.
    """
    venc: Annotated[Lengths, Field(min_length=1, max_length=3)] | None = None
    """The velocity encoding of an MRI scan, in m/s: the speed at which its phase wraps round. Give
    one for all components, or one for each.
    """
    phase_range: Annotated[Numbers, Field(min_length=2, max_length=2)] | None = None
    """The two values in a scan's files that stand for -venc and +venc, such as `[-4096, 4096]`."""
    unwrap: bool = True
    """Whether jumps of twice `venc` between the frames of a scan are undone."""
    still_tissue: str | None = None
    """The path of a NIfTI file that is not zero in tissue at rest. A linear function of position is
    fitted to the velocities there, and subtracted from the whole scan.
    """
