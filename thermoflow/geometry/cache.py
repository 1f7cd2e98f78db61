"""Where a case's mesh comes from: a saved file, the cache of those, or its source."""

import hashlib
import json
import os
import re
import tempfile
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from mpi4py import MPI

from thermoflow.case.checks.places import named_places
from thermoflow.case.identity import shaping_parameters
from thermoflow.case.loader import CaseFile
from thermoflow.case.sections.geometry import Mesh
from thermoflow.core.errors import CaseError
from thermoflow.core.files import look_again
from thermoflow.core.parallel import from_root, on_root
from thermoflow.geometry.arrays import MeshArrays
from thermoflow.geometry.files.text_files import file_bytes, suffix_of
from thermoflow.geometry.importing.halving import halvings
from thermoflow.geometry.importing.names import places_used
from thermoflow.geometry.plex import (
    Facts,
    SourceMesh,
    before_displacement,
    halved,
    load_plex,
    make_plex,
    read_facts,
    read_true_shape,
    save_plex,
)
from thermoflow.geometry.sources import build_arrays, lasting_openings, wants_clusters
from thermoflow.geometry.true_shape import Displacement, TrueSurface
from thermoflow.physics.base.feature import solid_regions
from thermoflow.readers.mesh_folders import core_files, side_files

SAVED_SUFFIX = ".h5"
CACHE_BYTES = 10 * 2**30
# A smaller grid is made faster than it is read.
LARGE_GRID = 100_000
# These may draw on other files, whose changes the cache would miss.
_INDIRECT = (".xdmf", ".xmf", ".node", ".ele", ".vtm", ".pvtu", ".pvtp", ".pvts", ".pvtr")
_SHAPING_KEYS = (
    *("spacing", "grading", "scale", "boundaries", "regions", "displacement", "sizes", "layers"),
    *("unit", "tags", "tag_array", "periodic"),
)
PACKAGE = Path(__file__).parents[1]
# The code that shapes a mesh: it reads keys and files, evaluates conditions, and names parts.
SHAPING_CODE = (
    "geometry/**/*.py",
    "language/**/*.py",
    "readers/text.py",
    "readers/cad_units.py",
    "readers/mesh_folders.py",
    "case/sections/geometry.py",
)
SHAPING_LIBRARIES = ("gmsh", "meshio", "pymeshlab", "vtk", "numpy", "scipy", "petsc4py")


def obtain_mesh(source: CaseFile, comm: MPI.Comm) -> SourceMesh:
    path, facts = from_root(comm, lambda: _find(source))
    arrays = None
    if facts is None:
        arrays = on_root(comm, lambda: build_arrays(source))
        path, facts = from_root(comm, lambda: _store(source, arrays, path))
    if path and facts:
        if not (host := _host_without(path, facts, comm)):
            return _loaded(source, path, facts, comm)
        if is_saved(source.case.mesh):
            raise CaseError(
                f"mesh.file: {host} has no {path}, or another one than the first node; "
                "put it on a file system that all nodes share"
            )
    # A cache on a node's own disk is of no use to the other nodes.
    return _made(source, on_root(comm, lambda: arrays or build_arrays(source)), comm)


def stored_facts(source: CaseFile) -> Facts | None:
    """The facts of a case's saved or cached mesh, if it has one. The mesh itself is not read."""
    return _find(source)[1]


def _host_without(path: Path, facts: Facts, comm: MPI.Comm) -> str | None:
    """The name of a node that does not see the file that rank 0 sees, if there is one."""
    look_again(path)
    size = None
    with suppress(OSError, ValueError):
        size = path.stat().st_size if read_facts(path) == facts else None
    agrees = comm.bcast(size) == size and size is not None
    first = comm.allreduce(comm.size if agrees else comm.rank, op=MPI.MIN)
    return comm.bcast(MPI.Get_processor_name(), root=first) if first < comm.size else None


def _loaded(source: CaseFile, path: Path, facts: Facts, comm: MPI.Comm) -> SourceMesh:
    settings = source.case.mesh
    times = halvings(settings.refinement) if is_saved(settings) else 0
    if not settings.refine:
        return SourceMesh(*halved(load_plex(path, comm), facts, times))
    own = _displacement(source)

    def read() -> tuple[TrueSurface | None, Displacement | None]:
        try:
            return read_true_shape(path, own)
        except ValueError as error:
            raise CaseError(f"mesh.refine: cannot use {path}: {error}") from None

    surface, stored = on_root(comm, read) or (None, None)
    displacement = own or comm.bcast(stored)
    plex = load_plex(path, comm, undisplaced=displacement is not None)
    return SourceMesh(plex, facts, times + settings.refine, surface, displacement)


def _made(source: CaseFile, arrays: MeshArrays | None, comm: MPI.Comm) -> SourceMesh:
    """From arrays that only rank 0 has."""
    if not (splits := source.case.mesh.refine):
        return SourceMesh(*make_plex(arrays, comm))
    plex, facts = make_plex(arrays and before_displacement(arrays), comm)
    return SourceMesh(
        plex, facts, splits, arrays.surface if arrays else None, _displacement(source)
    )


