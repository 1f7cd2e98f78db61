"""Rounded edges on a shape that OpenCASCADE holds: `[mesh.rounded]`."""

import math
from collections.abc import Iterator, Mapping

import gmsh
import numpy as np

from thermoflow.case.sections.geometry import Rounding
from thermoflow.core.errors import CaseError
from thermoflow.geometry.arrays import Points
from thermoflow.geometry.meshing import mesher
from thermoflow.geometry.naming import Naming
from thermoflow.language.expression import Expression

# Two faces that meet at fewer degrees make no edge.
LEAST_ANGLE = 5
SAMPLES = 9


def round_edges(
    whole: tuple[int, int],
    tables: Mapping[str, Rounding],
    parameters: Mapping[str, Expression],
    unit: float,
) -> None:
    """Replace a shape, whose coordinates are in `unit`, by one with those edges rounded.

    A flat shape is rounded as the floor of a prism, whose upright edges are its corners.
    """
    occ, dimension = gmsh.model.occ, whole[0]
    if dimension == 2:
        whole = next(made for made in occ.extrude([whole], 0, 0, 1) if made[0] == 3)
    occ.synchronize()
    edges = {
        edge: unit * points[:, :dimension]
        for edge, points in _sharp_edges()
        if dimension == 3 or np.ptp(points[:, 2]) > 0.5
    }
    box = np.reshape(gmsh.model.getBoundingBox(*whole), (2, 3))
    naming, radii = Naming(parameters, unit * np.ptp(box, axis=0).max()), dict[int, float]()
    for name, table in tables.items():
        key = f"mesh.rounded.{name}"
        chosen = [
            edge
            for edge, points in edges.items()
            if not table.where or naming.holds(f"{key}.where", table.where, points).all()
        ]
        if not (free := set(chosen) - set(radii)):
            raise CaseError(f"{key}: no sharp edge is free and lies wholly there; widen `where`")
        radii |= dict.fromkeys(sorted(free), table.radius / unit)
    if not (rounded := _filleted(whole[1], radii)):
        raise CaseError(
            f"mesh.rounded.{', '.join(tables)}: those edges cannot be rounded so; give a radius "
            "well below the width of the faces beside them, or choose fewer edges with `where`"
        )
    if dimension == 2:
        _keep_floor(rounded)


def _filleted(solid: int, radii: Mapping[int, float]) -> tuple[int, int] | None:
    """The solid with fillets on some edges, if it is sound.

    Where fillets overlap, OpenCASCADE may turn faces inside out, which Gmsh would mesh for ever.
    """
    occ = gmsh.model.occ
    try:
        with mesher.silence():
            (rounded,) = occ.fillet([solid], list(radii), list(radii.values()))
    except Exception:
        return None
    return rounded if min(occ.getMass(*face) for face in occ.getEntities(2)) > 0 else None


def _sharp_edges() -> Iterator[tuple[int, Points]]:
    """Each edge at which two faces meet at an angle, with points along it."""
    model = gmsh.model
    for _, edge in model.getEntities(1):
        faces, _ = model.getAdjacencies(1, edge)
        if len(set(faces)) != 2 or model.occ.getMass(1, edge) < 1e-6:
            continue
        (start,), (end,) = model.getParametrizationBounds(1, edge)
        along = np.linspace(start, end, SAMPLES + 2)[1:-1]
        first, second = (
            model.getNormal(face, model.reparametrizeOnSurface(1, edge, along, face)).reshape(-1, 3)
            for face in faces
        )
        if np.abs((first * second).sum(axis=1)).min() < math.cos(math.radians(LEAST_ANGLE)):
            yield edge, model.getValue(1, edge, along).reshape(-1, 3)


def _keep_floor(prism: tuple[int, int]) -> None:
    occ = gmsh.model.occ
    occ.remove([prism])
    raised = [face for face in occ.getEntities(2) if occ.getBoundingBox(*face)[5] > 0.5]
    occ.remove(raised, recursive=True)
