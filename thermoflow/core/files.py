"""Files on a cluster: why one cannot be written, and how a node comes to see another's."""

import errno
import fcntl
import os
import tempfile
from contextlib import suppress
from pathlib import Path

PROBE_BYTES = 2**20
_CURES = {
    errno.ENOSPC: "the disk is full, so make room",
    errno.EDQUOT: "make room, or ask for a larger quota",
    errno.EFBIG: "raise the limit on a file's size (ulimit -f)",
    errno.EACCES: "choose a folder that you may write to",
    errno.EPERM: "choose a folder that you may write to",
    errno.EROFS: "choose a folder that the nodes may write to",
    errno.EMFILE: "raise the limit on open files (ulimit -n)",
    errno.ENOENT: "check that its folder exists on every node",
    errno.ESTALE: "check that nothing else removes files there",
}


def explain(error: OSError) -> str:
    """The system's own words for a failure, and the cure if there is a usual one."""
    cure = _CURES.get(error.errno or 0)
    return f"{error.strerror or error}{f'; {cure}' if cure else ''}"


def why_unwritable(path: Path) -> str:
    """Why a library has failed to write a file. HDF5 and netCDF do not pass the cause on.

    So the same is tried by hand, beside that file: to write beyond its present size, and to lock.
    """
    size = 0
    with suppress(OSError):
        size = path.stat().st_size
    try:
        with tempfile.TemporaryFile(dir=path.parent, buffering=0) as probe:
            probe.seek(size)
            for _ in range(2):  # The write that meets a limit is only cut short. The next fails.
                probe.write(os.urandom(PROBE_BYTES // 2))
            os.fsync(probe.fileno())
            if not _can_lock(probe.fileno()):
                return "the file system has no locks; export HDF5_USE_FILE_LOCKING=FALSE"
    except OSError as error:
        return explain(error)
    return "the library failed, although the folder takes other files; try another file system"


def look_again(path: Path) -> None:
    """Make this node forget what it has cached of a path.

    An NFS client trusts a name, or its absence, for up to a minute. Opening the folder that holds
    the name makes it ask the server whether that folder has changed.
    """
    for folder in reversed(path.absolute().parents):
        with suppress(OSError):
            os.close(os.open(folder, os.O_RDONLY))


def _can_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