def _displacement(source: CaseFile) -> Displacement | None:
    formula = source.case.mesh.displacement
    return Displacement.of(formula, source.case.parameters) if formula else None


def cache_folder() -> Path:
    default = Path(os.environ.get("THERMOFLOW_STACK") or "~/.cache/thermoflow") / "meshes"
    return Path(os.environ.get("THERMOFLOW_MESH_CACHE") or default).expanduser().absolute()


def _find(source: CaseFile) -> tuple[Path | None, Facts | None]:
    """Where the saved mesh is or should be, and its facts if it is there."""
    settings = source.case.mesh
    file = source.resolve(settings.file) if settings.file else None
    if file and is_saved(settings):
        try:
            for key in _SHAPING_KEYS:
                if key in settings.model_fields_set:
                    raise ValueError(f"it is a finished mesh; remove mesh.{key}")
            if (facts := read_facts(file)).axisymmetric != settings.axisymmetric:
                raise ValueError("it was saved with another mesh.axisymmetric; set that alike")
            if halvings(settings.refinement) and facts.seams and not settings.refine:
                raise ValueError("it is periodic; refine the shape that it was saved from instead")
            return file, facts
        except ValueError as error:
            raise CaseError(f"mesh.file: cannot use {file}: {error}") from None
    tag_files = [source.resolve(name) for name in settings.tags or ()]
    if file and any(map(_draws_on_others, [file, *tag_files])):
        return None, None
    path = cache_folder() / f"{_digest(source, file, tag_files)}{SAVED_SUFFIX}"
    for place in (path, _for_these_names(source, path)):
        with suppress(ValueError):
            facts = read_facts(place)
            with suppress(OSError):
                os.utime(place)
            return place, facts
    return path, None


def _for_these_names(source: CaseFile, path: Path) -> Path:
    """The place of a mesh that `heeds_names`. Any other serves a case whatever names it uses."""
    key = json.dumps([path.stem, sorted(places_used(source.case)), named_places(source.case)])
    return path.with_stem(hashlib.sha256(key.encode()).hexdigest()[:32])


def is_saved(settings: Mesh) -> bool:
    return Path(settings.file or "").suffix.lower() == SAVED_SUFFIX


def _draws_on_others(file: Path) -> bool:
    if suffix_of(file) in (".geo", ".inp") and file.is_file():
        with suppress(ValueError):
            text = file_bytes(file).replace(b"\0", b"")
            return bool(re.search(rb"(?i)include|merge|fromfile|getenv|input\s*=", text))
    return suffix_of(file) in _INDIRECT


def _digest(source: CaseFile, file: Path | None, tag_files: list[Path]) -> str:
    """A mesh's key in the cache: a hash of all that decides it, code and libraries included."""
    case = source.case
    others = [*side_files(file), *tag_files] if file else []
    settings = [
        case.mesh.model_dump(mode="json", exclude={"file", "tags", "refine"}),
        "periodic" in case.mesh.model_fields_set,
        shaping_parameters(case),
        lasting_openings(case) if case.flow else None,
        solid_regions(case),
        wants_clusters(case),
        file and suffix_of(file),
        [other.name for other in others],
        [_version(library) for library in SHAPING_LIBRARIES],
    ]
    digest = hashlib.sha256(json.dumps(settings).encode())
    paths = [path for pattern in SHAPING_CODE for path in sorted(PACKAGE.glob(pattern))]
    if file:
        paths += [*core_files(file), *others]
    for path in paths:
        with path.open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()[:32]


def _version(library: str) -> str | None:
    """A library's version; None if a system installed it without pip's record."""
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return None


def _store(
    source: CaseFile, arrays: MeshArrays | None, path: Path | None
) -> tuple[Path | None, Facts | None]:
    """Put a mesh into the cache, if it is to be kept and can be. Gives its place and its facts."""
    assert arrays
    settings = source.case.mesh
    if path is None or not (
        settings.file or settings.parts or settings.layers or len(arrays.cells) > LARGE_GRID
    ):
        return None, None
    if arrays.heeds_names:
        path = _for_these_names(source, path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            save_plex(arrays, partial := Path(folder) / path.name)
            _make_room(path.parent)
            partial.replace(path)
        return path, read_facts(path)
    except (OSError, ValueError):
        return None, None


def _make_room(folder: Path) -> None:
    """Drop the meshes that have gone unused for longest."""
    total = 0
    ours = (path for path in folder.iterdir() if re.fullmatch(r"[0-9a-f]{32}\.h5", path.name))
    for mesh in sorted(ours, key=lambda path: -path.stat().st_mtime):
        if (total := total + mesh.stat().st_size) > CACHE_BYTES:
            mesh.unlink()
