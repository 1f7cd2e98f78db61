"""Thin layers of cells along walls: `[mesh.layers]`.

The mesh shrinks away from those walls, and prisms fill the gap, each cut into simplices. The walls
themselves stay exactly as they were. Where they meet a port, the layers run out through it.
"""

from itertools import combinations, pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from thermoflow.case.sections.geometry import Layers
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError, suggest
from thermoflow.geometry.arrays import (
    Indices,
    Mask,
    MeshArrays,
    Points,
    as_keys,
    describe,
    point_tree,
)

# Unless it is given, the layers together are as thick as this share of the wall's edges are long.
USUAL_DEPTH = 0.5
# A cell must keep this share of its volume. Around one that does not, the layers become thinner.
LEAST_VOLUME, THINNING, MOST_TRIES = 0.15, 0.7, 15
# Layers end at a vertex from which they could rise no more steeply, as within a flat side.
LEAST_SLOPE = 0.3


def with_layers(mesh: MeshArrays, settings: Layers, refinement: float) -> MeshArrays:
    for name in settings.on:
        if name not in mesh.boundaries:
            cure = suggest(name, mesh.boundaries)
            raise CaseError(f"mesh.layers.on: the mesh has no boundary '{name}'; {cure}")
    if mesh.quadrilaterals is not None or mesh.seams or mesh.halvings:
        raise CaseError(
            "mesh.layers: they need triangles or tetrahedra that are not periodic, and not still "
            "to be split by mesh.refinement; remove them"
        )
    stack = _Stack(mesh, np.any([mesh.boundaries[name] for name in settings.on], axis=0), settings)
    depths = stack.edge_lengths * USUAL_DEPTH
    if settings.first:
        depths[:] = settings.first / refinement / stack.shares[1]
    wanted = depths.copy()
    for tries in range(MOST_TRIES):
        points = stack.points(depths)
        if not len(trouble := stack.crushed(points)):
            return stack.mesh(points, float(np.mean(depths < wanted)) if settings.first else 0.0)
        # Each try reaches farther, since the cells within follow all the walls around them.
        reach = min(round(6 * 1.5**tries), len(depths))
        _, nearest = point_tree(mesh.points[stack.vertices]).query(trouble, reach)
        depths[np.unique(nearest)] *= THINNING
    raise CaseError(
        f"mesh.layers: they do not fit near {describe(trouble[:1], mesh.points)}; make them "
        "thinner or fewer, round that edge, or refine the mesh there"
    )


