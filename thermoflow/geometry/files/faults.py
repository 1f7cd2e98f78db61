"""Why a file is not read: it is damaged, or it is sound but holds what we cannot use."""

from collections.abc import Iterator
from contextlib import contextmanager

USUAL_EXPORT = "export it as Gmsh's .msh or VTK's .vtu"


class FileFault(ValueError):
    """Its message is for the user, and follows the file's name."""


def damaged(reason: str) -> FileFault:
    return FileFault(f"it is damaged or cut short ({reason}); export it again")


def unsupported(kind: str, part: str, cure: str = USUAL_EXPORT) -> FileFault:
    return FileFault(f"it is {kind} with {part}, which cannot be read; {cure}")


def unread(reader: str, kind: str, reason: str) -> FileFault:
    """For a library's failure, which does not tell a damaged file from an unfamiliar one."""
    return FileFault(
        f"{reader} cannot read it as {kind} ({' '.join(reason.split())[:300]}); "
        f"if the file is whole, {USUAL_EXPORT}"
    )


@contextmanager
def reading(part: str) -> Iterator[None]:
    """Within this, a number or an entry that is missing or malformed means a damaged file."""
    try:
        yield
    except FileFault:
        raise
    except (ValueError, LookupError, OverflowError):
        raise damaged(f"{part} is incomplete or malformed") from None
