"""The fast backend, and the only module that imports private parts of Firedrake and PyOP2.

On a small mesh, `assemble` spends longer in Python and in inserting entries than in its kernel. So
Firedrake's compiled loops are bound to their arrays once, and then called directly.

`backend.Backend` says what each function does. Importing this module fails if a part is missing.
"""

import ctypes
import mmap
from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import ParloopFormAssembler, get_assembler
from firedrake.mesh import _Facets
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray
from pyop2 import compilation
from pyop2.compilation import load, make_so
from pyop2.global_kernel import compile_global_kernel
from pyop2.op2 import INC, Dat, DatKernelArg, DatParloopArg, GlobalKernel, Map, Parloop, Subset

from thermoflow.core.arrays import Array
from thermoflow.internals import kernel_cache

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
# The private methods that are used below. Naming them here finds a missing one before a run begins.
_METHODS = (
    ParloopFormAssembler.allocate,
    ParloopFormAssembler.parloops,
    Parloop.arglist,
    Parloop.global_to_local_begin,
    Parloop.global_to_local_end,
    Dat.local_to_global_begin,
    Dat.local_to_global_end,
    Map._global_kernel_arg,
    _Facets.subset,
    fd.MeshTopology.interior_facets,
    fd.MeshTopology.exterior_facets,
    fd.MeshTopology.cell_subset,
)


class _BoundLoops:
    """Compiled loops with the addresses of their arrays. They add to `outputs`, from zero."""

    def __init__(self, parloops: Sequence[Parloop], outputs: Sequence[Array]) -> None:
        self._outputs = outputs
        self._parloops = parloops  # They own the arrays whose addresses the calls hold.
        self._with_halos = [loop for loop in parloops if loop.comm.size > 1]
        self._calls = [
            (compile_global_kernel(loop.global_kernel, loop.comm), loop.iterset.size, loop.arglist)
            for loop in parloops
        ]

    def run(self) -> None:
        for loop in self._with_halos:
            loop.global_to_local_begin()
            loop.global_to_local_end()
        for output in self._outputs:
            output.fill(0)
        for kernel, size, arguments in self._calls:
            kernel(0, size, *arguments)


class _BoundNumber:
    """Loops that each add to a sum of their own."""

    def __init__(self, parloops: Sequence[Parloop], comm: MPI.Comm) -> None:
        self._parloops = parloops
        self._comm = comm
        self._sums = [loop.arguments[0].data.data for loop in parloops]
        self._loops = _BoundLoops(parloops, self._sums)

    def assemble(self) -> float:
        self._loops.run()
        return self._comm.allreduce(sum((part.item() for part in self._sums), 0.0))

    def within(self, entities: Subset) -> "_BoundNumber":
        return _BoundNumber([_over(entities, loop) for loop in self._parloops], self._comm)


class _BoundVector:
    """Loops that all add to one `Dat`."""

    def __init__(self, parloops: Sequence[Parloop], dat: Dat) -> None:
        self._parloops = parloops
        self._dat = dat
        self._values = dat.data_ro.reshape(-1)
        self._loops = _BoundLoops(parloops, [dat.data_wo_with_halos])

    def assemble(self) -> Array:
        self._loops.run()
        if self._dat.comm.size > 1:
            self._dat.local_to_global_begin(INC)
            self._dat.local_to_global_end(INC)
        return self._values

    def within(self, entities: Subset) -> "_BoundVector":
        return _BoundVector([_over(entities, loop) for loop in self._parloops], self._dat)


def number(form: ufl.Form) -> _BoundNumber:
    assembler = get_assembler(form)
    return _BoundNumber(assembler.parloops(assembler.allocate()), form.ufl_domain().comm)


def vector(form: ufl.Form) -> _BoundVector:
    assembler = get_assembler(form)
    tensor = assembler.allocate()
    return _BoundVector(assembler.parloops(tensor), tensor.dat)


def matrix(form: ufl.Form, mat_type: str, full_pattern: bool) -> Callable[[], PETSc.Mat]:
    room = ("cell",) if full_pattern else None
    assembler = get_assembler(form, mat_type=mat_type, allocation_integral_types=room)
    tensor = assembler.allocate()
    return lambda: assembler.assemble(tensor=tensor).petscmat


def cell_matrices(form: ufl.Form) -> Callable[[], PETSc.Mat]:
    """The loops store each cell's matrix, and PETSc adds those up without searching for entries."""
    assembler = get_assembler(form, mat_type="aij", allocation_integral_types=("cell",))
    tensor = assembler.allocate()
    space = form.arguments()[0].function_space()
    nodes = space.cell_node_map().values.astype(PETSc.IntType)
    count = nodes.shape[1]
    cells = fd.Function(fd.VectorFunctionSpace(space.mesh(), "DG", 0, dim=count**2))
    values = cells.dat.data_wo.reshape(-1)
    parloops = [_writing_to(cells, loop) for loop in assembler.parloops(tensor)]
    loops = _BoundLoops(parloops, [values])
    nodes[cells.cell_node_map().values[:, 0]] = nodes.copy()
    total = tensor.petscmat
    total.setPreallocationCOOLocal(
        np.repeat(nodes, count, axis=1).ravel(), np.tile(nodes, count).ravel()
    )

    def assemble() -> PETSc.Mat:
        loops.run()
        total.setValuesCOO(values, PETSc.InsertMode.INSERT_VALUES)
        return total

    return assemble


