"""Jobs on a real SLURM."""

import json
import re

import pytest
from cluster import running_cluster, wait_until
from cues import WAIT
from support import CASES, QUIET, ROOT, command_line, cued, results, summary, thermoflow

from thermoflow.runs.process.stopping import parse_duration

pytestmark = pytest.mark.xdist_group("slurm")

TANK = CASES / "tank.toml"
BRIEF = (*QUIET, "optimizer={tolerance=0, max_iterations=4}")
# A job that is submitted in this environment waits for a signal after its second iteration.
WAITING_LINE = "iteration   2"
WAITING = cued(WAITING_LINE, WAIT)


@pytest.fixture(scope="module")
def cluster():
    with running_cluster() as running:
        yield running


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    thermoflow("optimize", TANK, "--out", folder, sets=BRIEF)
    return results(folder).objective.values


def submit(cluster, folder, *flags, sets=BRIEF, **options):
    words = command_line(
        "submit", TANK, "--out", folder, "--ranks", 2, "--time", 10, *flags, sets=sets
    )
    return cluster.run(*words, **options)


def job_number(output):
    return re.search(r"job (\d+)", output)[1]


def wait_for_pause(folder):
    log = folder / "run.log"
    wait_until(lambda: log.exists() and WAITING_LINE in log.read_text())


@pytest.mark.parametrize(
    ("flags", "target"),
    [(["--partition", "short"], []), (["--launcher", "mpiexec -n 2"], ["--batch"])],
    ids=["srun", "mpiexec"],
)
def test_a_signalled_job_requeues_and_ends_with_the_same_answer(
    cluster, uninterrupted, tmp_path, flags, target
):
    folder = tmp_path / "it's $(touch run) é"
    job = job_number(submit(cluster, folder, *flags, env=WAITING))
    wait_for_pause(folder)
    cluster.run("scancel", "--signal=USR1", *target, job)
    assert cluster.wait(job) == "COMPLETED", (folder / f"slurm-{job}.out").read_text()
    assert "Restarts=1" in cluster.run("scontrol", "show", "job", job)
    assert "Stopped by SIGUSR1" in (folder / f"slurm-{job}.out").read_text()
    assert summary(folder)["ranks"] == 2
    assert results(folder).objective.values == pytest.approx(uninterrupted, rel=1e-6)
    assert not (folder / "run").exists()


def test_a_cancelled_job_saves_and_is_not_requeued(cluster, tmp_path):
    job = job_number(submit(cluster, tmp_path, env=WAITING))
    wait_for_pause(tmp_path)
    submit(cluster, tmp_path, "--resume", status=2)
    cluster.run("scancel", job)
    assert cluster.wait(job) == "CANCELLED"
    assert summary(tmp_path)["status"] == "interrupted"
    assert "time.end" in submit(
        cluster, tmp_path, "--resume", sets=(*BRIEF, "time.end=2"), status=2
    )


def test_a_sweep_runs_as_an_array_whose_tasks_requeue_singly(cluster, uninterrupted, tmp_path):
    flags = ("--vary", "optimizer.max_iterations=[1, 4]", "--slurm", "--time", 10)
    words = command_line("sweep", TANK, "--out", tmp_path, *flags, sets=BRIEF)
    job = re.search(r"array (\d+)", cluster.run(*words, env=WAITING))[1]
    wait_for_pause(tmp_path / "design-002")
    cluster.run("scancel", "--signal=USR1", "--batch", f"{job}_2")
    assert [cluster.wait(f"{job}_{task}") for task in (1, 2)] == ["COMPLETED"] * 2
    assert "Restarts=0" in cluster.run("scontrol", "show", "job", f"{job}_1")
    assert "Restarts=1" in cluster.run("scontrol", "show", "job", f"{job}_2")
    ranking = json.loads((tmp_path / "sweep.json").read_text())["ranking"]
    found = [each["measures"]["objective"] for each in ranking]
    assert found == pytest.approx(uninterrupted[[4, 1]], rel=1e-6)
    assert (tmp_path / "report.html").exists()


def test_a_task_that_cannot_begin_is_listed_with_its_reason(cluster, tmp_path):
    flags = ("--vary", "mesh.boundaries.edge=['x == 0', 'x == 7']", "--slurm", "--time", 10)
    sets = (*QUIET, "optimizer.max_iterations=0")
    words = command_line("sweep", TANK, "--out", tmp_path, *flags, sets=sets)
    job = re.search(r"array (\d+)", cluster.run(*words))[1]
    assert [cluster.wait(f"{job}_{task}") for task in (1, 2)] == ["COMPLETED", "FAILED"]
    _, refused = json.loads((tmp_path / "sweep.json").read_text())["ranking"]
    assert refused["status"] == "failed" and "no boundary facet" in refused["message"]


