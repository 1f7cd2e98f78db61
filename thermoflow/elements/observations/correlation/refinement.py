"""From the windows' displacements to a smooth flow that matches a pair of frames pixel by pixel.

It takes Gauss-Newton steps on the sum that tracking minimises, but in a stream function and without
the flow's equations. Before each step it weighs the pixels anew by how well the frames agree there.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from thermoflow.core.arrays import Array
from thermoflow.elements.observations import balance
from thermoflow.elements.observations.correlation.agreement import Agreement
from thermoflow.elements.observations.correlation.search import halfway
from thermoflow.elements.observations.correlation.stream import (
    COMPONENTS,
    SplineAxis,
    StreamSamples,
    solve_stencils,
)
from thermoflow.elements.observations.lighting import Lighting

MOST_STEPS = 12
# The root mean square of the step that ends the search: in pixels, or as a share of the error that
# a single pixel would have.
SHORTEST_STEP, NOISE_SHARE = 2e-3, 0.005
# The first steps smooth all places alike, over so many pixels.
EVEN_STEPS, EVEN_LENGTH = 2, 5.0
# In pixels: how wrong the displacement may still be at each of the first steps.
SLIPS = (0.5, 0.25, 0.1)
# The deviation of the Gaussian that smooths the roughness, in Gauss points.
ROUGHNESS_REACH = 1.2
# The stiffness settles slowly, so each change, up to a factor, is carried on by a power of itself.
OVERSHOOT, LARGEST_CHANGE = 0.7, 8
# The windows' displacement counts as one measurement in so many pixels, good to `LEEWAY` pixels.
# Its pull grows with the cube of a larger distance, so no part of the flow can run away.
WINDOW_AREA, LEEWAY = 512, 1.0
# The third derivatives of the displacement along either axis, which `Roughness` measures too.
_BENDS = ((4, 0), (3, 1), (1, 3), (0, 4))


@dataclass(frozen=True)
class FitSettings:
    """What the search shares with the case. Lengths are in pixels."""

    cell: float
    margin: int
    bandwidth: float
    lighting_degree: int
    smoothing: float | None
    smoothness: float
    is_robust: bool


class StreamFit:
    """The search for one pair, from its frames' splines and how well each pixel is known.

    `searched` is the windows' displacement, over (column or row, row, column).
    """

    def __init__(
        self,
        splines: Sequence[Array],
        known: Sequence[Array],
        searched: Array,
        settings: FitSettings,
    ) -> None:
        self._splines, self._known, self._settings = splines, known, settings
        self._shape = shape = searched.shape[1:]
        self._axes = axes = [SplineAxis(count, settings.margin, settings.cell) for count in shape]
        self._pixels = StreamSamples(axes, [np.arange(float(count)) for count in shape])
        self._points = StreamSamples(axes, [axis.gauss_points() for axis in axes])
        self._lighting = Lighting(shape, np.arange(searched[0].size), settings.lighting_degree)
        self._searched = searched
        for axis, points in enumerate(self._points.points, start=1):
            self._searched = self._searched.take(points.round().astype(int), axis, mode="clip")
        self._shares = np.full(self._searched.shape[1:], 1 / self._searched[0].size)
        self._stream = solve_stencils(
            [*self._springs(self._shares), *self._bending(self._shares * EVEN_LENGTH**6)],
            self._points.load(self._shares * self._searched),
        )
        self._last_stiffness: Array | None = None
        self.seen = np.ones(shape)
        """How well both frames are known at the ends of each pixel's path."""
        self.weights = np.ones(shape)
        """That, lowered where the frames disagree."""
        self.contrast = np.ones(shape)
        """The square of the brightness's slope."""

    def run(self) -> Array:
        """The displacement at the pixels of the frames and of their margin."""
        moves, trust = self._pixels.displacement(self._stream), np.ones(self._shape)
        for step in range(MOST_STEPS):
            if step <= EVEN_STEPS:
                self.seen = np.prod(halfway(self._known, moves), axis=0)
            agreement = Agreement(self._splines, moves, self.seen * trust, self._lighting)
            if self._settings.is_robust:
                trust = agreement.trust(self.seen, SLIPS[step] if step < len(SLIPS) else 0)
            self.weights, self.contrast = self.seen * trust, agreement.contrast
            if not np.vdot(self.weights, self.contrast) > 0:
                break
            variance = self._variance(agreement)
            self._stream = self._step(agreement, moves, variance, is_even=step < EVEN_STEPS)
            before, moves = moves, self._pixels.displacement(self._stream)
            limit = max(SHORTEST_STEP**2, NOISE_SHARE**2 * variance)
            if step >= len(SLIPS) and 2 * np.mean((moves - before) ** 2) < limit:
                break
        margin = self._settings.margin
        padded = [np.arange(-margin, count + float(margin)) for count in self._shape]
        return StreamSamples(self._axes, padded).displacement(self._stream)

    def _variance(self, agreement: Agreement) -> float:
        """The mismatch, as the squared error of the displacement that one pixel would give."""
        squares = np.vdot(self.weights, agreement.residual**2) / np.vdot(
            self.weights, self.contrast
        )
        return float(squares) / self._settings.bandwidth + balance.LEAST_MISMATCH

    def _step(self, agreement: Agreement, moves: Array, variance: float, is_even: bool) -> Array:
        """The stream function that minimises the sum, with the residual linear in the moves."""
        weights, slope = self.weights / np.vdot(self.weights, self.contrast), agreement.slope
        matching = [
            self._pixels.stencil(sign * other_sign * weights * slope[i] * slope[j], orders, other)
            for i, (sign, orders) in enumerate(COMPONENTS)
            for j, (other_sign, other) in enumerate(COMPONENTS)
        ]
        wanted = (slope * moves).sum(axis=0) - agreement.residual
        stiffness = EVEN_LENGTH**6 if is_even else self._stiffness(variance)
        springs, pull = self._holding(variance)
        return solve_stencils(
            [*matching, *self._bending(self._shares * stiffness), *springs],
            self._pixels.load(weights * wanted * slope) + pull,
        )

    def _stiffness(self, variance: float) -> Array | float:
        """The sixth power of the length over which each place is smoothed."""
        settings = self._settings
        if settings.smoothing:
            return settings.smoothness * settings.smoothing**6
        bends = np.sum([self._points.derivative(self._stream, d) ** 2 for d in _BENDS], axis=0)
        roughness = ndimage.gaussian_filter(bends, ROUGHNESS_REACH)
        ratio = variance / (roughness + balance.least_roughness(self._shape))
        local = settings.smoothness * balance.SMOOTHNESS * ratio ** (1 - balance.POWER)
        stiffness = ndimage.gaussian_filter(local, ROUGHNESS_REACH)
        if self._last_stiffness is not None:
            change = np.clip(stiffness / self._last_stiffness, 1 / LARGEST_CHANGE, LARGEST_CHANGE)
            stiffness *= change**OVERSHOOT
        self._last_stiffness = stiffness
        return stiffness

    def _holding(self, variance: float) -> tuple[list[Array], Array]:
        """The stencils and the load of Newton's step on the pull toward the windows."""
        moves = self._points.displacement(self._stream)
        distance = moves - self._searched
        scatter = max(LEEWAY**2, variance)  # Faint texture leaves the windows in doubt too.
        excess, spring = (distance**2).sum(axis=0) / scatter, variance / (WINDOW_AREA * scatter)
        secant = self._shares * (balance.DOUBT**2 + spring * (1 + excess))
        tangent = self._shares * (balance.DOUBT**2 + spring * (1 + 3 * excess))
        return self._springs(tangent), self._points.load(tangent * moves - secant * distance)

    def _springs(self, weights: Array) -> list[Array]:
        return [self._points.stencil(weights, orders, orders) for _, orders in COMPONENTS]

    def _bending(self, weights: Array) -> list[Array]:
        return [self._points.stencil(weights, orders, orders) for orders in _BENDS]
