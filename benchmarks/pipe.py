"""The solves that the S-bend takes, beside those of cashocs on the same mesh.

Both count until the loss is 0.325 or less, with the area kept to 0.1 %. cashocs keeps it by a
penalty, so it gets the best of several weights.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from ratios import compare

from thermoflow.builder.build import build_problem
from thermoflow.case.loader import load
from thermoflow.geometry.domain import Domain
from thermoflow.optimize.continuation import Continuation
from thermoflow.record.transfer import carry_controls

HERE = Path(__file__).parent
GOAL, AREA_TOLERANCE = 0.325, 1e-3
PENALTIES = (3, 5, 10, 30)
# Debian's Python has FEniCS. cashocs goes into an environment on top of that.
SYSTEM_PYTHON = "/usr/bin/python3"
PEER = ("cashocs==2.11.0", "numpy<2")


def our_solves(mesh: Path) -> tuple[int, float]:
    """Those of the flow and of its adjoint, and the area. It saves the mesh's arrays."""
    case = load(HERE.parent / "cases/shape/pipe.toml", [f"optimizer.objective_target={GOAL}"])
    problem = build_problem(case)
    domain = problem.domain
    assert isinstance(domain, Domain)
    np.savez(mesh, points=domain.points, cells=domain.simplices(None))
    search = Continuation(problem, carry_controls)
    search.start(lambda first: first.controls.initial)
    search.run()
    assert search.history[-1].objective <= GOAL
    counts = problem.sweeps.counts
    return counts["forward"] + counts["adjoint"], domain.size(None)


def peer_solves(python: Path, mesh: Path, penalty: float, area: float) -> float:
    command = [str(python), "-I", str(HERE / "pipe_cashocs.py"), str(mesh), str(penalty)]
    # Our own PETSc and the MPI that it has started must not show in its environment.
    plain = {"PATH": os.defpath, "HOME": str(mesh.parent), "OMP_NUM_THREADS": "1"}
    output = subprocess.check_output(command, cwd=mesh.parent, env=plain, text=True)
    iterates = json.loads(output.splitlines()[-1])
    print(f"cashocs, weight {penalty}: it ends at (flows, adjoints, loss, area) {iterates[-1]}")
    reached = (
        flows + adjoints
        for flows, adjoints, loss, own in iterates
        if loss <= GOAL and abs(own / area - 1) <= AREA_TOLERANCE
    )
    return min(reached, default=np.inf)


def main() -> bool:
    with tempfile.TemporaryDirectory() as name:
        mesh, python = Path(name, "mesh.npz"), Path(name, "peer/bin/python")
        ours, area = our_solves(mesh)
        environment = ["-m", "venv", "--system-site-packages", str(python.parents[1])]
        subprocess.run([SYSTEM_PYTHON, "-I", *environment], check=True)
        subprocess.run([python, "-I", "-m", "pip", "install", "--quiet", *PEER], check=True)
        theirs = [peer_solves(python, mesh, penalty, area) for penalty in PENALTIES]
    print(f"cashocs takes {theirs} solves with the weights {PENALTIES}")
    return compare("solves of cashocs over ours", min(theirs), ours, "", 1, None)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
