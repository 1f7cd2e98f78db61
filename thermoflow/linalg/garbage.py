"""Freeing a problem of which PETSc holds a part. Python's collector cannot see through PETSc."""

import weakref
from collections.abc import Callable
from types import SimpleNamespace

from firedrake.petsc import PETSc, garbage_cleanup
from mpi4py import MPI


class Contexts:
    """The Python side of some PETSc matrices and preconditioners, kept by the owner of those.

    PETSc refers to the functions only weakly. Otherwise they would keep their owner alive.
    """

    def __init__(self) -> None:
        self._functions: list[Callable[..., None]] = []

    def make(self, **methods: Callable[..., None]) -> SimpleNamespace:
        """A context with these methods, under the names that PETSc calls."""
        self._functions += methods.values()
        return SimpleNamespace(**{name: weakref.proxy(method) for name, method in methods.items()})


def destroy_dropped(comm: MPI.Comm) -> None:
    """Destroy the PETSc objects that all ranks have dropped. On several, nothing else does."""
    PETSc.garbage_cleanup(comm)


def collect(comm: MPI.Comm) -> None:
    """Free all that is no longer used. Collective."""
    garbage_cleanup(comm)
