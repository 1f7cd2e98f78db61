"""A case as TOML that means the same in any folder."""

from pathlib import Path
from typing import Any

import tomli_w

from thermoflow.case.data.measured import PATH_KEYS
from thermoflow.case.data.variants import changed
from thermoflow.case.loader import CaseFile, Table
from thermoflow.language.python_function import PythonFunction
from thermoflow.readers.text import resolve


def portable_text(source: CaseFile) -> str:
    table = _anchored(source.table, source.path.parent)
    for name, frames in source.frames.items():
        # A folder or a pattern may match other files later.
        for key, files in (("images", frames.files), ("mask", frames.masks)):
            if files:
                table["data"][name][key] = [str(file.resolve()) for file in files]
    for name, series in source.shapes.items():
        table["data"][name]["shapes"] = [str(file.resolve()) for file in series.listed]
    return tomli_w.dumps(_labelled(table))


def _labelled(value: Any) -> Any:
    """A table with each Python function replaced by its name. Such a case cannot be run."""
    if isinstance(value, dict):
        return {key: _labelled(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [*map(_labelled, value)]
    return PythonFunction(value).label if callable(value) else value


def _anchored(table: Table, folder: Path) -> Table:
    """A case, or changes to one, with absolute paths."""

    def anchor(section: Table, *keys: str) -> None:
        for key in section.keys() & set(keys):
            names = section[key] if isinstance(section[key], list) else [section[key]]
            paths = [str(resolve(folder, name).resolve()) for name in names]
            section[key] = paths if isinstance(section[key], list) else paths[0]

    table = changed(table, {})
    anchor(table.get("mesh", {}), "file", "tags")
    anchor(table.get("checkpointing", {}), "directory")
    for data in table.get("data", {}).values():
        if "changes" in data:
            theirs = resolve(folder, data.get("case", ""))
            theirs = theirs if theirs.is_dir() else theirs.parent
            data["changes"] = _anchored(changed({}, data["changes"]), theirs)
        anchor(data, "file", "case", "images", "mask", "shapes")
    for measurements in table.get("measurements", {}).values():
        anchor(measurements, *PATH_KEYS)
    if stages := table.get("continuation", {}).get("stages"):
        stages[:] = [_anchored(changed({}, stage), folder) for stage in stages]
    for variant in (table.get("surrogate", {}), table.get("truth", {})):
        if "changes" in variant:
            variant["changes"] = _anchored(changed({}, variant["changes"]), folder)
    return table
