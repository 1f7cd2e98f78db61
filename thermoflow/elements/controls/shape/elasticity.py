"""The mesh as an elastic body. It carries the walls' displacement inward, and measures its size.

    -div(2 mu sym grad s) = 0

The stiffness mu is a harmonic function that is large at the free walls, over the square of the
cells' size. So the cells at those walls, and small ones anywhere, move nearly as a whole. The first
factor is that of Schulz and Siebenborn (2016). In 3D, it alone lets a growing tip crush cells.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from scipy import sparse
from ufl.classes import Expr

from thermoflow.core.arrays import Array
from thermoflow.elements.controls.shape.vertices import FreeVertices
from thermoflow.linalg.csr import from_local_block
from thermoflow.linalg.petsc_options import Options
from thermoflow.linalg.symmetric import solve, solver
from thermoflow.linalg.vectors import wrap

# The stiffness at the free walls. At the fixed ones it is 1.
WALL_STIFFNESS = 500.0
_FACTORS: Options = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
_MULTIGRID: Options = {"pc_type": "gamg", "ksp_max_it": 2000}


class Elasticity:
    """Its methods take and give vectors at this rank's vertices, over (vertex, axis).

    With `factored`, its matrices are factored. Otherwise they are solved by multigrid.
    """

    def __init__(self, vertices: FreeVertices, factored: bool) -> None:
        self._vertices, self._domain = vertices, vertices.domain
        self._options = _FACTORS if factored else _MULTIGRID

    def extend(self, wall: Array) -> Array:
        """The displacement of all vertices, from that of the free walls."""
        wall = self._vertices.projected(wall)
        return wall - self._inner.solve(self._forces(wall))

    def gather(self, forces: Array) -> Array:
        """The transpose of `extend`: the forces on the walls that do the same work."""
        return self._vertices.projected(forces - self._forces(self._inner.solve(forces)))

    def resist(self, wall: Array) -> Array:
        """The forces that hold the walls at a displacement. This is the shape's metric."""
        return self._vertices.projected(self._forces(self.extend(wall)))

    def give_way(self, forces: Array) -> Array:
        """The inverse of `resist`: the walls' displacement under some forces on them."""
        projected = self._vertices.projected
        return projected(self._whole.solve(projected(forces)))

    @property
    def typical_energy(self) -> float:
        """About that of a wave as long as the walls, with a root mean square of 1."""
        vertices = self._vertices
        return WALL_STIFFNESS * 2 * np.pi / vertices.extent * self._domain.size(vertices.on)

    def _forces(self, displacement: Array) -> Array:
        forces = np.zeros(displacement.shape)
        vecs = [wrap(part.ravel(), self._domain.comm) for part in (displacement, forces)]
        self._matrix.mult(*vecs)
        for vec in vecs:
            vec.destroy()
        return forces

    @cached_property
    def _inner(self) -> "_Guided":
        directions = self._vertices.directions * ~self._vertices.is_free[:, None, None]
        return _Guided(self._matrix, directions, self._vertices.own, self._options)

    @cached_property
    def _whole(self) -> "_Guided":
        return _Guided(self._matrix, self._vertices.directions, self._vertices.own, self._options)

    @cached_property
    def _matrix(self) -> PETSc.Mat:
        domain, space = self._domain, self._vertices.vectors
        trial, test = fd.TrialFunction(space), fd.TestFunction(space)
        reach = fd.Constant(np.ptp(domain.bounds, axis=0).max())
        # The second term holds a mesh that has no fixed boundary.
        integrand = strain_term(trial, test, domain.radius) + ufl.dot(trial, test) / reach**2
        walls = domain.plain_measure(self._vertices.on)(degree=1)
        wall_cell = fd.Constant(fd.assemble(domain.cell_size * walls) / fd.assemble(1 * walls))
        stiffness = self._stiffness() * (wall_cell / domain.cell_size) ** 2
        form = stiffness * integrand * domain.measure(None, 2)
        return fd.assemble(form, mat_type="aij").petscmat

    def _stiffness(self) -> fd.Function:
        vertices, domain = self._vertices, self._domain
        stiffness = fd.Function(vertices.space)
        trial, test = fd.TrialFunction(vertices.space), fd.TestFunction(vertices.space)
        free = tuple(sorted(domain.places.patches(vertices.on)))
        values = [(1.0, vertices.fixed_patches), (WALL_STIFFNESS, free)]
        conditions = [fd.DirichletBC(vertices.space, value, on) for value, on in values if on]
        laplace = ufl.dot(ufl.grad(trial), ufl.grad(test)) * domain.measure(None, 2)
        fd.solve(
            fd.assemble(laplace, bcs=conditions),
            stiffness,
            fd.Cofunction(vertices.space.dual()),
            solver_parameters={"ksp_type": "cg", "ksp_rtol": 1e-13, **self._options},
        )
        stiffness.dat.data[:] = stiffness.dat.data_ro.clip(1, WALL_STIFFNESS)
        return stiffness


def strain_term(displacement: Expr, test: Expr, radius: Expr | None) -> Expr:
    """2 e(s) : e(v), with the strain e = sym grad. About an axis, that includes the hoop strain."""
    product = ufl.inner(ufl.sym(ufl.grad(displacement)), ufl.sym(ufl.grad(test)))
    return 2 * (product if radius is None else product + displacement[1] * test[1] / radius**2)


class _Guided:
    """Solves with a matrix K, while each vertex moves only in some directions.

    With P the projection onto those, the matrix is P K P + (I - P) diag K.
    """

    def __init__(
        self, matrix: PETSc.Mat, directions: Array, points: Array, options: Options
    ) -> None:
        self._directions, dimension = directions, points.shape[1]
        diagonal = matrix.getDiagonal().array_r.reshape(-1, dimension).mean(axis=1)
        guided = matrix.ptap(_block_diagonal(directions, matrix.comm))
        blocked = (np.eye(dimension) - directions) * diagonal[:, None, None]
        guided.axpy(1, _block_diagonal(blocked, matrix.comm))
        guided.setBlockSize(dimension)
        guided.setNearNullSpace(_rigid_motions(points, matrix.comm))
        self._solver = solver(guided, options)

    def solve(self, forces: Array) -> Array:
        load = np.einsum("nij,nj->ni", self._directions, forces)
        found = solve(self._solver, load.ravel()).reshape(forces.shape)
        return np.einsum("nij,nj->ni", self._directions, found)


def _block_diagonal(blocks: Array, comm: PETSc.Comm) -> PETSc.Mat:
    count, size = len(blocks), len(blocks) * blocks.shape[1]
    matrix = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1)), shape=(size, size))
    return from_local_block(sparse.csr_array(matrix), comm)


def _rigid_motions(points: Array, comm: PETSc.Comm) -> PETSc.NullSpace:
    """Multigrid needs to know what costs no energy."""
    positions = PETSc.Vec().createWithArray(points.ravel().copy(), bsize=points.shape[1], comm=comm)
    return PETSc.NullSpace().createRigidBody(positions)