class _Stack:
    """The layers on some facets, at any depths. An old vertex on them becomes their innermost."""

    def __init__(self, mesh: MeshArrays, walls: Mask, settings: Layers) -> None:
        self._old, self._walls, self._normals = mesh, walls, mesh.outward_normals()
        heights = np.append(0, np.cumsum(settings.growth ** np.arange(settings.count)))
        self.shares = heights / heights[-1]
        """Of the whole depth: how far from the wall each layer begins."""
        self._sliding = self._tangents()
        on_walls = np.unique(mesh.facets[walls])
        directions, slopes = self._directions(on_walls)
        self._held, rises = on_walls, slopes > LEAST_SLOPE
        self.vertices, self._inward = on_walls[rises], directions[rises]
        self._prisms, self._bases = self._cut_prisms()
        self._cells = np.concatenate([mesh.cells, self._prisms])
        self._extensions = self._harmonic_extensions()

    @property
    def edge_lengths(self) -> Array:
        """The mean length of the wall's edges around each of the `vertices`."""
        facets = self._old.facets[self._walls]
        corners = self._old.points[facets]
        lengths = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).mean(axis=1)
        return self._around(facets, lengths[:, None])[self.vertices, 0]

    def points(self, depths: Array) -> Points:
        """The old vertices where they have moved, and then those of each layer from the wall on."""
        old, moves = self._old.points, np.zeros_like(self._old.points)
        moves[self.vertices] = depths[:, None] * self._inward
        for free, laplacian in self._extensions:
            own, loads = laplacian[:, free], -laplacian @ moves
            jacobi = sparse.diags_array(1 / own.diagonal())
            solved = [cg(own, load, M=jacobi, rtol=1e-4)[0] for load in loads.T]
            moves[free] = np.einsum("vij,jv->vi", self._sliding[free], solved)
        layers = [(old + share * moves)[self.vertices] for share in self.shares[:-1]]
        return np.concatenate([old + moves, *layers])

    def crushed(self, points: Points) -> Points:
        """The centres of the cells that have lost most of their volume, or are inside out."""
        old, count = self._old, len(self._old.cells)
        # Each prism as it would be if it rose straight from its facet.
        heights = np.linalg.norm(points - old.points[self._parents], axis=1)[self._prisms]
        upright = old.points[self._parents[self._prisms]]
        upright -= heights[..., None] * self._normals[self._bases][:, None]
        wanted = np.concatenate([_volumes(old.points[old.cells]), _volumes(upright)])
        kept = _volumes(points[self._cells]) / wanted
        kept[count:] *= 3  # In a corner, the layers' cells lean.
        return points[self._cells[~(kept > LEAST_VOLUME)]].mean(axis=1)

    def mesh(self, points: Points, thinned: float) -> MeshArrays:
        old = self._old
        new = MeshArrays(points, self._cells, notes=old.notes)
        origins = self._origins(new.facets)
        new.boundaries = {name: mask[origins] for name, mask in old.boundaries.items()}
        for name, mask in old.regions.items():
            new.regions[name] = np.append(mask, mask[old.owners[self._bases]])
        if thinned > 0.1:
            new.notes.append(
                f"on {thinned:.0%} of their walls, the layers are thinner than asked for, since "
                "they would crush the cells behind them; make them thinner or fewer"
            )
        return new

    @property
    def _parents(self) -> Indices:
        """For each new vertex, the old one that it is or lies over."""
        copies = np.tile(self.vertices, len(self.shares) - 1)
        return np.concatenate([np.arange(len(self._old.points)), copies])

    def _around(self, facets: Indices, values: Array) -> Array:
        """At each vertex, the mean of the values on those of some facets that touch it."""
        columns = np.repeat(np.arange(len(facets)), facets.shape[1])
        shape = len(self._old.points), len(facets)
        touches = sparse.csr_array((np.ones(facets.size), (facets.ravel(), columns)), shape=shape)
        return touches @ values / touches.sum(axis=1).clip(min=1)[:, None]

    def _spread_of_normals(self, chosen: Mask) -> Array:
        """At each vertex, the mean of n n^T over those of some facets that touch it."""
        normals, dimension = self._normals[chosen], self._normals.shape[1]
        products = (normals[:, :, None] * normals[:, None]).reshape(-1, dimension**2)
        return self._around(self._old.facets[chosen], products).reshape(-1, dimension, dimension)

    def _tangents(self) -> Array:
        """For each vertex, the projection onto the moves that keep it on the other boundaries."""
        weights, axes = np.linalg.eigh(self._spread_of_normals(~self._walls))
        return (axes * (weights < 0.1)[:, None]) @ axes.swapaxes(1, 2)

    def _directions(self, vertices: Indices) -> tuple[Points, Array]:
        """The moves that take some vertices a unit from the walls around them, and their slopes."""
        mean = self._around(self._old.facets[self._walls], self._normals[self._walls])[vertices]
        unit = mean / np.linalg.norm(mean, axis=1, keepdims=True).clip(min=1e-12)
        identity, sliding = np.eye(mean.shape[1]), self._sliding[vertices]
        # Least squares, with a slight pull toward the mean normal, where the walls leave a choice.
        matrices = self._spread_of_normals(self._walls)[vertices]
        matrices += 0.1 * (identity - unit[:, :, None] * unit[:, None]) + 1e-9 * identity
        matrices = sliding @ matrices @ sliding + identity - sliding
        moves: Points = np.linalg.solve(matrices, -sliding @ mean[..., None])[..., 0].astype(float)
        moves /= (np.linalg.norm(moves, axis=1, keepdims=True) / 2).clip(min=1)
        return moves, np.linalg.norm(sliding @ unit[..., None], axis=1)[:, 0]

    def _cut_prisms(self) -> tuple[Indices, Indices]:
        """The simplices of all layers, and the facet under each.

        Each prism is cut like a staircase, by the order of its vertices, so neighbours agree.
        """
        old, (bases,) = self._old, np.nonzero(self._walls)
        levels = np.tile(np.arange(len(old.points)), (len(self.shares), 1))
        added = np.arange((len(self.shares) - 1) * len(self.vertices))
        levels[:-1, self.vertices] = len(old.points) + added.reshape(-1, len(self.vertices))
        facets = levels[:, np.sort(old.facets[bases], axis=1)]
        pieces = [
            np.hstack([below[:, : corner + 1], above[:, corner:]])
            for below, above in pairwise(facets)
            for corner in range(below.shape[1])
        ]
        cells, bases = np.concatenate(pieces), np.tile(bases, len(pieces))
        distinct = np.diff(np.sort(cells, axis=1), axis=1).all(axis=1)
        return cells[distinct], bases[distinct]

    def _harmonic_extensions(self) -> list[tuple[Indices, sparse.csr_array]]:
        """The vertices that follow, with their rows of a Laplacian: on the ports, then within."""
        old, found = self._old, []
        stages = [(old.facets[~self._walls], self._held), (old.cells, np.unique(old.facets))]
        for simplices, held in stages:
            pairs = list(combinations(range(simplices.shape[1]), 2))
            ends = simplices[:, pairs].reshape(-1, 2).T
            weights = np.linalg.norm(old.points[ends[0]] - old.points[ends[1]], axis=1) ** -2
            links = sparse.csr_array((weights, tuple(ends)), shape=(len(old.points),) * 2)
            laplacian = sparse.diags_array((links + links.T).sum(axis=1)) - links - links.T
            if len(free := np.setdiff1d(simplices, held)):
                found.append((free, sparse.csr_array(laplacian)[free]))
        return found

    def _origins(self, facets: Indices) -> Indices:
        """For each new facet, the old one that it is, or from whose rim it rises."""
        old, (others,) = self._old, np.nonzero(~self._walls)
        known, numbers = [old.facets], [np.arange(len(old.facets))]
        for rim in combinations(range(facets.shape[1]), facets.shape[1] - 1):
            for twice in rim:
                known.append(old.facets[others][:, [*rim, twice]])
                numbers.append(others)
        keys = as_keys(np.sort(np.concatenate(known), axis=1))
        order = np.argsort(keys)
        places = np.searchsorted(keys[order], as_keys(np.sort(self._parents[facets], axis=1)))
        return np.concatenate(numbers)[order[places]]


def _volumes(corners: Points) -> Array:
    """With their signs, and but for a constant factor."""
    return np.linalg.det(corners[:, 1:] - corners[:, :1])
