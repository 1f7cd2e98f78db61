"""Fields on a regular grid, for pictures: the whole of a 2D mesh, the middle plane of a 3D one."""

import numpy as np
from mpi4py import MPI

from thermoflow.adjoint.stepper import Array
from thermoflow.geometry.domain import Domain
from thermoflow.schemes.variables import Variable

POINTS = 20_000


class Sampler:
    def __init__(self, domain: Domain) -> None:
        self._comm = domain.comm
        lower, upper = domain.bounds
        extent = (upper - lower)[:2]
        counts = np.ceil(extent * np.sqrt(POINTS / extent.prod())).astype(int).clip(24, 900)
        self.x, self.y = map(np.linspace, lower, upper, counts)
        self.z = float(lower[2] + upper[2]) / 2 if domain.dimension == 3 else None
        plane = np.meshgrid(self.x, self.y, *([] if self.z is None else [[self.z]]))
        points = np.column_stack([each.ravel() for each in plane])
        cells, reference, _ = domain.mesh.locate_cells_ref_coords_and_dists(points, tolerance=1e-6)
        self._found = cells >= 0
        self._cells, self._reference = cells[self._found], reference[self._found]

    def __call__(self, variable: Variable) -> Array:
        """Values over (y, x, component) on every rank; NaN outside the mesh."""
        space = variable.space
        element = getattr(space.finat_element, "base_element", space.finat_element).fiat_equivalent
        values = np.full((len(self._found), space.value_size), -np.inf)
        nodal = variable.function.dat.data_ro_with_halos.reshape(-1, space.value_size)
        if len(self._cells):
            (basis,) = element.tabulate(0, self._reference).values()
            nodes = space.cell_node_map().values_with_halo[self._cells]
            values[self._found] = np.einsum("np,pnc->pc", basis, nodal[nodes])
        self._comm.Allreduce(MPI.IN_PLACE, values, op=MPI.MAX)
        return np.where(np.isinf(values), np.nan, values).reshape(len(self.y), len(self.x), -1)
