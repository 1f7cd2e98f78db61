"""The faces of a shape from CAD, from `[mesh.parts]` or from a script, as Gmsh evaluates them."""

from contextlib import suppress

import gmsh
import numpy as np

from thermoflow.geometry.arrays import Mask, Points
from thermoflow.geometry.meshing.model_text import open_model
from thermoflow.geometry.true_shape import Model

# Gmsh finds the box around a script's face from a few points, so it gets this share as a margin.
MARGIN = 0.1


class ModelFaces:
    """The `Faces` of a model. They last as long as the session of Gmsh that they are made in."""

    caps: tuple[int, ...] = ()

    def __init__(self, model: Model) -> None:
        open_model(model)
        self._model, self._dimension = model, 1 if model.plane else 2
        self._axes = [axis for axis in range(3) if not model.plane or axis != model.plane[0]]
        self.boxes: dict[int, Points] = {}
        for entity in gmsh.model.getEntities(self._dimension):
            box = self._in_mesh(np.array(gmsh.model.getBoundingBox(*entity)))
            self.boxes[entity[1]] = box + MARGIN * np.ptp(box, axis=0).max() * np.array([[-1], [1]])

    def nearest(self, face: int, points: Points) -> Points:
        return self._closest(self._dimension, face, points)

    def beyond_border(self, face: int, places: Points) -> Mask:
        beyond = np.zeros(len(places), dtype=bool)
        for row, place in enumerate(self._in_model(places)):
            with suppress(Exception):  # Not every kind of face can tell.
                beyond[row] = not gmsh.model.isInside(self._dimension, face, place)
        return beyond

    def nearest_between(self, first: int, second: int, points: Points) -> Points | None:
        if self._dimension == 1:  # Two curves meet in a vertex of the coarse mesh.
            return points
        own, others = (gmsh.model.getAdjacencies(2, face)[1] for face in (first, second))
        if not len(curves := np.intersect1d(own, others)):
            return None
        places = np.array([self._closest(1, curve, points) for curve in curves])
        gaps = np.nan_to_num(np.linalg.norm(places - points, axis=2), nan=np.inf)
        return places[gaps.argmin(axis=0), np.arange(len(points))]

    def _closest(self, dimension: int, tag: int, points: Points) -> Points:
        """Where Gmsh finds no place, the answer is not a number."""
        if not len(points):
            return points
        try:
            places = gmsh.model.getClosestPoint(dimension, tag, self._in_model(points).ravel())[0]
        except Exception:  # Gmsh raises no narrower kind.
            places = ()
        if len(places) == 3 * len(points):
            return self._in_mesh(places)
        if len(points) == 1:
            return np.full_like(points, np.nan)
        return np.concatenate([self._closest(dimension, tag, h) for h in np.array_split(points, 2)])

    def _in_model(self, points: Points) -> Points:
        placed = np.full((len(points), 3), self._model.plane[1] if self._model.plane else 0.0)
        placed[:, self._axes] = points / self._model.scale
        return placed

    def _in_mesh(self, coordinates: Points) -> Points:
        return coordinates.reshape(-1, 3)[:, self._axes] * self._model.scale
