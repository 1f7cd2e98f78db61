"""The plain backend, which makes only public calls: `assemble`, and PETSc's C compiler.

`backend.Backend` says what each function does.
"""

import ctypes
import hashlib
import os
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import firedrake as fd
import numpy as np
import petsctools
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.core.errors import ThermoflowError
from thermoflow.internals.kernel_cache import in_turns, processor_key


class _PlainNumber:
    """A form without arguments."""

    def __init__(self, form: ufl.Form) -> None:
        self._form = form

    def assemble(self) -> float:
        return float(fd.assemble(self._form))

    def within(self, entities: tuple[int, ...]) -> "_PlainNumber":
        return _PlainNumber(_over(entities, self._form))


class _PlainVector:
    """A linear form, with the storage that it is assembled into."""

    def __init__(self, form: ufl.Form) -> None:
        self._form = form
        self._tensor = fd.Cofunction(form.arguments()[0].function_space().dual())

    def assemble(self) -> Array:
        return fd.assemble(self._form, tensor=self._tensor).dat.data_ro.reshape(-1)

    def within(self, entities: tuple[int, ...]) -> "_PlainVector":
        return _PlainVector(_over(entities, self._form))


def number(form: ufl.Form) -> _PlainNumber:
    return _PlainNumber(form)


def vector(form: ufl.Form) -> _PlainVector:
    return _PlainVector(form)


def matrix(form: ufl.Form, mat_type: str, full_pattern: bool) -> Callable[[], PETSc.Mat]:
    tensor, room = None, ("cell",) if full_pattern else None

    def assemble() -> PETSc.Mat:
        nonlocal tensor
        tensor = fd.assemble(form, tensor=tensor, mat_type=mat_type, allocation_integral_types=room)
        return tensor.petscmat

    return assemble


def cell_matrices(form: ufl.Form) -> Callable[[], PETSc.Mat]:
    return matrix(form, "aij", full_pattern=True)


def entities(mesh: fd.MeshGeometry, patches: tuple[int, ...], facets: bool) -> tuple[int, ...]:
    """The patches themselves, since a measure takes those."""
    return patches


def own_cells(mesh: fd.MeshGeometry, patches: tuple[int, ...]) -> NDArray:
    by_cell = fd.FunctionSpace(mesh, "DG", 0)
    return np.flatnonzero(_covered(by_cell, fd.dx(patches)))


def own_facets(mesh: fd.MeshGeometry, patches: tuple[int, ...]) -> tuple[NDArray, NDArray]:
    by_facet = fd.FunctionSpace(mesh, "HDiv Trace", 0)
    cells, sides = np.nonzero(_covered(by_facet, fd.ds(patches)))
    return cells, sides


def inner_measure(marks: fd.Function, label: int) -> ufl.Measure:
    """Over all of them, since no public call makes a mesh that is in use accept a new label."""
    return ufl.Measure("dS", marks.function_space().mesh())


def numbering(space: fd.FunctionSpace) -> tuple[PETSc.LGMap, tuple[int, int]]:
    """Each rank writes the numbers of its own entries, and the halo brings it those of others."""
    numbers = fd.Function(space)
    with numbers.dat.vec_wo as entries:
        start, end = entries.getOwnershipRange()
        entries.array[:] = np.arange(start, end)
    size = space.block_size
    nodes = numbers.dat.data_ro_with_halos.ravel()[::size].astype(PETSc.IntType) // size
    return PETSc.LGMap().create(nodes, bsize=size, comm=space.mesh().comm), (start, end)


def mark_changed(function: fd.Function) -> None:
    """Asking for the right to write has that effect."""
    _ = function.dat.data_wo


def guard_kernel_cache() -> None:
    """No public part of Firedrake allows that, so `backend.plain_note` tells what to do."""


def slim_down(mesh: fd.MeshGeometry) -> None:
    """No public call does that."""


def library(
    source: str, flags: Sequence[str], linking: Sequence[str], comm: MPI.Comm
) -> ctypes.CDLL:
    """PETSc's own compiler and flags suit this machine and its MPI, so they are used."""
    petsc = petsctools.get_petscvariables()
    compiler = shlex.split(f"{petsc['CC']} {petsc['CC_FLAGS']}")
    # Those flags hide all symbols. The code comes from standard input.
    command = [*compiler, "-fPIC", "-shared", "-fvisibility=default", *flags, "-xc", "-", *linking]
    name = hashlib.sha256(repr((command, source, processor_key())).encode()).hexdigest()[:32]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    path = cache / "thermoflow-kernels" / f"{name}.so"
    build_library(command, source, path, comm)
    return ctypes.CDLL(str(path))


def build_library(command: Sequence[str], source: str, path: Path, comm: MPI.Comm) -> None:
    """See to it that every rank's cache has the file."""

    def provide() -> None:
        if not path.is_file():
            run_compiler(command, source, path)

    in_turns(comm, provide)


def run_compiler(command: Sequence[str], source: str, path: Path) -> None:
    """Compile on this rank. The file appears whole, so other jobs may share the cache."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        partial = Path(folder) / path.name
        ended = subprocess.run(
            [*command, "-o", str(partial)], input=source, capture_output=True, text=True
        )
        if ended.returncode:
            raise ThermoflowError(f"{command[0]} cannot compile a kernel: {ended.stderr[:2000]}")
        partial.replace(path)


def _over(patches: tuple[int, ...], form: ufl.Form) -> ufl.Form:
    """The same integrals, over some patches."""
    integrals = form.integrals()
    return ufl.Form(
        [integral.reconstruct(subdomain_id=patch) for integral in integrals for patch in patches]
    )


def _covered(space: fd.FunctionSpace, measure: ufl.Measure) -> NDArray[np.bool_]:
    """Over (own cell, node): whether that node's basis function has a weight under a measure."""
    weights = fd.assemble(fd.TestFunction(space) * measure).dat.data_ro_with_halos
    return weights[space.cell_node_map().values] > 0
