"""Which reader a mesh file takes, and the tags that other files add to it.

Gmsh, VTK and meshio are slow to load, so each reader is imported where it is needed.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from thermoflow.geometry.files.faults import USUAL_EXPORT, FileFault
from thermoflow.geometry.files.text_files import file_bytes, file_text, suffix_of
from thermoflow.geometry.importing.contents import MeshContents, some_of
from thermoflow.readers import mesh_folders

VTK = (".vtk", ".vtu", ".vtp", ".vts", ".vtr", ".vtm", ".pvtu", ".pvtp", ".pvts", ".pvtr")
XDMF = (".xdmf", ".xmf")
EXODUS = (".e", ".exo", ".ex2", ".exoii", ".g", ".gen")
NASTRAN = (".bdf", ".nas", ".fem")
_AS_STEP = "export the fluid's volume as STEP"
# Files that users have and no library here reads: what each is, and what to give instead.
_OTHERS = {
    **dict.fromkeys((".sldprt", ".sldasm", ".ipt", ".catpart", ".prt"), ("a CAD model", _AS_STEP)),
    **dict.fromkeys((".x_t", ".x_b", ".sat", ".fcstd", ".scdoc"), ("a CAD model", _AS_STEP)),
    **dict.fromkeys((".ccm", ".sim"), ("a file of STAR-CCM+", "export the mesh as Abaqus's .inp")),
    **dict.fromkeys((".mph", ".mphtxt", ".mphbin"), ("a COMSOL file", "export a Nastran mesh")),
    **dict.fromkeys((".cae", ".odb"), ("an Abaqus database", "write an input file, .inp")),
    **dict.fromkeys((".cdb", ".cmdb", ".neu"), ("an Ansys file", "export a Fluent mesh, .msh")),
    ".cub": ("a Cubit session", "export the mesh as Exodus"),
    ".pvd": ("a series of VTK files", "give one of those that it lists"),
    ".zip": ("an archive", "unpack it, and give the mesh in it"),
}


def read_contents(path: Path, tag_files: Sequence[Path], tag_array: str | None) -> MeshContents:
    """A mesh or a surface, with the tags in some files, or else with those that lie beside it."""
    if folder := mesh_folders.polymesh_folder(path):
        from thermoflow.geometry.files.parsers.openfoam import read_openfoam

        contents = read_openfoam(folder)
    elif (path := mesh_folders.main_file(path)).is_dir():
        raise FileFault(
            "the folder holds neither OpenFOAM's polyMesh nor one .vtu file; name the mesh's file"
        )
    elif suffix_of(path) == ".xml":
        from thermoflow.geometry.files.parsers.dolfin import read_dolfin

        return read_dolfin(path, tag_files or mesh_folders.marker_files(path))
    else:
        contents = _read(path, None if tag_files else tag_array)
    for file in tag_files:
        if not contents.attach(_tags(file, tag_array), file.stem):
            raise FileFault(
                f"mesh.tags: {file.name} has no cells, or they are not on this mesh's vertices; "
                "give the file that was saved with it"
            )
    if not tag_files:
        _attach_neighbours(contents, path)
    return contents


def has_surfaces(path: Path) -> bool:
    """Whether triangles in space are a surface to fill. From Gmsh they lack a Physical Volume."""
    return not _is_gmsh(path)


def _is_gmsh(path: Path) -> bool:
    if not path.is_file():
        return False
    start = file_bytes(path, 4096).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return start.startswith(b"$MeshFormat") or (suffix_of(path) == ".msh" and start[:1] != b"(")


def _read(path: Path, tag_array: str | None, of_facets: bool = False) -> MeshContents:
    suffix = suffix_of(path)
    if not file_bytes(path, 1):
        raise FileFault("it is empty; export it again")
    if _is_gmsh(path):
        from thermoflow.geometry.files.gmsh_files import read_msh

        return read_msh(path)
    if suffix in VTK:
        from thermoflow.geometry.files.vtk_files import read_vtk

        return read_vtk(path, tag_array, of_facets)
    if suffix in XDMF:
        from thermoflow.geometry.files.parsers.xdmf import read_xdmf

        return read_xdmf(path, tag_array)
    if suffix in EXODUS:
        from thermoflow.geometry.files.parsers.exodus import read_exodus

        return read_exodus(path)
    from thermoflow.geometry.files.parsers import abaqus, fluent, stl, su2

    if parse := {".inp": abaqus.read_abaqus, ".stl": stl.read_stl, ".su2": su2.read_su2}.get(
        suffix
    ):
        return parse(path)
    if suffix in (".msh", ".cas") and (contents := fluent.read_fluent(path)):
        return contents
    return _read_with_libraries(path, tag_array)


def _read_with_libraries(path: Path, tag_array: str | None) -> MeshContents:
    from thermoflow.geometry.files import gmsh_files, meshio_files, nastran_files

    suffix = suffix_of(path)
    if suffix in NASTRAN:
        return nastran_files.read_nastran(path, tag_array)
    if suffix == ".unv":
        return gmsh_files.read_with_gmsh(path, "an I-DEAS file", file_text(path).encode())
    if suffix in (".msh", ".cas"):
        return meshio_files.read_meshio(path, tag_array, "ansys")
    if suffix == ".cgns":
        try:
            contents = gmsh_files.read_with_gmsh(path, "a CGNS file")
        except FileFault as fault:
            try:  # What meshio writes under this name is a format of its own.
                return meshio_files.read_meshio(path, tag_array)
            except ValueError:
                raise fault from None
        contents.weld = MeshContents.weld  # Each zone has points of its own.
        return contents
    if meshio_files.knows(path):
        return meshio_files.read_meshio(path, tag_array)
    if suffix in _OTHERS:
        raise FileFault("it is {}, which cannot be read; {}".format(*_OTHERS[suffix]))
    raise FileFault(
        f"'{path.suffix}' is no known format; {USUAL_EXPORT}, or the shape as STEP or STL"
    )


def _tags(file: Path, tag_array: str | None = None, named: bool = False) -> MeshContents:
    """The sets in a second file. If it has none, or is `named`, its cells take the file's name."""
    try:
        tags = _read(file, tag_array, of_facets=True)
    except (ValueError, OSError) as error:
        raise FileFault(f"{file.name}, which names its boundaries: {error}") from None
    if named or not any(block.sets for block in tags.blocks):
        tags.notes = [note for note in tags.notes if "mesh.tag_array" not in note]
        for block in tags.blocks:
            block.sets = {file.stem: np.arange(len(block.corners))}
    return tags


