"""The Gaussian prior of one control."""

import numpy as np
from mpi4py import MPI

from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError
from thermoflow.core.parallel import on_any
from thermoflow.problem.control import Control
from thermoflow.problem.priors.correlations import SpaceCorrelation, TimeCorrelation

# A logarithm may fall so many deviations below its mean. That bound keeps the control positive.
LOWEST_LOGARITHM = 30.0


class GaussianPrior:
    """What is known of a control m before any measurement. Its term in the objective is

        1/2 |W (m - mean) / deviation|^2,   or with logarithms   1/2 |W log(m / mean) / deviation|^2

    where W removes the correlations in space and time. Arrays are this rank's values of the
    control, over (level, node, component). Every method is collective.
    """

    def __init__(
        self, control: Control, comm: MPI.Comm, in_space: SpaceCorrelation, periodic: bool
    ) -> None:
        settings, self._comm = control.settings, comm
        self.control, self.name = control, f"{control.name}_prior"
        self.logarithmic = settings.logarithmic
        self._in_space = in_space
        self._in_time = TimeCorrelation(control.times, settings.correlation_time, periodic)
        self._deviation = np.array(settings.deviation)
        self.mean = control.sample(settings.prior or settings.initial)
        if len(self._deviation) not in (1, control.shape[2]):
            raise CaseError(
                f"controls.{control.name}.deviation: the control has {control.shape[2]} "
                "component(s); give one number for all, or one for each"
            )
        for key in ("initial", "prior", "upper") if self.logarithmic else ():
            expression = getattr(settings, key)
            if expression and on_any(comm, (control.sample(expression) <= 0).any()):
                raise CaseError(
                    f"controls.{control.name}.{key}: a `logarithmic` control is positive; "
                    "give a value above 0 everywhere"
                )

    @property
    def lowest(self) -> Array:
        """The lower bound that it needs."""
        if not self.logarithmic:
            return np.full(self.control.shape, -np.inf)
        return self.mean * np.exp(-LOWEST_LOGARITHM * self._deviation.clip(max=1))

    def value(self, values: Array) -> float:
        white = self._whiten(self._departure(values))
        return self._comm.allreduce(float(np.sum(white**2))) / 2

    def gradient(self, values: Array) -> Array:
        return self._precision(self._departure(values)) / self._stretch(values)

    def hessian_product(self, values: Array, direction: Array) -> Array:
        product = self.precision_product(values, direction)
        if self.logarithmic:
            product -= self.gradient(values) * direction / values
        return product

    def precision_product(self, values: Array, direction: Array) -> Array:
        """The inverse of the covariance, linearised at some values, times a direction."""
        stretch = self._stretch(values)
        return self._precision(direction / stretch) / stretch

    def root_product(self, values: Array, white: Array) -> Array:
        """S times a vector, where S S^T is that covariance. Of unit normal values it is a draw."""
        coloured = self._in_time.colour(self._in_space.colour(white))
        return self.deviations(values) * coloured

    def transposed_root_product(self, values: Array, gradient: Array) -> Array:
        """S^T times a gradient."""
        scaled = self.deviations(values) * gradient
        return self._in_space.colour(self._in_time.colour(scaled, True), True)

    def deviations(self, values: Array) -> Array:
        """The stated deviation of each value, in the control's units."""
        return self._deviation * self._stretch(values)

    def variances(self, values: Array) -> Array:
        """The diagonal of the covariance. Near edges and on coarse meshes it is not as stated."""
        return self.deviations(values) ** 2 * self._in_space.variances()[:, None]

    def _departure(self, values: Array) -> Array:
        if not self.logarithmic:
            return values - self.mean
        with np.errstate(divide="ignore", invalid="ignore"):  # The objective reports those.
            return np.log(values / self.mean)

    def _stretch(self, values: Array) -> Array:
        """The change in the values for a unit change in what is Gaussian."""
        return values if self.logarithmic else np.ones_like(values)

    def _whiten(self, departure: Array) -> Array:
        return self._in_space.whiten(self._in_time.whiten(departure / self._deviation))

    def _precision(self, departure: Array) -> Array:
        white = self._whiten(departure)
        return self._in_time.whiten(self._in_space.whiten(white, True), True) / self._deviation
