"""The shear on the walls of a 3D flow as images. Each rank draws its own facets into them.

They show the body of the fluid, so a solid leaves a hollow whose surface is a wall.
"""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from thermoflow.case.checks.places import Interface
from thermoflow.core.arrays import Array
from thermoflow.core.spaces import scalar_element
from thermoflow.elements.forms.loops import Vector
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.geometry.arrays import area_vectors
from thermoflow.geometry.domain import Domain
from thermoflow.physics.base.boundary import on_boundaries
from thermoflow.physics.base.step import boundaries_of
from thermoflow.physics.base.unknowns import DISPLACEMENT
from thermoflow.physics.fluid import stress_and_shear
from thermoflow.record.outlines.coarse_surface import CoarseSurface
from thermoflow.record.outputs import Outputs
from thermoflow.store.pictures import WallSurface
from thermoflow.store.wall_views import EYES, view_axes

PIXELS = 320


class WallCamera:
    """Images are over (view, row, column), from the bottom up, and NaN where there is nothing."""

    def __init__(self, discretisation: Discretisation, shaped: Domain | None = None) -> None:
        """The walls are drawn where they are in the `shaped` domain, if there is one."""
        domain, case = discretisation.domain.fluid, discretisation.case
        assert case.flow
        self._comm, places = domain.comm, domain.places
        conditions = on_boundaries(case.features)
        ports = places.patches(boundaries_of(side for side in conditions if not side.is_wall))
        wet = [name for name, own in places.boundaries.items() if own - (places.dry or set())]
        named = dict.fromkeys(name for name in boundaries_of(conditions) if name in wet)
        walls = [name for name in named if not places.patches([name]) & ports]
        shown = [domain.simplices(wet)] if wet else []
        painted = [domain.simplices(walls)] if walls else []
        measures = [domain.measure(walls, 2)] if walls else []
        if domain.solids:
            solid = places.surface(places.patches(domain.solids))
            surface = Interface(near=solid.far, far=solid.near)
            shown.append(domain.interface_simplices(surface))
            painted.append(shown[-1])
            measures.append(domain.interface_measure([surface], 2))
        # Walls are listed a second time, and only that copy gets a value.
        self._facets = np.concatenate([*shown, *painted])
        self._first_wall = sum(map(len, shown))
        self._points = (shaped or domain).points
        self._coarse = None
        if self._comm.allreduce(len(self._facets) - self._first_wall):
            self._coarse = CoarseSurface(self._comm, self._points, self._facets[self._first_wall :])
        self._displacement = discretisation.unknowns[DISPLACEMENT.name] if case.moves else None
        corners = self._points[self._facets]
        self._hits = [self._rasterise(corners @ view_axes(eye).T) for eye in EYES]
        normals = area_vectors(corners)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        lamps = [view_axes(eye).T @ [-0.3, 0.5, 0.81] for eye in EYES]
        self.light = self._images([np.abs(normals @ lamp)[:, None] for lamp in lamps], 0)

        corner_values = domain.mesh.coordinates.ufl_element().sub_elements[0]
        self._shear = fd.Function(fd.FunctionSpace(domain.mesh, corner_values))
        self.mapped = [name for feature in case.features for name in feature.wall_maps]
        self._maps = Outputs(discretisation, self.mapped)
        self._integrals: list[Vector] = []
        if measures:
            shear = discretisation.translator()(
                stress_and_shear(case.flow.viscosity, False)["wall_shear"]
            )
            weight = fd.TestFunction(self._shear.function_space())
            for value in (shear, 1):
                first, *others = (value * weight * measure for measure in measures)
                self._integrals.append(Vector(discretisation.moved(sum(others, first))))

    def __call__(self) -> Array:
        """The wall shear, averaged around each vertex. Openings get NaN."""
        if self._integrals:
            total, area = (integral.assemble() for integral in self._integrals)
            self._shear.dat.data_wo[:] = total / np.where(area > 0, area, 1)
        return self._painted(self._shear)

    def on_surface(self) -> Array:
        """For each vertex of the coarse surface: its position now, and the shear last taken."""
        points = self._points
        if self._displacement:
            points = points + self._at_vertices(self._displacement.function)
        return self._merged(np.column_stack([points, self._shear.dat.data_ro_with_halos]))

    def maps(self) -> tuple[Array, Array]:
        """The fields that are `mapped`, one after another: as images, and on the coarse surface."""
        images, merged = [], []
        for field in self._maps():
            images.append(self._painted(self._shear.interpolate(field)))
            merged.append(self._merged(self._shear.dat.data_ro_with_halos[:, None])[:, 0])
        return np.array(images, dtype=np.float32), np.array(merged)

    def surface(self, shear: Array | None, maps: Array | None) -> WallSurface | None:
        """From what `on_surface` and `maps` gave, which an earlier release's checkpoint lacks."""
        if not self._coarse or shear is None:
            return None
        fields = {"wall_shear": shear[:, 3]}
        if maps is not None:
            fields |= zip(self.mapped, maps, strict=False)
        return WallSurface(shear[:, :3], self._coarse.triangles, fields)

    def _merged(self, values: Array) -> Array:
        return self._coarse.means(values) if self._coarse else values[:0]

    def _at_vertices(self, vector: fd.Function) -> Array:
        element = scalar_element(vector.function_space())
        (basis,) = element.tabulate(0, element.get_reference_element().get_vertices()).values()
        nodes = vector.cell_node_map().values[:, basis.argmax(axis=0)]
        found = np.zeros_like(self._points)
        found[self._shear.cell_node_map().values] = vector.dat.data_ro_with_halos[nodes]
        return found

    def _painted(self, field: fd.Function) -> Array:
        values = field.dat.data_ro_with_halos[self._facets]
        return self._images([values] * len(EYES), self._first_wall)

    def _images(self, corner_values: list[Array], first_facet: int) -> Array:
        images = np.full((len(EYES), PIXELS**2), -np.inf)
        for image, values, hit in zip(images, corner_values, self._hits, strict=True):
            pixels, facets, weights = (part[hit[1] >= first_facet] for part in hit)
            image[pixels] = (values[facets] * weights).sum(axis=1)
        self._comm.Allreduce(MPI.IN_PLACE, images, op=MPI.MAX)
        return np.where(np.isinf(images), np.nan, images).reshape(-1, PIXELS, PIXELS)

    def _rasterise(self, corners: Array) -> tuple[NDArray, NDArray, Array]:
        """The pixels in which a facet of this rank is nearest, that facet, and where on it."""
        flat = corners.reshape(-1, 3)
        lower = np.min(self._comm.allgather(flat.min(axis=0, initial=np.inf)), axis=0)
        upper = np.max(self._comm.allgather(flat.max(axis=0, initial=-np.inf)), axis=0)
        scale = (PIXELS - 3) / (upper - lower)[:2].max()
        corners = (corners - (lower + upper) / 2) * scale + (PIXELS - 1) / 2

        first = np.ceil(corners[..., :2].min(axis=1)).astype(int)
        spans = np.floor(corners[..., :2].max(axis=1)).astype(int) + 1 - first
        matrices = np.insert(corners[..., :2], 2, 1, axis=2).swapaxes(1, 2)
        counts = spans.prod(axis=1) * (np.abs(np.linalg.det(matrices)) > 1e-9)
        facets = np.repeat(np.arange(len(corners)), counts)
        offsets = np.arange(len(facets)) - np.repeat(np.cumsum(counts) - counts, counts)
        points = first[facets] + np.column_stack(np.divmod(offsets, spans[facets, 1]))
        weights = np.linalg.solve(matrices[facets], np.insert(points, 2, 1, axis=1)[..., None])[
            ..., 0
        ]
        inside = (weights > -1e-9).all(axis=1)
        facets, weights, pixels = facets[inside], weights[inside], points[inside] @ [1, PIXELS]

        heights, nearest = (
            (corners[facets, :, 2] * weights).sum(axis=1),
            np.full(PIXELS**2, -np.inf),
        )
        np.maximum.at(nearest, pixels, heights)
        self._comm.Allreduce(MPI.IN_PLACE, nearest, op=MPI.MAX)
        seen = heights >= nearest[pixels]
        return pixels[seen], facets[seen], weights[seen]
