"""Forward, tangent, adjoint and second-adjoint sweeps over a stepper."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from mpi4py import MPI

from thermoflow.adjoint.plan import Plan
from thermoflow.adjoint.reversal import Reversal
from thermoflow.adjoint.stepper import Pair, Stepper
from thermoflow.adjoint.storage import DiskStack
from thermoflow.core.arrays import Array

KINDS = ("forward", "adjoint", "tangent", "second_adjoint")


class Sweeps:
    """Drives a stepper through time, at whatever control and direction it holds.

    `watch(kind, done)` is called on every rank before each step, replays included, with the number
    of steps that the sweep has finished. It may raise to abandon the sweep.
    """

    def __init__(self, stepper: Stepper, plan: Plan, comm: MPI.Comm) -> None:
        self.stepper = stepper
        self.plan = plan
        self.directory: Path | None = None
        self.watch: Callable[[str, int], None] = lambda kind, done: None
        self.counts = dict.fromkeys(KINDS, 0)
        self.seconds = dict.fromkeys(KINDS, 0.0)
        self._comm = comm
        self._rest = np.zeros(stepper.state_size)
        self._kind, self._done = "forward", 0
        self._pending: tuple[Reversal[Array], Array] | None = None
        self._trajectory: list[Array] = []

    def share_accounts(self, other: "Sweeps") -> None:
        """Count our work with another's, and be watched as it is."""
        self.counts, self.seconds = other.counts, other.seconds
        self.watch, self.directory = other.watch, other.directory

    def forget(self) -> None:
        """Drop what is stored. Call this whenever the control changes."""
        self._pending = None
        self._trajectory = []

    def states(
        self, start: int = 0, before: Array | None = None, whole: Stepper | None = None
    ) -> Iterator[tuple[int, Array]]:
        """Each step from `start` on with the state after it, storing nothing.

        If our stepper takes only the end of a run, these are the steps of the `whole` of it.
        """
        state = self._rest if before is None else before
        with self._sweep("forward"):
            for step in range(start, (whole or self.stepper).steps + 1):
                if whole:
                    self.watch(self._kind, self._done)
                state = whole.advance(step, state) if whole else self._advance(step, state)
                self._done = step
                yield step, state

    def forward(self) -> Array:
        """The terms of the objective. What `adjoint` will need is stored on the way."""
        self.forget()
        trajectory = []
        total: Array | float = 0.0

        def visit(step: int, state: Array) -> None:
            nonlocal total
            total = total + self.stepper.cost(step, state)
            self._done = step
            if self.plan.schedule == "all":
                trajectory.append(state)

        with self._sweep("forward"):
            initial = self._advance(0, self._rest)
            visit(0, initial)
            reversal = Reversal(self.plan, self._disk(), self._advance)
            reversal.forward(initial, visit)
        self._pending, self._trajectory = (reversal, initial), trajectory
        return np.asarray(total)

    def adjoint(self) -> None:
        """Have the stepper collect the gradient."""
        if self._pending is None and self._trajectory:  # The stored states serve again.
            reversal = Reversal(self.plan, self._disk(), self._advance)
            reversal.forward(self._trajectory[0], lambda step, state: None)
            self._pending = (reversal, self._trajectory[0])
        elif self._pending is None:
            self.forward()
        assert self._pending
        (reversal, initial), self._pending = self._pending, None
        costate = self._rest

        def retreat(step: int, before: Array, after: Array) -> None:
            nonlocal costate
            self.watch(self._kind, self._done)
            costate = self.stepper.adjoint(step, before, after, costate)
            self._done += 1

        with self._sweep("adjoint"):
            reversal.reverse(retreat)
            retreat(0, self._rest, initial)

    def curvature(self) -> float:
        """The Gauss-Newton curvature along the direction, from one tangent sweep."""
        total = 0.0
        for step, pair in self.tangents():
            total += self.stepper.curvature(step, pair)
        return total

    def tangents(self) -> Iterator[tuple[int, Pair]]:
        """Each step, with the state after it and that state's derivative along the direction."""
        pair = (self._rest, self._rest)
        with self._sweep("tangent"):
            for step in range(self.stepper.steps + 1):
                pair = self._advance_pair(step, pair)
                yield step, pair
                self._done = step

    def second_adjoint(self, gauss_newton: bool) -> None:
        """Have the stepper collect a Hessian product: the same reversal, of state and tangent."""
        self._pending = None
        rest = costate = (self._rest, self._rest)

        def visit(step: int, pair: Pair) -> None:
            self._done = step

        def retreat(step: int, before: Pair, after: Pair) -> None:
            nonlocal costate
            self.watch(self._kind, self._done)
            costate = self.stepper.second_adjoint(step, before, after, costate, gauss_newton)
            self._done += 1

        reversal = Reversal(self.plan, self._disk(), self._advance_pair)
        with self._sweep("tangent"):
            initial = self._advance_pair(0, rest)
            reversal.forward(initial, visit)
        with self._sweep("second_adjoint"):
            reversal.reverse(retreat)
            retreat(0, rest, initial)

    def _advance(self, step: int, before: Array) -> Array:
        self.watch(self._kind, self._done)
        if self._trajectory:
            return self._trajectory[step]
        return self.stepper.advance(step, before)

    def _advance_pair(self, step: int, before: Pair) -> Pair:
        after = self._advance(step, before[0])
        return after, self.stepper.tangent(step, before, after)

    def _disk(self) -> DiskStack:
        return DiskStack(self._comm, self.directory)

    @contextmanager
    def _sweep(self, kind: str) -> Iterator[None]:
        self._kind, self._done = kind, 0
        self.counts[kind] += 1
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[kind] += time.perf_counter() - start
