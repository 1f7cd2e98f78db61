"""What `submit` checks and asks for. Stand-ins play SLURM's commands."""

import os
import sys

import pytest
from support import CASES, PUMP_2D, ROOT, load_case, thermoflow

from thermoflow.builder.build import build_domain
from thermoflow.case.loader import load
from thermoflow.core.errors import InputError
from thermoflow.runs.cluster import slurm, survey, surveyor
from thermoflow.runs.cluster.expressions import misshapen_expressions
from thermoflow.runs.cluster.job import Job
from thermoflow.runs.cluster.launcher import launcher_for
from thermoflow.runs.cluster.needs import Needs, memory_options
from thermoflow.runs.cluster.slurm import ClusterNode

TANK = CASES / "tank.toml"
DISC = "mesh={shape='parts', spacing=0.2, parts.disc={ball=[0, 0], radius=1}}"
HUGE = ("mesh={shape='box', cells=40, refine=3}", "time.step=0.01")


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """The folder of the stand-ins. Each notes its arguments and its environment there."""
    folder = tmp_path / "bin"
    folder.mkdir()
    answers = {
        "sbatch": "echo '41;north'",
        "sinfo": 'for k in {1..64}; do echo "n$k batch* 256000 128"; done',
        "srun": "echo pmix",
        "squeue": "true",
        "scontrol": "true",
    }
    for name, answer in answers.items():
        stand_in(folder / name, answer)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    return folder


@pytest.fixture
def quick_survey(monkeypatch):
    """The surveyor's work is done in this process, which has its libraries loaded already."""

    def run_here(folder):
        surveyor.main(folder)

    monkeypatch.setattr(survey, "_run_surveyor", run_here)


def stand_in(path, answer):
    noting = 'printf "%s\\n" "$@" >"$0.words"; env >"$0.env"'
    path.write_text(f"#!/bin/bash\n{noting}\n{answer}\n")
    path.chmod(0o755)


def words(commands, name):
    return (commands / f"{name}.words").read_text().splitlines()


def submit(folder, *flags, ranks=2, case=TANK, **options):
    flags = ("--out", folder / "run", "--ranks", ranks, "--time", 10, *flags)
    return thermoflow("submit", case, *flags, **options)


@pytest.mark.parametrize(
    ("library", "has_pmix", "launcher"),
    [
        ("Open MPI v4.1.4, package: Debian OpenMPI", True, ["srun", "--mpi=pmix"]),
        ("Open MPI v5.0.3", False, ["mpiexec", "-n"]),
        ("Intel(R) MPI Library 2021.10 for Linux* OS", True, ["mpiexec", "-n"]),
        ("MPICH Version:\t4.0.2", True, ["mpiexec", "-n"]),
        ("MPI VERSION    : CRAY MPICH version 8.1.27", True, ["srun", "--kill-on-bad-exit=0"]),
    ],
)
def test_the_launcher_suits_the_library(library, has_pmix, launcher):
    assert launcher_for(library, has_pmix, 4)[:2] == launcher


@pytest.mark.usefixtures("quick_survey")
def test_options_reach_sbatch_and_the_cluster_is_remembered(commands, tmp_path, monkeypatch):
    for name in ("OMPI_MCA_rmaps_base_oversubscribe", "SBATCH_WAIT", "SBATCH_RESERVATION"):
        monkeypatch.setenv(name, "1")
    flags = ("--partition", "batch", "--qos", "high", "-Ca&b", "--", "--mail-type=END", "-M", "all")
    assert "job 41 on cluster north" in submit(tmp_path, *flags)
    given = {"--partition=batch", "--qos=high", "--constraint=a&b", "--mail-type=END"}
    assert set(words(commands, "sbatch")) >= given | {"--time=00:10:00", "--mem-per-cpu=1024M"}
    assert '#SBATCH --constraint="a&b"\n' in (tmp_path / "run/job.sh").read_text()
    exported = (commands / "sbatch.env").read_text()
    assert "SBATCH_RESERVATION" in exported
    assert "oversubscribe" not in exported and "SBATCH_WAIT" not in exported
    assert words(commands, "scontrol") == ["--clusters=north", "release", "41"]

    stand_in(commands / "squeue", f"echo 'CLUSTER: north'; echo '{tmp_path / 'run'}'")
    assert "belongs to job 41 on cluster north" in submit(tmp_path, status=2)
    assert "--clusters=north" in words(commands, "squeue")
    (tmp_path / "run/job.id").write_text("40\n")
    assert "belongs to job 40;" in submit(tmp_path, status=2)


def test_a_silent_controller_is_not_taken_for_a_free_folder(commands, tmp_path, monkeypatch):
    monkeypatch.setattr(slurm, "PAUSES", (0, 0))
    (tmp_path / "run").mkdir()
    (tmp_path / "run/job.id").write_text("40\n")
    stand_in(commands / "squeue", "echo 'Socket timed out' >&2; exit 1")
    assert "Socket timed out" in submit(tmp_path, status=1)
    assert not (commands / "sbatch.words").exists()


