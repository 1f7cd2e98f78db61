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
    """A name for a table (`file`), a field of another run (`field`), `images`, or `shapes`."""

    file: str | None = None
    """A table of a waveform or a profile, with straight lines between its samples."""
    column: Column | None = None
    """The table's values: a heading, or a number from 1. By default the only other one, or NAME."""
    time_column: Column | None = None
    """The table's times: a heading, or a number from 1. By default `time`, `t`, Fluent's
    `flow-time`, or the first.
    """
    decimal: Literal[".", ","] | None = None
    """The table's decimal mark, for numbers such as 1,050 that do not show it."""
    along: Literal["x", "y", "z"] | None = None
    """Makes the table a profile along that axis, constant in time. Two lines at one position are a
    jump.
    """
    position_column: Column | None = None
    """A profile has this in place of `time_column`. By default the axis, `position` or the first.
    """
    scale: Number = 1.0
    """Multiplies a table's values, the brightness of images, or the lengths of shapes."""
    time_scale: Positive = 1.0
    """Multiplies a table's times."""
    period: Positive | None = None
    """Repeats a table or a series of shapes. Without it, either must cover the run."""
    field: str | None = None
    """`velocity`, `pressure`, a scalar, or a variable of a conservation law."""
    case: str | None = None
    """That run's case file; by default this one. Or the folder of an earlier run, which is repeated
    with the controls that it ended with.
    """
    changes: dict[str, Any] = {}
    """The keys in which that run differs from its case, as in `{ flow.initial = 0 }`."""
    start: NonNegative = 0.0
    """That run's time when ours is 0."""
    at: NonNegative | None = None
    """One time of that run, or of the images, in place of all. With it, or in a steady case, one
    frame is enough.
    """
    images: Files | None = None
    """A file, a folder or a pattern, or a list of those."""
    shapes: Files | None = None
    """A wall's shape at several times: files, a folder or a pattern. The name is the displacement
    from the first, for `velocity.displacement`.
    """
    mask: Files | None = None
    """One image, or one a frame, that is white where the frames are hidden."""
    variable: str | None = None
    """Of a netCDF or `.npz` file that has several. For shapes, the vector at their points that
    holds the displacement, if the points themselves do not move.
    """
    channel: Literal["grey", "red", "green", "blue"] | Annotated[int, Field(ge=1)] = "grey"
    """Of colour images, or a number from 1 for a TIFF stack that has channels."""
    paired: bool = False
    """Whether the images are double frames, as in PIV: tracking then compares the first with the
    second, the third with the fourth, and so on.
    """
    pixel_size: Annotated[Lengths, Field(min_length=1, max_length=2)] | None = None
    """One length, or width and height. By default the frames fill the mesh."""
    origin: Annotated[Point, Field(max_length=2)] | None = None
    """The frames' lower left corner; by default the mesh's. Their first row is the top, where y is
    largest.
    """
    interval: Positive | None = None
    """Between frames or shapes, from t = 0. By default 1, or for shapes a share of `period`."""
    times: Numbers | None = None
    """Each frame's or shape's, in place of `interval`."""
    blur: NonNegative = 0.0
    """A Gaussian's deviation in pixels. Use about half the nodes' spacing on a coarser mesh."""
