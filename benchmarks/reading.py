"""Whether reading a mesh grows no faster than its file: the time a cell, at two sizes.

Each format is timed from its file to the named and checked arrays, on a cube of tetrahedra.
"""

import argparse
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import gmsh
import meshio
import numpy as np

from thermoflow.case.loader import from_table
from thermoflow.geometry.arrays import MeshArrays, row_keys, sides_of
from thermoflow.geometry.meshing import mesher
from thermoflow.geometry.sources import build_arrays

Writer = Callable[[MeshArrays, Path], None]


def mesh_of(settings: dict[str, object]) -> MeshArrays:
    table = {"mesh": settings, "time": {"end": 1, "step": 1}, "scalars": {"c": {"diffusivity": 1}}}
    return build_arrays(from_table(table, Path("reading.toml")))


def with_gmsh(mesh: MeshArrays, path: Path) -> None:
    with mesher.session(), mesher.silence():
        model, volume = gmsh.model, gmsh.model.addDiscreteEntity(3)
        model.mesh.addNodes(3, volume, np.arange(len(mesh.points)) + 1, mesh.points.ravel())
        model.mesh.addElementsByType(volume, 4, [], mesh.cells.ravel() + 1)
        model.addPhysicalGroup(3, [volume], name="fluid")
        for name, mask in mesh.boundaries.items():
            face = model.addDiscreteEntity(2)
            model.mesh.addElementsByType(face, 2, [], mesh.facets[mask].ravel() + 1)
            model.addPhysicalGroup(2, [face], name=name)
        gmsh.write(str(path))


def with_meshio(mesh: MeshArrays, path: Path) -> None:
    tags = [np.zeros(len(mesh.cells), int), 1 + np.argmax(list(mesh.boundaries.values()), axis=0)]
    blocks = [("tetra", mesh.cells), ("triangle", mesh.facets)]
    if path.suffix in (".xml", ".exo"):
        meshio.write_points_cells(path, mesh.points, blocks[:1])
    else:
        meshio.write_points_cells(path, mesh.points, blocks, cell_data={"tag": tags})


def faces_of(mesh: MeshArrays) -> tuple[np.ndarray, np.ndarray, int]:
    """The faces with the inner ones first, the cells on their two sides, and how many are inner."""
    sides = sides_of(mesh.cells)
    keys = row_keys(sides)
    order = np.argsort(keys, kind="stable")
    twice = np.flatnonzero(np.diff(keys[order]) == 0)
    outer = np.delete(order, [*twice, *(twice + 1)])
    firsts = np.append(order[twice], outer)
    cells = np.column_stack(
        [firsts // 4, np.append(order[twice + 1] // 4, np.full(len(outer), -1))]
    )
    return sides[firsts], cells, len(twice)


def as_fluent(mesh: MeshArrays, path: Path) -> None:
    faces, cells, inner = faces_of(mesh)
    rows = np.hstack([faces, cells]) + 1
    with path.open("w") as file:
        file.write(f"(2 3)\n(12 (2 1 {len(mesh.cells):x} 1 2))\n")
        file.write(f"(10 (1 1 {len(mesh.points):x} 1 3)(\n")
        np.savetxt(file, mesh.points)
        for zone, first, last in ((2, 0, inner), (3, inner, len(rows))):
            file.write(f"))\n(13 ({zone + 1} {first + 1:x} {last:x} {zone} 3)(\n")
            np.savetxt(file, rows[first:last], "%x")
        file.write("))\n")


def as_openfoam(mesh: MeshArrays, folder: Path) -> None:
    faces, cells, inner = faces_of(mesh)
    lists = {
        "points": (mesh.points, "(%.17g %.17g %.17g)"),
        "faces": (faces, "3(%d %d %d)"),
        "owner": (cells[:, 0], "%d"),
        "neighbour": (cells[:inner, 1], "%d"),
        "boundary": ([[len(faces) - inner, inner]], "wall { nFaces %d; startFace %d; }"),
    }
    folder.mkdir()
    for name, (rows, form) in lists.items():
        np.savetxt(folder / name, rows, form, header=f"{len(rows)}\n(", footer=")", comments="")


FORMATS: dict[str, tuple[str, Writer]] = {
    "Gmsh": ("gmsh.msh", with_gmsh),
    "Abaqus": ("a.inp", with_gmsh),
    "SU2": ("a.su2", with_gmsh),
    "VTK": ("a.vtu", with_meshio),
    "XDMF": ("a.xdmf", with_meshio),
    "Exodus": ("a.exo", with_meshio),
    "FEniCS XML": ("a.xml", with_meshio),
    "Fluent": ("fluent.msh", as_fluent),
    "OpenFOAM": ("polyMesh", as_openfoam),
}


def seconds_to_read(mesh: MeshArrays, name: str, write: Writer) -> tuple[float, float]:
    """In all, and without the operating system's share, which is mostly to hand out memory."""
    with tempfile.TemporaryDirectory() as folder:
        write(mesh, path := Path(folder) / name)
        start = os.times()
        found = mesh_of({"file": str(path)})
        own, system = np.subtract(os.times(), start)[:2]
    if len(found.cells) != len(mesh.cells):
        sys.exit(f"{name} gave {len(found.cells):,} of {len(mesh.cells):,} cells")
    return own + system, own


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, nargs=2, default=[200_000, 2_000_000])
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=list(FORMATS))
    options = parser.parse_args()
    warm_up, small, large = (
        mesh_of({"shape": "box", "cells": round((cells / 6) ** (1 / 3))})
        for cells in (48, *options.cells)
    )
    counts = np.array([len(small.cells), len(large.cells)])
    print(f"{'µs a cell':<12}{counts[0]:>12,}{counts[1]:>12,}{'ratio':>8}{'own':>8}")
    for kind in options.formats:
        _, *seconds = (seconds_to_read(mesh, *FORMATS[kind]) for mesh in (warm_up, small, large))
        first, second = 1e6 * np.array(seconds) / counts[:, None]
        ratio, own = second / first
        print(f"{kind:<12}{first[0]:>12.1f}{second[0]:>12.1f}{ratio:>8.2f}{own:>8.2f}", flush=True)


if __name__ == "__main__":
    main()
