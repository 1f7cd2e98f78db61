"""Files that Gmsh reads: its own meshes and scripts, and solids from CAD."""

import re
import shutil
import tempfile
from pathlib import Path

import gmsh

from thermoflow.geometry.arrays import MeshArrays
from thermoflow.geometry.files.text_files import in_utf8
from thermoflow.geometry.meshing import mesher
from thermoflow.geometry.meshing.sizes import SizeField
from thermoflow.language.names import WALL
from thermoflow.readers.text import read_text


def read_msh(path: Path) -> MeshArrays:
    with mesher.session():
        _open_mesh(path)
        return mesher.extract()


def mesh_script(
    path: Path, spacing: float | None, grading: float | None, refinement: float
) -> MeshArrays:
    code = re.sub(r"//.*|/\*[\s\S]*?\*/", "", read_text(path))
    if found := re.search(r"\b(\w*SystemCall|System|OnelabRun|Exit)\b", code):
        raise ValueError(f"it uses {found[1]}; remove that, or run it in Gmsh and give the .msh")
    if grading and spacing is None:
        raise ValueError("mesh.grading needs mesh.spacing; give both")
    with mesher.session():
        with in_utf8(path) as legible:
            _run_script(legible, path)
        dimension = max(gmsh.model.getDimension(), 1)
        if refinement > 1:
            _shrink_cells(refinement)
        if grading and spacing:
            mesher.fill(dimension, spacing, grading)
        else:
            if spacing is not None:
                gmsh.option.setNumber("Mesh.MeshSizeMax", spacing)
            gmsh.model.mesh.generate(dimension)
        return mesher.extract()


def mesh_cad(
    path: Path, spacing: float | None, grading: float, refinement: float, sizes: SizeField | None
) -> MeshArrays:
    """The solid is the fluid. All of its boundary is `wall`, and each face is also `face_N`."""
    with mesher.session(), mesher.silence():
        occ = gmsh.model.occ
        try:
            shapes = occ.importShapes(str(path))
        except Exception:
            raise ValueError("it is damaged, or not what its name says; export it again") from None
        dimension = max((shape_dimension for shape_dimension, _ in shapes), default=0)
        if dimension < 2:
            raise ValueError("it holds no solid; export the fluid's volume as one")
        if dimension == 2:
            occ.synchronize()
            lower, upper = (gmsh.model.getBoundingBox(-1, -1)[k::3] for k in (0, 2))
            if upper[1] - upper[0] > 1e-5 * (lower[1] - lower[0]):
                raise ValueError("it holds surfaces but no solid; export a solid, or an STL file")
        if len(shapes) > 1:
            occ.fuse(shapes[:1], shapes[1:])
        occ.synchronize()
        mesher.fill_solid(dimension, spacing, grading, refinement, sizes)
        faces = [tag for _, tag in gmsh.model.getEntities(dimension - 1)]
        mesher.name_boundary(WALL, faces, dimension)
        for number, face in enumerate(faces, start=1):
            mesher.name_boundary(f"face_{number}", [face], dimension)
        return mesher.extract()


def _shrink_cells(refinement: float) -> None:
    """Divide every size that a script sets: at points, by fields, and along structured curves."""
    option = gmsh.option
    gmsh.model.mesh.clear()  # The script may have meshed already.
    option.setNumber("Mesh.MeshSizeFactor", option.getNumber("Mesh.MeshSizeFactor") / refinement)
    option.setNumber("Mesh.FlexibleTransfinite", 1)


def _run_script(path: Path, original: Path) -> None:
    # If it stopped at a mistake, Gmsh would keep the rest, and run that before the next script.
    usual = gmsh.option.getNumber("General.AbortOnError")
    gmsh.option.setNumber("General.AbortOnError", 0)
    gmsh.logger.start()
    try:
        gmsh.open(str(path))
        errors = [line for line in gmsh.logger.get() if line.startswith("Error: ")]
    finally:
        gmsh.logger.stop()
        gmsh.option.setNumber("General.AbortOnError", usual)
    if errors:
        raise ValueError(errors[0].removeprefix("Error: ").replace(str(path), original.name))


def _open_mesh(path: Path) -> None:
    # Gmsh runs whatever it does not recognise as a script, and also FILE.opt if there is one.
    # So it gets a lone copy, from the header on.
    with path.open("rb") as source, tempfile.TemporaryDirectory() as folder:
        header = re.match(rb"(\xef\xbb\xbf)?\s*(?=\$MeshFormat)", source.read(256))
        if not header:
            raise ValueError(
                "it is neither a Gmsh mesh nor named as a .geo script; export it again"
            )
        source.seek(header.end())
        with (copy := Path(folder) / "mesh.msh").open("wb") as target:
            shutil.copyfileobj(source, target)
        try:
            gmsh.open(str(copy))
        except Exception as error:
            reason = str(error).replace(str(copy), path.name)
            raise ValueError(f"it is damaged or cut short ({reason}); export it again") from None
