"""One scalar matrix as the operator on all components of a vector, which it reads only once."""

import ctypes
from collections.abc import Callable
from importlib import resources

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from thermoflow.core.arrays import Array
from thermoflow.elements.forms.kernels.sparse import CellMatrix
from thermoflow.internals.backend import backend
from thermoflow.linalg.garbage import Contexts
from thermoflow.linalg.vectors import wrap

# The rows are too short for the compiler's vectors to pay.
_FLAGS = ("-O2", "-fno-fast-math", "-fno-tree-loop-vectorize", "-ftree-slp-vectorize")


class SharedProduct:
    """A PETSc `matrix`, and the methods that PETSc calls for it."""

    def __init__(self, scalar: CellMatrix, components: int) -> None:
        self._scalar, self._components, sparsity = scalar, components, scalar.sparsity
        own, others, comm = sparsity.own, sparsity.others, sparsity.comm
        source = resources.files(__package__).joinpath("product.c").read_text(encoding="utf-8")
        index = "int" if own.indices.itemsize == 4 else "long"
        source = f"#define SIZE {components}\n#define INDEX {index}\n{source}"
        self._library = backend().library(source, _FLAGS, (), comm)
        arrays = own.indptr, own.indices, scalar.values
        self._arguments = [ctypes.c_long(sparsity.size), *map(_address, arrays)]

        self._contexts = Contexts()
        context = self._contexts.make(
            mult=self.multiply, multTranspose=self.multiply_transposed, getDiagonal=self.diagonal
        )
        size = (components * sparsity.size, None)
        self.matrix = PETSc.Mat().createPython((size, size), context, comm=comm)
        self.matrix.assemble()
        self._parallel = comm.size > 1
        if self._parallel:
            self._rows = np.flatnonzero(np.diff(others.indptr))
            foreign, columns = np.unique(others.indices, return_inverse=True)
            starts = np.append(others.indptr[self._rows], others.nnz)
            shape = len(self._rows), len(foreign)
            self._border = sparse.csr_array((np.zeros(others.nnz), columns, starts), shape=shape)
            self._border.data = scalar.values[own.nnz : sparsity.stored]
            self._halo = np.zeros((len(foreign), components))
            self._halo_vec = wrap(self._halo.reshape(-1), PETSc.COMM_SELF)
            wanted = PETSc.IS().createBlock(components, foreign, comm=PETSc.COMM_SELF)
            whole = self.matrix.createVecRight()
            self._scatter = PETSc.Scatter().create(whole, wanted, self._halo_vec, None)

    def multiply(self, _: PETSc.Mat, operand: PETSc.Vec, result: PETSc.Vec) -> None:
        if self._parallel:
            self._scatter.begin(operand, self._halo_vec)
        self._in_own_columns(self._library.multiply, operand, result)
        if self._parallel:
            self._scatter.end(operand, self._halo_vec)
            self._by_node(result.array)[self._rows] += self._border @ self._halo

    def multiply_transposed(self, _: PETSc.Mat, operand: PETSc.Vec, result: PETSc.Vec) -> None:
        self._in_own_columns(self._library.multiply_transposed, operand, result)
        if self._parallel:
            self._halo[:] = self._border.T @ self._by_node(operand.array_r)[self._rows]
            self._scatter.scatter(self._halo_vec, result, addv=True, mode="reverse")

    def diagonal(self, _: PETSc.Mat, result: PETSc.Vec) -> None:
        diagonal = self._scalar.matrix.getDiagonal()
        result.array_w[:] = np.repeat(diagonal.array_r, self._components)
        diagonal.destroy()

    def _in_own_columns(self, routine: Callable, operand: PETSc.Vec, result: PETSc.Vec) -> None:
        routine(*self._arguments, _address(operand.array_r), _address(result.array_w))

    def _by_node(self, values: Array) -> Array:
        return values.reshape(-1, self._components)


def _address(array: np.ndarray) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)
