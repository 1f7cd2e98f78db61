"""The Gaussian that stands for what is known of the controls after the fit."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.problem.control import Control
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.uncertainty.dense import DenseCovariance, deviation
from thermoflow.uncertainty.division import Division
from thermoflow.uncertainty.patterns import PartialFactor
from thermoflow.uncertainty.vectors import combination, dots, normal_values

# A prior's variances take a solve for each node. Beyond so many, a map comes from random draws.
MOST_EXACT_NODES = 5000
MAP_DRAWS = 400
# The streams of random numbers.
SEARCH, DRAWS, MAPS = range(3)


class Response(NamedTuple):
    """How a number answers to each of the posterior's independent unit normal variables."""

    dense: Array
    """It is the same on every rank."""
    searched: Array


class Posterior:
    """A change of the controls is, for independent unit normal vectors a and b,

        dense.root a  +  (1 - dense covariance . columns) S T b

    S is the root of the searched values' prior covariance, and T = (1 + H)^(-1/2) shrinks the
    patterns that the data see. The bracket lets the dense block follow the searched values, so H is
    the Schur complement of that block. Every method is collective.
    """

    def __init__(
        self, problem: DiscreteProblem, fit: Array, division: Division, columns: Sequence[Array]
    ) -> None:
        """`columns` are the misfit's Hessian times the unit vectors of the dense block."""
        self._controls, self._comm = problem.controls, problem.comm
        self.fit, self.division, self._columns = fit, division, columns
        precision = np.zeros((division.dense_count, division.dense_count))
        for row, column, unit in zip(precision, columns, division.dense_units(), strict=True):
            row[:] = division.take(column + division.prior_precision_product(unit))
        stated = division.take(self.stated_deviations())
        is_flat = stated == 0
        sizes = np.where(is_flat, division.take(self.sizes()), np.inf)
        self.dense: DenseCovariance = self._comm.bcast(DenseCovariance(precision, sizes))
        units = np.where(is_flat, sizes, stated)
        unseen = (self.dense.root[:, self.dense.unseen] / units[:, None]) ** 2
        self.swamps_priors = bool(
            (unseen[~is_flat].sum(axis=0) > unseen[is_flat].sum(axis=0)).any()
        )
        """Whether a direction seems open though a prior holds it, as round-off can make it seem."""
        self.information = np.zeros(0)
        """The eigenvalues of H, largest first."""
        self._patterns: list[Array] = []

    def inform(self, factor: PartialFactor) -> None:
        """Take this as H. Until then it is zero."""
        self.information, self._patterns = factor.eigenpairs(self._comm)

    def whitened(self, product: Array, direction: Array) -> Array:
        """H z, from the misfit's Hessian `product` with the `direction` S z."""
        following = self.dense.product(dots(self._comm, self._columns, direction))
        rest = product - combination(following, self._columns, product)
        return self.division.transposed_prior_root_product(rest)

    def white_noise(self, stream: int, count: int) -> Array:
        """Unit normal numbers at the searched values."""
        return self.division.searched * normal_values(self._controls.ordering, stream, count)

    def dense_changes(self) -> Iterator[tuple[Array, bool]]:
        """The change of the controls for each entry of a, and whether the data leave it open."""
        for column, is_unseen in zip(self.dense.root.T, self.dense.unseen, strict=True):
            yield self.division.put(column), bool(is_unseen)

    def searched_change(self, white: Array) -> Array:
        """The change of the controls for a vector b."""
        change = self.division.prior_root_product(self._shrunk(white))
        following = self.dense.product(dots(self._comm, self._columns, change))
        return change - self.division.put(following)

    def response(self, gradient: Array) -> Response:
        """That of a number with this gradient."""
        own = self.division.take(gradient)
        rest = gradient - combination(self.dense.product(own), self._columns, gradient)
        searched = self._shrunk(self.division.transposed_prior_root_product(rest))
        return Response(self.dense.root.T @ own, searched)

    def covariance(self, responses: Sequence[Response]) -> Array:
        """The matrix between some numbers. Unseen directions count as long as round-off allows."""
        dense = np.array([response.dense for response in responses])
        searched = np.array([response.searched for response in responses])
        return dense @ dense.T + self._comm.allreduce(searched @ searched.T)

    def deviation(self, response: Response, size: float) -> float:
        """The standard deviation of a number of some size. It is infinite if that is left open."""
        squares, unseen = response.dense**2, self.dense.unseen
        seen = squares[~unseen].sum() + self._controls.dot(response.searched, response.searched)
        return float(deviation(seen, squares[unseen].sum(), size))

    def deviations(self) -> Array:
        """The standard deviation of each of the controls' values."""
        division = self.division
        units = zip(division.dense_units(), division.take(self.sizes()), strict=True)
        dense = np.array([self.deviation(self.response(unit), size) for unit, size in units])
        return np.where(division.dense, division.put(dense), np.sqrt(self._searched_variances()))

    def stated_deviations(self) -> Array:
        """The `deviation` of each value's prior, or zero if it has none."""
        controls, stated = self._controls, np.zeros_like(self.fit)
        for name, prior in controls.priors.items():
            values = controls.split(self.fit)[controls[name]]
            controls.split(stated)[controls[name]][:] = prior.deviations(values)
        return stated

    def sizes(self) -> Array:
        """The typical size of each value: the larger of the fit's and the first, or its `scale`."""
        controls = self._controls
        scales = controls.join({c: np.full(c.shape, c.settings.scale) for c in controls})
        first = np.where(controls.initial == 0, scales, np.abs(controls.initial))
        return np.maximum(np.abs(self.fit), first)

    def _shrunk(self, white: Array) -> Array:
        """T times a vector."""
        losses = (1 - 1 / np.sqrt(1 + self.information)) * dots(self._comm, self._patterns, white)
        return white - combination(losses, self._patterns, white)

    def _searched_variances(self) -> Array:
        """The variance along the patterns, plus the prior's at right angles to them all."""
        division = self.division
        kept, covered = np.zeros_like(self.fit), np.zeros_like(self.fit)
        for information, pattern in zip(self.information, self._patterns, strict=True):
            squares = division.prior_root_product(pattern) ** 2
            kept += squares / (1 + information)
            covered += squares
        if not all(map(self._has_cheap_variances, division.searched_controls)):
            return kept + self._drawn_remainder()
        return kept + (division.prior_variances(division.searched_controls) - covered).clip(min=0)

    def _has_cheap_variances(self, control: Control) -> bool:
        levels, own_nodes, components = control.shape
        solves_of_draws = MAP_DRAWS * levels * components
        return self._comm.allreduce(own_nodes) <= max(MOST_EXACT_NODES, solves_of_draws)

    def _drawn_remainder(self) -> Array:
        """A mean of squares, which cannot turn negative as a difference of estimates could."""
        total = np.zeros_like(self.fit)
        for count in range(MAP_DRAWS):
            white = self.white_noise(MAPS, count)
            white -= combination(dots(self._comm, self._patterns, white), self._patterns, white)
            total += self.division.prior_root_product(white) ** 2
        return total / MAP_DRAWS
