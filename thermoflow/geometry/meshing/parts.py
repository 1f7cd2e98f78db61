"""A shape made by joining and removing boxes, polygons, cylinders and balls."""

from collections.abc import Mapping

import gmsh
import numpy as np

from thermoflow.case.sections.geometry import Mesh, Part
from thermoflow.core.errors import CaseError
from thermoflow.geometry.arrays import MeshArrays
from thermoflow.geometry.meshing import mesher
from thermoflow.geometry.meshing.extraction import extract
from thermoflow.geometry.meshing.model_text import current_model
from thermoflow.geometry.meshing.rounding import round_edges
from thermoflow.geometry.meshing.sizes import SizeField
from thermoflow.language.expression import Expression
from thermoflow.language.names import WALL


def build_parts(
    settings: Mesh, parameters: Mapping[str, Expression], sizes: SizeField | None
) -> MeshArrays:
    dimension = settings.dimension
    assert dimension and settings.spacing
    # OpenCASCADE's tolerances are absolute, so it gets a shape whose cells have a size of 1.
    unit, key = settings.spacing, "mesh.parts"
    try:
        with mesher.session():
            occ = gmsh.model.occ
            whole: list[tuple[int, int]] = []
            for name, part in settings.parts.items():
                key, made = f"mesh.parts.{name}", [(dimension, _add(part, dimension, unit))]
                whole = (occ.cut if part.remove else occ.fuse)(whole, made)[0] if whole else made
                if not whole:
                    raise ValueError("nothing is left once it is removed; make it smaller")
            key = "mesh.parts"
            if len(whole) > 1:
                raise ValueError("they do not form one piece; make them touch or overlap")
            if settings.rounded:
                round_edges(whole[0], settings.rounded, parameters, unit)
            occ.synchronize()
            sizes = sizes and sizes.in_units(unit)
            mesher.fill_solid(dimension, 1.0, settings.grading or 1, settings.refinement, sizes)
            boundary = [tag for _, tag in gmsh.model.getEntities(dimension - 1)]
            mesher.name_boundary(WALL, boundary, dimension)
            arrays, model = extract(), current_model()
    except ValueError as error:
        raise CaseError(f"{key}: {error}") from None
    arrays.points *= unit
    arrays.surface = model and model.scaled(unit)
    return arrays


def _add(part: Part, dimension: int, unit: float) -> int:
    occ = gmsh.model.occ
    points = np.pad(np.array(part.points) / unit, ((0, 0), (0, 3 - dimension)))
    radii = [radius / unit for radius in part.radius or ()]
    start, span = points[0], points[-1] - points[0]
    if part.box:
        return occ.addBox(*start, *span) if dimension == 3 else occ.addRectangle(*start, *span[:2])
    if part.ball:
        return occ.addSphere(*start, *radii) if dimension == 3 else occ.addDisk(*start, *radii * 2)
    if part.cylinder:
        straight = radii[0] == radii[-1]
        return (
            occ.addCylinder(*start, *span, radii[0])
            if straight
            else occ.addCone(*start, *span, *radii)
        )
    points = points[(points != np.roll(points, 1, axis=0)).any(axis=1)]
    _refuse_crossing(points[:, :2])
    corners = [occ.addPoint(*point) for point in points]
    sides = [occ.addLine(corners[index - 1], corner) for index, corner in enumerate(corners)]
    return occ.addPlaneSurface([occ.addCurveLoop(sides)])


def _refuse_crossing(corners: np.ndarray) -> None:
    sides = np.roll(corners, -1, axis=0) - corners
    offsets = corners[None] - corners[:, None]
    heights = sides[:, None, 0] * offsets[..., 1] - sides[:, None, 1] * offsets[..., 0]
    straddles = heights * np.roll(heights, -1, axis=1) < -1e-18
    if (straddles & straddles.T).any() or not heights.any():
        raise ValueError("its sides cross or enclose nothing; list the corners in order around it")
