"""A checkpoint's manifest, which can be read without MPI or a mesh."""

import json
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from thermoflow.core.errors import InputError, ThermoflowError

# Version 1 holds the optimiser's steps in place of its earlier points, and each unknown that is one
# number as a field on the vertices. Versions 1 and 2 hold a tracked flow whole, in extra.npz.
FORMAT_VERSION = 3
Record = dict[str, Any]


class DamagedError(ThermoflowError):
    """A checkpoint's files are not as they were written."""


def saved_folders(folder: Path) -> list[Path]:
    """The folders of the checkpoints, newest first."""
    return sorted((path for path in folder.glob("*") if path.name.isdigit()), reverse=True)


def encode_manifest(record: Record, groups: Record, checksums: dict[str, int]) -> bytes:
    contents = {"record": record, "groups": groups, "checksums": checksums}
    manifest = {"format_version": FORMAT_VERSION, "checksum": _checksum(contents), **contents}
    return _encode(manifest)


def read_manifest(checkpoint: Path) -> Record:
    path = checkpoint / "manifest.json"
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        manifest = json.loads(path.read_bytes())
        if (version := manifest.pop("format_version")) > FORMAT_VERSION:
            raise InputError(f"{path}: written by a newer thermoflow; upgrade to resume it")
        if manifest.pop("checksum") == _checksum(manifest):
            return manifest | {"format_version": version}
    raise DamagedError(f"{path.name} is missing, cut short or changed")


def newest_record(folder: Path) -> Record | None:
    for path in saved_folders(folder):
        with suppress(DamagedError):
            return read_manifest(path)["record"]
    return None


def _checksum(contents: Record) -> int:
    return zlib.crc32(_encode(contents))


def _encode(contents: Record) -> bytes:
    """JSON refuses NumPy's booleans and integers, which a comparison or a count easily gives."""
    return json.dumps(contents, default=lambda number: number.item()).encode()
