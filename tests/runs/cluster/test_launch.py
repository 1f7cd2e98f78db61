"""Whether a process is one of several ranks, and the refusal of ranks that MPI has not joined."""

import pytest
from support import CASES, thermoflow

from thermoflow.runs.process import launch

STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3", "SLURM_STEP_ID": "0"}


@pytest.mark.parametrize(
    ("variables", "rank", "size"),
    [
        (STEP, 3, 4),
        (STEP | {"OMPI_COMM_WORLD_SIZE": "8", "OMPI_COMM_WORLD_RANK": "6"}, 6, 8),
        (STEP | {"PMI_SIZE": "8", "PMI_RANK": "0"}, 0, 8),
        (STEP | {"SLURM_PTY_PORT": "4000"}, None, None),
        (STEP | {"SLURM_STEP_ID": "4294967290"}, None, None),
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, None, None),
    ],
    ids=["srun", "Open MPI's mpiexec", "Hydra", "srun --pty", "salloc", "a batch script"],
)
def test_the_launcher_s_word(monkeypatch, variables, rank, size):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert (launch.launcher_rank(), launch.launcher_size()) == (rank, size)


@pytest.mark.parametrize("rank", [0, 1])
def test_the_ranks_of_another_library_s_mpiexec_are_refused(tmp_path, rank):
    hydra = {"PMI_SIZE": "2", "PMI_RANK": str(rank)}
    said = thermoflow("simulate", CASES / "tank.toml", cwd=tmp_path, env=hydra, status=2)
    assert ("started 2 ranks, but Open MPI counts 1" in said) == (rank == 0)
    assert not list(tmp_path.iterdir())
