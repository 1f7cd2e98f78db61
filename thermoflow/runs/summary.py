"""The entries of a run's summary: what it found, how large it was, and what it cost."""

import time
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

from thermoflow.adjoint.sweeps import KINDS
from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.shape import SHAPE
from thermoflow.core.arrays import Array
from thermoflow.linalg.krylov import IterationCount
from thermoflow.problem.memory import peak_megabytes
from thermoflow.problem.problem import DiscreteProblem


class Effort:
    """The seconds and the sweeps that a run has taken, over all the attempts that led here."""

    def __init__(self, started: float) -> None:
        """Count from `started`, when this attempt began by the monotonic clock."""
        self._started = started
        self._setup_seconds = self._earlier_seconds = 0.0

    @property
    def elapsed(self) -> float:
        return self._earlier_seconds + time.monotonic() - self._started

    def take_over(self, record: Mapping[str, Any], problem: DiscreteProblem) -> None:
        """Go on from the `entries` in a checkpoint's record."""
        sweeps, seconds = problem.sweeps, record["seconds"]
        sweeps.counts |= record["sweeps"]
        sweeps.seconds = {kind: seconds[kind] for kind in sweeps.seconds}
        self._setup_seconds = seconds["setup"]
        self._earlier_seconds = seconds["total"]

    def end_set_up(self) -> None:
        self._setup_seconds += time.monotonic() - self._started

    def entries(self, problem: DiscreteProblem | None) -> dict[str, Any]:
        """Its part of a summary or a checkpoint. Without a problem, all the time was set-up."""
        total = self.elapsed
        if problem is None:
            seconds = {"setup": total, **dict.fromkeys(KINDS, 0.0), "total": total}
            return {"sweeps": dict.fromkeys(KINDS, 0), "seconds": seconds}
        seconds = {"setup": self._setup_seconds, **problem.sweeps.seconds, "total": total}
        return {"sweeps": dict(problem.sweeps.counts), "seconds": seconds}


def no_findings() -> dict[str, Any]:
    """The entries that a command fills in, as they stand before it has found anything."""
    return {
        "status": "done",
        "message": "",
        "objective": None,
        "initial_objective": None,
        "terms": {},
        "gradient_norm": None,
        "initial_gradient_norm": None,
        "iterations": 0,
        "quantities": {},
        "totals": {},
        "negative": {},
        "constraints": {},
        "beat_change": None,
    }


def constant_controls(problem: DiscreteProblem, vector: Array) -> dict[str, float | list[float]]:
    """The values of the controls that vary neither in space nor in time. Collective."""
    found = {}
    for control, values in problem.controls.split(vector).items():
        is_shape = problem.case.shape and control.name == SHAPE
        if control.uniform and len(values) == 1 and not is_shape:
            numbers = problem.comm.bcast((values.ravel() + 0.0).tolist())  # Rank 0 has them.
            found[control.name] = numbers if control.vector else numbers[0]
    return found


def summary_entries(
    command: str,
    case: ParsedCase,
    findings: Mapping[str, Any],
    problem: DiscreteProblem | None,
    effort: Effort,
    comm: MPI.Comm,
) -> dict[str, Any]:
    """A summary but for its warnings. A run stopped in its set-up has no problem. Collective."""
    iterations = problem.iterations if problem else IterationCount()
    return {
        "command": command,
        "title": case.title,
        **findings,
        "ranks": comm.size,
        "dimension": problem.domain.dimension if problem else None,
        "cells": problem.domain.cell_count if problem else None,
        "unknowns": problem.unknowns if problem else None,
        "steps": case.time.steps,
        "beats": problem.beats if problem else None,
        "schedule": problem.sweeps.plan.schedule if problem else None,
        **effort.entries(problem),
        "linear_iterations": {
            "mean": iterations.total / max(iterations.solves, 1),
            "max": iterations.most,
        },
        "peak_memory_mb": peak_megabytes(comm),
    }
