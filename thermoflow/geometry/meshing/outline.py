"""A built-in shape as a box of equal cells, of which those with their centres inside it count."""

import numpy as np

from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.geometry import Part
from thermoflow.geometry.arrays import Mask, Points
from thermoflow.geometry.meshing.shapes import blocks_of, in_blocks
from thermoflow.geometry.naming import Naming
from thermoflow.geometry.soundness import refuse_too_many


class Outline:
    """The box of cells around a built-in shape, and which of them lie within it."""

    def __init__(self, case: ParsedCase) -> None:
        self._mesh = mesh = case.mesh
        if mesh.parts:
            self._blocks = np.array([_reach(p) for p in mesh.parts.values() if not p.remove])
            spacing = np.full(self._blocks.shape[2], mesh.spacing) / mesh.refinement
        else:
            self._blocks, spacing = blocks_of(mesh)
        self.bounds = np.array([self._blocks[:, 0].min(axis=0), self._blocks[:, 1].max(axis=0)])
        size = np.ptp(self.bounds, axis=0)
        refuse_too_many(size / spacing)
        self.counts = np.round(size / spacing + 1e-6).clip(min=1).astype(np.int64)
        self.counts *= 2**mesh.refine
        self.naming = Naming(case.parameters, size.max())
        self.is_box = not (mesh.parts or mesh.mask) and len(self._blocks) == 1

    def holds(self, points: Points) -> Mask:
        """Whether they lie in the shape, before the mask is taken from it."""
        if not self._mesh.parts:
            return in_blocks(self._blocks, points)
        inside = np.zeros(points.shape[:-1], dtype=bool)
        for part in self._mesh.parts.values():
            inside[_in_part(part, points)] = not part.remove
        return inside

    def masks(self, points: Points) -> Mask:
        return self.naming.masked(self._mesh.mask, points)


def _reach(part: Part) -> Points:
    """The corners of the smallest box around it."""
    points = np.array(part.points)
    margins = np.zeros_like(points) + np.array(part.radius or [0])[:, None]
    if part.cylinder:
        span = points[1] - points[0]
        margins *= np.sqrt((1 - span**2 / (span @ span)).clip(min=0))
    return np.array([(points - margins).min(axis=0), (points + margins).max(axis=0)])


def _in_part(part: Part, points: Points) -> Mask:
    own, radii = np.array(part.points), part.radius or [0]
    if part.box:
        return in_blocks(own[None], points)
    if part.polygon:
        from matplotlib.path import Path  # Matplotlib is slow to load.

        return Path(own).contains_points(points.reshape(-1, 2)).reshape(points.shape[:-1])
    offsets, span = points - own[0], own[-1] - own[0]
    along = offsets @ span / (span @ span or 1)
    distances = np.linalg.norm(offsets - along[..., None] * span, axis=-1)
    return (along >= 0) & (along <= 1) & (distances <= radii[0] + along * (radii[-1] - radii[0]))
