"""The inside of a surface as tetrahedra, with its open ends capped and named."""

import math

import gmsh
import numpy as np

from thermoflow.case.places import WALL
from thermoflow.geometry import mesher
from thermoflow.geometry.arrays import MeshArrays, area_vectors
from thermoflow.geometry.surface import Surface, fan, perimeter

# A fold or a corner sharper than this is kept as it is.
SHARP = math.radians(40)
LOST_VOLUME = 0.05


def mesh_inside(surface: Surface, spacing: float | None, grading: float) -> MeshArrays:
    volume, area = surface.volume, surface.area
    unit = spacing or mesher.default_spacing(volume, area)
    mesher.refuse_too_many(3, volume, area, unit, grading)
    centre = surface.points.mean(axis=0)
    # Gmsh's tolerances suit a shape at the origin whose cells have a size of 1.
    points = (surface.points - centre) / unit
    rims = sorted((points[rim] for rim in surface.rims), key=_area, reverse=True)
    with mesher.session():
        model = gmsh.model
        entity = model.addDiscreteEntity(2)
        model.mesh.addNodes(2, entity, np.arange(len(points)) + 1, points.ravel())
        model.mesh.addElementsByType(entity, 2, [], surface.triangles.ravel() + 1)
        model.mesh.classifySurfaces(SHARP, True, True, SHARP)
        model.mesh.createGeometry()
        walls = [tag for _, tag in model.getEntities(2)]
        caps = _cap(rims)
        model.geo.addVolume([model.geo.addSurfaceLoop(walls + caps)])
        model.geo.synchronize()
        mesher.name_boundary(WALL, walls)
        for number, cap in enumerate(caps, start=1):
            mesher.name_boundary(f"opening_{number}", [cap])
        _refine_small_ends(rims)
        mesher.fill(3, 1.0, grading)
        arrays = mesher.extract()
    arrays.points = centre + unit * arrays.points
    corners = arrays.points[arrays.cells]
    meshed = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 6
    arrays.notes += surface.notes
    if abs(meshed / volume - 1) > LOST_VOLUME:
        arrays.notes.append(
            f"the cells fill {meshed / volume:.0%} of the surface's volume; lower mesh.spacing"
        )
    return arrays


def _area(rim: np.ndarray) -> float:
    # Ends of the same size keep their order, whatever the round-off.
    return float(f"{np.linalg.norm(area_vectors(fan(rim)).sum(axis=0)):.6g}")


def _cap(rims: list[np.ndarray]) -> list[int]:
    """A plane surface for each rim, within the curves that Gmsh has made of it."""
    model = gmsh.model
    curves: list[list[int]] = [[] for _ in rims]
    for _, curve in model.getEntities(1):
        surfaces = model.getAdjacencies(1, curve)[0]
        nodes = model.mesh.getNodes(1, curve, includeBoundary=True)[1].reshape(-1, 3)
        for rim, found in zip(rims, curves, strict=True):
            if len(surfaces) == 1 and np.linalg.norm(rim - nodes[0], axis=1).min() < 1e-9:
                found.append(curve)
    return [model.geo.addPlaneSurface(model.geo.addCurveLoops(each)) for each in curves]


def _refine_small_ends(rims: list[np.ndarray]) -> None:
    field, sizes = gmsh.model.mesh.field, []
    for rim in rims:
        length, middle = perimeter(rim), rim.mean(axis=0)
        settings = dict(zip(("XCenter", "YCenter", "ZCenter"), middle, strict=True))
        settings |= {"Radius": length / 4, "Thickness": 1 / mesher.GROWTH, "VOut": 1}
        sizes.append(field.add("Ball"))
        for name, value in (settings | {"VIn": length / mesher.CELLS_AROUND_A_CIRCLE}).items():
            field.setNumber(sizes[-1], name, value)
    if sizes:
        field.setNumbers(smallest := field.add("Min"), "FieldsList", sizes)
        field.setAsBackgroundMesh(smallest)
