"""The ranges that a case's expressions take over parts of the mesh and stretches of the run."""

import math
from collections.abc import Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from thermoflow.builder.domains import domain_of
from thermoflow.builder.film import coordinates
from thermoflow.case.data.recording import Frame, Recording
from thermoflow.case.references import definitions, regions_used
from thermoflow.case.timing.signals import signals
from thermoflow.core.arrays import Array
from thermoflow.elements.problem import ElementProblem
from thermoflow.grids.mesh.grid import Grid
from thermoflow.language.expression import Expression
from thermoflow.language.intervals import ANYTHING, NOT_NEGATIVE, Interval, enclose, exactly
from thermoflow.language.names import CELL_SIZE
from thermoflow.problem.problem import DiscreteProblem

Span = tuple[int, int]
"""The time from the end of one step to the end of another."""
_BUILT_IN = {"pi": exactly(math.pi), "n": Interval(-1.0, 1.0), CELL_SIZE: NOT_NEGATIVE}


class DataRanges:
    """Ranges at the problem's present control, found without compiling anything.

    Positions are those of the nodes, and on a mesh that moves they can be anything. A control has
    its range over the whole run. Every method is collective.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem, self._case = problem, problem.case
        self._definitions, self._regions = definitions(self._case), regions_used(self._case)
        self._signals = {**signals(self._case, problem.source.waveforms), "t": float}
        self._positions, self._datum = cache(self._positions_of), cache(self._datum_of)
        self._frames = cache(self._frames_of)

    def __call__(
        self,
        expression: Expression,
        span: Span,
        field: str,
        on: tuple[str, ...] = (),
        known: Mapping[str, Interval] | None = None,
    ) -> Interval:
        """Over a field's nodes, or over some boundaries. Only `known` fields have a range."""

        def range_of(name: str) -> Interval:
            if known and name in known:
                return known[name]
            if name in ("x", "y", "z") and not self._case.moves:
                low, high = self._positions(field, on)
                return Interval(low[:, "xyz".index(name)], high[:, "xyz".index(name)])
            return self._datum(name, span)

        return self._over_ranks(*enclose(expression, self._definitions, range_of))

    def _over_ranks(self, low: Any, high: Any) -> Interval:
        ends = np.array([-np.min(low, initial=np.inf), np.max(high, initial=-np.inf)])
        self._problem.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        return Interval(-ends[0], ends[1])

    def _positions_of(self, field: str, on: tuple[str, ...]) -> tuple[Array, Array]:
        """The lower and upper corners of boxes, which are points but for a grid's boundaries."""
        domain = domain_of(self._problem)
        if not on:
            points = coordinates(domain, self._problem.nodes_of(field))
            return points, points
        if isinstance(domain, Grid):
            centres = domain.centres(domain.cells[domain.within(on)])
            return centres - domain.spacing / 2, centres + domain.spacing / 2
        corners = domain.points[domain.simplices(on)]
        first, second = np.triu_indices(domain.dimension)
        points = ((corners[:, first] + corners[:, second]) / 2).reshape(-1, domain.dimension)
        return points, points

    def _datum_of(self, name: str, span: Span) -> Interval:
        problem, case = self._problem, self._case
        if name in case.controls:
            values = problem.controls.split(problem.control)[problem.controls[name]]
            return self._over_ranks(values, values)
        if name in self._regions:
            return Interval(0.0, 1.0)
        if name in self._signals:
            values = np.array([self._signals[name](time) for time in self._times(span)])
            return Interval(values.min(), values.max())
        if name in case.maps:
            levels_at = self._recordings[name].levels_at
            times = map(case.time.at, range(span[0], span[1] + 1))
            indices = sorted({index for time in times for index, _ in levels_at(time)})
            frames = map(self._frames(name), indices)
            ends = [(np.min(v, initial=np.inf), np.max(v, initial=-np.inf)) for v in frames]
            return self._over_ranks(*np.transpose(ends))
        return ANYTHING if name in case.fields else _BUILT_IN.get(name, ANYTHING)

    def _times(self, span: Span) -> list[float]:
        """The ends and the middles of its steps, at which schemes read their data."""
        return [self._case.time.at(half) / 2 for half in range(2 * span[0], 2 * span[1] + 1)]

    @cached_property
    def _recordings(self) -> dict[str, Recording]:
        return self._problem.recordings.of(self._problem.source, self._problem.domain)

    def _frames_of(self, name: str) -> Frame:
        problem, recording = self._problem, self._recordings[name]
        if isinstance(problem, ElementProblem):
            return recording.on(problem.discretisation.space(recording.shape, recording.element))
        return recording.on(problem.domain)
