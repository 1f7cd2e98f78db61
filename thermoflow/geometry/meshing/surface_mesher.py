"""The inside of a surface as tetrahedra, with its open ends capped and named."""

import math

import gmsh
import numpy as np
import pymeshlab

from thermoflow.geometry.arrays import Indices, MeshArrays, Points, area_vectors
from thermoflow.geometry.meshing import mesher
from thermoflow.geometry.meshing.extraction import extract
from thermoflow.geometry.meshing.nearest import NearestPlaces
from thermoflow.geometry.meshing.patches import Patches
from thermoflow.geometry.meshing.sizes import SizeField
from thermoflow.geometry.meshing.surface import Surface, clean_surface, fan, in_faces, perimeter
from thermoflow.language.names import WALL

# A fold sharper than so many degrees is kept as it is.
SHARP = 40
LOST_VOLUME = 0.05
# Each local remeshing shortens edges by this factor.
FINER = 1.4


def mesh_inside(
    surface: Surface,
    spacing: float | None,
    grading: float,
    refinement: float,
    sizes: SizeField | None = None,
    followed: Patches | None = None,
) -> MeshArrays:
    """The edges of the cells run along the borders of any patches that are to be `followed`."""
    volume, area = surface.volume, surface.area
    usual = mesher.default_spacing(volume, area)
    # A wall's cells are never longer than a tube's radius.
    unit = min(spacing or usual, 3 * usual * grading) / refinement
    mesher.require_memory(3, volume, area, unit, grading)
    centre = surface.points.mean(axis=0)
    # The libraries' tolerances suit a shape at the origin whose cells have a size of 1.
    scaled = (surface.points - centre) / unit
    rims = sorted(surface.rims, key=lambda rim: _area(scaled[rim]), reverse=True)
    ends = [scaled[rim] for rim in rims]
    with mesher.silence():
        wall = _remesh(scaled, surface.triangles, ends, 1 / grading, usual / unit)
        if sizes := sizes and sizes.in_units(unit, centre):
            wall = _refine(wall, scaled, surface.triangles, 1 / grading, sizes)
        points, patches = wall.points, {WALL: wall.triangles}
        if followed:
            points = (followed.onto_borders(centre + unit * points, wall.triangles) - centre) / unit
        for number, end in enumerate(ends, start=1):
            rim = min(wall.rims, key=lambda loop: _gap(wall.points[loop], end))
            inner, triangles = _cap(points[rim], 1 / grading, sizes)
            numbers = np.append(rim, len(points) + np.arange(len(inner)))
            points, patches[f"opening_{number}"] = np.vstack([points, inner]), numbers[triangles]
        arrays = _fill(points, patches, grading, sizes)
    arrays.points = centre + unit * arrays.points
    caps = [centre + unit * points[cap] for name, cap in patches.items() if name != WALL]
    arrays.surface = in_faces(surface, SHARP, list(zip(rims, caps, strict=True)))
    corners = arrays.points[arrays.cells]
    meshed = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 6
    arrays.notes += surface.notes
    if abs(meshed / volume - 1) > LOST_VOLUME:
        arrays.notes.append(
            f"the cells fill {meshed / volume:.0%} of the surface's volume; lower mesh.spacing"
        )
    return arrays


def _area(rim: Points) -> float:
    # Ends of the same size keep their order, whatever the round-off.
    return float(f"{np.linalg.norm(area_vectors(fan(rim)).sum(axis=0)):.6g}")


def _gap(rim: Points, other: Points) -> float:
    """How far apart the boxes around two loops are."""
    return float(sum(np.abs(f(rim, axis=0) - f(other, axis=0)).sum() for f in (np.min, np.max)))


