"""Solids and flat shapes from CAD, in STEP, IGES or BREP."""

import math
from pathlib import Path

import gmsh
import numpy as np

from thermoflow.geometry.arrays import MeshArrays
from thermoflow.geometry.files.faults import damaged
from thermoflow.geometry.importing.assembly import plane_note
from thermoflow.geometry.importing.contents import flat_axis
from thermoflow.geometry.meshing import mesher
from thermoflow.geometry.meshing.extraction import extract
from thermoflow.geometry.meshing.model_text import current_model
from thermoflow.geometry.meshing.sizes import SizeField
from thermoflow.language.names import WALL

# For a shape that is flat along x or y: the axis and the angle that turn it into the x-y plane.
_TURNS = {0: (1, 1, 1, -2 * math.pi / 3), 1: (1, 0, 0, -math.pi / 2)}


def mesh_cad(
    path: Path, spacing: float | None, grading: float, refinement: float, sizes: SizeField | None
) -> MeshArrays:
    """The solid is the fluid. All of its boundary is `wall`, and each face is also `face_N`."""
    with mesher.session(), mesher.silence():
        occ, notes = gmsh.model.occ, []
        try:
            shapes = occ.importShapes(str(path))
        except Exception as error:
            raise damaged(f"Gmsh says: {str(error).replace(str(path), path.name)}") from None
        notes += [f"Gmsh warns: {warning}" for warning in mesher.complaints()]
        dimension = max((shape_dimension for shape_dimension, _ in shapes), default=0)
        if dimension < 2:
            raise ValueError("it holds no solid; export the fluid's volume as one")
        if dimension == 2 and (flat := _flat_axis()) != 2:
            occ.rotate(shapes, 0, 0, 0, *_TURNS[flat])
            notes.append(plane_note(flat))
        if len(shapes) > 1:
            occ.fuse(shapes[:1], shapes[1:])
        occ.synchronize()
        mesher.fill_solid(dimension, spacing, grading, refinement, sizes)
        faces = [tag for _, tag in gmsh.model.getEntities(dimension - 1)]
        mesher.name_boundary(WALL, faces, dimension)
        for number, face in enumerate(faces, start=1):
            mesher.name_boundary(f"face_{number}", [face], dimension)
        arrays = extract()
        arrays.surface = current_model()
    arrays.notes += notes
    return arrays


def _flat_axis() -> int:
    """It is judged by points on the surfaces, since OpenCASCADE pads every bounding box."""
    gmsh.model.occ.synchronize()
    samples = []
    for entity in gmsh.model.getEntities(2):
        lower, upper = gmsh.model.getParametrizationBounds(*entity)
        places = np.stack(np.meshgrid(*np.linspace(lower, upper, 7).T), axis=-1)
        samples.append(gmsh.model.getValue(*entity, places.ravel()))
    if (flat := flat_axis(np.concatenate(samples).reshape(-1, 3))) is None:
        raise ValueError(
            "it holds surfaces but no solid, and they lie in no coordinate plane; "
            "export a solid, or an STL file"
        )
    return flat
