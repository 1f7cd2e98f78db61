"""Meshes from Gmsh: a .msh file of any version, or a .geo script, with their physical groups."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import gmsh
import numpy as np

from thermoflow.case.places import DOMAIN
from thermoflow.case.text import read_text
from thermoflow.errors import CaseError
from thermoflow.geometry.arrays import Indices, MeshArrays, as_keys


def read_gmsh(path: Path, spacing: float | None) -> MeshArrays:
    try:
        with _session():
            if path.suffix.lower() == ".geo":
                _mesh_script(path, spacing)
            elif spacing is not None:
                raise ValueError("it is already meshed; remove mesh.spacing")
            else:
                _open_mesh(path)
            return _extract()
    except Exception as error:
        # Gmsh raises plain Exceptions.
        if type(error) is not Exception and not isinstance(error, ValueError | OSError):
            raise
        raise CaseError(f"mesh.file: cannot use {path}: {error}") from None


@contextmanager
def _session() -> Iterator[None]:
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield
    finally:
        gmsh.finalize()


def _open_mesh(path: Path) -> None:
    # Gmsh runs whatever it does not recognise as a script, and also FILE.opt if there is one.
    # So it gets a lone copy, from the header on.
    with path.open("rb") as source, tempfile.TemporaryDirectory() as folder:
        header = re.match(rb"(\xef\xbb\xbf)?\s*(?=\$MeshFormat)", source.read(256))
        if not header:
            raise ValueError("it is neither a Gmsh .msh file nor a .geo script; export it as one")
        source.seek(header.end())
        with (copy := Path(folder) / "mesh.msh").open("wb") as target:
            shutil.copyfileobj(source, target)
        try:
            gmsh.open(str(copy))
        except Exception as error:
            reason = str(error).replace(str(copy), path.name)
            raise ValueError(f"it is damaged or cut short ({reason}); export it again") from None


def _mesh_script(path: Path, spacing: float | None) -> None:
    code = re.sub(r"//.*|/\*[\s\S]*?\*/", "", read_text(path))
    if found := re.search(r"\b(\w*SystemCall|System|OnelabRun|Exit)\b", code):
        raise ValueError(f"it uses {found[1]}; remove that, or run it in Gmsh and give the .msh")
    gmsh.open(str(path))
    if spacing is not None:
        gmsh.option.setNumber("Mesh.MeshSizeMax", spacing)
    gmsh.model.mesh.generate(max(gmsh.model.getDimension(), 1))


def _extract() -> MeshArrays:
    dimension = 3 if len(gmsh.model.mesh.getElementTypes(3)) else 2
    cells = _elements(dimension)
    if not len(cells):
        raise ValueError(
            "it has no triangles or tetrahedra; Gmsh saves only physical groups, "
            "so add a Physical Surface or Volume"
        )
    # Version 2 repeats a cell for each group that it is in.
    cell_keys, first = np.unique(as_keys(cells), return_index=True)
    used, renumbered = np.unique(cells[first], return_inverse=True)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    points = coordinates.reshape(-1, 3)[order[np.searchsorted(tags[order].astype(np.int64), used)]]
    if dimension == 2 and np.ptp(points[:, 2]) > 1e-9 * np.ptp(points, axis=0).max():
        raise ValueError("its triangles leave the x-y plane; add a Physical Volume and mesh in 3D")
    arrays = MeshArrays(points[:, :dimension], renumbered.reshape(-1, dimension + 1))
    _refuse_flat_cells(arrays)

    facet_keys = as_keys(used[arrays.facets])
    for groups, keys, group_dimension in (
        (arrays.boundaries, facet_keys, dimension - 1),
        (arrays.regions, cell_keys, dimension),
    ):
        for _, tag in gmsh.model.getPhysicalGroups(group_dimension):
            name = gmsh.model.getPhysicalName(group_dimension, tag) or str(tag)
            entities = gmsh.model.getEntitiesForPhysicalGroup(group_dimension, tag)
            members = [_elements(group_dimension, entity) for entity in entities]
            if members and (mask := np.isin(keys, as_keys(np.concatenate(members)))).any():
                groups[name] = mask | groups.get(name, False)
    if DOMAIN in arrays.boundaries:
        raise ValueError(f"a boundary is called '{DOMAIN}', which means the whole mesh; rename it")
    return arrays


def _elements(dimension: int, entity: int = -1) -> Indices:
    """The sorted corner tags of each simplex. Curved ones are taken as straight."""
    found = [np.empty((0, dimension + 1), dtype=np.int64)]
    kinds, _, nodes = gmsh.model.mesh.getElements(dimension, entity)
    for kind, tags in zip(kinds, nodes, strict=True):
        name, _, _, count, _, corners = gmsh.model.mesh.getElementProperties(kind)
        if corners != dimension + 1:
            raise ValueError(f"it has cells of type '{name}'; mesh with triangles or tetrahedra")
        found.append(np.sort(tags.astype(np.int64).reshape(-1, count)[:, :corners], axis=1))
    return np.concatenate(found)


def _refuse_flat_cells(arrays: MeshArrays) -> None:
    corners = arrays.points[arrays.cells]
    edges = corners[:, 1:] - corners[:, :1]
    flat = ~(np.abs(np.linalg.det(edges)) > 1e-12 * np.linalg.norm(edges, axis=2).prod(axis=1))
    if flat.any():
        centre = corners[flat][0].mean(axis=0).round(6).tolist()
        raise ValueError(f"{flat.sum()} cells have no volume, the first near {centre}; remesh it")
