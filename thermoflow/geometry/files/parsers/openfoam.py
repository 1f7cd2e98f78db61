"""OpenFOAM's polyMesh, as text or binary. Patches and their groups are boundaries."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from thermoflow.geometry.arrays import Indices
from thermoflow.geometry.files.faults import FileFault, reading, unsupported
from thermoflow.geometry.files.parsers.faces import FaceList, counted_rows, from_faces
from thermoflow.geometry.files.text_files import as_name, narrow_bytes, real_numbers, whole_numbers
from thermoflow.geometry.importing.contents import MeshContents, some_of

_COMMENT = re.compile(rb"//[^\n]*|/\*.*?\*/", re.DOTALL)
_GAP = rb"(?:\s|//[^\n]*+|/\*.*?\*/)*+"
_LIST = re.compile(_GAP + rb"(\d+)" + _GAP + rb"([({])?", re.DOTALL)
_ENTRY = re.compile(rb"([^\s{}();]+)\s*\{([^{}]*)\}")


class _FoamFile:
    """One file of a polyMesh, whose lists are read in turn."""

    def __init__(self, folder: Path, name: str) -> None:
        if (path := _existing(folder, name)) is None:
            raise FileFault(f"OpenFOAM's file '{name}' is missing from {folder}; copy all of it")
        self.data = narrow_bytes(path)
        header = re.search(rb"FoamFile\s*\{([^}]*)\}", self.data)
        self.header, self.position = (header[1], header.end()) if header else (b"", 0)
        if b"decomposedBlockData" in self.header or b"MSB" in self.header:
            part = "collated or big-endian files"
            raise unsupported("an OpenFOAM mesh", part, "reconstruct it, and write it as ascii")

    def labels(self) -> Indices:
        return self._next_list("i", 1).astype(np.int64)

    def vectors(self) -> np.ndarray:
        return self._next_list("f", 3).reshape(-1, 3)

    def faces(self) -> tuple[Indices, Indices]:
        """Their corners, and where each face's begin."""
        if b"faceCompactList" in self.header:
            starts, corners = self.labels(), self.labels()
            if starts[0] or starts[-1] != len(corners):
                raise ValueError(starts)
            return corners, starts
        count, *_ = self._start()
        if self._is_binary:
            rows = [self.labels() for _ in range(count)]
            return np.concatenate(rows), np.cumsum([0, *map(len, rows)])
        numbers = whole_numbers(self._nested())
        starts = counted_rows(numbers, count)
        return np.delete(numbers, starts[:-1]), starts - np.arange(count + 1)

    @property
    def _is_binary(self) -> bool:
        return bool(re.search(rb"format\s+binary", self.header))

    def _start(self) -> tuple[int, bytes | None]:
        """The next list's length, and its opening bracket."""
        if not (start := _LIST.match(self.data, self.position)):
            raise ValueError(self.position)
        self.position = start.end()
        return int(start[1]), start[2]

    def _next_list(self, kind: str, width: int) -> np.ndarray:
        count, bracket = self._start()
        parse = whole_numbers if kind == "i" else real_numbers
        values: np.ndarray
        if bracket is None:  # A binary list that is empty has no brackets.
            values = np.zeros(0)
        elif bracket == b"{":  # All its entries are the same.
            values = np.tile(parse(self._until(b"}")), count)
        elif self._is_binary:
            key, usual = (rb"label=(\d+)", 32) if kind == "i" else (rb"scalar=(\d+)", 64)
            bits = int(stated[1]) if (stated := re.search(key, self.header)) else usual
            values = np.frombuffer(self.data, f"<{kind}{bits // 8}", count * width, self.position)
            self.position += values.nbytes + 1
        else:
            values = parse(self._until(b")") if width == 1 else self._nested())
        if len(values) != count * width:
            raise ValueError(count)
        return values

    def _until(self, bracket: bytes) -> bytes:
        start, self.position = self.position, self.data.index(bracket, self.position) + 1
        return self.data[start : self.position - 1]

    def _nested(self) -> bytes:
        """The rest of a file whose list holds lists, without their brackets."""
        text = _COMMENT.sub(b" ", self.data[self.position :])
        if text.count(b")") != text.count(b"(") + 1:
            raise ValueError(self.position)
        return text.translate(bytes.maketrans(b"();", b"   "))


