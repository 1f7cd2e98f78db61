"""Gmsh's `.geo` scripts, which give the mesh that Gmsh itself would save."""

import re
from pathlib import Path

import gmsh

from thermoflow.geometry.files.text_files import copy_beside, in_utf8
from thermoflow.geometry.importing.contents import MeshContents
from thermoflow.geometry.meshing import mesher
from thermoflow.geometry.meshing.extraction import model_contents
from thermoflow.geometry.meshing.model_text import current_model
from thermoflow.geometry.true_shape import Model
from thermoflow.readers.text import read_text

_COMMENT = re.compile(r'"[^"\n]*"|(//.*|/\*[\s\S]*?\*/)')
_MESH_COMMAND = re.compile(r"\bMesh(?:\s+\w|\s*\()[^;=]*;")


def mesh_script(
    path: Path, spacing: float | None, grading: float | None, refinement: float
) -> tuple[MeshContents, Model | None]:
    """The mesh, and the shape that it fills. `spacing` is in the unit of the saved mesh."""
    text = read_text(path)
    code = _COMMENT.sub(lambda found: " " * len(found[0]), text)
    if found := re.search(r"\b(\w*SystemCall|System|OnelabRun|Exit)\b", code):
        raise ValueError(f"it uses {found[1]}; remove that, or run it in Gmsh and give the .msh")
    if grading and spacing is None:
        raise ValueError("mesh.grading needs mesh.spacing; give both")
    # A script that meshes by itself must know the sizes by then.
    command = None if grading else _MESH_COMMAND.search(code)
    sizes = _size_options(spacing, refinement)
    edited = command and sizes and text[: command.start()] + sizes + text[command.start() :]
    with mesher.session():
        with copy_beside(path, edited.encode()) if edited else in_utf8(path) as legible:
            _run(legible, path)
        option, dimension = gmsh.option, max(gmsh.model.getDimension(), 1)
        factor = option.getNumber("Mesh.ScalingFactor")
        if sizes and not command:
            gmsh.model.mesh.clear()
            _set_sizes(spacing and spacing / factor, refinement)
        if grading and spacing:
            mesher.fill(dimension, spacing / factor, grading)
        elif not len(gmsh.model.mesh.getElementTypes(dimension)):
            mesher.generate(dimension, "correct the script")
        contents = model_contents(saved_only=not option.getNumber("Mesh.SaveAll"))
        contents.notes += [f"Gmsh warns: {warning}" for warning in mesher.complaints()]
        model = current_model() if contents.dimension == dimension > 1 else None
    if contents.dimension < 2:
        raise ValueError("it has no triangles or tetrahedra; add a surface or a volume")
    if factor != 1:
        contents.points *= factor
        contents.periods = [period * factor for period in contents.periods]
        contents.notes.append(
            f"its Mesh.ScalingFactor multiplies its lengths by {factor:g}, and mesh.scale comes on "
            "top of that; remove it from the script to scale them in the case alone"
        )
    return contents, model and model.scaled(factor)


def _size_options(spacing: float | None, refinement: float) -> str:
    """What `_set_sizes` does, as one line of a script."""
    line = f"Mesh.MeshSizeMax = {spacing!r} / Mesh.ScalingFactor; " if spacing else ""
    if refinement > 1:
        line += f"Mesh.MeshSizeFactor /= {refinement!r}; Mesh.FlexibleTransfinite = 1; "
    return line


def _set_sizes(spacing: float | None, refinement: float) -> None:
    """Refining divides every size: at points, by fields, and along structured curves."""
    option = gmsh.option
    if spacing:
        option.setNumber("Mesh.MeshSizeMax", spacing)
    if refinement > 1:
        option.setNumber(
            "Mesh.MeshSizeFactor", option.getNumber("Mesh.MeshSizeFactor") / refinement
        )
        option.setNumber("Mesh.FlexibleTransfinite", 1)


def _run(path: Path, original: Path) -> None:
    # If it stopped at a mistake, Gmsh would keep the rest, and run that before the next script.
    usual = gmsh.option.getNumber("General.AbortOnError")
    gmsh.option.setNumber("General.AbortOnError", 0)
    try:
        gmsh.open(str(path))
    finally:
        gmsh.option.setNumber("General.AbortOnError", usual)
    if errors := mesher.complaints(("Error",)):
        raise ValueError(errors[0].replace(str(path), original.name))
