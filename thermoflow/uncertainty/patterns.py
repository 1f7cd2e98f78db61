"""The patterns of the controls that the data see: a Hessian of low rank, built product by product.

It works in the prior's own variables, in which the prior's precision is the identity. So an
eigenvalue of the misfit's Hessian H says how much more the data tell of a pattern than the prior.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from thermoflow.core.arrays import Array
from thermoflow.uncertainty.vectors import combination, dots

# Every so many products the search starts afresh at random, and so finds repeated eigenvalues.
ROUND = 4


@dataclass(frozen=True)
class PartialFactor:
    """Rows f, with H about the sum of f f^T. That is Nyström's approximation, a row at a time.

    With E the part of H that the rows leave out, a direction q adds the row E q / sqrt(q . E q).
    E stays positive, so a search that ends early can only overstate a variance. Taking each row as
    the next direction is Lanczos's iteration on E, so the largest eigenvalues go first.
    """

    directions: tuple[Array, ...] = ()
    """They are orthonormal."""
    rows: tuple[Array, ...] = ()
    gains: tuple[float, ...] = ()
    """Each row's squared length. It is a lower bound on the largest eigenvalue of E until then."""
    lowest: float = 0.0
    """The lowest q . E q. Below zero it shows an error in the products, or that H is indefinite."""

    @property
    def remainder(self) -> float:
        """An estimate of the largest eigenvalue left out, from the last whole round and since."""
        rounds = len(self.gains) // ROUND
        return max(self.gains[(rounds - 1) * ROUND :]) if rounds else np.inf

    def next_direction(self, comm: MPI.Comm, at_random: Callable[[int], Array]) -> Array:
        count = len(self.rows)
        if count % ROUND and self.gains[-1]:
            direction, length = self._new_part(comm, self.rows[-1])
            if length > 1e-6 * self.gains[-1] ** 0.5:
                return direction / length
        direction, length = self._new_part(comm, at_random(count))
        return direction / length

    def extended(self, comm: MPI.Comm, direction: Array, product: Array) -> "PartialFactor":
        """With one more row, from H times the next direction."""
        rest = product - combination(dots(comm, self.rows, direction), self.rows, product)
        *errors, pivot = dots(comm, [*self.directions, direction], rest)
        # E is zero along the earlier directions, but for the solver's error.
        noise = max(np.abs(errors).max(initial=0), 1e-13 * comm.allreduce(direction @ product))
        row = rest / np.sqrt(pivot) if pivot > 3 * noise else np.zeros_like(rest)
        return PartialFactor(
            (*self.directions, direction),
            (*self.rows, row),
            (*self.gains, comm.allreduce(float(row @ row))),
            min(self.lowest, float(pivot)),
        )

    def eigenpairs(self, comm: MPI.Comm) -> tuple[Array, list[Array]]:
        """The approximation's eigenvalues, largest first, and its orthonormal eigenvectors."""
        if not self.rows:
            return np.zeros(0), []
        gram = np.array([dots(comm, self.rows, row) for row in self.rows])
        values, mixtures = comm.bcast(np.linalg.eigh(gram))
        kept = np.flatnonzero(values > 1e-14 * max(values[-1], 1))[::-1]
        weights = mixtures[:, kept] / np.sqrt(values[kept])
        return values[kept], [combination(own, self.rows, self.rows[0]) for own in weights.T]

    def _new_part(self, comm: MPI.Comm, vector: Array) -> tuple[Array, float]:
        """The part at right angles to the directions so far, and its length."""
        for _ in range(2):  # The second pass removes the round-off of the first.
            along = dots(comm, self.directions, vector)
            vector = vector - combination(along, self.directions, vector)
        return vector, comm.allreduce(float(vector @ vector)) ** 0.5
