"""What scripts/with-stack installs, and what it shows. Stand-ins play pip and apt."""

import os
import shlex
import shutil
import sys

import pytest
from support import ROOT, finish, start

TEST_TOOLS = {"playwright", "opencv-python-headless", "scikit-image", "pytest"}


def stand_in(path, script):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/bash\n{script}\n")
    path.chmod(0o755)


@pytest.fixture
def environment(tmp_path):
    """That of a machine with a Firedrake just built, whose pip only notes what it is asked for."""
    key = finish(start(["bash", "-c", f"source {ROOT}/scripts/stack.sh; stack_key"]))
    stack = tmp_path / "cache" / key
    (stack / "done").mkdir(parents=True)
    (stack / "done" / "firedrake").touch()
    python = shlex.quote(sys.executable)
    noting = f'if [[ $2 == pip ]]; then cat "${{@: -1}}" >>{tmp_path}/asked; else {python} "$@"; fi'
    stand_in(stack / "venv" / "bin" / "python", noting)
    for command in ("mpiexec", "pytest", "ruff", "mypy", "lint-imports"):
        stand_in(stack / "venv" / "bin" / command, "true")
    stand_in(tmp_path / "bin" / "python3", "false")
    stand_in(tmp_path / "bin" / "dpkg-query", "printf installed")
    path = f"{tmp_path / 'bin'}:{os.environ['PATH']}"
    return {"THERMOFLOW_STACK": str(tmp_path / "cache"), "PATH": path}


def asked_of_pip(command, environment, folder):
    (folder / "asked").write_text("")
    finish(start(command, environment, cwd=ROOT))
    return set((folder / "asked").read_text().split())


def test_the_demo_installs_only_what_running_needs(environment, tmp_path):
    demo = [shutil.which("make"), "demo", f"DEMO_FOLDER={tmp_path}/demo"]
    asked = asked_of_pip(demo, environment, tmp_path)
    assert "imagecodecs" in asked and not asked & TEST_TOOLS
    assert not any(name.startswith(("firedrake", "petsc4py", "fenics-ufl")) for name in asked)
    assert asked_of_pip(["scripts/with-stack", "pytest"], environment, tmp_path) >= TEST_TOOLS
    for command in (demo, ["scripts/with-stack", "ruff", "check"]):
        assert not asked_of_pip(command, environment, tmp_path)


@pytest.mark.parametrize(
    "command",
    [
        "ruff check",
        "mypy",
        "lint-imports",
        "mpiexec -n 2 pytest --quiet",
        "mpiexec -n 2 python -m pytest",
        "mpiexec -n 2 python benchmarks/tracking.py",
        "--tests true",
    ],
)
def test_a_command_that_needs_the_test_tools_gets_them(environment, tmp_path, command):
    asked = asked_of_pip(["scripts/with-stack", *command.split()], environment, tmp_path)
    assert asked >= {"imagecodecs", *TEST_TOOLS}


@pytest.mark.parametrize(
    ("command", "before", "shares"),
    [
        ("env", [], True),
        ("env", ["SLURM_JOB_ID=7"], False),
        ("sbatch", ["OMPI_MCA_rmaps_base_oversubscribe=1"], False),
    ],
)
def test_ranks_share_cores_only_outside_jobs(environment, tmp_path, command, before, shares):
    stand_in(tmp_path / "bin" / "sbatch", "env")
    names = ("OMPI_MCA_rmaps_base_oversubscribe", "OMPI_MCA_mpi_yield_when_idle")
    clean = ["env", *(f"--unset={name}" for name in (*names, "SLURM_JOB_ID")), *before]
    seen = finish(start([*clean, "scripts/with-stack", command], environment, cwd=ROOT))
    assert [f"{name}=1" in seen for name in names] == [shares, shares]


@pytest.mark.parametrize("status", [0, 1])
def test_apt_gets_one_line_unless_it_fails(tmp_path, status):
    stand_in(tmp_path / "dpkg-query", "[[ $3 == present ]] && printf installed")
    stand_in(tmp_path / "sudo", 'exec "$@"')
    stand_in(tmp_path / "apt-get", f'echo "Unpacking $*"; echo "W: a remark" >&2; exit {status}')
    script = f"set -e; source {ROOT}/scripts/stack.sh; apt_install present absent"
    variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "TMPDIR": str(tmp_path)}
    output = finish(start(["bash", "-c", script], variables), status)
    (log,) = tmp_path.glob("*.log")
    assert "--no-install-recommends absent\n" in log.read_text() and str(log) in output
    if status:
        assert "W: a remark" in output and "could not install: absent" in output
    else:
        assert len(output.splitlines()) == 1
