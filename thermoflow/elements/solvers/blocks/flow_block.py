"""Approximate inverses for the block of velocity and pressure,

    [ K  G ]
    [ D  C ]

G is the gradient and D the divergence. C is zero, unless a stabilisation or a weak condition ties
the pressure to itself.
"""

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from thermoflow.core.arrays import Array
from thermoflow.core.parallel import on_any
from thermoflow.elements.solvers.blocks.matrix import BlockMatrix
from thermoflow.elements.solvers.restricted import MatrixSum
from thermoflow.linalg.csr import from_local_block
from thermoflow.linalg.vectors import Channel

# This share of the diagonal pins a floating pressure, and is too small to touch any other mode.
SHIFT = 1e-10


class FlowBlock:
    """They need multigrid for L = D W G - C only, where W holds the inverse norms of K's rows.

    Those weigh inertia, viscosity and convection alike, whereas K's diagonal misses convection.
    Where there is a C, its terms are in D and G too, and L is far from symmetric. As PETSc does not
    transpose its smoothers, L itself is then transposed for the adjoint.
    """

    def __init__(self, blocks: BlockMatrix, floating: bool) -> None:
        velocity, pressure = blocks.velocity, blocks.pressure
        self._velocity, self._surface = blocks.fields[velocity], blocks.surface
        self._tangents = blocks.tangents
        self._gradient = blocks.couplings[velocity, pressure]
        self._divergence = blocks.couplings[pressure, velocity]
        self._own = blocks.couplings.get((pressure, pressure))
        self._free, self._floating = blocks.free[blocks.parts[velocity]], floating
        self._comm = PETSc.Comm(velocity.space.mesh().comm)
        self._vacant = 1 - blocks.free[blocks.parts[pressure]]
        self._has_vacancies = on_any(velocity.space.mesh().comm, self._vacant.any())
        laplacian = self._laplacian()
        self._matrix = _symmetric_part(laplacian)  # Its pattern holds L and its transpose alike.
        self._matrix.setOption(PETSc.Mat.Option.SPD, self._own is None)
        self._is_transposed = False
        self._take(laplacian)
        self.pressure_diagonal: Array = self._matrix.getDiagonal().array
        self._channel = Channel(self._matrix)
        self.solver = PETSc.KSP().create(self._comm)
        """That of L."""
        self.solver.setOperators(self._matrix)
        self._is_new = True

    @property
    def is_spoilt(self) -> bool:
        """Whether the stabilisation has changed. The formulas fail unless L has the present one."""
        return bool(self._own and self._own.version != self._own_version)

    def renew(self) -> None:
        """Let W and L catch up with the blocks."""
        if not self._is_new:
            self._take(self._laplacian())
        self._is_new = False

    def solve(self, force: Array, source: Array, transpose: bool) -> tuple[Array, Array]:
        """Meet the divergence, balance the rest by a pressure, and relax the force that is left."""
        velocity, pressure, left = self._balance(force, source, transpose)
        left -= self._push(pressure, transpose)
        return velocity + self.solve_momentum(left, transpose), pressure

    def solve_schur(self, source: Array, transpose: bool) -> Array:
        """For C - D K^-1 G. It is the least-squares commutator of Elman and others (2006)."""
        return self._balance(np.zeros_like(self._free), source, transpose)[1]

    def solve_momentum(self, force: Array, transpose: bool) -> Array:
        """For K: first on a surface that is clamped, and then within."""
        keep = self._tangents.keep
        if not self._surface:
            return keep(self._velocity.solve(keep(force), transpose))
        velocity = keep(self._surface.solve(keep(force), transpose))
        left = keep(force - self._resist(velocity, transpose))
        return velocity + keep(self._velocity.solve(left, transpose))

    def _balance(self, force: Array, source: Array, transpose: bool) -> tuple[Array, Array, Array]:
        """A velocity with that divergence, a pressure for the force left, and that force."""
        if self._own and transpose != self._is_transposed:
            _move(self._matrix.transpose(PETSc.Mat()), self._matrix)
            self._is_transposed = transpose
        potential = self._channel(self.solver.solve, source).copy()
        # W may be from before the walls last turned.
        velocity = self._tangents.keep(self._weights @ self._push(potential, transpose))
        left = force - self._resist(velocity, transpose)
        divergence = self._gradient if transpose else self._divergence
        excess = _product(divergence, self._weights @ left, source.size, transpose)
        if self._own:
            self._own.add_product(potential, excess, transpose)
        return velocity, self._channel(self.solver.solve, excess).copy(), left

    def _push(self, pressure: Array, transpose: bool) -> Array:
        gradient = self._divergence if transpose else self._gradient
        return _product(gradient, pressure, self._free.size, transpose)

    def _resist(self, velocity: Array, transpose: bool) -> Array:
        force = self._velocity.multiply(velocity, transpose)
        if self._surface:
            self._surface.terms.add_product(velocity, force, transpose)
        return force

    def _laplacian(self) -> PETSc.Mat:
        """L at the present blocks, as a new matrix."""
        self._weights = self._tangents.around(self._inverse_norms())
        weights = from_local_block(self._weights, self._comm)
        lift = _matrix_product(weights, self._gradient.total())
        matrix = _matrix_product(self._divergence.total(), lift)
        if self._own:
            own, self._own_version = self._own.total(), self._own.version
            matrix.axpy(-1.0, own)
            own.destroy()
        if self._has_vacancies:  # Their rows are empty, with no room for a diagonal.
            ones = from_local_block(sparse.csr_array(sparse.diags_array(self._vacant)), self._comm)
            matrix.axpy(1.0, ones)
            ones.destroy()
        return matrix

    def _take(self, laplacian: PETSc.Mat) -> None:
        """Use up a new L. It is made regular where a pressure floats or meets no free velocity."""
        matrix, self._is_transposed = self._matrix, False
        if self._own:
            matrix.zeroEntries()
            matrix.axpy(1.0, laplacian, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        else:
            _move(_symmetric_part(laplacian), matrix)
        laplacian.destroy()
        diagonal = matrix.getDiagonal()
        shifted = diagonal.array * (1 + SHIFT * self._floating)
        diagonal.array[:] = np.where(diagonal.array, shifted, 1)
        matrix.setDiagonal(diagonal)

    def _inverse_norms(self) -> sparse.csr_array:
        """W. On a clamped surface it has a small matrix for each node. Its zeros are all stored."""
        norms = self._velocity.row_norms()
        rows = columns = np.arange(norms.size)
        values = 1 / norms
        if surface := self._surface:
            sizes, axes = surface.row_norms()
            inverse = 1 / (sizes + norms[surface.entries[:, :1]])
            by_node = (axes * inverse[:, None, :]) @ axes.swapaxes(1, 2)
            values[surface.entries] = 0
            values = np.append(values, by_node)
            rows = np.append(rows, np.broadcast_to(surface.entries[:, :, None], by_node.shape))
            columns = np.append(columns, np.broadcast_to(surface.entries[:, None], by_node.shape))
        values *= self._free[rows] * self._free[columns]
        return sparse.csr_array((values, (rows, columns)), shape=(norms.size, norms.size))


def _symmetric_part(matrix: PETSc.Mat) -> PETSc.Mat:
    result = matrix.transpose(PETSc.Mat())
    result.axpy(1.0, matrix)
    result.scale(0.5)
    return result


def _move(source: PETSc.Mat, target: PETSc.Mat) -> None:
    """Copy a matrix into another of its pattern, and destroy it."""
    source.copy(target, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    source.destroy()


def _matrix_product(left: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
    """It uses its factors up. The result is a copy, as PETSc's own would keep them alive."""
    product = left.matMult(right)
    result = product.copy()
    for matrix in (product, left, right):
        matrix.destroy()
    return result


def _product(matrix: MatrixSum, operand: Array, size: int, transpose: bool) -> Array:
    matrix.add_product(operand, result := np.zeros(size), transpose)
    return result
