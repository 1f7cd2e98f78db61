"""What an instrument would read at one step: a field at many sites, or a quantity."""

from typing import Protocol

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from thermoflow.core.arrays import Array
from thermoflow.core.exchange import Route, Stretches
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.goals.quantities import Formula, Measurement
from thermoflow.elements.observations.measured.windows import WindowRule
from thermoflow.geometry.domain import Domain
from thermoflow.geometry.points import ScatteredPoints
from thermoflow.internals.backend import backend

Sites = NDArray[np.intp] | slice
# So many quadrature points are located at a time, to bound the memory.
POINTS_AT_ONCE = 200_000
# A window counts if at least this share of its weight lies in the mesh.
LEAST_SHARE = 0.5 - 1e-9


class Sensor(Protocol):
    """Readings are arrays over (site, component), for some of this rank's sites. Collective."""

    reached: NDArray[np.bool_]
    """The sites of which any part lies in the mesh."""
    usable: NDArray[np.bool_]
    """The sites at which the model can say what would be measured."""

    def read(self, sites: Sites, tangent: bool = False) -> Array:
        """The readings at the variables' present values, or their derivatives."""

    def add_gradient(self, sites: Sites, slopes: Array, second: bool = False) -> None:
        """Add the gradient of slopes . readings to the adjoints, or to the second adjoints."""

    def add_curvature(self, sites: Sites, slopes: Array) -> None:
        """Add its second derivative along the tangents to the second adjoints."""


class CurveSensor:
    """A quantity or a state. It has one site, which one rank holds."""

    def __init__(self, quantity: "Measurement | Formula", comm: MPI.Comm, own_sites: int) -> None:
        self._quantity, self._comm = quantity, comm
        self.reached = self.usable = np.ones(own_sites, dtype=bool)

    def read(self, sites: Sites, tangent: bool = False) -> Array:
        quantity = self._quantity
        value = self._comm.allreduce(quantity.local_slope()) if tangent else quantity.value()
        return np.full((len(self.usable), 1), value)[sites]

    def add_gradient(self, sites: Sites, slopes: Array, second: bool = False) -> None:
        self._quantity.add_gradient(self._comm.allreduce(float(slopes.sum())), second)

    def add_curvature(self, sites: Sites, slopes: Array) -> None:
        self._quantity.add_curvature(self._comm.allreduce(float(slopes.sum())))


class FieldSensor:
    """A field's weighted means over windows: a sparse matrix, with a row for each site.

    Before a product, a rank fetches the values at just those nodes that its rows touch.
    """

    def __init__(
        self,
        domain: Domain,
        variable: Variable,
        sites: Array,
        rules: tuple[WindowRule, WindowRule],
        walls: list[str],
        still_outside: bool,
    ) -> None:
        """A window may reach beyond `walls`, but no other boundary: the flow there is not known."""
        self._variable, space = variable, variable.space
        matrix, shares, whole = _refined_means(domain, space, sites, *rules)
        nodes, columns = np.unique(matrix.indices, return_inverse=True)
        matrix = sparse.csr_array((matrix.data, columns, matrix.indptr), (len(sites), len(nodes)))

        owned = Stretches(domain.comm, variable.array.size // space.value_size)
        self._route = Route(domain.comm, owned.owners(nodes))
        asked = self._route.send(nodes.astype(np.int64)) - owned.stretch.start
        self._lent = sparse.csr_array(
            (np.ones(len(asked)), asked, np.arange(len(asked) + 1)),
            (len(asked), len(owned.stretch)),
        )

        marks = _off_walls(domain, space, walls)[: len(owned.stretch)]
        at_ports = self._route.answer(self._lent @ marks)
        near_port = abs(matrix) @ at_ports > 0
        self.reached = np.diff(matrix.indptr) > 0
        self.usable = whole | ((shares >= LEAST_SHARE) & ~near_port)
        scales = self.usable / (1.0 if still_outside else shares.clip(min=LEAST_SHARE))
        self._matrix = sparse.csr_array(sparse.diags_array(scales) @ matrix)

    def read(self, sites: Sites, tangent: bool = False) -> Array:
        variable = self._variable.tangent if tangent else self._variable
        return self._rows(sites) @ self._route.answer(self._lent @ self._by_node(variable.array))

    def add_gradient(self, sites: Sites, slopes: Array, second: bool = False) -> None:
        target = self._by_node(self._variable.second_adjoint if second else self._variable.adjoint)
        target += self._lent.T @ self._route.send(self._rows(sites).T @ slopes)

    def add_curvature(self, sites: Sites, slopes: Array) -> None:
        """It is linear, and so has none."""

    def _rows(self, sites: Sites) -> sparse.csr_array:
        return self._matrix if isinstance(sites, slice) else self._matrix[sites]

    def _by_node(self, values: Array) -> Array:
        return values.reshape(-1, self._variable.space.value_size)


def _refined_means(
    domain: Domain, space: fd.FunctionSpace, sites: Array, rule: WindowRule, finer: WindowRule
) -> tuple[sparse.csr_array, Array, NDArray[np.bool_]]:
    """As `_window_means`, with the finer rule for cut windows of which enough may be inside."""
    matrix, shares, whole = _window_means(domain, space, sites, *rule)
    cut = np.flatnonzero(~whole & (shares > LEAST_SHARE / 4))
    better, shares[cut], _ = _window_means(domain, space, sites[cut], *finer)
    rows = np.arange(len(sites))
    rows[cut] = len(sites) + np.arange(len(cut))
    return sparse.vstack([matrix, better], format="csr")[rows], shares, whole


def _window_means(
    domain: Domain, space: fd.FunctionSpace, sites: Array, offsets: Array, weights: Array
) -> tuple[sparse.csr_array, Array, NDArray[np.bool_]]:
    """The matrix over all ranks' nodes; each window's share in the mesh; and if that is all."""
    numbering, _ = backend().numbering(space)
    node_count = space.dim() // space.value_size
    batches = domain.comm.allreduce(1 + len(sites) * len(weights) // POINTS_AT_ONCE, op=MPI.MAX)
    blocks, shares, whole = [], [], []
    for centres in np.array_split(sites, batches):
        places = (centres[:, None] + offsets).reshape(-1, domain.dimension)
        for axis, lower, upper in domain.facts.seams:
            places[:, axis] = lower + np.mod(places[:, axis] - lower, upper - lower)
        points = ScatteredPoints(domain, places)
        nodes, basis = points.stencils(space)
        nodes = numbering.applyBlock(nodes.ravel()).reshape(nodes.shape)
        nodes, basis = (points.to_askers(part, 0)[points.found] for part in (nodes, basis))

        found = points.found.reshape(len(centres), len(weights))
        windows, within = found.nonzero()
        entries = (basis * weights[within, None]).ravel()
        positions = windows.repeat(basis.shape[1]), nodes.ravel()
        blocks.append(sparse.csr_array((entries, positions), (len(centres), node_count)))
        blocks[-1].eliminate_zeros()
        shares.append(found @ weights)
        whole.append(found.all(axis=1))
    return sparse.vstack(blocks, format="csr"), np.concatenate(shares), np.concatenate(whole)


def _off_walls(domain: Domain, space: fd.FunctionSpace, walls: list[str]) -> Array:
    """1 at this rank's nodes on the boundaries that are no walls, and 0 at its others."""
    places = domain.places
    patches = sorted(places.patches([*places.boundaries]) - places.patches(walls))
    marks = np.zeros(space.node_count)
    if patches:
        marks[space.boundary_nodes(tuple(patches))] = 1
    return marks
