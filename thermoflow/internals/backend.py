"""What the rest of the package may ask of Firedrake's insides, and which module answers.

`direct` answers by private calls. If this Firedrake lacks any of them, `plain` answers by public
ones, with the same numbers but more slowly.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Protocol, TypeAlias, TypeVar

import firedrake as fd
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from thermoflow.core.arrays import Array

Entities: TypeAlias = Any
"""Some cells or boundary facets, in a form that only the backend that made it can read."""
Result = TypeVar("Result", covariant=True)


class Assembler(Protocol[Result]):
    """A form that is ready to be assembled many times."""

    def assemble(self) -> Result:
        """Its value for the present coefficients. The next call may overwrite it. Collective."""

    def within(self, entities: Entities) -> "Assembler[Result]":
        """The same integrals over some entities. The form's own measure must be everywhere."""


class Backend(Protocol):
    """The functions that `direct` and `plain` both have. Patches are the mesh's integer labels."""

    def number(self, form: ufl.Form) -> Assembler[float]:
        """The assembler of a form without arguments."""

    def vector(self, form: ufl.Form) -> Assembler[Array]:
        """The assembler of a linear form, which gives this rank's entries as a flat array."""

    def matrix(self, form: ufl.Form, mat_type: str, full_pattern: bool) -> Callable[[], PETSc.Mat]:
        """A function that assembles a bilinear form.

        With a `full_pattern` even a boundary's form has room for all that any cell can couple.
        """

    def cell_matrices(self, form: ufl.Form) -> Callable[[], PETSc.Mat]:
        """As `matrix`, for a form on one scalar space. It may spend memory to gain speed."""

    def entities(self, mesh: fd.MeshGeometry, patches: tuple[int, ...], facets: bool) -> Entities:
        """The boundary facets, or else the cells, of some patches."""

    def own_cells(self, mesh: fd.MeshGeometry, patches: tuple[int, ...]) -> NDArray:
        """The numbers of this rank's own cells in some patches. Collective."""

    def own_facets(
        self, mesh: fd.MeshGeometry, patches: tuple[int, ...]
    ) -> tuple[NDArray, NDArray]:
        """This rank's own boundary facets in some patches. Collective.

        For each facet: the number of its cell, and which side of that cell it is.
        """

    def inner_measure(self, marks: fd.Function, label: int) -> ufl.Measure:
        """One over the inner facets on which a function of "HDiv Trace" is 1, and perhaps others.

        It may give them this label, which must be new. Collective.
        """

    def numbering(self, space: fd.FunctionSpace) -> tuple[PETSc.LGMap, tuple[int, int]]:
        """The map from local to global entries, and the range that this rank owns. Collective."""

    def mark_changed(self, function: fd.Function) -> None:
        """Tell Firedrake that a function's own values were written, so its halo is out of date."""

    def guard_kernel_cache(self) -> None:
        """From now on, let Firedrake's kernels be compiled in turns, and keyed by processor."""

    def slim_down(self, mesh: fd.MeshGeometry) -> None:
        """Free what a mesh needs only to make spaces and find points. It comes back if needed."""

    def library(
        self, source: str, flags: Sequence[str], linking: Sequence[str], comm: MPI.Comm
    ) -> ctypes.CDLL:
        """Some C code, compiled once into a cache on disk and then loaded. Collective."""


def backend() -> Backend:
    """The fast backend if this Firedrake allows it, and otherwise the plain one."""
    return _choice()[0]


def plain_note() -> str | None:
    """The line that tells a user why the plain backend is in use; None if it is not."""
    return _choice()[1]


@cache
def _choice() -> tuple[Backend, str | None]:
    try:
        import thermoflow.internals.direct as direct
    except (ImportError, AttributeError) as error:
        import thermoflow.internals.plain as plain

        note = (
            f"this Firedrake lacks a part that thermoflow uses for speed ({error}), "
            "so plain assembly is used. The results are the same, but take longer. "
            "All nodes of a job must share one kernel cache, and have one kind of processor."
        )
        return plain, note
    return direct, None
