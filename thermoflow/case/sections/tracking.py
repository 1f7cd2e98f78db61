"""The table that makes a flow carry each frame of a film onto the next."""

from typing import Annotated, Literal

from pydantic import Field

from thermoflow.language.section import Section
from thermoflow.language.values import CountOrZero, Positive


class Tracking(Section):
    """It adds the terms `mismatch` and `roughness`, which make the flow carry each frame onto the
    next, and adds the motion to the results. `thermoflow track` writes it for you.
    """

    frames: str
    """Images in `[data]`. The first is at t = 0, and a pair takes two steps or more."""
    control: str
    """The control that is `flow.initial`. With `time = "pairs"` the flow starts from it anew at
    each frame; with `"constant"`, one flow must explain all frames.
    """
    start: Literal["initial", "correlation"] = "initial"
    """Where the search begins: at the control's `initial`, or at a first estimate of the motion,
    which comes from cross-correlation of windows.
    """
    mismatch: Literal["squares", "robust"] = "squares"
    """`robust` gives little weight to places where the frames disagree under that first estimate,
    such as particles that leave the light sheet.
    """
    edges: Literal["free", "held"] = "free"
    """`held` keeps the motion near that first estimate wherever only one frame shows the material:
    along the edges, and under a mask.
    """
    smoothing: Positive | None = None
    """A length in pixels. By default it is chosen for each place."""
    smoothness: Positive = 1.0
    """Multiplies the roughness."""
    lighting: Annotated[CountOrZero, Field(le=16)] = 6
    """The highest degree of the polynomials by which gain and offset may change between frames."""
    between: Annotated[CountOrZero, Field(le=100)] = 1
    """Frames to make within each pair. A run that outlasts the frames makes a forecast."""

    @property
    def needs_estimate(self) -> bool:
        """Whether any key asks for the first estimate of the motion."""
        return self.start == "correlation" or self.mismatch == "robust" or self.edges == "held"
