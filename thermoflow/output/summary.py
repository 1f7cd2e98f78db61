"""summary.json: how a run ended, and what it cost."""

import json
import math
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

from thermoflow import __version__
from thermoflow.output.folder import replacing

FORMAT_VERSION = 1
_LIBRARIES = {"firedrake": "firedrake", "petsc": "petsc4py", "numpy": "numpy", "mpi4py": "mpi4py"}


def write_summary(path: Path, entries: dict[str, Any]) -> None:
    versions = {"thermoflow": __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(package) for name, package in _LIBRARIES.items()}
    summary = {"format_version": FORMAT_VERSION, **_finite(entries), "versions": versions}
    with replacing(path) as partial:
        partial.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
