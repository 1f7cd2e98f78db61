"""A job on a real SLURM of several nodes."""

import re

import pytest
from cluster import networked_cluster
from cues import WAIT
from mishaps import TEAR_SAVE, TORN, hosts_of_attempts, planned
from support import CASES, QUIET, command_line, results, summary, thermoflow

pytestmark = pytest.mark.xdist_group("slurm")

TANK = CASES / "tank.toml"
BRIEF = (*QUIET, "optimizer={tolerance=0, max_iterations=5}")


def test_a_job_outlives_a_requeue_and_a_node_that_dies_in_a_save(tmp_path):
    thermoflow("optimize", TANK, "--out", tmp_path / "undisturbed", sets=BRIEF)
    folder = tmp_path / "run"
    mishaps = planned(tmp_path / "plan", ("iteration   1", WAIT), ("iteration   3", TEAR_SAVE))
    flags = ("--out", folder, "--ranks", 2, "--time", 10, "-N1-2")
    with networked_cluster(["ash", "elm"]) as cluster:
        said = cluster.run(*command_line("submit", TANK, *flags, sets=BRIEF), env=mishaps)
        job = re.search(r"job (\d+)", said)[1]
        output = folder / f"slurm-{job}.out"
        assert "MinMemoryCPU=1G" in cluster.run("scontrol", "show", "job", job)

        cluster.await_line(job, output, "iteration   1")
        cluster.run("scancel", "--signal=USR1", job)

        cluster.await_line(job, output, TORN + "elm")
        assert list((folder / "checkpoint").glob("partial*/part-1.npz"))
        cluster.cut_power("elm")
        cluster.set_state("elm", "DOWN")

        assert cluster.wait(job) == "COMPLETED", output.read_text()
        assert list((cluster.disk("ash") / "kernels").rglob("*.so"))
        assert not list((cluster.folder / "local").rglob("*.so")), "the login node has compiled"
    hosts = hosts_of_attempts(output.read_text())
    assert hosts == [["ash", "elm"], ["ash", "elm"], ["ash", "ash"]]
    assert output.read_text().count("iteration   0") == 1, "an attempt has begun anew"
    assert not list((folder / "checkpoint").glob("partial*"))
    assert summary(folder)["iterations"] == 5
    undisturbed = results(tmp_path / "undisturbed").objective.values
    assert results(folder).objective.values == pytest.approx(undisturbed, rel=1e-6)
