"""Tecplot's text format, and the `.vec` and `.v3d` files of TSI's Insight, which use it.

VARIABLES = "X mm", "Y mm", "U m/s", "V m/s", "CHC"
ZONE I=63, J=63, F=POINT, SOLUTIONTIME=0.1
"""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.cells import Columns, split_heading
from thermoflow.readers.measurements.file_values import FileValues
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.roles import column_roles, plain
from thermoflow.readers.measurements.rows import assemble
from thermoflow.readers.measurements.text_formats.exports import (
    NUMBER,
    header_number,
    whole_vectors,
)
from thermoflow.readers.measurements.text_formats.pivlab import pivlab_headings

_WORDED_LINES = re.compile(r"(?i)((?:\n[ \t]*(?![-+.\d]|nan\b|inf\b)[^\s,;].*|\n[ \t,;]*(?=\n))+)")
_RECORDS = r"(?:ZONE|TITLE|DATASETAUXDATA|VARAUXDATA|FILETYPE|TEXT|GEOMETRY)\b"
_VARIABLES = re.compile(rf'(?is)\bVARIABLES\s*=((?:"[^"]*"|(?!\b{_RECORDS})[^"])*)')
_NO_VECTOR = 9e9  # Insight writes 9.99e9.


def read_tecplot(text: str, path: Path, options: ReadOptions) -> list[FileValues]:
    """A part for each zone that has a time or repeats the sites, or else one for all zones."""
    comments = "\n".join(re.findall(r"(?m)^[ \t]*#.*", text[:5000]))
    zones = list(_zones(re.sub(r"\n[ \t]*#.*", "", "\n" + text) if "#" in text else "\n" + text))
    declared = _VARIABLES.search(zones[0][0]) if zones else None
    if not declared or not declared[1].strip():
        raise InputError(
            f"{path}: it has no VARIABLES with numbers below them; export it as Tecplot's text, or "
            "set `format`"
        )
    headings = ["".join(name) for name in re.findall(r'"([^"]*)"|([^\s,;"]+)', declared[1])]
    if "PIVlab" in comments:  # Its units are in the comments alone.
        headings[:4] = pivlab_headings(comments)[:4]
    blocks: list[Array] = []
    for header, body in zones:
        blocks.append(_zone_numbers(header, body, len(headings), blocks, path))
    times = [_setting(header, "SOLUTIONTIME") for header, _ in zones]
    repeat_sites = all(np.array_equal(block[:, :2], blocks[0][:, :2]) for block in blocks)
    if len(set(times)) == 1 and not (repeat_sites and _lie_in_one_plane(blocks, headings)):
        blocks, times = [np.concatenate(blocks)], times[:1]
    parts = [_part(block, headings, zones[0][0], path, options) for block in blocks]
    return [
        part if time is None or part.times is not None else replace(part, times=np.array([time]))
        for part, time in zip(parts, times, strict=True)
    ]


def _zones(text: str) -> Iterator[tuple[str, str]]:
    """The words and the numbers of each zone. Labels and drawings between them are skipped."""
    pieces = _WORDED_LINES.split(text)[1:]
    zones: list[list[str]] = []
    is_open = False
    for header, body in zip(pieces[::2], pieces[1::2], strict=True):
        if re.search(r"(?i)\bZONE\b|\bVARIABLES\s*=", header):
            zones.append([header])
            is_open = True
        elif re.match(rf"(?i)\s*{_RECORDS}", header):
            is_open = False
        elif is_open:  # A blank line, or a fault that is reported with the numbers.
            zones[-1].append(header)
        if is_open:
            zones[-1].append(body)
    return ((header, body) for header, *rest in zones if (body := "".join(rest).strip()))


def _setting(header: str, key: str) -> float | None:
    found = re.search(rf'(?i)\b(?:{key})\s*=\s*"?\s*({NUMBER})', header)
    return header_number(found[1]) if found else None


