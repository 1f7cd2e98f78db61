"""Running Gmsh: a session, its complaints, and the sizes of cells."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import gmsh

from thermoflow.geometry.meshing.sizes import SizeField, memory_fault

# Away from a graded boundary, cells grow by this share of their distance from it.
GROWTH = 0.5
CELLS_AROUND_A_CIRCLE = 12
MOST_COMPLAINTS = 4
_SUMMARY = re.compile(r"-{5}|Mesh generation error summary|\d+ (warning|error)|Check the full log")


@contextmanager
def session() -> Iterator[None]:
    """Gmsh's errors, which are plain Exceptions, leave it as ValueErrors."""
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.logger.start()
        yield
    except Exception as error:
        if type(error) is not Exception:
            raise
        raise ValueError(str(error)) from None
    finally:
        gmsh.logger.stop()
        gmsh.finalize()


def complaints(levels: tuple[str, ...] = ("Error", "Warning")) -> list[str]:
    """The first few of the session's errors and warnings, without Gmsh's closing summary."""
    lines = (line.partition(": ") for line in _log())
    texts = [text.strip() for level, _, text in lines if level in levels]
    return [*dict.fromkeys(text for text in texts if not _SUMMARY.match(text))][:MOST_COMPLAINTS]


def _log() -> list[str]:
    try:
        return gmsh.logger.get()
    except UnicodeDecodeError:  # It quotes a name from a file in another encoding.
        return []


def generate(dimension: int, cure: str = "try a smaller mesh.spacing") -> None:
    """Gmsh's last error is often only that meshing failed, and the reason is an earlier one."""
    try:
        gmsh.model.mesh.generate(dimension)
    except Exception as error:
        reasons = "; ".join(dict.fromkeys([*complaints(), str(error)]))
        raise ValueError(f"Gmsh cannot mesh it ({reasons}); {cure}") from None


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


def require_memory(
    dimension: int, volume: float, area: float, spacing: float, grading: float
) -> None:
    """A slip in the units would otherwise mesh for hours, and then run out of memory."""
    wall = spacing / grading
    cells = {2: 2.3, 3: 4.6}[dimension] * (
        volume / spacing**dimension + area / wall ** (dimension - 1) * (1 - 1 / grading)
    )
    if fault := memory_fault(cells):
        raise ValueError(
            f"it would have {fault}; raise mesh.spacing, or check the units and mesh.scale"
        )


def fill(dimension: int, spacing: float, grading: float, sizes: SizeField | None = None) -> None:
    """Mesh the boundary at spacing/grading, and then the inside, where cells grow to `spacing`.

    No cell is larger than the local `sizes` allow.
    """
    option, field = gmsh.option.setNumber, gmsh.model.mesh.field
    option("Mesh.Algorithm3D", 10)  # HXT: the fastest, and it leaves the fewest slivers.
    option("Mesh.MeshSizeMax", spacing / grading)
    with _limited_by(sizes) as limits:
        generate(dimension - 1)
        if grading > 1 or sizes:
            growth, least = field.add("Extend"), field.add("Min")
            boundary = [tag for _, tag in gmsh.model.getEntities(dimension - 1)]
            field.setNumbers(growth, "SurfacesList" if dimension == 3 else "CurvesList", boundary)
            reach = spacing * (1 if sizes else 1 - 1 / grading) / GROWTH
            field.setNumber(growth, "DistMax", reach)
            field.setNumber(growth, "SizeMax", spacing)
            field.setNumbers(least, "FieldsList", [growth, *limits])
            field.setAsBackgroundMesh(least if sizes else growth)
            option("Mesh.MeshSizeExtendFromBoundary", 0)
            option("Mesh.MeshSizeMax", spacing)
        generate(dimension)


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
    require_memory(dimension, volume, area, spacing, grading)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", round(CELLS_AROUND_A_CIRCLE * refinement))
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMin", spacing / grading / 20)
    fill(dimension, spacing, grading, sizes)


def name_boundary(name: str, entities: list[int], dimension: int = 3) -> None:
    gmsh.model.addPhysicalGroup(dimension - 1, entities, name=name)
