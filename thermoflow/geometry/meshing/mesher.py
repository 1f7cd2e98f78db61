"""Running Gmsh: a session, cell sizes, and the mesh that it holds."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import gmsh
import numpy as np
import psutil

from thermoflow.geometry.arrays import Indices, MeshArrays, halves
from thermoflow.geometry.meshing.sizes import BYTES_A_CELL, SizeField
from thermoflow.geometry.soundness import tagged_mesh

# Away from a graded boundary, cells grow by this share of their distance from it.
GROWTH = 0.5
CELLS_AROUND_A_CIRCLE = 12


@contextmanager
def session() -> Iterator[None]:
    """Gmsh's errors, which are plain Exceptions, leave it as ValueErrors."""
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield
    except Exception as error:
        if type(error) is not Exception:
            raise
        raise ValueError(str(error)) from None
    finally:
        gmsh.finalize()


@contextmanager
def silence() -> Iterator[None]:
    """OpenCASCADE and VTK print their complaints from C++, past sys.stdout."""
    kept = {number: os.dup(number) for number in (1, 2)}
    with Path(os.devnull).open("w") as nowhere:
        for number in kept:
            os.dup2(nowhere.fileno(), number)
    try:
        yield
    finally:
        for number, copy in kept.items():
            os.dup2(copy, number)
            os.close(copy)


def default_spacing(volume: float, area: float) -> float:
    """A sixth of the hydraulic diameter."""
    return 4 * volume / area / 6


def refuse_too_many(
    dimension: int, volume: float, area: float, spacing: float, grading: float
) -> None:
    """A slip in the units would otherwise mesh for hours, and then run out of memory."""
    wall = spacing / grading
    cells = {2: 2.3, 3: 4.6}[dimension] * (
        volume / spacing**dimension + area / wall ** (dimension - 1) * (1 - 1 / grading)
    )
    if cells * BYTES_A_CELL > psutil.virtual_memory().total:
        raise ValueError(
            f"it would have about {cells:.1e} cells, too many for this machine's memory; "
            "raise mesh.spacing, or check the units and mesh.scale"
        )


def fill(dimension: int, spacing: float, grading: float, sizes: SizeField | None = None) -> None:
    """Mesh the boundary at spacing/grading, and then the inside, where cells grow to `spacing`.

    No cell is larger than the local `sizes` allow.
    """
    option, field = gmsh.option.setNumber, gmsh.model.mesh.field
    option("Mesh.Algorithm3D", 10)  # HXT: the fastest, and it leaves the fewest slivers.
    option("Mesh.MeshSizeMax", spacing / grading)
    try:
        with _limited_by(sizes) as limits:
            gmsh.model.mesh.generate(dimension - 1)
            if grading > 1 or sizes:
                growth, least = field.add("Extend"), field.add("Min")
                boundary = [tag for _, tag in gmsh.model.getEntities(dimension - 1)]
                field.setNumbers(
                    growth, "SurfacesList" if dimension == 3 else "CurvesList", boundary
                )
                reach = spacing * (1 if sizes else 1 - 1 / grading) / GROWTH
                field.setNumber(growth, "DistMax", reach)
                field.setNumber(growth, "SizeMax", spacing)
                field.setNumbers(least, "FieldsList", [growth, *limits])
                field.setAsBackgroundMesh(least if sizes else growth)
                option("Mesh.MeshSizeExtendFromBoundary", 0)
                option("Mesh.MeshSizeMax", spacing)
            gmsh.model.mesh.generate(dimension)
    except Exception as error:
        raise ValueError(f"Gmsh cannot mesh it ({error}); try a smaller mesh.spacing") from None


