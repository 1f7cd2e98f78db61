"""Start PETSc and Firedrake on our terms."""

import gc
import importlib.util
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import ThermoflowError
from thermoflow.runs.process.launch import require_one_job

_CACHES = {
    "PYOP2_CACHE_DIR": "pyop2",
    "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": "tsfc",
    "XDG_CACHE_HOME": "",
}


def start_stack(warn: Callable[[Doubt], None]) -> None:
    """Load Firedrake for a command, which collects no garbage until the libraries have loaded."""
    load_stack(warn)
    gc.freeze()
    gc.enable()


def load_stack(warn: Callable[[Doubt], None]) -> None:
    require_one_job()
    if not sys.modules.get("firedrake"):
        _import_firedrake(warn)
    from thermoflow.internals.backend import backend

    backend().guard_kernel_cache()


def _import_firedrake(warn: Callable[[Doubt], None]) -> None:
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    if not importlib.util.find_spec("firedrake"):
        raise ThermoflowError(
            "Firedrake is not installed. Run thermoflow through scripts/with-stack in its "
            "checkout, which builds one, or see https://www.firedrakeproject.org/install.html"
        )
    from mpi4py import MPI

    blocked = [path for paths in MPI.COMM_WORLD.allgather(_unwritable_caches()) for path in paths]
    if blocked:
        from thermoflow.core.parallel import together

        fallback = together(MPI.COMM_WORLD, _private_cache)
        os.environ.update({name: str(fallback / part) for name, part in _CACHES.items()})
        message = (
            f"the kernel cache {blocked[0]} is not writable, so {fallback} is used; "
            "set FIREDRAKE_CACHE_DIR to choose another"
        )
        warn(Doubt("kernel_cache", message))
    # Firedrake hands the command line to PETSc, which would replace our signal handlers.
    arguments, sys.argv[1:] = sys.argv[1:], ["-no_signal_handler"]
    import firedrake  # noqa: F401

    sys.argv[1:] = arguments


def _unwritable_caches() -> list[Path]:
    """The cache folders that Firedrake would choose on import, and could not write to."""
    base = Path(sys.prefix) if os.access(sys.prefix, os.W_OK) else Path.home()
    root = Path(os.environ.get("FIREDRAKE_CACHE_DIR", base / ".cache"))
    folders = [Path(os.environ.get(name, root / part)) for name, part in _CACHES.items()]
    return [folder for folder in folders if not _writable(folder)]


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _private_cache() -> Path:
    """A cache folder that nobody else can write to, since compiled code is loaded from it."""
    folder = Path(tempfile.gettempdir()) / f"thermoflow-kernels-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        return Path(tempfile.mkdtemp(prefix="thermoflow-kernels-"))
    return folder
