"""The correlation in space of a field's prior."""

import math
from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.elements.controls.control import ElementControl
from thermoflow.elements.forms.nodal import nodal_weights
from thermoflow.geometry.domain import Domain
from thermoflow.linalg.petsc_options import Options
from thermoflow.linalg.symmetric import solve, solver
from thermoflow.linalg.vectors import Channel, wrap

# Up to so many nodes, factors on every rank are much faster than multigrid, and take no room.
FEW_NODES = 5000
# Daon and Stadler's divisor of the Robin term, which keeps the variance at edges near that within.
ROBIN = 1.42


class MaternCorrelation:
    """A Matérn field u of unit variance, as the solution of

        delta u - gamma Laplacian(u) = white noise

    in the control's regions, or along its boundaries. With A the matrix of the left side and M
    the diagonal mass, M^(-1/2) A whitens it. Its correlation falls to about 0.14 over
    `correlation_length`. See Lindgren, Rue and Lindström (2011).

    An axisymmetric field is correlated as a plane one is.
    """

    def __init__(self, domain: Domain, control: ElementControl) -> None:
        self._domain, self._control, self._comm = domain, control, domain.comm
        self._free, self._on = ~control.pinned, control.settings.on
        self._measure = domain.plain_measure(self._on)(degree=4)
        self._test = fd.TestFunction(control.node_space)
        trial = fd.TrialFunction(control.node_space)
        mass = trial * self._test * self._measure
        diagonal = fd.assemble(mass, diagonal=True).dat.data_ro[control.nodes]
        size = fd.assemble(1 * self._measure)
        self._roots = np.sqrt(diagonal * size / self._comm.allreduce(diagonal.sum()))[self._free]
        self._matrix = self._operator(trial)
        self._channel = Channel(self._matrix)
        options: Options = {"pc_type": "gamg"}
        if 0 < self._matrix.getSize()[0] <= FEW_NODES:
            options = {"ksp_type": "preonly", "pc_type": "redundant"}
        self._solver = solver(self._matrix, options)

    def whiten(self, values: Array, transpose: bool = False) -> Array:
        if transpose:
            return self._each(lambda nodal: self._multiply(nodal / self._roots), values)
        return self._each(lambda nodal: self._multiply(nodal) / self._roots, values)

    def colour(self, values: Array, transpose: bool = False) -> Array:
        if transpose:
            return self._each(lambda nodal: self._roots * solve(self._solver, nodal), values)
        return self._each(lambda nodal: solve(self._solver, self._roots * nodal), values)

    def variances(self) -> Array:
        rows = np.arange(*self._matrix.getOwnershipRange())
        variances = np.zeros(len(self._free))
        for row in range(self._matrix.getSize()[0]):
            variances[self._free] += solve(self._solver, self._roots * (rows == row)) ** 2
        return variances

    def _multiply(self, nodal: Array) -> Array:
        return self._channel.multiply(self._matrix, nodal)

    def _each(self, operation: Callable[[Array], Array], values: Array) -> Array:
        """Apply it to the free nodes of each level and component."""
        result = np.zeros(values.shape)
        for level, component in np.ndindex(len(values), values.shape[2]):
            result[level, self._free, component] = operation(values[level, self._free, component])
        return result

    def _operator(self, trial: ufl.Argument) -> PETSc.Mat:
        """A, between the nodes that are not pinned."""
        domain, length = self._domain, self._control.settings.correlation_length
        assert length
        dimension = domain.dimension - domain.places.is_boundary(self._on)
        gamma, delta = matern_coefficients(dimension, length)
        slopes = ufl.inner(domain.slope(trial, self._on), domain.slope(self._test, self._on))
        integrand = fd.Constant(gamma) * slopes + fd.Constant(delta) * trial * self._test
        whole = fd.assemble(integrand * self._measure, mat_type="aij").petscmat
        nodes = self._control.nodes[self._free]
        rows = (whole.getOwnershipRange()[0] + nodes).astype(PETSc.IntType)
        chosen = PETSc.IS().createGeneral(rows, self._comm)
        matrix = whole.createSubMatrix(chosen, chosen)
        whole.destroy()
        robin = math.sqrt(gamma * delta) / ROBIN * self._edge_sizes()[nodes]
        matrix.setDiagonal(wrap(robin, self._comm), PETSc.InsertMode.ADD_VALUES)
        return matrix

    def _edge_sizes(self) -> Array:
        """The share of the edge of the control's places for which each node stands.

        No measure integrates over the rim of a boundary. But by Gauss's theorem, the integral of
        a basis function's slope is that of the function times the outward normal along the edge.
        """
        slope = self._domain.slope(self._test, self._on)
        parts = [fd.assemble(part * self._measure).dat.data_ro for part in slope]
        return np.linalg.norm(parts, axis=0) * self._may_be_on_edge()

    def _may_be_on_edge(self) -> NDArray[np.bool_]:
        """Where a boundary bends, that integral is not zero, though the node is not on its rim."""
        domain, space = self._domain, self._control.node_space
        if not domain.places.is_boundary(self._on):
            return np.array(True)
        own = domain.nodal_measure(self._on, space)
        every = own.reconstruct(subdomain_id="everywhere")
        return nodal_weights(space, every) > (1 + 1e-9) * nodal_weights(space, own)


def matern_coefficients(dimension: int, length: float) -> tuple[float, float]:
    """gamma and delta for unit variance and a correlation length, in so many dimensions."""
    smoothness = 2 - dimension / 2
    kappa = math.sqrt(8 * smoothness) / length
    spread = math.sqrt((4 * math.pi) ** (dimension / 2) / math.gamma(smoothness))
    gamma = 1 / (kappa**smoothness * spread)
    return gamma, gamma * kappa**2
