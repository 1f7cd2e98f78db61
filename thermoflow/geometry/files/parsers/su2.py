"""SU2's meshes. Each marker is a boundary."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from thermoflow.geometry.files.faults import damaged, reading, unsupported
from thermoflow.geometry.files.text_files import file_text
from thermoflow.geometry.importing import contents as kinds
from thermoflow.geometry.importing.contents import MeshContents

_KINDS = {
    1: kinds.POINT,
    3: kinds.LINE,
    5: kinds.TRIANGLE,
    9: kinds.QUADRILATERAL,
    10: kinds.TETRAHEDRON,
    12: kinds.HEXAHEDRON,
    13: kinds.PRISM,
    14: kinds.PYRAMID,
}


def read_su2(path: Path) -> MeshContents:
    """The zones of a file that has several are the regions `zone_1`, `zone_2` and so on."""
    text = re.sub(r"%.*", "", file_text(path))
    _, *zones = re.split(r"(?m)^(?=[ \t]*NDIME\s*=)", text)
    if not zones:
        raise damaged("it has no line NDIME=")
    if (stated := re.search(r"NZONE\s*=\s*(\d+)", text)) and int(stated[1]) > len(zones):
        raise damaged(f"it has {len(zones)} of its {stated[1]} zones")
    # Older releases called all cells 0, and counted the markers that are no numbers.
    contents, count = MeshContents(np.zeros((0, 3)), hidden={"0"}), 0
    for number, zone in enumerate(zones, start=1):
        piece, markers = _zone(zone, ["0", f"zone_{number}"] if len(zones) > 1 else ["0"])
        contents.extend(piece)
        for marker in markers:
            count = int(marker) if re.fullmatch(r"[-+]?\d+", marker) else count + 1
            if marker != str(count):
                contents.aliases.setdefault(str(count), []).append(marker)
                contents.late_names.add(marker)
    return contents


def _zone(text: str, regions: list[str]) -> tuple[MeshContents, list[str]]:
    """A zone's contents, and the names of its markers."""
    lines = (line for line in text.split("\n") if line.strip())
    contents, counts, markers = MeshContents(np.zeros((0, 3))), {}, list[str]()
    for line in lines:
        key, has_value, value = (part.strip() for part in line.partition("="))
        if key.startswith(("FFD_", "NPERIODIC")):
            break  # Boxes for deformation, and transforms, follow the mesh.
        with reading(f"the section '{line.strip()[:40]}'"):
            if not has_value:
                raise ValueError(line)
            if key == "MARKER_TAG":
                markers.append(value)
            elif key in ("NDIME", "NMARK", "NPOIN", "NELEM", "MARKER_ELEMS"):
                counts[key] = int(value.split()[0])
            if key == "NPOIN":
                rows = [row[: counts["NDIME"]] for row in _rows(lines, counts[key])]
                points = np.array(rows, dtype=float).reshape(counts[key], counts["NDIME"])
                contents.points = MeshContents(points).points
            elif key in ("NELEM", "MARKER_ELEMS"):
                names = regions if key == "NELEM" else [markers[-1]]
                _add_cells(contents, _rows(lines, counts[key]), names)
                counts["markers"] = len(markers)
    if counts.get("markers", 0) < counts.get("NMARK", 0):
        raise damaged(f"it has {counts.get('markers', 0)} of its {counts['NMARK']} markers")
    if missing := {"NELEM", "NPOIN"} - counts.keys():
        raise damaged(f"it has no line {min(missing)}=")
    return contents, markers


def _rows(lines: Iterator[str], count: int) -> Iterator[list[str]]:
    """The words of the next lines, of which there must be so many."""
    for line in islice(lines, count):
        count -= 1
        yield line.split()
    if count:
        raise ValueError(count)


def _add_cells(contents: MeshContents, rows: Iterator[list[str]], names: list[str]) -> None:
    nodes: dict[kinds.CellKind, list[int]] = defaultdict(list)
    for number, *words in rows:
        if (kind := _KINDS.get(int(number))) is None:
            raise unsupported("an SU2 mesh", f"cells of type {number}", "save it with linear cells")
        if len(words) < kind.corners:
            raise ValueError(words)
        nodes[kind] += map(int, words[: kind.corners])  # The cell's own number may follow.
    for kind, numbers in nodes.items():
        contents.add(kind, np.reshape(numbers, (-1, kind.corners)), names)
