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
    """Its corner with the lowest coordinates."""
    upper: Position
    """Its corner with the highest coordinates."""


class Synthetic(Section):
    """Where and when the run of `[truth]` is measured. A quantity needs only the times."""

    lower: Position | None = None
    """The lowest corner of a box that is filled with windows or voxels, each measured at its
    centre. If `lower` and `upper` agree along an axis, the box is a plane or a line.
    """
    upper: Position | None = None
    """The highest corner of that box."""
    spacing: UpToThree | None = None
    """The distance between neighbours in that box: one for all axes, or one for each."""
    points: Annotated[list[Position], Field(min_length=1)] | None = None
    """A list of positions, in place of a box."""
    times: Numbers | None = None
    """The times at which every position is measured. A steady case needs none."""
    interval: Positive | None = None
    """In place of `times`: every multiple of this that lies in the run, or in `between`."""
    missing: Annotated[NonNegative, Field(lt=1)] = 0.0
    """The share of the measurements that are lost at random, such as 0.1."""
    hidden: list[HiddenBox] = []
    """Boxes without measurements, as in `[{ lower = [1, 0], upper = [2, 0.5] }]`."""


class MeasurementSettings(MeasurementFile):
    """Measured values. They add the term NAME: half the sum of (misfit / noise)^2."""

    field: str = "velocity"
    """What was measured: `velocity`, `pressure`, a scalar or an average. For a curve in time, it is
    a quantity or a state.
    """
    noise: UpToThree | None = None
    """The standard deviation of one value, in the case's units: one for all components, or one for
    each. It takes the place of any deviations in the file.
    """
    snr: Positive | None = None
    """An MRI scan's signal-to-noise ratio, in place of `noise`, which is then
    sqrt(2) venc / (pi snr).
    """
    model_error: NonNegative = 0.0
    """A standard deviation for what the model leaves out. It is added to the noise in quadrature.
    """
    correlation: Annotated[NonNegative, Field(lt=1)] = 0.0
    """The correlation between the errors of one vector's components. It is 0.5 in a scan whose
    components share one reference.
    """
    huber: Positive | None = None
    """A misfit beyond so many standard deviations costs in proportion to its size, and not to its
    square, so that outliers do little harm. 2 is a common choice.
    """
    window: WindowEdges | None = None
    """Each value is the mean over a window or voxel with these edges, in the case's units along the
    file's axes. `"grid"` takes the distance between neighbours, and 0 compares at points. By
    default it is what the file states, or else 0.
    """
    thickness: Positive | None = None
    """The thickness of a sheet of light or of a slice in a 3D flow, in the case's units."""
    weighting: Literal["box", "gaussian", "sinc"] = "box"
    """How the mean over a window is weighted. The Gaussian is one edge wide at half its height. The
    sinc has its first zero one edge from the centre, and ends at its second.
    """
    outside: Literal["still", "ignored"] | None = None
    """What becomes of the part of a window that lies beyond a wall. It counts as zero if it is
    `"still"`, which is the default for MRI. Otherwise the mean is over the rest.
    """
    exposure: NonNegative = 0.0
    """Each value is the mean over so long a time, centred on its own. With 0, the model is
    interpolated between its steps.
    """
    period: Positive | None = None
    """The measurements repeat with this period, as a gated scan does, and are compared with the
    last such period of the run. If the run is the last of several beats, it is one beat by default.
    """
    between: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None
    """Two of the case's times. Only the values from the first to the second are used."""
    synthetic: Synthetic | None = None
    """In place of `file`: the values are taken from the run of `[truth]`, and given noise."""


class Truth(Section):
    """A variant of the case, whose run stands in for an experiment."""

    changes: dict[str, Any] = {}
    """The keys in which it differs, as in `{ mesh.refinement = 2, controls.inflow.initial = 1.3 }`.
    Its controls keep their initial values.
    """
    seed: CountOrZero = 0
    """Another whole number gives other noise and other gaps."""
