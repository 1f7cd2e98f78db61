"""What it costs that predictions differ from measured values.

Each row holds the components of one measurement. With the residual r = predicted - measured,

    loss = sum of h(z),    z = W (c(r) / sigma)

c(r) is r, or for an MRI scan the chord (2 venc / pi) sin(pi r / (2 venc)), which is blind to a jump
of twice venc. W undoes the correlation within a row. h(z) is z^2 / 2, or Huber's function.
"""

import numpy as np
from numpy.typing import NDArray

from thermoflow.core.arrays import Array


def aliased(values: Array, venc: Array | None) -> Array:
    """As a scan would show them: between -venc and venc."""
    return values if venc is None else np.mod(values + venc, 2 * venc) - venc


def mixed(rows: Array, valid: NDArray[np.bool_], correlation: float, power: float) -> Array:
    """Each row times a power of the correlation matrix of its valid components.

    That matrix has one eigenvalue for the mean of a row, and another for all the rest.
    """
    rows = np.where(valid, rows, 0.0)
    if not correlation:
        return rows
    counts = valid.sum(axis=1, keepdims=True).clip(min=1)
    means = valid * rows.sum(axis=1, keepdims=True) / counts
    of_mean, of_rest = 1 + (counts - 1) * correlation, 1 - correlation
    return of_mean**power * means + of_rest**power * (rows - means)


class Loss:
    """The loss of this rank's rows. A measured value that is NaN has no weight."""

    def __init__(
        self,
        measured: Array,
        deviations: Array,
        venc: Array | None = None,
        correlation: float = 0.0,
        huber: float | None = None,
    ) -> None:
        self.valid, self.is_robust = np.isfinite(measured), bool(huber)
        self._measured = np.where(self.valid, measured, 0.0)
        self._precision = self.valid / np.where(self.valid, deviations, 1.0)
        self._venc, self._correlation, self._huber = venc, correlation, huber

    def scores(self, predicted: Array) -> Array:
        """z: the misfits in standard deviations."""
        residual = self._residual(predicted)
        if self._venc is not None:
            residual = 2 * self._venc / np.pi * np.sin(self._angle(predicted))
        return self._whitened(self._precision * residual)

    def value(self, predicted: Array) -> float:
        sizes = np.abs(self.scores(predicted))
        capped = sizes.clip(max=self._huber) if self._huber else sizes
        return float(np.sum(capped * (sizes - capped / 2)))

    def gradient(self, predicted: Array) -> Array:
        return self._chord_slope(predicted) * self._pull(predicted)

    def hessian_product(self, predicted: Array, change: Array, gauss_newton: bool) -> Array:
        """With `gauss_newton` the Hessian is that of a weighted sum of squares, never negative."""
        slope = self._chord_slope(predicted)
        response = self._whitened(self._precision * slope * change)
        if self._huber:
            sizes = np.abs(self.scores(predicted)) / self._huber
            response *= 1 / sizes.clip(min=1) if gauss_newton else sizes <= 1
        product = slope * self._precision * self._whitened(response)
        if self._venc is not None and not gauss_newton:
            bend = -np.pi / (2 * self._venc) * np.sin(self._angle(predicted))
            product += bend * self._pull(predicted) * change
        return product

    def _pull(self, predicted: Array) -> Array:
        """The derivative of the loss with respect to the chords."""
        scores = self.scores(predicted)
        forces = scores.clip(-self._huber, self._huber) if self._huber else scores
        return self._precision * self._whitened(forces)

    def _residual(self, predicted: Array) -> Array:
        return aliased(np.where(self.valid, predicted - self._measured, 0.0), self._venc)

    def _angle(self, predicted: Array) -> Array:
        assert self._venc is not None
        return np.pi / (2 * self._venc) * self._residual(predicted)

    def _chord_slope(self, predicted: Array) -> Array | float:
        return 1.0 if self._venc is None else np.cos(self._angle(predicted))

    def _whitened(self, rows: Array) -> Array:
        return mixed(rows, self.valid, self._correlation, -0.5) if self._correlation else rows
