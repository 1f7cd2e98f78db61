"""The table that makes a flow carry each frame of a film onto the next."""

from typing import Annotated, Literal

from pydantic import Field

from thermoflow.language.section import Section
from thermoflow.language.values import CountOrZero, Positive


class Tracking(Section):
    """With this table, `optimize` seeks the flow that carries each frame of a film onto the next.
    It adds the terms `mismatch` and `roughness` to the objective, and the motion to the results.
    `thermoflow track` writes the table for you.
    """

    frames: str
    """The name of the `[data]` table that holds the images. The first image is at t = 0, and there
    must be two steps or more from one to the next.
    """
    control: str
    """The name of the control that `flow.initial` is set to. If its `time` is `"pairs"`, the flow
    starts from it anew at each frame. If that is `"constant"`, one flow must explain all frames.
    """
    start: Literal["initial", "correlation"] = "initial"
    """Where the search begins. `"initial"` begins at the control's `initial` value. `"correlation"`
    begins at a first estimate of the motion, made by cross-correlating windows of the frames as in
    PIV.
    """
    mismatch: Literal["squares", "robust"] = "squares"
    """How the difference between two frames is counted. `"squares"` counts all pixels alike.
    `"robust"` gives little weight to places that still disagree under the motion from
    cross-correlation, such as particles that leave the light sheet.
    """
    edges: Literal["free", "held"] = "free"
    """How the motion is treated where only one frame shows the material: along the edges, and under
    a mask. `"free"` leaves it to the equations. `"held"` keeps it near the motion from
    cross-correlation.
    """
    smoothing: Positive | None = None
    """The length, in pixels, over which the motion is smoothed. By default a length is chosen for
    each place from the frames.
    """
    smoothness: Positive = 1.0
    """A factor on the term `roughness`, a pure number. A larger one gives a smoother flow."""
    lighting: Annotated[CountOrZero, Field(le=16)] = 6
    """The highest degree of the polynomials in position by which brightness and contrast may change
    from one frame to the next. With 0, only a uniform change is allowed for.
    """
    between: Annotated[CountOrZero, Field(le=100)] = 1
    """The number of frames that are made between each two given ones. A run that lasts beyond the
    last frame also makes a forecast.
    """

    @property
    def needs_estimate(self) -> bool:
        """Whether any key asks for the first estimate of the motion."""
        return self.start == "correlation" or self.mismatch == "robust" or self.edges == "held"
