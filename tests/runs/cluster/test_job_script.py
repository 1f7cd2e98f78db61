"""How a job's script ends an attempt. Stand-ins play the ranks and SLURM's commands."""

import os
import signal
import time

import pytest
from cluster import wait_until
from support import finish, start

from thermoflow.runs.cluster.job import Job
from thermoflow.runs.cluster.script import job_script
from thermoflow.store.folder import RunFolder
from thermoflow.store.summary import write_summary

SAVE = 'mkdir -p "$OUT/checkpoint/$(printf %08d "$(wc -l <"$OUT/launches")")"'


class Attempts:
    """The attempts of one job, whose ranks do what a line of shell says."""

    def __init__(self, folder):
        self.folder = folder
        self.stand_in("squeue", "echo RUNNING")
        self.stand_in("scontrol", 'echo "$*" >>"$OUT/requeues"')
        script = job_script(Job(2, "1", launcher="ranks"), "job", RunFolder(folder), ["optimize"])
        (folder / "job.sh").write_text(script.text)

    def stand_in(self, name, script):
        (self.folder / name).write_text(f"#!/bin/bash\n{script}\n")
        (self.folder / name).chmod(0o755)

    def begin(self, ranks, **variables):
        self.stand_in("ranks", f'echo >>"$OUT/launches"\n{ranks}')
        path = f"{self.folder}:{os.environ['PATH']}"
        environment = {"PATH": path, "OUT": str(self.folder), "SLURM_JOB_ID": "7", **variables}
        return start(["bash", self.folder / "job.sh"], environment)

    def make(self, ranks, status=0, **variables):
        return finish(self.begin(ranks, **variables), status)

    @property
    def requeues(self):
        noted = self.folder / "requeues"
        return noted.read_text().count("requeue 7\n") if noted.exists() else 0


@pytest.fixture
def attempts(tmp_path):
    return Attempts(tmp_path)


@pytest.mark.parametrize("status", [0, 2, 126, 127])
def test_a_run_that_is_done_or_cannot_begin_is_not_requeued(attempts, status):
    attempts.make(f"{SAVE}; exit {status}", status)
    assert attempts.requeues == 0


@pytest.mark.parametrize("ending", ["exit 75", "exit 1", "kill -KILL $$", "kill -USR1 $$"])
def test_ranks_that_stop_or_are_killed_are_requeued(attempts, ending):
    attempts.make(ending)
    assert attempts.requeues == 1


def test_a_failure_ends_the_job_unless_it_is_an_earlier_job_s(attempts):
    summary = attempts.folder / "summary.json"
    write_summary(summary, {"status": "failed"})
    os.utime(summary, (0, 0))
    attempts.make("exit 137")
    attempts.make('touch "$OUT/summary.json"; exit 1', 1)
    assert attempts.requeues == 1


def test_only_three_attempts_in_a_row_without_a_checkpoint_give_up(attempts):
    for ranks in ("true", "true", SAVE, "true", "true"):
        attempts.make(f"{ranks}; exit 75")
    assert "no progress" in attempts.make("exit 75", 1)
    assert attempts.requeues == 5
    attempts.make("exit 75", SLURM_JOB_ID="8")


def test_a_controller_that_fails_does_not_end_the_chain(attempts):
    attempts.stand_in("squeue", "echo 'Socket timed out' >&2; exit 1")
    second_time = '[[ -e $OUT/tried ]] && echo "$*" >>"$OUT/requeues" && exit; touch "$OUT/tried"'
    attempts.stand_in("scontrol", f"{second_time}; exit 1")
    attempts.make("exit 75")
    assert attempts.requeues == 1


def test_a_job_that_is_ending_is_not_requeued_even_if_squeue_fails_first(attempts):
    second_time = '[[ -e $OUT/tried ]] && echo COMPLETING && exit; touch "$OUT/tried"'
    attempts.stand_in("squeue", f"{second_time}; exit 1")
    attempts.make("exit 75", 75)
    assert attempts.requeues == 0


def test_a_cancelled_job_stops_its_ranks_for_good(attempts):
    ranks = "trap 'exit 75' USR1; touch \"$OUT/ready\"; while true; do sleep 0.1; done"
    process = attempts.begin(ranks)
    wait_until((attempts.folder / "ready").exists)
    process.send_signal(signal.SIGTERM)
    finish(process, 75)
    assert attempts.requeues == 0


def test_the_script_signals_ranks_that_overrun_and_then_requeues_without_them(attempts):
    """The margin is 20 s, so the signal is due 10 s before the end, and the requeue 5 s before."""
    ranks = "trap 'echo signalled' USR1; until [[ -e $OUT/requeues ]]; do sleep 0.1; done"
    output = attempts.make(ranks, SLURM_JOB_END_TIME=str(int(time.time()) + 14))
    assert output.index("signalled") < output.index("have not stopped")
    assert attempts.requeues == 1


def test_ranks_do_not_share_cores_in_a_job(attempts):
    sharing = {"OMPI_MCA_rmaps_base_oversubscribe": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}
    seen = attempts.make("env", **sharing, OMPI_MCA_btl="self")
    assert "OMPI_MCA_btl" in seen and not any(name in seen for name in sharing)
