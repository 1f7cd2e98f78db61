"""The inputs of forms that change during a run. Everything else in a form is constant."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.internals.backend import backend
from thermoflow.linalg.vectors import wrap

Timed: TypeAlias = fd.Constant | fd.Function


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
        self._mark_changed = backend().mark_changed

    def set(self, values: Array | float, source: object = None) -> None:
        """Take new values, unless they come from the same `source` object as the present ones."""
        if source is None or source is not self.source:
            self.array[:] = values
            self._mark_changed(self.function)
            self.version += 1
            self.source = source

    @cached_property
    def tangent(self) -> "Variable":
        """The derivative along the current direction in the control."""
        return type(self)(self.space, f"d_{self.name}")

    @cached_property
    def adjoint(self) -> Array:
        """The derivative of the objective with respect to this variable, while it is summed up."""
        return np.zeros_like(self.array)

    @cached_property
    def second_adjoint(self) -> Array:
        """The tangent of `adjoint`."""
        return np.zeros_like(self.array)


class NumberVariable(Variable):
    """One number for the whole mesh. Rank 0 owns it, and the Function of each rank has a copy."""

    def __init__(self, space: fd.FunctionSpace, name: str) -> None:
        super().__init__(space, name)
        self._comm, self._copy = space.mesh().comm, self.array
        self.array = self._copy[: self._comm.rank == 0]
        self._mark_changed = lambda function: self._comm.Bcast(self._copy)


def consecutive(variables: list[Variable]) -> dict[Variable, slice]:
    """Where each variable lies in an array that holds them one after another."""
    ends = np.cumsum([variable.array.size for variable in variables], dtype=int).tolist()
    return {v: slice(end - v.array.size, end) for v, end in zip(variables, ends, strict=True)}


class Clock:
    """The time, and what is given as a function of it. Forms may use those, but not vary them."""

    def __init__(self) -> None:
        self.version = 0
        self._time = 0.0
        self._followers: list[tuple[Timed, Callable[[float], None]]] = []
        self.constant = self.signal(lambda time: time)

    @property
    def terminals(self) -> list[Timed]:
        return [terminal for terminal, _ in self._followers]

    def follow(self, terminal: Timed, update: Callable[[float], None]) -> None:
        self._followers.append((terminal, update))
        update(self._time)

    def signal(self, value: Callable[[float], float]) -> fd.Constant:
        constant = fd.Constant(0.0)
        self.follow(constant, lambda time: constant.dat.data.fill(value(time)))
        return constant

    def dial(self) -> tuple[fd.Constant, Callable[[float], None]]:
        """A number that changes between steps, though not with the time, and what changes it."""
        constant = fd.Constant(0.0)
        self.follow(constant, lambda time: None)

        def turn(value: float) -> None:
            self.version += value != constant.dat.data_ro.item()
            constant.dat.data.fill(value)

        return constant, turn

    def set(self, time: float) -> None:
        if time != self._time:
            self._time = time
            self.version += 1
            for _, update in self._followers:
                update(time)
