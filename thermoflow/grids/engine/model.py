"""A case's fields, controls and data on a grid, and its expressions as formulas of them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

import casadi as ca
import finat.ufl
import numpy as np
import ufl
from ufl.classes import Expr

from thermoflow.case.data.recording import Recording
from thermoflow.case.loader import CaseFile
from thermoflow.case.references import definitions, regions_used, with_derived_quantities
from thermoflow.case.timing.signals import signals
from thermoflow.case.timing.time_basis import TimeBasis
from thermoflow.core.errors import CaseError
from thermoflow.grids.engine.compiler import Compiler
from thermoflow.grids.engine.series import Series
from thermoflow.grids.engine.symbols import Level, Position, Shift, Slot, Store
from thermoflow.grids.mesh.grid import Grid, On
from thermoflow.language.expression import Expression, ExpressionError, parse
from thermoflow.language.names import CELL_SIZE
from thermoflow.problem.formulas import Value
from thermoflow.problem.lowering import Component, lower
from thermoflow.problem.translate import Translator, control_shapes, shape_problems

Stencil = Callable[[Shift], Value]


@dataclass(frozen=True)
class View:
    """When and where an expression is taken. By default: at a node, as the step in hand ends."""

    level: Level = Level.AFTER
    """The fields are those of this state, and the time is its time."""
    ahead: int = 0
    """A control with a value for each step has that of so many steps ahead."""
    side: int | None = None
    """On this face of the cell, which lies on a boundary."""
    sampled: bool = False
    """At the time that `set_sample_time` gave."""


END = View()


def _region(name: str) -> Recording:
    """Data that are 1 in a region's cells at all times, and 0 in the others."""
    return Recording(
        shape=(),
        element=None,
        levels_at=lambda time: ((0, 1.0),),
        on=lambda grid: lambda frame: grid.within([name]).astype(float),
    )


