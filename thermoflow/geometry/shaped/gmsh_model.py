"""Shorthands for the model that Gmsh holds."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import gmsh
import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.geometry.arrays import Indices, Points


def node_positions() -> Points:
    """By the nodes' tags."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    positions = np.zeros((int(tags.max()) + 1, 3))
    positions[tags] = coordinates.reshape(-1, 3)
    return positions


def elements_of(dimension: int, entity: int = -1) -> Indices:
    """The tags of the corners of an entity's simplices; by default, those of all entities."""
    nodes = gmsh.model.mesh.getElements(dimension, entity)[2]
    return np.concatenate([np.zeros(0), *nodes]).astype(np.int64).reshape(-1, dimension + 1)


@contextmanager
def sized_by(sizes: Callable[[Points], Array], dimension: int) -> Iterator[None]:
    """Let a function of position alone decide the sizes of cells."""
    for source in ("ExtendFromBoundary", "FromPoints", "FromCurvature"):
        gmsh.option.setNumber(f"Mesh.MeshSize{source}", 0)
    gmsh.model.mesh.setSizeCallback(
        lambda _, __, x, y, z, ___: sizes(np.array([[x, y, z][:dimension]]))[0]
    )
    try:
        yield
    finally:
        gmsh.model.mesh.removeSizeCallback()  # It would outlast the session.
