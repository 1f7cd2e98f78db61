"""STL surfaces. Libraries read one that was cut short as a smaller surface, which we would cap."""

import re
from pathlib import Path

import numpy as np

from thermoflow.geometry.files.faults import damaged, reading
from thermoflow.geometry.files.text_files import as_name, file_bytes, real_numbers
from thermoflow.geometry.importing.contents import TRIANGLE, MeshContents

_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def read_stl(path: Path) -> MeshContents:
    """A file in text may have several solids, each with a name."""
    data = file_bytes(path)
    count = int.from_bytes(data[80:84], "little")
    # A binary header may begin with "solid" too, so the size decides.
    if count and 0 <= len(data) - 84 - count * _RECORD.itemsize < _RECORD.itemsize:
        solids = [("", np.frombuffer(data, _RECORD, count, 84)["corners"].reshape(-1, 3))]
    else:
        solids = _solids(data)
    contents = MeshContents(np.concatenate([points for _, points in solids]))
    several, first = len({name for name, points in solids if len(points)}) > 1, 0
    for name, points in solids:
        corners = first + np.arange(len(points)).reshape(-1, 3)
        contents.add(TRIANGLE, corners, [name] if several and name else [])
        first += len(points)
    return contents


def _solids(data: bytes) -> list[tuple[str, np.ndarray]]:
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        data = data.decode("utf-16", "replace").encode()
    # Without the zeros, any other wide encoding reads as ASCII.
    text = data.removeprefix(b"\xef\xbb\xbf").replace(b"\0", b"").replace(b"\r", b"\n")
    lower = text.lower()
    if b"vertex" not in lower or lower.rfind(b"endsolid") < lower.rfind(b"vertex"):
        raise damaged("it is neither as long as a binary one should be, nor text with an end")
    parts, solids = [b"", *re.split(rb"(?im)^[ \t]*solid\b(.*)", text)], []
    for name, body in zip(parts[::2], parts[1::2], strict=True):
        found = re.findall(rb"(?im)^[ \t]*vertex\s+(\S+\s+\S+\s+\S+)", body)
        with reading("a facet"):
            points = real_numbers(b" ".join(found).replace(b",", b".")).reshape(-1, 3, 3)
        solids.append((as_name(name).strip().strip('"'), points.reshape(-1, 3)))
    return solids