def _attach_neighbours(contents: MeshContents, path: Path) -> None:
    """Take the boundaries from the files that SimVascular or FEniCS write beside a mesh."""
    if faces := mesh_folders.named_surfaces(path):
        if contents.is_surface:  # Their names replace its numbers.
            for block in contents.blocks:
                block.sets = {}
        strays = [f.name for f in faces if not contents.attach(_tags(f, named=True), f.parent.name)]
        if strays:
            contents.notes.append(f"surfaces that are not on it are left out: {some_of(strays)}")
    elif not contents.names(contents.dimension - 1):
        for file in mesh_folders.exterior_surface(path):
            if not contents.attach(_tags(file), "exterior"):
                contents.notes.append(f"{file.name} is not on it, so its faces are left out")
        if suffix_of(path) in XDMF:
            _attach_facet_files(contents, path)


def _attach_facet_files(contents: MeshContents, path: Path) -> None:
    """FEniCS's files of facets have any name. Most repeat all of their mesh's points."""
    from thermoflow.geometry.files.parsers.xdmf import highest_dimension, read_xdmf

    for file in sorted(path.parent.iterdir()):
        if suffix_of(file) in XDMF and highest_dimension(file) == contents.dimension - 1:
            try:
                tags = read_xdmf(file)
            except (ValueError, OSError) as error:
                contents.notes.append(f"{file.name} may hold its boundaries, but {error}")
                continue
            if file.name.startswith(path.stem) or len(tags.points) == len(contents.points):
                contents.attach(tags, file.stem)
