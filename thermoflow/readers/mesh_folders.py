"""Which files make up a mesh: one that a case names, or those in a folder, and those beside it."""

import glob
from pathlib import Path

_FOAM_FILES = ("points", "faces", "owner", "neighbour", "boundary", "cellZones")
_FOAM_ZONES = ("faceZones", "pointZones")


def polymesh_folder(path: Path) -> Path | None:
    """OpenFOAM's polyMesh, from that folder, a file in it, its case's folder, or a .foam file."""
    if not path.is_dir():
        is_part = path.name.removesuffix(".gz") in _FOAM_FILES
        if not is_part and path.suffix.lower() not in (".foam", ".openfoam"):
            return None
        path = path.parent
    for folder in (path, path / "polyMesh", path / "constant" / "polyMesh"):
        if any(file.is_file() for file in _foam_files(folder)[:8]):
            return folder
    return None


def main_file(path: Path) -> Path:
    """The volume mesh in a SimVascular folder. Any other path stays as it is."""
    if path.is_dir():
        found = sorted(path.glob("*.mesh.vtu")) or sorted(path.glob("*.vtu"))
        if len(found) == 1:
            return found[0]
    return path


def named_surfaces(file: Path) -> list[Path]:
    """The files that SimVascular writes beside a mesh, one for each face."""
    if not file.name.lower().endswith((".vtu", ".exterior.vtp")):
        return []
    faces = _visible(file.parent / "mesh-surfaces", "*.vt[pu]")
    return faces and faces + _visible(file.parent, "walls_combined*.vtp")


def exterior_surface(file: Path) -> list[Path]:
    """The file beside a SimVascular mesh that numbers its faces, if there is one."""
    stem = file.name.removesuffix(".vtu").removesuffix(".mesh")
    return _visible(file.parent, f"{glob.escape(stem)}.exterior.vtp")


def marker_files(file: Path) -> list[Path]:
    """Those that FEniCS keeps beside `NAME.xml`, without those of a mesh `NAME_fine.xml`."""
    stem, dot, _ = file.name.lower().rpartition(".xml")
    if not dot:
        return []
    found = _visible(file.parent, f"{glob.escape(file.name[: len(stem)])}_*.xml*")
    stems = {
        path: path.name.rpartition(".xml")[0] for path in found if path.suffix in (".xml", ".gz")
    }
    own = [
        p for p, name in stems.items() if not any(name.startswith(f"{s}_") for s in stems.values())
    ]
    return sorted(own, key=lambda path: "_region" not in path.name)


def core_files(path: Path) -> list[Path]:
    """The files that hold a mesh's points and cells."""
    if folder := polymesh_folder(path):
        return [file for file in _foam_files(folder) if file.is_file()]
    return [file] if (file := main_file(path)).is_file() else []


def side_files(path: Path) -> list[Path]:
    """The files that are read along with a mesh unasked."""
    file = main_file(path)
    options = _visible(file.parent, f"{glob.escape(file.name)}.opt")
    return [*options, *named_surfaces(file), *exterior_surface(file), *marker_files(file)]


def _foam_files(folder: Path) -> list[Path]:
    return [folder / f"{name}{end}" for name in (*_FOAM_FILES, *_FOAM_ZONES) for end in ("", ".gz")]


def _visible(folder: Path, pattern: str) -> list[Path]:
    """Hidden files are left out, such as those that macOS adds to a copy."""
    return sorted(p for p in folder.glob(pattern) if p.is_file() and not p.name.startswith("."))