def test_attempts_without_progress_give_up(cluster, tmp_path):
    """The script is the one that `submit` writes, but with a limit that allows nothing."""
    script = submit(cluster, tmp_path, "--dry-run")
    assert not list(tmp_path.iterdir())
    assert "#SBATCH --time=00:10:00" in script and "--time-limit 540s" in script
    (tmp_path / "submitted.toml").write_text(TANK.read_text())
    (tmp_path / "job.sh").write_text(script.replace("540s", "0.01s"))
    job = cluster.run("sbatch", "--parsable", "job.sh", cwd=tmp_path)
    assert cluster.wait(job) == "FAILED"
    assert "no progress" in (tmp_path / f"slurm-{job}.out").read_text()
    assert "Restarts=2" in cluster.run("scontrol", "show", "job", job)


def test_flags_win_over_variables_and_text_stays_text(cluster, tmp_path):
    comment = 'it\'s "$(touch a)" \\ # é'
    exported = {"SBATCH_PARTITION": "absent", "SBATCH_TIMELIMIT": "1", "SBATCH_WAIT": "1"}
    flags = ("--partition", "short", "--hold", "--comment", comment)
    submitted = job_number(submit(cluster, tmp_path, *flags, env=exported))
    by_hand = cluster.run("sbatch", "--parsable", "job.sh", cwd=tmp_path)
    for job in (submitted, by_hand):
        found = cluster.run("squeue", "--noheader", "--jobs", job, "--format=%P %l %r %k")
        cluster.run("scancel", job)
        assert found == f"short 10:00 JobHeldUser {comment}"


def test_ranks_that_srun_does_not_join_are_refused(cluster, tmp_path):
    words = command_line("simulate", TANK, "--out", tmp_path / "run")
    output = cluster.run("srun", "--mpi=none", "--ntasks=2", *words, status=2)
    assert output.count("the launcher started 2 ranks") == 1 and "MPI_Init" not in output
    assert not (tmp_path / "run").exists()


def test_nothing_is_submitted_or_lost_on_bad_input(cluster, tmp_path):
    (tmp_path / "summary.json").write_text("old")
    for flags, status, named in [
        ([], 2, "--overwrite"),
        (["--overwrite", "--set", "scalars.level.source=['supply', 2]"], 2, "level.source"),
        (["--overwrite", "--account", "a\nrm -r b"], 2, "--account"),
        (["--overwrite", "--partition", "absent"], 1, "partition"),
    ]:
        assert named in submit(cluster, tmp_path, *flags, status=status)
    assert (tmp_path / "summary.json").read_text() == "old"
    assert not cluster.run("squeue", "--noheader")


def test_the_single_and_sweep_scripts(cluster, tmp_path):
    case = tmp_path / "tank.toml"
    case.write_text(TANK.read_text() + "[output]\nfields = false\nreport = false\n")
    scripts = ROOT / "jobscripts"
    single = cluster.run("sbatch", "--parsable", scripts / "single.sh", case, cwd=tmp_path)
    sweep = (scripts / "sweep.sh", case, "optimizer.max_iterations", 1, 2)
    array = cluster.run("sbatch", "--parsable", "--array=0-1", *sweep, cwd=tmp_path)
    wait_until(lambda: not cluster.run("squeue", "--noheader", "--jobs", f"{single},{array}"))
    assert summary(tmp_path / "runs" / "tank")["status"] == "converged"
    assert [summary(tmp_path / "runs" / f"sweep-{index}")["iterations"] for index in (0, 1)] == [
        1,
        2,
    ]


def test_the_requeueing_script(cluster, uninterrupted, tmp_path):
    sets = [f"--set={each}" for each in BRIEF]
    script = ROOT / "jobscripts" / "requeue.sh"
    job = cluster.run("sbatch", "--parsable", script, TANK, "run", *sets, cwd=tmp_path, env=WAITING)
    wait_for_pause(tmp_path / "run")
    cluster.run("scancel", "--signal=USR1", job)
    assert cluster.wait(job) == "COMPLETED"
    assert "Restarts=1" in cluster.run("scontrol", "show", "job", job)
    assert results(tmp_path / "run").objective.values == pytest.approx(uninterrupted, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90", 5400),
        ("90s", 90),
        ("1.5h", 5400),
        ("2:30", 150),
        ("4:00:05", 14405),
        ("1-2", 93600),
        ("1-0:30", 88200),
    ],
)
def test_durations_are_read_as_slurm_reads_them(text, seconds):
    assert parse_duration(text, "--time", bare_unit="m") == seconds
