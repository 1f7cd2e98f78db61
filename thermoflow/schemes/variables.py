"""The inputs of forms that change during a run. Everything else in a form is constant."""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from thermoflow.adjoint.stepper import Array


def wrap(array: Array, comm: object) -> PETSc.Vec:
    """A distributed vector that shares this rank's array."""
    return PETSc.Vec().createWithArray(array, size=(array.size, None), comm=comm)


class Variable:
    """A Function, with its owned values as a flat array and as a Vec.

    `version` rises with each change, on all ranks alike, so that matrices know when they are stale.
    """

    def __init__(self, space: fd.FunctionSpace, name: str) -> None:
        self.name = name
        self.space = space
        self.function = fd.Function(space, name=name)
        self.array: Array = self.function.dat.data_wo.reshape(-1)
        self.vec = wrap(self.array, space.mesh().comm)
        self.version = 0
        self.source: object = None

    def set(self, values: Array | float, source: object = None) -> None:
        """Take new values, unless they come from the same `source` object as the present ones."""
        if source is None or source is not self.source:
            self.array[:] = values
            self.function.dat.halo_valid = False
            self.version += 1
            self.source = source

    @cached_property
    def tangent(self) -> "Variable":
        """The derivative along the current direction in the control."""
        return Variable(self.space, f"d_{self.name}")

    @cached_property
    def adjoint(self) -> Array:
        """The derivative of the objective with respect to this variable, while it is summed up."""
        return np.zeros_like(self.array)

    @cached_property
    def second_adjoint(self) -> Array:
        """The tangent of `adjoint`."""
        return np.zeros_like(self.array)


class Clock:
    """The time, which forms may depend on but which has no derivative."""

    def __init__(self) -> None:
        self.constant = fd.Constant(0.0)
        self.version = 0
        self._time = 0.0

    def set(self, time: float) -> None:
        if time != self._time:
            self.constant.dat.data[:] = self._time = time
            self.version += 1
