"""How far two frames bear out a displacement, judged without the mismatch that was minimised."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from thermoflow.core.arrays import Array
from thermoflow.elements.observations.correlation.search import (
    WindowGrid,
    detail_of,
    evened,
    grain_of,
)

# In pixels: the side of the windows, and the deviation of the Gaussian that stands for one.
WINDOW, REACH = 32, 8
# In pixels. The confidence halves if the windows still find this shift between the frames.
LEFT_SHIFT = 1.5
# A place is in doubt below this confidence, and a pair if over this share of its texture is.
LEAST_CONFIDENCE, MOST_DOUBTFUL = 0.3, 0.2
# A place has texture if its detail has this share of the mean variance.
TEXTURED = 0.2


@dataclass(frozen=True)
class Assessment:
    """The judgement of one pair."""

    confidence: Array
    """From 0 to 1, at the pixels of the first frame."""
    doubtful_share: float
    """Of the texture that both frames show."""


def assess(first: Array, carried: Array, seen: NDArray[np.bool_]) -> Assessment:
    """Compare the first frame with the second, `carried` back onto it. Both show where `seen`.

    The confidence is the correlation of their fine texture around each pixel, divided by
    1 + (s / `LEFT_SHIFT`)^2 if windows find that a further shift s would match them better.
    """
    details = [detail_of(frame) * seen for frame in (first, carried)]
    a, b = (evened(detail) for detail in details)
    correlation = _around(a * b) / (np.sqrt(_around(a * a) * _around(b * b)) + 1e-6)
    windows = WindowGrid(first.shape, min(WINDOW, *first.shape))
    shifts, is_clear = windows.shifts(a, b, grain_of(a))
    left = np.hypot(*windows.at_pixels(shifts * is_clear))
    confidence = seen * correlation.clip(0, 1) / (1 + (left / LEFT_SHIFT) ** 2)
    variance = _around(details[0] ** 2)
    judged = seen & (variance > TEXTURED * variance.mean())
    doubtful = np.mean(confidence[judged] < LEAST_CONFIDENCE) if judged.any() else 1
    return Assessment(confidence, float(doubtful))


def _around(image: NDArray) -> NDArray:
    return ndimage.gaussian_filter(image, REACH, truncate=3)
