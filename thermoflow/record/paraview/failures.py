"""Failures to write a frame, in words for the user."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from thermoflow.core.errors import ThermoflowError
from thermoflow.core.files import explain, why_unwritable


@contextmanager
def explaining(path: Path) -> Iterator[None]:
    """Name the file that a block has failed to write, the cause and the cure."""
    try:
        yield
    except OSError as error:
        # NumPy tells only how many bytes it has written.
        cause = explain(error) if error.errno else why_unwritable(path)
        raise ThermoflowError(f"cannot write {path}: {cause}") from None