@contextmanager
def _limited_by(sizes: SizeField | None) -> Iterator[list[int]]:
    """Gmsh's field for some sizes, if there are any. It reads them from a file as it meshes."""
    if sizes is None:
        yield []
        return
    field = gmsh.model.mesh.field
    with tempfile.TemporaryDirectory() as folder:
        sizes.write(path := Path(folder) / "sizes")
        tag = field.add("Structured")
        field.setString(tag, "FileName", str(path))
        field.setAsBackgroundMesh(tag)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        least = min(gmsh.option.getNumber("Mesh.MeshSizeMin"), sizes.values.min())
        gmsh.option.setNumber("Mesh.MeshSizeMin", least)
        yield [tag]


def fill_solid(
    dimension: int,
    spacing: float | None,
    grading: float,
    refinement: float,
    sizes: SizeField | None = None,
) -> None:
    """Mesh what OpenCASCADE holds, finer where it is tightly curved."""
    volume, area = (
        sum(gmsh.model.occ.getMass(*entity) for entity in gmsh.model.getEntities(d))
        for d in (dimension, dimension - 1)
    )
    spacing = (spacing or default_spacing(volume, area)) / refinement
    refuse_too_many(dimension, volume, area, spacing, grading)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", round(CELLS_AROUND_A_CIRCLE * refinement))
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMin", spacing / grading / 20)
    fill(dimension, spacing, grading, sizes)


def name_boundary(name: str, entities: list[int], dimension: int = 3) -> None:
    gmsh.model.addPhysicalGroup(dimension - 1, entities, name=name)


def extract() -> MeshArrays:
    dimension = 3 if len(gmsh.model.mesh.getElementTypes(3)) else 2
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    tags = tags[order].astype(np.int64)

    def groups(group_dimension: int) -> dict[str, Indices]:
        found: dict[str, list[Indices]] = {}
        for _, tag in gmsh.model.getPhysicalGroups(group_dimension):
            name = _group_name(group_dimension, tag)
            for entity in gmsh.model.getEntitiesForPhysicalGroup(group_dimension, tag):
                found.setdefault(name, []).append(_elements(group_dimension, entity))
        return {name: np.searchsorted(tags, np.concatenate(parts)) for name, parts in found.items()}

    cells = np.searchsorted(tags, _elements(dimension))
    if not len(cells):
        raise ValueError(
            "it has no triangles or tetrahedra; Gmsh saves only physical groups, "
            "so add a Physical Surface or Volume"
        )
    points = coordinates.reshape(-1, 3)[order]
    quadrilaterals = [block for block in _cell_blocks(2) if dimension == 2 and block.shape[1] == 4]
    whole = np.searchsorted(tags, np.concatenate(quadrilaterals)) if quadrilaterals else None
    return tagged_mesh(points, cells, groups(dimension - 1), groups(dimension), whole)


def _group_name(dimension: int, tag: int) -> str:
    try:
        return gmsh.model.getPhysicalName(dimension, tag) or str(tag)
    except UnicodeDecodeError as error:
        return error.object.decode("cp1252", "replace")


def _elements(dimension: int, entity: int = -1) -> Indices:
    """The corner tags of each simplex. A quadrilateral gives its two halves."""
    blocks = _cell_blocks(dimension, entity)
    simplices = [block if block.shape[1] == dimension + 1 else halves(block) for block in blocks]
    return np.concatenate([np.empty((0, dimension + 1), dtype=np.int64), *simplices])


def _cell_blocks(dimension: int, entity: int = -1) -> Iterator[Indices]:
    """The corner tags of the cells of each kind. Curved ones are taken as straight."""
    kinds, _, nodes = gmsh.model.mesh.getElements(dimension, entity)
    for kind, tags in zip(kinds, nodes, strict=True):
        name, _, _, count, _, corners = gmsh.model.mesh.getElementProperties(kind)
        if corners != dimension + 1 and (dimension, corners) != (2, 4):
            raise ValueError(f"it has cells of type '{name}'; mesh with triangles or tetrahedra")
        yield tags.astype(np.int64).reshape(-1, count)[:, :corners]
