"""Calls of other people's readers, which may be absent, and may fail in any way."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from thermoflow.core.errors import InputError

_INSTALLED_BY = {"nibabel": "'thermoflow[mri]'", "pydicom": "'thermoflow[mri]'", "lvpyio": "lvpyio"}


def optional_library(name: str, path: Path) -> Any:
    """The module that is needed to read a file."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"{path}: reading it needs the library {name}; install that with "
            f"`pip install {_INSTALLED_BY[name]}`"
        ) from None


@contextmanager
def reading_as(kind: str, name: object) -> Iterator[None]:
    """Report any failure as that of the file. A library's own words may quote a patient's tags."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception:
        raise InputError(
            f"{name}: it cannot be read as {kind}; it may be damaged or cut short, so export it "
            "again, or set `format`"
        ) from None
