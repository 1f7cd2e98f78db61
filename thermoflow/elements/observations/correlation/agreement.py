"""How well two frames agree at each pixel, once both are carried to the middle of their paths."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from thermoflow.core.arrays import Array
from thermoflow.elements.observations.balance import LIGHTING_COST
from thermoflow.elements.observations.lighting import Lighting
from thermoflow.elements.observations.spline import spline_derivatives

# The deviation in pixels of the Gaussian patch that is judged together: about one particle.
PATCH = 1.0
# The noise is that of the patch which so large a share of all patches lie below.
QUIET_SHARE = 0.35
# A shift of so many pixels never makes a patch an outlier.
LEAST_SLIP = 0.05
# Multiples of that noise, up to which a patch has its full weight, and at which it has half.
INLYING, OUTLYING = 3.0, 4.5
# The central difference of sixth order, since particles are only two or three pixels wide.
_DIFFERENCE = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60


class Agreement:
    """The comparison of two frames, given as the coefficients of their splines.

    The lighting is fitted under `weights`. Vectors are over (column or row, row, column).
    """

    def __init__(
        self, splines: Sequence[Array], moves: Array, weights: Array, lighting: Lighting
    ) -> None:
        first, second = (
            _sampled(spline, ends) for spline, ends in zip(splines, path_ends(moves), strict=True)
        )
        mean = (first + second) / 2
        load = (weights * (second - first)).ravel() / (1 + LIGHTING_COST)
        fit = lighting.fitter(weights.ravel(), mean.ravel())
        offset, gain = fit(load, load * mean.ravel()).reshape(2, *mean.shape)
        self.residual = second - first - offset - gain * mean
        self.slope = np.array([ndimage.correlate1d(mean, _DIFFERENCE, axis) for axis in (1, 0)])
        """The residual's derivative with respect to the displacement."""
        self.contrast = (self.slope**2).sum(axis=0)

    def trust(self, seen: Array, slip: float) -> Array:
        """Each pixel's weight: 1, unless its patch's squared residual is beyond the limit of noise.

        It is near 0 at a particle that only one frame shows, its faint rim included. While the
        displacement may still be wrong by `slip` pixels, the limit allows for that, and the weight
        falls as the limit grows. So a sharp reflection that stands still cannot lead the search.
        """
        squares = ndimage.gaussian_filter(self.residual**2, PATCH)
        contrast = ndimage.gaussian_filter(self.contrast, PATCH)
        noise = np.quantile(squares[seen >= seen.max() / 2], QUIET_SHARE)
        settled = noise + LEAST_SLIP**2 * contrast + 1e-12 * contrast.mean() + 1e-100
        expected = settled + slip**2 * contrast
        excess = (squares / expected - INLYING).clip(min=0) / (OUTLYING - INLYING)
        return settled / expected / (1 + excess**2)


def _sampled(spline: Array, places: Array) -> Array:
    padded = np.pad(spline, 2, mode="symmetric")
    return spline_derivatives(padded, places.reshape(2, -1) + 2, 0).reshape(spline.shape)


def path_ends(moves: Array) -> list[Array]:
    """Where the material at each pixel is in either frame, over (row or column, row, column)."""
    pixels = np.indices(moves.shape[1:], dtype=float)
    return [pixels + share * moves[::-1] for share in (-0.5, 0.5)]