class GridModel:
    """A field's values are the box of the state that has its name."""

    def __init__(self, source: CaseFile, grid: Grid, recordings: Mapping[str, Recording]) -> None:
        self.case, self.grid, self.compiler = source.case, grid, Compiler(grid)
        self.symbols, self.here = self.compiler.symbols, self.compiler.here
        self.spacing = [
            self.symbols.constant(h, f"spacing {k}") for k, h in enumerate(grid.spacing)
        ]
        self.volume = self.symbols.constant(grid.spacing.prod(), "volume")
        self.step = self.symbols.constant(self.case.time.weight, "step")
        self._signals = {**signals(self.case, source.waveforms), "t": float}
        self._sample_time = Store(1, len(self._signals))
        regions = {name: _region(name) for name in regions_used(self.case)}
        self._recordings = recordings = {**recordings, **regions}
        self._timetable, self._data = cache(self._timetable_of), cache(self._data_of)
        self._faces = cache(self._faces_of)

        cell = ("interval", "triangle", "tetrahedron")[grid.dimension - 1]
        self._mesh = ufl.Mesh(finat.ufl.VectorElement("CG", cell, 1))
        self._terminals = {name: self._coefficient(()) for name in self.case.fields}
        self._terminals |= {
            n: self._coefficient(recording.shape) for n, recording in recordings.items()
        }
        self._terminals |= {name: ufl.Constant(self._mesh) for name in self._signals}
        self._terminals["n"] = ufl.Constant(self._mesh, (grid.dimension,))
        self.control_shapes = control_shapes(self.case, self.translator())
        self.bases: dict[str, TimeBasis] = {}
        self.controls: dict[str, Series] = {}
        for name, shape in self.control_shapes.items():
            self._add_control(name, shape)
        self._quantities = {name: ufl.Constant(self._mesh) for name in self.case.quantities}
        of_quantities = self.translator(self._quantities)
        if problems := [*shape_problems(self.case, self.translator(), of_quantities)]:
            raise CaseError(*problems)

    def translator(self, others: Mapping[str, Expr] | None = None) -> Translator:
        size = ufl.as_ufl(self.grid.spacing.prod() ** (1 / self.grid.dimension))
        symbols = {
            **({} if CELL_SIZE in self.case.parameters else {CELL_SIZE: size}),
            **dict(zip("xyz", ufl.SpatialCoordinate(self._mesh), strict=False)),
            **self._terminals,
            **(others or {}),
        }
        return Translator(definitions(self.case), symbols, self.grid.dimension)

    def number(self, key: str, expression: Expression, view: View = END) -> Value:
        return self._keyed(key, self.translator()(expression), view)

    def vector(self, key: str, expression: Expression, view: View = END) -> Value:
        return self._keyed(key, self.translator()(expression, True), view)

    def tensor(self, key: str, expression: Expression, view: View = END) -> Value:
        value = self._keyed(key, self.translator().tensor(expression), view)
        return value * ca.SX.eye(self.grid.dimension) if value.is_scalar() else value

    def lower(self, expression: Expr, view: View = END) -> Value:
        names = {terminal: name for name, terminal in self._terminals.items()}

        def terminal(node: Expr, component: Component, axes: tuple[int, ...]) -> Value:
            return self._terminal(names.get(node), component[0] if component else 0, axes, view)

        return lower(expression, self.symbols, terminal)

    def of_quantities(
        self, expression: Expression, component_of: Callable[[str, int], Value]
    ) -> Value:
        """`component_of` tells the components of the integrals and of the uniform controls."""
        case = with_derived_quantities(self.case)
        known = self._terminals | self._quantities
        known = {name: terminal for name, terminal in known.items() if name not in case.parameters}
        names = {terminal: name for name, terminal in known.items()}

        def terminal(node: Expr, component: Component, axes: tuple[int, ...]) -> Value:
            if (name := names[node]) in self._signals:
                return self.signal(name)
            return component_of(name, component[0] if component else 0)

        translate = Translator(case.parameters, known, self.grid.dimension)
        return lower(translate(expression), self.symbols, terminal)

    def slot(self, name: str, level: Level = Level.AFTER, shift: Shift | None = None) -> Slot:
        return Slot(level, name, shift or self.here)

    def field(self, name: str, level: Level = Level.AFTER, shift: Shift | None = None) -> Value:
        return self.symbols.read(self.slot(name, level, shift))

    def named(self, name: str, view: View = END) -> Value:
        """A field, or a variable that is derived from them."""
        return self.lower(self.translator()(parse(name)), view)

    def gradient(self, name: str, view: View = END) -> Value:
        return self.lower(ufl.grad(self._terminals[name]), view)

    def signal(self, name: str, view: View = END) -> Value:
        if view.sampled:
            return self.symbols.read(Slot(self._sample_time, list(self._signals).index(name)))
        return self.symbols.read(Slot(self._timetable(name), row=view.level - 1))

    def set_sample_time(self, time: float) -> None:
        self._sample_time.array()[0, :, 0] = [signal(time) for signal in self._signals.values()]

    def faces(self, on: On) -> dict[int, Value]:
        """For each side that some boundaries have, a field that is 1 in the cells beside them."""
        return self._faces(tuple(on or ()))

    def _keyed(self, key: str, expression: Expr, view: View) -> Value:
        try:
            return self.lower(expression, view)
        except ExpressionError as error:
            raise CaseError(f"{key}: {error}") from None

    def _coefficient(self, shape: tuple[int, ...]) -> Expr:
        """Its element only tells UFL that it has derivatives."""
        element = finat.ufl.FiniteElement("CG", self._mesh.ufl_cell(), 3)
        element = finat.ufl.VectorElement(element, dim=shape[0]) if shape else element
        return ufl.Coefficient(ufl.FunctionSpace(self._mesh, element))

    def _add_control(self, name: str, shape: tuple[int, ...]) -> None:
        settings, time = self.case.controls[name], self.case.time
        basis = self.bases[name] = TimeBasis(time, settings.time)
        entries = self.grid.box.size if settings.on else 1
        store = Store(len(basis.durations), math.prod(shape), entries, varies=True)
        self.controls[name] = Series(self.symbols, store, time.steps, basis.at)
        self._terminals[name] = (
            self._coefficient(shape) if settings.on else ufl.Constant(self._mesh, shape)
        )

    def _terminal(self, name: str | None, k: int, axes: tuple[int, ...], view: View) -> Value:
        """Component k of a name, or without one of the position."""
        axis, outward = (None, 0) if view.side is None else (view.side // 2, view.side % 2 * 2 - 1)
        if name is None:
            index = self.symbols.read(Slot(Position.INDEX, k)) + 0.5 + (k == axis) * outward / 2
            return (
                self.symbols.constant(self.grid.bounds[0, k], f"origin {k}")
                + index * self.spacing[k]
            )
        if name == "n":
            return ca.SX((k == axis) * outward)
        if name in self._signals:
            return self.signal(name, view)
        if name in self.case.fields:
            if axis is not None and not axes:
                slope = self._terminal(name, k, (axis,), replace(view, side=None))
                return self.field(name, view.level) + outward * self.spacing[axis] / 2 * slope
            return self._difference(partial(self.field, name, view.level), axes, self._held(name))
        if name not in self.controls:
            return self._difference(partial(self._data(name).read, k, ahead=view.level - 1), axes)
        ahead = view.level - 1 if self.bases[name].knots else view.ahead
        read = partial(self.controls[name].read, k, ahead=ahead)
        return self._difference(read, axes) if self.case.controls[name].on else read(None)

    def _held(self, name: str) -> list[str]:
        """The boundaries on which a field has a condition."""
        return [n for b in self.case.boundaries.values() if name in b.conditions for n in b.on]

    def _difference(self, value: Stencil, axes: tuple[int, ...], held: On = None) -> Value:
        """Central differences. Beyond a wall a field is even, or if `held` there, straight."""
        centre, units = value(self.here), np.eye(self.grid.dimension, dtype=int)

        def beside(move: np.ndarray) -> Value:
            shift = tuple(move.tolist())
            if self.grid.full:
                return value(shift)
            return centre + self.compiler.is_open(shift) * (value(shift) - centre)

        if not axes:
            return centre
        scale = 1 / math.prod(self.spacing[axis] for axis in axes)
        if len(set(axes)) == 2:
            first, second = units[list(axes)]
            corners = (a * b * beside(a * first + b * second) for a in (-1, 1) for b in (-1, 1))
            return scale / 4 * sum(corners)
        below, above = centre - beside(-units[axes[0]]), beside(units[axes[0]]) - centre
        if held:
            lower, upper = (self.faces(held).get(2 * axes[0] + k, 0) for k in (0, 1))
            below, above = below + lower * above, above + upper * below
        return scale / 2 * (above + below) if len(axes) == 1 else scale * (above - below)

    def _faces_of(self, on: tuple[str, ...]) -> dict[int, Value]:
        return {side: self.compiler.weights(cells) for side, cells in self.grid.faces(on).items()}

    def _timetable_of(self, name: str) -> Store:
        times = self.case.time.weight * np.arange(self.case.time.steps + 1)
        return Store.table(times if name == "t" else [*map(self._signals[name], times)])

    def _data_of(self, name: str) -> Series:
        recording, time = self._recordings[name], self.case.time
        blends = [recording.levels_at(time.at(step)) for step in range(time.steps + 1)]
        rows = {k: row for row, k in enumerate(sorted({k for blend in blends for k, _ in blend}))}
        store = self.compiler.boxes(len(rows), math.prod(recording.shape))
        frame = recording.on(self.grid)
        for index, row in rows.items():
            values = np.zeros(len(self.grid.nodes) * store.components) + frame(index)
            store.array()[row][:, self.grid.nodes] = values.reshape(-1, store.components).T
        self.compiler.fill_ghosts(store)
        return Series(
            self.symbols, store, time.steps, lambda n: tuple((rows[k], w) for k, w in blends[n])
        )
