"""What befalls each attempt of a SLURM job, at a certain line of its output."""

import os
import socket
import time
from pathlib import Path

from cues import follow_cue

from thermoflow.runs.process.console import Console

TEAR_SAVE = "tear the next save"
"""The last rank writes half of its part of a checkpoint, says so, and stands still."""
TORN = "half of a part is written on "
ATTEMPT = "this attempt runs on "


def planned(folder, *attempts):
    """The environment in which each attempt of a job follows a cue: a text, and an action."""
    folder.mkdir()
    (folder / "sitecustomize.py").write_text(f"import mishaps; mishaps.follow({attempts!r})\n")
    paths = [str(folder), str(Path(__file__).parent), os.environ.get("PYTHONPATH")]
    return {"PYTHONPATH": ":".join(filter(None, paths))}


def follow(attempts):
    _after("rank(s)", _name_hosts)
    attempt = int(os.environ.get("SLURM_RESTART_COUNT", 0))
    if attempt < len(attempts):
        text, action = attempts[attempt]
        if action == TEAR_SAVE:
            _after(text, _tear_next_save)
        else:
            follow_cue(text, action)


def hosts_of_attempts(output):
    """The hosts of each attempt's ranks, from a job's output."""
    return [line.split(ATTEMPT)[1].split() for line in output.splitlines() if ATTEMPT in line]


def _after(text, act):
    say = Console.say

    def say_and_act(console, line, *arguments, **options):
        say(console, line, *arguments, **options)
        if text in line:
            act()

    Console.say = say_and_act


def _name_hosts():
    from mpi4py import MPI

    if hosts := MPI.COMM_WORLD.gather(socket.gethostname()):
        os.write(1, f"{ATTEMPT}{' '.join(hosts)}\n".encode())


def _tear_next_save():
    from mpi4py import MPI

    from thermoflow.store import checkpoints

    def write_half(path, data):
        path.write_bytes(data[: len(data) // 2])
        os.write(1, f"{TORN}{socket.gethostname()}\n".encode())
        while True:
            time.sleep(1)

    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        checkpoints._write = write_half