def entities(mesh: fd.MeshGeometry, patches: tuple[int, ...], facets: bool) -> Subset:
    if facets:
        return mesh.exterior_facets.subset(patches)
    return Subset(mesh.cell_set, _cells_with_halo(mesh, patches))


def own_cells(mesh: fd.MeshGeometry, patches: tuple[int, ...]) -> NDArray:
    cells = _cells_with_halo(mesh, patches)
    return cells[cells < mesh.cell_set.size]


def own_facets(mesh: fd.MeshGeometry, patches: tuple[int, ...]) -> tuple[NDArray, NDArray]:
    facets = mesh.exterior_facets
    chosen = facets.subset(patches).indices
    chosen = chosen[chosen < facets.set.size]
    sides = facets.local_facet_dat.data_ro_with_halos
    return facets.facet_cell.ravel()[chosen], sides.ravel()[chosen]


def inner_measure(marks: fd.Function, label: int) -> ufl.Measure:
    mesh = marks.function_space().mesh()
    mesh.mark_entities(marks, label)
    facets = mesh.interior_facets
    facets.unique_markers = sorted({*facets.unique_markers, label})
    return ufl.Measure("dS", mesh, label)


def numbering(space: fd.FunctionSpace) -> tuple[PETSc.LGMap, tuple[int, int]]:
    return space.dof_dset.lgmap, space.dof_dset.layout_vec.getOwnershipRange()


def mark_changed(function: fd.Function) -> None:
    function.dat.halo_valid = False


@cache
def guard_kernel_cache() -> None:
    """By itself, PyOP2 calls MPI only on the ranks that miss their cache, which wait for ever."""

    @wraps(make_so)
    def guarded(compiler: Any, code: str, extension: str, comm: MPI.Comm) -> Any:
        keyed = f"{code}\n/* For processors of the kind {kernel_cache.processor_key()}. */\n"
        return kernel_cache.in_turns(
            comm, lambda: make_so(compiler, keyed, extension, MPI.COMM_SELF)
        )

    compilation.make_so = guarded


def slim_down(mesh: fd.MeshGeometry) -> None:
    _ = mesh.exterior_facets  # It is made from the first of the tables that go.
    for table in ("cell_closure", "entity_orientations", "interior_facets"):
        vars(mesh.topology).pop(table, None)
    # Once Firedrake has numbered the facets, it needs these two tables no more.
    _ = mesh.topology._interior_facet_numbers_classes_set
    vars(mesh.topology).pop("_facet_ordering", None)
    vars(mesh.exterior_facets).pop("point2facetnumber", None)
    # A label keeps the hash table that it was filled through. One given its points has none.
    plex, name = mesh.topology_dm, "interior_facets"
    if plex.getStratumSize(name, 1):
        points = plex.getStratumIS(name, 1)
        plex.removeLabel(name)
        plex.createLabel(name)
        plex.getLabel(name).setStratumIS(1, points)
    for table in ("_rtree", "_rtree_cache", "_bounding_box_coords_cache"):
        vars(mesh).pop(table, None)
    # These two sections are equal, and each has an entry for every cell, facet and edge too.
    mesh.topology._vertex_numbering = fd.FunctionSpace(mesh, "CG", 1).global_numbering
    # This vector of zeros only shows PETSc the layout. Pages that are given back read as zeros.
    zeros, system = mesh.coordinates.dof_dset.layout_vec.array_r, ctypes.CDLL(None)
    if not zeros.any():
        first = -(-zeros.ctypes.data // mmap.PAGESIZE) * mmap.PAGESIZE
        size = max(0, zeros.ctypes.data + zeros.nbytes - first) // mmap.PAGESIZE * mmap.PAGESIZE
        system.madvise(ctypes.c_void_p(first), ctypes.c_size_t(size), mmap.MADV_DONTNEED)
    if hasattr(system, "malloc_trim"):
        system.malloc_trim(0)
        # From here on, the C library keeps what a step frees, or the next would wait for new pages.
        system.mallopt(_M_MMAP_MAX, 0)
        system.mallopt(_M_TRIM_THRESHOLD, -1)


def library(
    source: str, flags: Sequence[str], linking: Sequence[str], comm: MPI.Comm
) -> ctypes.CDLL:
    return load(source, "c", flags, linking, comm)


def _cells_with_halo(mesh: fd.MeshGeometry, patches: tuple[int, ...]) -> NDArray:
    return np.concatenate([mesh.cell_subset(patch).indices for patch in patches])


def _over(entities: Subset, parloop: Parloop) -> Parloop:
    """The same loop, over some of its cells or facets."""
    kernel = parloop.global_kernel
    partial = GlobalKernel(kernel.local_kernel, kernel.arguments, subset=True)
    return Parloop(partial, entities, parloop.arguments)


def _writing_to(cells: fd.Function, parloop: Parloop) -> Parloop:
    """The same loop, with the cell's entry of a function in the place of its matrix."""
    kernel = parloop.global_kernel
    visited = parloop.iterset
    is_subset = isinstance(visited, Subset)
    to_cell = cells.cell_node_map()
    if (visited.superset if is_subset else visited) is not to_cell.iterset:
        to_cell = cells.exterior_facet_node_map()
    output = DatKernelArg(cells.dat.dim, to_cell._global_kernel_arg)
    return Parloop(
        GlobalKernel(kernel.local_kernel, [output, *kernel.arguments[1:]], subset=is_subset),
        visited,
        [DatParloopArg(cells.dat, to_cell), *parloop.arguments[1:]],
    )
