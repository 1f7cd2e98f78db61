"""`[measurements]` and `[truth]`."""

from typing import Annotated, Any, Literal

from pydantic import Field, TypeAdapter, ValidationInfo

from thermoflow.case.sections.measurement_files import MeasurementFile
from thermoflow.language.section import Section
from thermoflow.language.values import (
    CountOrZero,
    Lengths,
    NonNegative,
    Number,
    Numbers,
    Position,
    Positive,
    word_or,
)

_POSITION: TypeAdapter[list[float]] = TypeAdapter(Position)


def _edges(value: object, info: ValidationInfo) -> list[float]:
    lengths = _POSITION.validate_python(value, context=info.context)
    if min(lengths) < 0:
        raise ValueError
    return lengths


WindowEdges = Annotated[Any, word_or(("grid",), "one to three lengths", _edges)]
UpToThree = Annotated[Lengths, Field(min_length=1, max_length=3)]


class HiddenBox(Section):
    """A box in which nothing can be measured, as in the shadow of an obstacle."""

    lower: Position
    """The corner of the hidden box that has the lowest coordinates."""
    upper: Position
    """The corner of the hidden box that has the highest coordinates."""


class Synthetic(Section):
    """Made-up measurements, in place of a `file`. This table says where and when the run of
    `[truth]` is sampled, and noise is then added. For a quantity, only the times are needed.
    """

    lower: Position | None = None
    """The lowest corner of a box that is filled with windows or voxels, each measured at its
    centre. If `lower` and `upper` agree along an axis, the box is a plane or a line.
    """
    upper: Position | None = None
    """The highest corner of the box that is filled with windows or voxels."""
    spacing: UpToThree | None = None
    """The distance between neighbouring measurements in the box from `lower` to `upper`: one length
    for all axes, or one for each.
    """
    points: Annotated[list[Position], Field(min_length=1)] | None = None
    """The positions that are measured, in place of a box, as in `[[1, 0.5], [2, 0.5]]`."""
    times: Numbers | None = None
    """The times at which every position is measured. A steady case needs none."""
    interval: Positive | None = None
    """The time between measurements, in place of `times`. They are taken at every multiple of it
    that lies in the run, or within the measurements' `between`.
    """
    missing: Annotated[NonNegative, Field(lt=1)] = 0.0
    """The share of the measurements that are lost at random, such as 0.1."""
    hidden: list[HiddenBox] = []
    """The boxes in which nothing is measured, as in `[{ lower = [1, 0], upper = [2, 0.5] }]`."""


class MeasurementSettings(MeasurementFile):
    """Values from an experiment or a scan, with which the run is compared. They add the term NAME
    to the objective: half the sum of (misfit / noise)^2 over all values.
    """

    field: str = "velocity"
    """The name of what was measured: `"velocity"`, `"pressure"`, a scalar or an average. For a
    curve in time, it is the name of a quantity or a state.
    """
    noise: UpToThree | None = None
    """The standard deviation of one value, in the case's units: one for all components, or one for
    each. It takes the place of any deviations in the file.
    """
    snr: Positive | None = None
    """The signal-to-noise ratio of an MRI scan, a pure number, in place of `noise`. The noise is
    then sqrt(2) venc / (pi snr).
    """
    model_error: NonNegative = 0.0
    """A standard deviation for what the model leaves out, in the same unit as `noise`. Its square
    is added to that of the noise.
    """
    correlation: Annotated[NonNegative, Field(lt=1)] = 0.0
    """The correlation between the errors of one vector's components. It is 0.5 in a scan whose
    components share one reference.
    """
    huber: Positive | None = None
    """The number of standard deviations beyond which a misfit costs in proportion to its size, and
    not to its square, so that outliers do little harm. 2 is a common choice.
    """
    window: WindowEdges | None = None
    """The edges of the window or voxel over which each value is a mean, as lengths in the case's
    units along the file's axes. `"grid"` takes the distance between neighbouring values, and 0
    compares at points. By default it is what the file states, or else 0.
    """
    thickness: Positive | None = None
    """The thickness of a sheet of light or of a slice in a 3D flow, in the case's units."""
    weighting: Literal["box", "gaussian", "sinc"] = "box"
    """How the mean over a window is weighted. `"box"` is the plain mean. A `"gaussian"` is one edge
    wide at half its height. A `"sinc"` has its first zero one edge from the centre, and ends at its
    second.
    """
    outside: Literal["still", "ignored"] | None = None
    """How the part of a window that lies beyond a wall is counted. `"still"` counts it as zero, and
    is the default for MRI. `"ignored"`, the default otherwise, takes the mean over the rest of the
    window.
    """
    exposure: NonNegative = 0.0
    """The length of time over which each value is a mean, centred on the value's own time. With 0,
    the model is interpolated between its steps.
    """
    period: Positive | None = None
    """The time after which the measurements repeat, as those of a gated scan do. They are compared
    with the last such period of the run. If the run is the last of several beats, the default is
    one beat.
    """
    between: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None
    """The first and the last time of the case at which measurements are used, as in `[0, 0.8]`.
    Values at other times are left out.
    """
    synthetic: Synthetic | None = None
    """Made-up measurements in place of `file`: the values are taken from the run of `[truth]`, and
    given noise.
    """


class Truth(Section):
    """A variant of the case whose run stands in for an experiment. Measurements with a `synthetic`
    table are taken from it.
    """

    changes: dict[str, Any] = {}
    """The keys in which the true run differs from the case, as in `{ mesh.refinement = 2,
    controls.inflow.initial = 1.3 }`. The controls of that run keep their initial values.
    """
    seed: CountOrZero = 0
    """The seed of the random numbers for synthetic measurements. Another whole number gives other
    noise and other gaps.
    """