def _remesh(
    points: Points, triangles: Indices, ends: list[Points], length: float, usual: float
) -> Surface:
    """Edges are split, collapsed and flipped until they are about as long as wanted.

    Gmsh would map the surface onto discs instead, which fails on the long, thin triangles of CAD.
    """
    longest = np.linalg.norm(
        points[triangles] - points[np.roll(triangles, 1, axis=1)], axis=2
    ).max()
    # Where the surface would move by more than this, as on a thin branch, edges stay shorter.
    narrowest = min((perimeter(end) / 2 / math.pi for end in ends), default=math.inf)
    tolerance = np.clip(0.02 * narrowest, 0.01 * length, 0.08 * min(length, usual))
    meshes = pymeshlab.MeshSet()
    meshes.add_mesh(pymeshlab.Mesh(points, triangles.astype(np.int32)))
    meshes.meshing_isotropic_explicit_remeshing(
        iterations=8 + max(0, math.ceil(math.log2(longest / length))),
        selectedonly=False,  # MeshLab's default is whatever its last call had.
        targetlen=pymeshlab.PureValue(length),
        featuredeg=SHARP,
        maxsurfdist=pymeshlab.PureValue(tolerance),
    )
    mesh = meshes.current_mesh()
    try:
        wall = clean_surface(mesh.vertex_matrix(), mesh.face_matrix().astype(np.int64))
        if len(wall.rims) == len(ends):
            return wall
    except ValueError:
        pass
    raise ValueError("it has gaps or branches far thinner than a cell; lower mesh.spacing")


def _refine(
    wall: Surface, points: Points, triangles: Indices, length: float, sizes: SizeField
) -> Surface:
    """Remesh where edges are too long for the sizes, a little finer each time.

    New points go back onto the surface as it was given, which the first remeshing had simplified.
    """
    given = NearestPlaces.on_simplices(points, triangles)
    while (wanted := sizes(wall.points)[wall.triangles].min(axis=1)).min() < 0.95 * length:
        chosen, length = wanted < 0.95 * length, max(length / FINER, wanted.min())
        meshes = pymeshlab.MeshSet()
        faces, marks = wall.triangles.astype(np.int32), chosen.astype(float)
        meshes.add_mesh(pymeshlab.Mesh(wall.points, faces, f_scalar_array=marks))
        meshes.compute_selection_by_condition_per_face(condselect="fq > 0")
        meshes.meshing_isotropic_explicit_remeshing(
            iterations=5,
            selectedonly=True,
            targetlen=pymeshlab.PureValue(length),
            featuredeg=SHARP,
            maxsurfdist=pymeshlab.PureValue(0.2 * length),
        )
        mesh = meshes.current_mesh()
        wall = clean_surface(mesh.vertex_matrix(), mesh.face_matrix().astype(np.int64))
        inner = np.setdiff1d(wall.triangles, np.concatenate([np.zeros(0), *wall.rims]))
        wall.points[inner] = given(wall.points[inner]) @ points
    return wall


def _cap(rim: Points, length: float, sizes: SizeField | None) -> tuple[Points, Indices]:
    """The inner points of a loop's plane, and triangles on the loop's points followed by those."""
    middle = rim.mean(axis=0)
    axes = np.linalg.svd(rim - middle, full_matrices=False)[2][:2]
    with mesher.session():
        geo = gmsh.model.geo
        corners = [geo.addPoint(*point, 0) for point in (rim - middle) @ axes.T]
        sides = [geo.addLine(corners[index - 1], corner) for index, corner in enumerate(corners)]
        for side in sides:
            geo.mesh.setTransfiniteCurve(side, 2)
        geo.addPlaneSurface([geo.addCurveLoop(sides)])
        geo.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMax", length)
        if sizes:
            gmsh.model.mesh.setSizeCallback(
                lambda _, __, u, v, ___, size: min(size, *sizes(middle + [[u, v]] @ axes))
            )
        try:
            gmsh.model.mesh.generate(2)
        finally:
            gmsh.model.mesh.removeSizeCallback()  # It would outlast the session.
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        numbers = np.zeros(tags.max() + 1, dtype=np.int64)
        numbers[tags] = np.arange(len(tags))
        triangles = numbers[gmsh.model.mesh.getElementsByType(2)[1]].reshape(-1, 3)
    return middle + coordinates.reshape(-1, 3)[len(rim) :, :2] @ axes, triangles


def _fill(
    points: Points, patches: dict[str, Indices], grading: float, sizes: SizeField | None
) -> MeshArrays:
    with mesher.session():
        model = gmsh.model
        entities = [model.addDiscreteEntity(2) for _ in patches]
        model.mesh.addNodes(2, entities[0], np.arange(len(points)) + 1, points.ravel())
        for entity, triangles in zip(entities, patches.values(), strict=True):
            model.mesh.addElementsByType(entity, 2, [], triangles.ravel() + 1)
        model.geo.addVolume([model.geo.addSurfaceLoop(entities)])
        model.geo.synchronize()
        for entity, name in zip(entities, patches, strict=True):
            mesher.name_boundary(name, [entity])
        mesher.fill(3, 1.0, grading, sizes)
        return extract()
