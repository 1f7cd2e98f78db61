"""The facets that bound a mesh and its regions, gathered on rank 0 to be filled anew."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.exchange import Route
from thermoflow.geometry.arrays import Indices, Points, row_keys
from thermoflow.geometry.shaped.domain import ShapedDomain
from thermoflow.geometry.shaped.sizes import edge_length

# In a label: the patch of a facet between two regions, and the region beyond the boundary.
INNER, OUTSIDE = 0, -1


@dataclass(frozen=True)
class Skin:
    """Edges in 2D, or triangles in 3D."""

    points: Points
    facets: Indices
    labels: Indices
    """For each facet: its patch, and those of the cells on its two sides, the higher first."""

    @property
    def kinds(self) -> Indices:
        """A number for each facet, which those of the same label share."""
        return np.unique(self.labels, axis=0, return_inverse=True)[1].ravel()


@dataclass(frozen=True)
class MovedSkin(Skin):
    """A skin that has moved with its mesh."""

    rest: Points
    """Where its points were."""
    sizes: Array
    """The length that each facet's edges had there."""

    @property
    def sizes_at_points(self) -> Array:
        corners = self.facets.ravel()
        return np.bincount(corners, self.sizes.repeat(self.facets.shape[1])) / np.bincount(corners)


class SkinShare(NamedTuple):
    """Some of a skin's facets, on the rank that has found them."""

    numbers: Indices
    """Those of their corners."""
    places: Array
    """Over (facet, corner, moved or at rest, axis)."""
    labels: Indices
    sizes: Array


def gather_skin(domain: ShapedDomain, has_layers: bool) -> MovedSkin | None:
    """Collective; only rank 0 gets it. Its order is the same on any number of ranks."""
    parts = [*_outer_facets(domain, has_layers), inner_facets(domain)]
    gathered = domain.comm.gather(parts)
    if gathered is None:
        return None
    columns = zip(*(part for own in gathered for part in own), strict=True)
    numbers, places, labels, sizes = map(np.concatenate, columns)
    order = np.argsort(row_keys(np.sort(numbers, axis=1)))
    _, first, facets = np.unique(numbers[order], return_index=True, return_inverse=True)
    points, rest = places[order].reshape(-1, 2, domain.dimension)[first].swapaxes(0, 1)
    facets = np.sort(facets.reshape(-1, domain.dimension), axis=1)
    return MovedSkin(points, facets, labels[order], rest, sizes[order])


def _outer_facets(domain: ShapedDomain, has_layers: bool) -> list[SkinShare]:
    """This rank's own, patch by patch."""
    parts = []
    for patch in sorted(domain.places.patches(list(domain.places.boundaries))):
        facets, owners = domain.facets(frozenset({patch}))
        labels = np.column_stack(np.broadcast_arrays(patch, domain.cell_patches[owners], OUTSIDE))
        sizes = edge_length(domain.rest.points[facets])
        if has_layers:  # Where they run out through a boundary, its facets are as thin as they are.
            sizes = np.maximum(sizes, edge_length(domain.rest.points[domain.cells[owners]]))
        parts.append(SkinShare(domain.numbers[facets], _places(domain, facets), labels, sizes))
    return parts


def inner_facets(domain: ShapedDomain) -> SkinShare:
    """A share of the facets between two regions. Their cells may be on two ranks."""
    cells = domain.cells if domain.places.regions else domain.cells[:0]
    # Neighbouring corners make a side, of a simplex as of a quadrilateral.
    turned = [np.roll(cells, shift, axis=1) for shift in range(domain.dimension)]
    sides = np.sort(np.stack(turned, axis=2).reshape(-1, domain.dimension), axis=1)
    patches = domain.cell_patches[: len(cells)].repeat(cells.shape[1])
    keys = row_keys(np.column_stack([sides, patches]))
    _, first, uses = np.unique(keys, return_index=True, return_counts=True)
    sides, patches = sides[first[uses == 1]], patches[first[uses == 1]]

    route = Route(domain.comm, domain.numbers[sides].min(axis=1) % domain.comm.size)
    numbers, places, patches = map(
        route.send, (domain.numbers[sides], _places(domain, sides), patches)
    )
    keys = row_keys(np.sort(numbers, axis=1))
    order = np.lexsort((patches, keys))
    parted = (np.diff(keys[order]) == 0) & (np.diff(patches[order]) != 0)
    lower, higher = order[:-1][parted], order[1:][parted]
    labels = np.column_stack(np.broadcast_arrays(INNER, patches[higher], patches[lower]))
    return SkinShare(numbers[lower], places[lower], labels, edge_length(places[lower, :, 1]))


def _places(domain: ShapedDomain, facets: Indices) -> Array:
    return np.stack([domain.points[facets], domain.rest.points[facets]], axis=2)
