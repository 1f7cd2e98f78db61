"""Runs on what clusters have: NFS, mounts without locks, and disks that only one node sees."""

import errno
import os
import shutil
import subprocess
import zlib

import numpy as np
import pytest
from mpi4py import MPI
from support import CASES, QUIET, command_line, finish, results, start, summary, thermoflow

from thermoflow.core import parallel
from thermoflow.core.errors import InputError, ThermoflowError
from thermoflow.linalg.ordering import Ordering
from thermoflow.store import checkpoints
from thermoflow.store.manifest import saved_folders
from thermoflow.store.results import StoredResults

COMM = MPI.COMM_WORLD
VAT, TANK = CASES / "vat.toml", CASES / "tank.toml"
NO_LOCKS = "#include <errno.h>\nint flock(int file, int how) { errno = ENOLCK; return -1; }"


def save(folder, progress):
    ordering = Ordering(COMM, [(1, np.array([COMM.rank]), 1)])
    saved = checkpoints.Checkpoints(folder, COMM)
    saved.save(progress, {}, {"state": (ordering, [np.array([float(progress)])])})
    return [found.vectors("state", ordering)[0].item() for found in saved.whole()]


@pytest.mark.mpi
def test_checkpoints_are_whole_although_a_node_remembers_folders_by_name(
    shared_folder, monkeypatch
):
    """As an NFS client does, the last rank looks each name up once, and then keeps the folder."""
    handles = {}

    def write(path, data):
        if path.parent not in handles:
            handles[path.parent] = os.open(path.parent, os.O_RDONLY)
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
        file = os.open(path.name, flags, dir_fd=handles[path.parent])
        os.write(file, data)
        os.close(file)
        return zlib.crc32(data)

    if COMM.rank == COMM.size - 1:
        monkeypatch.setattr(checkpoints, "_write", write)
    assert [save(shared_folder, k) for k in (1, 2, 3)] == [[1], [2, 1], [3, 2]]


@pytest.mark.mpi
def test_no_checkpoint_goes_before_every_part_of_the_new_one_is_there(shared_folder, monkeypatch):
    for progress in (1, 2):
        save(shared_folder, progress)
    write, last = checkpoints._write, f"part-{COMM.size - 1}.npz"

    def lose_the_end(path, data):
        write(path, data[:-1] if path.name == last else data)
        return zlib.crc32(data)

    monkeypatch.setattr(checkpoints, "_write", lose_the_end)
    with pytest.raises(ThermoflowError, match=f"{last} is missing, cut short or changed"):
        save(shared_folder, 3)
    assert sorted(path.name for path in shared_folder.iterdir()) == ["00000001", "00000002"]


@pytest.mark.mpi(min_size=2)
def test_a_folder_on_one_nodes_own_disk_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(parallel, "PATIENCE_SECONDS", 0)
    own = tmp_path / str(COMM.rank)
    own.mkdir()
    with pytest.raises(InputError, match="file system that all nodes share"):
        parallel.require_shared(COMM, own)
    assert not list(own.iterdir())


@pytest.fixture(scope="module")
def without_locks(tmp_path_factory):
    library = tmp_path_factory.mktemp("locks") / "no_locks.so"
    subprocess.run(
        ["cc", "-shared", "-xc", "-", "-o", library], input=NO_LOCKS.encode(), check=True
    )
    return {"LD_PRELOAD": str(library)}


def test_a_run_needs_no_locks(tmp_path, without_locks, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING")
    flags, mesh = ("optimize", TANK, "--out", tmp_path / "run"), tmp_path / "mesh.h5"
    thermoflow("mesh", TANK, "--out", mesh, env=without_locks)
    sets = (*QUIET, f"mesh={{file='{mesh}'}}", "optimizer={tolerance=0, max_iterations=3}")
    stop = {"cue": ("iteration   1", "SIGUSR1"), "status": 75}
    output = thermoflow(*flags, sets=sets, env=without_locks, ranks=2, **stop)
    assert output.count("warning") == output.count("cannot be locked") == 1
    assert len(results(tmp_path / "run").objective) == 2


def test_a_stop_stays_a_stop_if_its_results_cannot_be_written(tmp_path, without_locks):
    environment = without_locks | {"HDF5_USE_FILE_LOCKING": "TRUE"}
    stop = {"cue": ("step 2 ", "SIGUSR1"), "status": 75}
    output = thermoflow("simulate", VAT, "--out", tmp_path, sets=QUIET, env=environment, **stop)
    assert "the file system has no locks" in output and "full" not in output
    assert [warning["kind"] for warning in summary(tmp_path)["warnings"]] == ["unwritten"]
    assert saved_folders(tmp_path / "checkpoint")
    assert "Resuming" in thermoflow("simulate", VAT, "--out", tmp_path, "--resume", sets=QUIET)


@pytest.mark.parametrize(
    ("number", "cause"), [(errno.ENOSPC, "the disk is full"), (errno.EDQUOT, "larger quota")]
)
def test_a_failure_inside_netcdf_names_its_cause(tmp_path, monkeypatch, number, cause):
    def refuse(descriptor):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "fsync", refuse)
    with pytest.raises(ThermoflowError, match=cause):
        StoredResults().write(tmp_path / "results.nc")
    assert not list(tmp_path.iterdir())


def test_a_missing_folder_is_not_taken_for_a_full_disk(tmp_path):
    with pytest.raises(ThermoflowError, match="No such file or directory"):
        StoredResults().write(tmp_path / "gone" / "results.nc")


@pytest.mark.parametrize("warm_rank", [0, 1])
def test_one_rank_may_have_a_warm_kernel_cache_and_another_a_cold_one(tmp_path, warm_rank):
    thermoflow("simulate", VAT, "--out", tmp_path / "one", sets=QUIET)
    command = command_line("simulate", VAT, "--out", tmp_path / "two", sets=QUIET)
    cold = ["env", f"PYOP2_CACHE_DIR={tmp_path / 'cache'}", *command]
    first, second = (command, cold) if warm_rank == 0 else (cold, command)
    finish(
        start([shutil.which("mpiexec"), "-n", "1", *first, ":", "-n", "1", *second]), timeout=200
    )
    found, expected = (summary(tmp_path / name)["objective"] for name in ("two", "one"))
    assert found == pytest.approx(expected) and list(tmp_path.glob("cache/**/*.so"))


def test_each_kind_of_processor_gets_its_own_kernels(tmp_path, monkeypatch):
    from pyop2 import compilation

    from thermoflow.internals import direct, kernel_cache

    direct.guard_kernel_cache()
    compiler = compilation.sniff_compiler("mpicc", MPI.COMM_SELF)()

    def library_for(processor):
        monkeypatch.setattr(kernel_cache, "processor_key", lambda: processor)
        return compilation.make_so(compiler, "int one = 1;", "c", MPI.COMM_SELF)

    assert library_for("old") == library_for("old") != library_for("new")
