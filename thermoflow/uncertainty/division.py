"""How the controls' values are divided between the two methods."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.problem.control import Control
from thermoflow.problem.priors.gaussian import GaussianPrior
from thermoflow.problem.problem import DiscreteProblem


class Division:
    """Each value is held between equal bounds, or is in the dense block, or is searched.

    The Hessian of the *dense* block is formed whole. The block holds all values if they are few.
    Otherwise it holds those without a prior, and as many uniform controls as there is room for.
    The others are *searched* for the patterns that the data see. Every method is collective.
    """

    def __init__(self, problem: DiscreteProblem, fit: Array, whole_up_to: int) -> None:
        self._controls = controls = problem.controls
        self._comm, self._values = problem.comm, controls.split(fit)
        self.movable = controls.lower < controls.upper
        if fitted := problem.case.continuation.fit:  # The search has closed its bounds on it.
            self.movable |= self._within([controls[fitted]])
        dense = self._dense_controls(whole_up_to)
        self.searched_controls = [c for c in controls if c not in dense and self._count([c])]
        self.searched = self._within(self.searched_controls, or_pinned=False)
        self.searched_count: int = self._comm.allreduce(int(self.searched.sum()))
        self.dense = self._within(dense) & self.movable
        ordering = controls.ordering
        self.numbers = ordering.unsort(np.array(ordering.stretch, dtype=float))
        """Each of this rank's values' place in the order that no partition changes."""
        own = self.numbers[self.dense]
        self.dense_numbers = np.sort(np.concatenate(self._comm.allgather(own)))
        self._slots = np.searchsorted(self.dense_numbers, own)

    @property
    def dense_count(self) -> int:
        return len(self.dense_numbers)

    def take(self, vector: Array) -> Array:
        """A vector's values in the dense block, on every rank."""
        block = np.zeros(self.dense_count)
        block[self._slots] = vector[self.dense]
        return self._comm.allreduce(block)

    def put(self, block: Array) -> Array:
        """The vector with those values in the dense block, and zero elsewhere."""
        vector = np.zeros(len(self.dense))
        vector[self.dense] = block[self._slots]
        return vector

    def dense_units(self) -> Iterator[Array]:
        """The unit vector of each value in the dense block."""
        return (1.0 * (self.numbers == number) for number in self.dense_numbers)

    def prior_precision_product(self, direction: Array) -> Array:
        """That of the dense block's priors. It is zero for a control without one."""
        others = [control for control in self._controls if control not in self.searched_controls]
        return self._by_prior(GaussianPrior.precision_product, direction, others)

    def prior_root_product(self, white: Array) -> Array:
        """S times a vector, where S S^T is the prior covariance of the searched values."""
        return self._by_prior(GaussianPrior.root_product, white, self.searched_controls)

    def transposed_prior_root_product(self, gradient: Array) -> Array:
        product = GaussianPrior.transposed_root_product
        return self._by_prior(product, gradient, self.searched_controls)

    def prior_variances(self, chosen: list[Control]) -> Array:
        """Those of some controls, and zero elsewhere."""
        anything = np.zeros(len(self.dense))
        return self._by_prior(lambda prior, values, _: prior.variances(values), anything, chosen)

    def _by_prior(
        self,
        operation: Callable[[GaussianPrior, Array, Array], Array],
        vector: Array,
        chosen: list[Control],
    ) -> Array:
        controls, result = self._controls, np.zeros_like(vector)
        parts, results = controls.split(vector), controls.split(result)
        for control in chosen:
            if prior := controls.priors.get(control.name):
                results[control][:] = operation(prior, self._values[control], parts[control])
        return result

    def _dense_controls(self, whole_up_to: int) -> list[Control]:
        controls = list(self._controls)
        if self._count(controls) <= whole_up_to:
            return controls
        dense = [control for control in controls if control.name not in self._controls.priors]
        uniform = [control for control in controls if control.uniform and control not in dense]
        for control in sorted(uniform, key=lambda control: self._count([control])):
            if self._count([*dense, control]) <= whole_up_to:
                dense.append(control)
        return dense

    def _count(self, chosen: list[Control]) -> int:
        """The number of their values that can move."""
        return self._comm.allreduce(int((self._within(chosen) & self.movable).sum()))

    def _within(self, chosen: list[Control], or_pinned: bool = True) -> NDArray[np.bool_]:
        parts = {
            control: np.full(control.shape, control in chosen)
            & (or_pinned | ~control.pinned[:, None])
            for control in self._controls
        }
        return self._controls.join(parts) > 0