def read_openfoam(folder: Path) -> MeshContents:
    """`folder` is the polyMesh itself. Its zones of cells are regions."""
    with reading("the file 'points'"):
        points = _FoamFile(folder, "points").vectors()
    with reading("the file 'faces'"):
        corners, starts = _FoamFile(folder, "faces").faces()
    cells = np.full((len(starts) - 1, 2), -1)
    with reading("the file 'owner'"):
        cells[:, 0] = _FoamFile(folder, "owner").labels()
    with reading("the file 'neighbour'"):
        neighbours = _FoamFile(folder, "neighbour").labels()
        cells[: len(neighbours), 1] = neighbours
    with reading("the file 'cellZones'"):
        zones = _cell_zones(folder)
    faces = FaceList(corners, starts, cells)
    with reading("the file 'boundary'"):
        entries = _entries(_FoamFile(folder, "boundary"))
        patches = {name: _range(entry, len(cells)) for name, entry in entries.items()}
        if sum(map(len, patches.values())) != (cells[:, 1] < 0).sum():
            raise ValueError(patches)
    patches = {name: members for name, members in patches.items() if len(members)}
    contents = from_faces(points, faces, _groups(entries, patches) | patches, zones)
    kinds = defaultdict(list)
    for name in patches:
        kinds[entries[name].get("type", "").removesuffix("AMI")].append(name)
    for name in kinds["cyclic"]:
        if (twin := entries[name].get("neighbourPatch")) in patches:
            own, other = (faces.centre(contents.points, patches[n]) for n in (name, twin))
            contents.periods.append(other - own)
    if thin := kinds["empty"] + kinds["wedge"]:
        contents.notes.append(
            f"OpenFOAM takes it for 2D, but it is read in 3D, where {some_of(thin)} is a boundary "
            "like any other; give that a condition, or mesh the shape in 2D"
        )
    if kinds["processor"]:
        contents.notes.append("it is one processor's part of a mesh; run reconstructParMesh")
    for name in ("faceZones", "pointZones"):
        if _existing(folder, name) and (left := _zone_names(_FoamFile(folder, name))):
            contents.notes.append(f"its {name} are left out: {some_of(left)}")
    return contents


def _existing(folder: Path, name: str) -> Path | None:
    return next(filter(Path.is_file, (folder / name, folder / f"{name}.gz")), None)


def _entries(file: _FoamFile) -> dict[str, dict[str, str]]:
    """Each patch's keys and their values."""
    found = {}
    for name, body in _ENTRY.findall(_COMMENT.sub(b" ", file.data[file.position :])):
        pairs = re.findall(r"(\w+)\s+([^;]*);", as_name(body))
        found[as_name(name).strip('"')] = {key: value.strip() for key, value in pairs}
    return found


def _range(entry: dict[str, str], faces: int) -> Indices:
    first, count = int(entry["startFace"]), int(entry["nFaces"])
    if not 0 <= first <= first + count <= faces:
        raise ValueError(entry)
    return first + np.arange(count)


def _groups(entries: dict[str, dict[str, str]], patches: dict[str, Indices]) -> dict[str, Indices]:
    """The groups that the user made. OpenFOAM also puts each patch in one named after its type."""
    groups = defaultdict(list)
    for name, members in patches.items():
        listed = entries[name].get("inGroups", "").partition("(")[2].rstrip(")")
        for group in listed.split():
            if group != entries[name].get("type"):
                groups[group].append(members)
    return {group: np.concatenate(members) for group, members in groups.items()}


def _zone_names(file: _FoamFile) -> list[str]:
    found = re.findall(rb"([^\s{}();]+)\s*\{\s*type\s", file.data[file.position :])
    return [*map(as_name, found)]


def _cell_zones(folder: Path) -> dict[str, Indices]:
    zones: dict[str, Indices] = {}
    if _existing(folder, "cellZones"):
        file = _FoamFile(folder, "cellZones")
        start = re.compile(rb"([^\s{}();]+)\s*\{[^{}]*?cellLabels\s+(?:List<label>)?")
        while zone := start.search(file.data, file.position):
            file.position = zone.end()
            zones[as_name(zone[1])] = file.labels()
    return zones
