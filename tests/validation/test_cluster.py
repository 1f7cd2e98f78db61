"""Flows on a real SLURM of three nodes that fail, against the same runs left undisturbed."""

import re

import pytest
from cluster import networked_cluster
from cues import WAIT
from mishaps import TEAR_SAVE, TORN, hosts_of_attempts, planned
from support import PINWHEEL, QUIET, command_line, results, thermoflow

pytestmark = [pytest.mark.validation, pytest.mark.xdist_group("slurm")]

NODES = ["ash", "elm", "oak"]
FLOW = ("mesh.cells=8", "time.end=1", "time.step=1/10", "solver.tolerance=1e-12")
# Each node compiles its own kernels.
SECONDS = 1200


def submit(cluster, folder, *flags, sets, env):
    """The job's number, and the file of its output."""
    words = command_line("submit", PINWHEEL, "--out", folder, "--time", "1h", *flags, sets=sets)
    job = re.search(r"job (\d+)", cluster.run(*words, env=env))[1]
    return job, folder / f"slurm-{job}.out"


def nodes_of_attempts(output):
    return [sorted(set(hosts)) for hosts in hosts_of_attempts(output.read_text())]


def test_an_optimisation_outlives_its_first_node_dying_unannounced_in_a_save(tmp_path):
    """That node has the job's script too, so SLURM itself must notice and requeue."""
    sets = (*FLOW, *QUIET, "optimizer={tolerance=0, max_iterations=5}")
    thermoflow("optimize", PINWHEEL, "--out", tmp_path / "undisturbed", sets=sets)
    mishaps = planned(tmp_path / "plan", ("iteration   2", TEAR_SAVE))
    folder = tmp_path / "run"
    with networked_cluster(NODES, patience=30) as cluster:
        job, output = submit(cluster, folder, "--ranks", 3, "-N2-3", sets=sets, env=mishaps)
        cluster.await_line(job, output, TORN, SECONDS)
        cluster.cut_power("ash")
        assert cluster.wait(job, SECONDS) == "COMPLETED", output.read_text()
    assert nodes_of_attempts(output) == [NODES, ["elm", "oak"]]
    assert output.read_text().count("iteration   0") == 1, "an attempt has begun anew"
    undisturbed = results(tmp_path / "undisturbed").objective.values
    assert results(folder).objective.values == pytest.approx(undisturbed, rel=1e-6)


def test_a_simulation_under_mpiexec_loses_a_node_and_then_gains_a_cold_one(tmp_path):
    sets = (*FLOW, "output.report=false", "output.checkpoint_seconds=1e-9")
    # Without an objective, `submit` simulates.
    sets += ("controls.heat_flux={on=['left', 'right'], initial='sin(3 * y + t)'}", "objective-")
    thermoflow("simulate", PINWHEEL, "--out", tmp_path / "undisturbed", sets=sets)
    mishaps = planned(tmp_path / "plan", ("step 3 of", TEAR_SAVE), ("step 6 of", WAIT))
    folder, flags = (
        tmp_path / "run",
        ("--ranks", 2, "-N1-2", "--launcher", "mpiexec --bind-to none"),
    )
    with networked_cluster(NODES) as cluster:
        cluster.set_state("oak", "DRAIN")
        job, output = submit(cluster, folder, *flags, sets=sets, env=mishaps)
        cluster.await_line(job, output, TORN + "elm", SECONDS)
        cluster.cut_power("elm")
        cluster.set_state("elm", "DOWN")

        cluster.await_line(job, output, "step 6 of", SECONDS)
        cluster.set_state("oak", "RESUME")
        cluster.run("scancel", "--signal=USR1", "--batch", job)
        assert cluster.wait(job, SECONDS) == "COMPLETED", output.read_text()
    assert nodes_of_attempts(output) == [["ash", "elm"], ["ash"], ["ash", "oak"]]
    assert output.read_text().count("Resuming after step") == 2
    undisturbed = results(tmp_path / "undisturbed").kinetic_energy.values
    assert undisturbed[-1] > 0
    assert results(folder).kinetic_energy.values == pytest.approx(undisturbed, rel=1e-6, abs=0)
