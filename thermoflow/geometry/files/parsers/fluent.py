"""Fluent's meshes and cases in its older format, as text or binary. Each zone keeps its name."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from thermoflow.geometry.arrays import Indices, Points
from thermoflow.geometry.files.faults import damaged, reading, unsupported
from thermoflow.geometry.files.parsers.faces import FaceList, counted_rows, from_faces
from thermoflow.geometry.files.text_files import as_name, narrow_bytes, real_numbers
from thermoflow.geometry.importing.contents import MeshContents

# The kinds of section. A binary one has 2000 more in single precision, and 3000 in double.
NODES, CELLS, FACES, SHADOWS, ZONES, TREES = 10, 12, 13, 18, (39, 45), (58, 59)
INTERIOR = 2
_START = re.compile(rb"\(\s*(\d+)")
_HEAD = re.compile(rb"\s*\(([^()]*)\)\s*(\()?")
_BRACKET = re.compile(rb'"(?:\\.|[^"\\])*"|[()]', re.DOTALL)


@dataclass(frozen=True)
class _Section:
    """`(index (head) (body))`. Numbers in text are hexadecimal, but for coordinates."""

    index: int
    head: list[bytes]
    body: bytes | None

    @property
    def kind(self) -> int:
        return self.index % 1000

    @property
    def fields(self) -> list[int]:
        return [int(word, 16) for word in self.head]

    def integers(self) -> Indices:
        body = self.body or b""
        if self.index > 2000:
            return np.frombuffer(body, "<i4", len(body) // 4).astype(np.int64)
        return np.fromiter((int(word[0], 16) for word in re.finditer(rb"\S+", body)), np.int64)

    def reals(self, count: int) -> Points:
        if self.index > 2000:
            return np.frombuffer(self.body or b"", "<f8" if self.index > 3000 else "<f4", count)
        return real_numbers(self.body or b"")


def read_fluent(path: Path) -> MeshContents | None:
    """None for a file that lists its cells' corners in place of faces, as meshio writes them."""
    sections = defaultdict(list)
    with reading("a section"):
        for section in _sections(narrow_bytes(path)):
            sections[section.kind].append(section)
    if any(section.body for kind in TREES for section in sections[kind]):
        cure = "write the mesh from before it was adapted, or convert it to polyhedra"
        raise unsupported("a Fluent mesh", "hanging nodes", cure)
    if not any(section.body for section in sections[FACES]):
        if any(section.body for section in sections[CELLS]):
            return None
        raise damaged("it has no faces")
    with reading("the list of nodes"):
        points = _points(sections[NODES])
    with reading("the list of zones"):
        names = {
            int(section.head[0]): as_name(section.head[2]).strip('"')
            for kind in ZONES
            for section in sections[kind]
        }
    with reading("the list of faces"):
        faces, numbers, patches = _faces(sections[FACES], names)
        zones = _cell_zones(sections[CELLS], names, int(faces.cells.max()) + 1)
    contents = from_faces(points, faces, patches, zones)
    with reading("the list of periodic faces"):
        for section in sections[SHADOWS]:
            pairs = section.integers()[: 2 * (section.fields[1] - section.fields[0] + 1)]
            own, shadow = (faces.centre(contents.points, numbers[pairs[k::2]]) for k in (0, 1))
            contents.periods.append(shadow - own)
    return contents


def _sections(data: bytes) -> Iterator[_Section]:
    position = 0
    while start := _START.search(data, position):
        index, head = int(start[1]), _HEAD.match(data, start.end())
        body: bytes | None
        if head and head[2] and index > 2000:
            end = data.index(b"End of Binary Section", head.end())
            body, position = data[head.end() : data.rindex(b")", 0, end)], end
        else:
            position = _closing(data, start.start())
            body = data[head.end() : data.index(b")", head.end())] if head and head[2] else None
        if head:
            yield _Section(index, head[1].split(), body)


def _closing(data: bytes, opening: int) -> int:
    """The place after the bracket that closes one."""
    depth = 0
    for mark in _BRACKET.finditer(data, opening):
        depth += {b"(": 1, b")": -1}.get(mark[0], 0)
        if not depth:
            return mark.end()
    raise ValueError(opening)


def _in_order(sections: list[_Section]) -> list[_Section]:
    """Those that hold a zone, which must together have all that zone 0 declares."""
    zones = [s for s in sections if s.fields[0] and s.fields[2] >= s.fields[1] and s.body]
    zones.sort(key=lambda section: section.fields[1])
    declared = max((s.fields[2] for s in sections if not s.fields[0]), default=0)
    if sum(s.fields[2] - s.fields[1] + 1 for s in zones) < declared:
        raise ValueError(declared)
    return zones


def _points(sections: list[_Section]) -> Points:
    zones = _in_order(sections)
    points = np.zeros((zones[-1].fields[2], 3))
    for section in zones:
        _, first, last, _, *width = section.fields
        count = last - first + 1
        values = section.reals(count * width[0] if width else -1).reshape(count, -1)
        points[first - 1 : last, : values.shape[1]] = values
    return points


def _faces(
    sections: list[_Section], names: dict[int, str]
) -> tuple[FaceList, Indices, dict[str, Indices]]:
    """The faces, the place among them of each of Fluent's numbers, and the patches."""
    zones, patches = _in_order(sections), dict[str, Indices]()
    corners, sizes, cells = list[Indices](), list[Indices](), list[Indices]()
    places = np.zeros(zones[-1].fields[2] + 1, dtype=np.int64)
    for section in zones:
        zone, first, last, condition, shape = section.fields
        numbers, count = section.integers(), last - first + 1
        # Each face is its corners and then its two cells. Mixed ones begin with their size.
        counted = shape in (0, 5)
        starts = counted_rows(numbers, count, 2) if counted else np.arange(count + 1) * (shape + 2)
        if len(numbers) != starts[-1]:
            raise ValueError(zone)
        is_corner = np.ones(len(numbers), dtype=bool)
        is_corner[sides := starts[1:, None] - [2, 1]] = False
        is_corner[starts[:-1]] = not counted
        places[first : last + 1] = own = sum(map(len, sizes)) + np.arange(count)
        corners.append(numbers[is_corner] - 1)
        sizes.append(np.diff(starts) - 2 - counted)
        cells.append(numbers[sides] - 1)
        if condition != INTERIOR or (cells[-1] < 0).any():
            name = names.get(zone, str(zone))
            patches[name] = np.append(patches.get(name, own[:0]), own)
    ends = np.append(0, np.concatenate(sizes).cumsum())
    return FaceList(np.concatenate(corners), ends, np.concatenate(cells)), places, patches


def _cell_zones(sections: list[_Section], names: dict[int, str], count: int) -> dict[str, Indices]:
    zones: dict[str, Indices] = {}
    for zone, first, last, *_ in (section.fields for section in sections):
        if last > count:
            raise ValueError(last)
        if zone:
            name, cells = names.get(zone, str(zone)), np.arange(first - 1, last)
            zones[name] = np.append(zones.get(name, cells[:0]), cells)
    return zones