def _zone_numbers(header: str, body: str, width: int, earlier: list[Array], path: Path) -> Array:
    """A zone's values, with a column for each variable."""
    header = re.sub(r'"[^"]*"', "", _VARIABLES.sub("", header)).upper()
    if re.search("CELLCENTERED|PASSIVEVARLIST", header):
        raise InputError(f"{path}: not all its variables are at the nodes; export them all there")
    shared = _shared_columns(header, earlier, path)
    own = [index for index in range(width) if index not in shared]
    numbers = _free_numbers(body, path)
    sizes = [int(size) for axis in "IJK" if (size := _setting(header, axis))]
    nodes = _setting(header, "N|NODES")  # The numbers of the elements' corners follow theirs.
    count = int(nodes or (math.prod(sizes) if sizes else len(numbers) // len(own)))
    if len(numbers) < count * len(own) or (len(numbers) > count * len(own) and not nodes):
        raise InputError(
            f"{path}: a zone has {len(numbers)} numbers, but {count} points of {len(own)} "
            f"variables need {count * len(own)}; the file may be cut short, so export it again"
        )
    numbers = numbers[: count * len(own)]
    by_point = "POINT" in header or (
        "BLOCK" not in header and len(_free_numbers(body.split("\n", 1)[0], path)) == len(own)
    )
    block = np.empty((count, width))
    block[:, own] = numbers.reshape(count, -1) if by_point else numbers.reshape(-1, count).T
    for index, column in shared.items():
        if len(column) != count:
            raise InputError(f"{path}: zones of unlike sizes share a variable; export it again")
        block[:, index] = column
    return block


def _shared_columns(header: str, earlier: list[Array], path: Path) -> dict[int, Array]:
    """Those that `VARSHARELIST=([1-2,4]=1)` takes from earlier zones; by default from the last."""
    listed = re.search(r"VARSHARELIST\s*=\s*\(([^)]*)\)", header)
    shared: dict[int, Array] = {}
    for ranges, zone in re.findall(r"\[([^\]]*)\]\s*(?:=\s*(\d+))?", listed[1] if listed else ""):
        try:
            source = earlier[int(zone or 0) - 1]
            for first, last in re.findall(r"(\d+)(?:\s*-\s*(\d+))?", ranges):
                shared |= {i: source[:, i] for i in range(int(first) - 1, int(last or first))}
        except IndexError:
            raise InputError(
                f"{path}: VARSHARELIST names a zone or a variable that is not there; export the "
                "file without shared variables"
            ) from None
    return shared


def _free_numbers(body: str, path: Path) -> Array:
    """Numbers between spaces or commas, in which `3*0.5` stands for three."""
    if "." not in body and re.search(r"[\d,][ \t;]+[-+\d]", body[:1000]):
        body = re.sub(r"(?<=\d),(?=\d)", ".", body)
    if "*" in body:
        body = re.sub(r"(\d+)\*([^\s,]+)", lambda found: f"{found[2]} " * int(found[1]), body)
    words = body.translate(str.maketrans(",;Dd\N{MINUS SIGN}", "  ee-")).split()
    try:
        return np.array(words, float)
    except ValueError as error:
        word = str(error).rpartition(": ")[2][:40]
        raise InputError(f"{path}: {word} is not a number; correct it") from None


def _lie_in_one_plane(blocks: list[Array], headings: list[str]) -> bool:
    names = [plain(split_heading(heading)[0]) for heading in headings]
    if "z" not in names:
        return True
    heights = [block[:, names.index("z")] for block in blocks]
    return all(np.array_equal(height, heights[0]) for height in heights)


def _part(
    block: Array, headings: list[str], header: str, path: Path, options: ReadOptions
) -> FileValues:
    names, units = map(list, zip(*map(split_heading, headings), strict=True))
    columns = Columns(path, names, units, len(names), lambda index: block[:, index])
    roles = column_roles(columns, options)
    if "CHC" not in names:
        return assemble(columns, roles, options, "Tecplot text")
    valid = (block[:, names.index("CHC")] > 0) & ~(np.abs(block[:, :6]) > _NO_VECTOR).any(axis=1)
    sizes = [_setting(header, f"MicrometersPerPixel{axis}") or 0.0 for axis in "XY"]
    is_calibrated = min(sizes) > 0 and sizes != [1, 1]
    interval = max(_setting(header, "MicrosecondsPerDeltaT") or 0.0, 0.0)
    return replace(
        whole_vectors(assemble(columns, roles, options, "TSI Insight", valid)),
        pixel_size=[1e-6 * size for size in sizes] if is_calibrated else None,
        pulse_interval=1e-6 * interval or None,
    )
