"""The shape that Gmsh holds, as text from which another session can make it again."""

import re
import tempfile
from pathlib import Path

import gmsh

from thermoflow.geometry.importing.contents import flat_axis
from thermoflow.geometry.meshing import mesher
from thermoflow.geometry.true_shape import Model

_NUMBERS = r"\{[-+\d.e, ]*\}"
# A script is a program. Of one that is stored with a mesh, only such lines are ever run.
_SHAPING_LINE = re.compile(
    r"^(?:Point|Line|Spline|BSpline|Bezier|Circle|Ellipse|(?:Curve|Line) Loop|(?:Plane )?Surface)"
    rf" ?\(\d+\) = {_NUMBERS}(?: (?:In Sphere|Plane) ?{_NUMBERS})?;$",
    re.MULTILINE,
)
_SIZE_AT_POINT = re.compile(r", cl__\d+\}")


def current_model() -> Model | None:
    """The shape that has just been meshed; None if it was itself given as a mesh."""
    dimension = gmsh.model.getDimension()
    faces = gmsh.model.getEntities(dimension - 1)
    if all(gmsh.model.getType(*face).startswith("Discrete") for face in faces):
        return None
    plane = None
    if dimension == 2:
        points = gmsh.model.mesh.getNodes(2, includeBoundary=True)[1].reshape(-1, 3)
        if (axis := flat_axis(points)) is None:
            return None
        plane = axis, float(points[0, axis])
    try:
        if gmsh.model.occ.getEntities(dimension - 1):
            return Model(_written(".brep"), ".brep", plane)
        return Model(_shaping_lines(_written(".geo_unrolled")), ".geo", plane)
    except Exception as error:  # Gmsh raises no narrower kind.
        raise ValueError(
            f"Gmsh cannot write the shape to {tempfile.gettempdir()} ({error}); "
            "make room there, or set TMPDIR to another folder"
        ) from None


def open_model(model: Model) -> None:
    """Make it the shape of the current session."""
    is_script = model.suffix == ".geo"
    with tempfile.TemporaryDirectory() as folder, mesher.silence():
        path = Path(folder) / ("shape.geo" if is_script else "shape.brep")
        path.write_text(_shaping_lines(model.text) if is_script else model.text)
        if is_script:
            gmsh.option.setNumber("General.AbortOnError", 0)
            gmsh.open(str(path))
        else:
            gmsh.model.occ.importShapes(str(path), highestDimOnly=False)
            gmsh.model.occ.synchronize()


def _written(suffix: str) -> str:
    with tempfile.TemporaryDirectory() as folder, mesher.silence():
        gmsh.write(str(path := Path(folder) / f"shape{suffix}"))
        return path.read_text(errors="replace")


def _shaping_lines(script: str) -> str:
    return "\n".join(_SHAPING_LINE.findall(_SIZE_AT_POINT.sub("}", script))) + "\n"
