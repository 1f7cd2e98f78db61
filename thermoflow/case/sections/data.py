"""`[data]`."""

from typing import Annotated, Any, Literal

from pydantic import Field

from thermoflow.language.section import Section
from thermoflow.language.values import (
    Column,
    Files,
    Lengths,
    NonNegative,
    Number,
    Numbers,
    Point,
    Positive,
)


class Data(Section):
    """Data from outside the case, which expressions can then use as NAME. They are one of four
    kinds: a data table (`file`), a field of another run (`field`), pictures (`images`), or the
    shapes of a moving wall (`shapes`).
    """

    file: str | None = None
    """The path of a data table, in text or `.xlsx`, that holds a waveform or a profile. Its samples
    are joined by straight lines.
    """
    column: Column | None = None
    """The column of the data table that holds the values, as a heading or a number from 1. By
    default it is the only column besides the times or positions, or else the one headed NAME.
    """
    time_column: Column | None = None
    """The column of the data table that holds the times, as a heading or a number from 1. By
    default it is the one headed `time`, `t` or Fluent's `flow-time`, or else the first.
    """
    decimal: Literal[".", ","] | None = None
    """The decimal mark of the data table. It is needed only for numbers such as 1,050, which could
    be read either way.
    """
    along: Literal["x", "y", "z"] | None = None
    """The axis along which the data table is a profile in space, constant in time. Two rows with
    the same position make a jump. Without this key, the data table is a waveform in time.
    """
    position_column: Column | None = None
    """The column that holds the positions of a profile, as a heading or a number from 1. By default
    it is the one headed by the axis in `along` or by `position`, or else the first.
    """
    scale: Number = 1.0
    """A factor on the values of a data table, the brightness of images, or the coordinates of
    shapes. For example, 1e-6 turns mL/s into m^3/s.
    """
    time_scale: Positive = 1.0
    """A factor on the times of a data table. For example, 0.001 turns milliseconds into seconds."""
    period: Positive | None = None
    """The time after which a data table or a series of shapes repeats. Without a period, the data
    must cover the whole run.
    """
    field: str | None = None
    """The field that is taken from another run: `"velocity"`, `"pressure"`, the name of a scalar,
    or a variable of a conservation law.
    """
    case: str | None = None
    """The run from which `field` is taken: the path of a case file, or the folder of an earlier
    run, whose last controls are then used. By default it is this case itself, with `changes`.
    """
    changes: dict[str, Any] = {}
    """The keys in which the run that supplies `field` differs from its case file, as in `{
    flow.initial = 0 }`.
    """
    start: NonNegative = 0.0
    """The time in the run that supplies `field` which corresponds to t = 0 in this one."""
    at: NonNegative | None = None
    """A single time of the other run or of the images. The data are then those of that moment, and
    constant in time. With this key, or in a steady case, one image is enough.
    """
    images: Files | None = None
    """The pictures whose brightness NAME gives: a file, a folder, a pattern such as
    `"frames/*.png"`, or a list of those.
    """
    shapes: Files | None = None
    """The files that show a wall at several times: a list, a folder, or a pattern such as
    `"scans/*.stl"`. NAME is then the wall's displacement from the first shape, for use as
    `velocity.displacement`.
    """
    mask: Files | None = None
    """An image that is white where the pictures in `images` are to be ignored. Give one for all
    frames, or one for each.
    """
    variable: str | None = None
    """The name of the array to read from a netCDF or `.npz` file that holds several. With `shapes`,
    it names the vector that holds the displacement, for files whose points do not move.
    """
    channel: Literal["grey", "red", "green", "blue"] | Annotated[int, Field(ge=1)] = "grey"
    """The colour that is read from colour images: `"grey"`, `"red"`, `"green"` or `"blue"`. For a
    TIFF stack with channels, it is the channel's number from 1.
    """
    paired: bool = False
    """Whether the images are double frames, as in PIV. Tracking then compares the first with the
    second, the third with the fourth, and so on.
    """
    pixel_size: Annotated[Lengths, Field(min_length=1, max_length=2)] | None = None
    """The size of one pixel of the images in the case: one length, or a width and a height. By
    default the images are stretched to fill the mesh.
    """
    origin: Annotated[Point, Field(max_length=2)] | None = None
    """The position `[x, y]` of the images' lower left corner, by default that of the mesh. The
    first row of an image is its top, where y is largest.
    """
    interval: Positive | None = None
    """The time from one image or shape to the next; the first is at t = 0. By default it is 1, but
    shapes with a `period` are spread evenly over it.
    """
    times: Numbers | None = None
    """The time of each image or shape, as a list. Use it in place of `interval` if they are
    unevenly spaced.
    """
    blur: NonNegative = 0.0
    """The standard deviation, in pixels, of a Gaussian blur that is applied to the images. On a
    mesh that is coarser than the pixels, use about half the distance between its nodes.
    """