@pytest.mark.usefixtures("quick_survey")
@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--overwite"], "did you mean --overwrite?"),
        (["--", "--dry-run"], "put it before the --"),
        (["--ntasks=4"], "as --ranks"),
        (["-t", "5"], "own --time"),
        (["--no-req"], "requeues itself"),
        (["--wait"], "remove it"),
        (["stray"], "stray: expected an option of sbatch"),
        (["--comment=a\nrm b"], "one line"),
        (["--mem=lots"], "such as 2000M"),
        (["--set", "scalars.level.source=['supply', 2]"], "level.source: expected a number"),
        (["--set", "mesh.boundaries.edge='x == 7'"], "no boundary facet"),
        (["--set", DISC, "--set", "controls.supply.on='left'"], "no boundary 'left'"),
        (["--set", "mesh={shape='box', cells=100, refine=10}"], "indices"),
        (["--mem-per-cpu=1G", "--set", HUGE[0]], "can give 2.0 GB"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(commands, tmp_path, flags, complaint):
    assert complaint in submit(tmp_path, *flags, status=2)
    assert not (tmp_path / "run").exists()


def test_a_job_too_large_for_this_node_is_submitted_and_nothing_is_compiled(commands, tmp_path):
    """It has 260 million unknowns."""
    cache = tmp_path / "kernels"
    caches = {name: str(cache) for name in ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR")}
    said = submit(tmp_path, ranks=512, sets=HUGE, env=caches)
    assert "Submitted job" in said and "warning" not in said
    (request,) = (word for word in words(commands, "sbatch") if word.startswith("--mem-per-cpu"))
    assert 7000 * 260e6 < int(request.partition("=")[2][:-1]) * 2**20 * 512 < 64 * 256000 * 2**20
    assert not [path for path in cache.rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    ("program", "budget", "said"),
    [
        ("import os; os.kill(os.getpid(), 9)", {}, "killed by signal 9"),
        ("import signal; signal.pause()", {"SECONDS": 0}, "more than 0 s"),
        ("import signal; signal.pause()", {"BYTES": 0}, "more than 0 GB"),
        ("raise SystemExit('no network card')", {}, "no network card"),
    ],
)
def test_a_survey_that_ends_early_is_reported(
    commands, tmp_path, monkeypatch, program, budget, said
):
    monkeypatch.setattr(survey, "SURVEYOR", (sys.executable, "-c", program))
    for name, value in budget.items():
        monkeypatch.setattr(survey, name, value)
    output = submit(tmp_path)
    assert said in output and "give --mem-per-cpu" in output and "Submitted job" in output


@pytest.mark.parametrize(
    ("case", "sets"),
    [
        (TANK, ("mesh.refinement=2", "mesh.refine=1")),
        (TANK, (DISC, "mesh.refinement=3")),
        (PUMP_2D, ("mesh.spacing=0.1", "mesh.refine=1")),
    ],
)
def test_a_coarse_mesh_tells_the_size_of_the_fine_one(case, sets):
    source = load_case(case, *sets)
    *_, found = surveyor.findings([source])
    true = surveyor.estimate(source.case, 2, build_domain(source).cell_count, is_stored=False)
    assert found.working == pytest.approx(true.working, rel=0.15)


def test_all_the_blocks_of_a_large_shape_count():
    meshes = ("'rectangle', size=[2, 1]", "'blocks', blocks=[[[0, 0], [1, 1]], [[1, 0], [2, 1]]]")
    cases = [load_case(TANK, f"mesh={{shape={mesh}, spacing=0.001}}") for mesh in meshes]
    (whole,), (halves,) = (surveyor.findings([case]) for case in cases)
    assert halves.working == pytest.approx(whole.working)


@pytest.mark.parametrize("path", sorted(ROOT.glob("cases/*/*.toml")), ids=lambda path: path.stem)
def test_the_bundled_cases_pass_the_check_of_expressions(path):
    source = load(path, [])
    dimension = source.case.mesh.dimension or build_domain(source).dimension
    assert not misshapen_expressions(source.case, dimension)


NODES = [ClusterNode(megabytes=64000, cpus=32)] * 4


@pytest.mark.parametrize(
    ("working", "ample", "options", "nodes", "asked"),
    [
        (10, 10, {}, NODES, {"mem-per-cpu": "1024M"}),
        (32000, 32000, {}, NODES, {"mem-per-cpu": "1350M"}),  # 1.5 (400 + 32000 / 64)
        (32000, 32000, {"cpus-per-task": "2"}, NODES, {"mem-per-cpu": "675M"}),
        (32000, 1e9, {}, NODES, {"mem-per-cpu": "2000M"}),  # a core's share of its node
        (128000, 1e9, {}, NODES, {"mem-per-cpu": "3600M"}),
        (200000, 1e9, {}, NODES, {"mem-per-cpu": "4000M"}),  # all that the four nodes have
        (32000, 1e9, {}, [], {"mem-per-cpu": "2048M"}),
        (32000, 32000, {"exclusive": None}, NODES, {"mem": "0"}),
        (32000, 32000, {"mem": "20G"}, NODES, {}),
        (1e9, 1e9, {}, [ClusterNode(1, 64)], {}),
    ],
)
def test_the_request_for_memory(working, ample, options, nodes, asked):
    needs = Needs(working / 4, working, ample, serial=0, libraries=400)
    assert memory_options(Job(64, "1h", None, options), needs, nodes, pytest.fail) == asked


def test_memory_is_judged_by_the_job_s(monkeypatch):
    needs, warnings = Needs(100_000, 400_000, 400_000, serial=70_000, libraries=400), []
    memory_options(Job(32, "1h"), needs, NODES, warnings.append)
    assert "4 node(s) can give 250.0 GB" in warnings[0] and "mesh.refine" in warnings[1]
    with pytest.raises(InputError, match=r"at least 97\.7 GB, and 1 node"):
        memory_options(Job(32, "1h", None, {"nodes": "1"}), needs, NODES, warnings.append)
    monkeypatch.setenv("SBATCH_MEM_PER_CPU", "1G")
    with pytest.raises(InputError, match=r"--mem-per-cpu=1G can give 32\.0 GB"):
        memory_options(Job(32, "1h"), needs, NODES, warnings.append)
    assert not memory_options(Job(32, "1h", None, {"mem": "0"}), needs, NODES, warnings.append)
