"""Distributed vectors of the controls' shape, and lists of them."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from scipy.special import ndtri

from thermoflow.core.arrays import Array
from thermoflow.linalg.ordering import Ordering


def dots(comm: MPI.Comm, rows: Sequence[Array], vector: Array) -> Array:
    """Each row's product with a vector. Collective."""
    return comm.allreduce(np.array([row @ vector for row in rows]))


def combination(weights: Array, rows: Sequence[Array], like: Array) -> Array:
    """The weighted sum of some rows. If there are none, it is a zero `like` another vector."""
    total = np.zeros_like(like)
    for weight, row in zip(weights, rows, strict=True):
        total += weight * row
    return total


def normal_values(ordering: Ordering, *seed: int) -> Array:
    """Independent unit normal values, which are the same on any number of ranks. Collective."""
    stream = np.random.PCG64(list(seed))
    stream.advance(ordering.stretch.start)  # A uniform value takes just one draw of the stream.
    uniform = np.random.Generator(stream).random(len(ordering.stretch))
    return ordering.unsort(ndtri(uniform.clip(min=2.0**-54)))
