"""summary.json: how a run ended, and what it cost."""

import json
import math
import platform
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from thermoflow import __version__
from thermoflow.core.errors import InputError
from thermoflow.readers.text import read_text
from thermoflow.store.folder import RunFolder, write_whole

FORMAT_VERSION = 1
_LIBRARIES = {"firedrake": "firedrake", "petsc": "petsc4py", "numpy": "numpy", "mpi4py": "mpi4py"}


def write_summary(path: Path, entries: dict[str, Any]) -> None:
    write_json(path, {"format_version": FORMAT_VERSION, **entries, "versions": _versions()})


def write_json(path: Path, entries: dict[str, Any]) -> None:
    write_whole(path, json.dumps(finite(entries), indent=2) + "\n")


@cache
def _versions() -> dict[str, str]:
    versions = {"thermoflow": __version__, "python": platform.python_version()}
    return versions | {name: metadata.version(package) for name, package in _LIBRARIES.items()}


def read_summary(folder: RunFolder) -> dict[str, Any]:
    if not folder.summary.is_file():
        raise InputError(f"{folder.path}: there is no summary.json; name the folder of a run")
    try:
        summary = json.loads(read_text(folder.summary))
        if summary["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder.summary}: written by a newer thermoflow; upgrade to read it")
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder.summary}: damaged; run again with --resume to renew it"
        ) from None
    return summary


def outcome_of(folder: RunFolder) -> dict[str, Any]:
    """The summary of one of several runs, or else a `status` and a `message` on why it has none."""
    try:
        return json.loads(folder.summary.read_bytes())
    except (OSError, ValueError):
        refusal = folder.refusal()
        return {"status": "failed" if refusal else "no result", "message": refusal}


def is_met(constraint: Mapping[str, Any]) -> bool:
    """Whether a constraint's violation is a number within its tolerance."""
    violation = constraint["violation"]
    return violation is not None and bool(violation <= constraint["tolerance"])


def own_objective(summary: dict[str, Any]) -> tuple[float | None, float | None]:
    """The last and the first objective, less the terms by which a search enforces constraints."""
    last, first = summary["objective"], summary["initial_objective"]
    names = summary.get("constraint_terms")
    if not (names and "initial_terms" in summary and last is not None):
        return last, first
    last, first = (
        sum(value or 0.0 for name, value in summary[key].items() if name not in names)
        for key in ("terms", "initial_terms")
    )
    return last, first


def as_text(value: float | list[float], digits: int = 6) -> str:
    """A number or a vector."""
    if isinstance(value, list):
        return f"[{', '.join(as_text(entry, digits) for entry in value)}]"
    return f"{value:.{digits}g}"


def finite(value: Any) -> Any:
    """The value as JSON can hold it: with Python's own numbers, and None for NaN and infinity."""
    if hasattr(value, "item"):
        value = value.item()
    if isinstance(value, dict):
        return {key: finite(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
