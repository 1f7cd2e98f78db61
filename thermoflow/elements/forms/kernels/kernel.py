"""Formulas as compiled passes over a mesh, bound to the arrays that they read and add to."""

from __future__ import annotations

import ctypes
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import casadi as ca
import firedrake as fd
import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.spaces import holds_one_number
from thermoflow.elements.forms.kernels.codegen import FLAGS, Access, PassSource
from thermoflow.elements.forms.kernels.formulas import ByPart, MeshPart, is_uniform
from thermoflow.elements.forms.kernels.mesh import KernelMesh, Rows, TiledPart
from thermoflow.elements.forms.kernels.sparse import CellMatrix
from thermoflow.internals.backend import backend
from thermoflow.problem.formulas import Value

# In entries: that of the widest vectors, and of a line of the cache.
ALIGNMENT = 8


@dataclass(frozen=True)
class Sum:
    """Formulas, and where they add up: at a space's nodes, in a matrix, or else in one number."""

    target: fd.FunctionSpace | CellMatrix | None
    formulas: ByPart


@dataclass(frozen=True)
class _Bound:
    """An array as a pass reaches it, with the symbols or formulas for its values in a cell."""

    array: Array
    rows: Rows | None
    values: Value

    @property
    def size(self) -> int:
        return int(self.values.numel()) // (self.rows.tiling.arity if self.rows else 1)


class Kernel:
    """Some sums, all found in one pass over each part of the mesh."""

    def __init__(self, mesh: KernelMesh, sums: Sequence[Sum]) -> None:
        self._mesh, taken = mesh, Counter[object]()
        self._totals: list[_Accumulator] = []
        for own in sums:
            self._totals.append(_Accumulator(mesh, own, taken[own.target]))
            taken[own.target] += 1
        parts = dict.fromkeys(part for own in sums for part in own.formulas)
        self._passes = [found for part in parts if (found := self._pass_over(part))]
        read = dict.fromkeys(source for found in self._passes for source in found.sources)
        self._with_halos = [s.dat for s in read if mesh.comm.size > 1 and not is_uniform(s)]

    def run(self) -> list[Array]:
        """This rank's entries of each sum. They last until any kernel runs again. Collective."""
        for dat in self._with_halos:
            _ = dat.data_ro_with_halos  # This brings the halo up to date.
        for total in self._totals:
            total.array.fill(0)
        for found in self._passes:
            found.run()
        return [total.completed() for total in self._totals]

    def _pass_over(self, part: MeshPart) -> _CellPass | None:
        writes = [write for total in self._totals for write in total.writes(part)]
        return _CellPass(self._mesh, self._mesh.part(part), writes) if writes else None


class _Accumulator:
    """The array in which a sum is formed. It is the `index`-th of its kernel in its space."""

    def __init__(self, mesh: KernelMesh, own: Sum, index: int) -> None:
        self._mesh, self._sum, self._dat = mesh, own, None
        if isinstance(own.target, CellMatrix):
            self.array = own.target.values
        elif own.target is None or holds_one_number(own.target):
            self.array = np.zeros(1)
        else:
            self._dat = mesh.room(own.target, index).dat
            self.array = self._dat.data_wo_with_halos

    def writes(self, part: MeshPart) -> Iterator[_Bound]:
        values, target = self._sum.formulas.get(part), self._sum.target
        if values is None or values.is_zero():
            return
        values, tiled = ca.densify(values), self._mesh.part(part)
        if not isinstance(target, CellMatrix):
            yield _Bound(self.array, None if self._dat is None else tiled.rows(target), values)
            return
        diagonal, (first, second) = np.arange(values.size1()), np.triu_indices(values.size1(), 1)
        places = (diagonal, diagonal), (first, second), (second, first)
        for rows, pairs in zip(tiled.entries(target.sparsity), places, strict=True):
            entries = (values[row, column] for row, column in np.transpose(pairs).tolist())
            yield _Bound(self.array, rows, ca.vertcat(*entries))

    def completed(self) -> Array:
        """This rank's entries, with what other ranks have added. Collective."""
        comm, target = self._mesh.comm, self._sum.target
        if isinstance(target, CellMatrix):
            target.complete()
            return self.array
        if self._dat is None:
            total = comm.allreduce(self.array)
            return total if target is None else total[: comm.rank == 0]
        if comm.size > 1:
            self._dat.local_to_global_begin(fd.INC)
            self._dat.local_to_global_end(fd.INC)
        return self.array[: self._dat.dataset.size].reshape(-1)


class _CellPass:
    """One compiled loop."""

    def __init__(self, mesh: KernelMesh, part: TiledPart, writes: Sequence[_Bound]) -> None:
        self.sources = mesh.formulas.sources(ca.vertcat(*(write.values for write in writes)))
        reads = []
        for source in self.sources:
            array, rows = (source.dat.data_ro, None) if is_uniform(source) else part.reading(source)
            reads.append(_Bound(array, rows, mesh.formulas.nodal(source)))
        used = (bound.rows.tiling for bound in (*reads, *writes) if bound.rows)
        tilings = list(dict.fromkeys([part.vertex_tiling, *used]))

        def access(bound: _Bound) -> Access:
            return Access(bound.size, tilings.index(bound.rows.tiling) if bound.rows else None)

        inputs, outputs = ([bound.values for bound in side] for side in (reads, writes))
        function = ca.Function("cell", inputs, outputs, {"cse": True})
        arities = [tiling.arity for tiling in tilings]
        code = PassSource(function, arities, [*map(access, reads)], [*map(access, writes)])
        self._kernel = backend().library(code.text, FLAGS, ["-lm"], mesh.comm).kernel
        self._kernel.restype = None

        self._arrays: list[np.ndarray] = []
        for tiling in tilings:
            self._arrays += [tiling.slots, tiling.starts]
        for bound in (*reads, *writes):
            self._arrays += [bound.array, bound.rows.nodes if bound.rows else bound.array]
        self._arrays += [_table(tilings[k].most_rows + 1, width) for k, width in code.tables]
        pointers = (ctypes.c_void_p * len(self._arrays))(*(a.ctypes.data for a in self._arrays))
        self._arguments = (
            ctypes.c_long(tilings[0].tiles),
            ctypes.c_long(tilings[0].batches),
            pointers,
        )

    def run(self) -> None:
        self._kernel(*self._arguments)


def _table(*shape: int) -> Array:
    room = np.zeros(math.prod(shape) + ALIGNMENT)
    return room[-(room.ctypes.data // room.itemsize) % ALIGNMENT :]
