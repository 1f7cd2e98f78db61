"""The heated cube at full size, under Revolve on two ranks. It takes 15 minutes and 3 GB.

    python cube.py [growth] [optimise]

The exit status is 1 if a target is missed.
"""

import json
import sys
import tempfile
from pathlib import Path

from ratios import compare, python

CASE = Path(__file__).resolve().parents[1] / "cases" / "boussinesq" / "cube.toml"
SETTINGS = ["checkpointing.schedule=revolve", "output={fields=false, report=false}"]
SMALL, LARGE = 11, 25
"""Cells a side, for 50,000 and 550,000 unknowns."""
METHODS = {
    "L-BFGS": "{tolerance=0, max_iterations=5}",
    "Newton-CG": (
        "{method='newton_cg', tolerance=0, max_iterations=2, max_cg_iterations=5, "
        "options={tao_bnk_ksp_rtol=0, tao_trust0=1e3}}"
    ),
}


def optimised(cells: int, optimizer: str, *more: str) -> dict:
    """The summary of a run, which is also printed as a line."""
    sets = [*SETTINGS, f"mesh.cells={cells}", f"optimizer={optimizer}", *more]
    flags = [word for setting in sets for word in ("--set", setting)]
    with tempfile.TemporaryDirectory() as folder:
        python("-m", "thermoflow", "optimize", CASE, "--out", folder, *flags, ranks=2)
        summary = json.loads(Path(folder, "summary.json").read_text())
    shown = ("unknowns", "iterations", "cg_iterations", "linear_iterations", "peak_memory_mb")
    shown += ("sweeps", "seconds")
    print({key: summary[key] for key in shown}, flush=True)
    return summary


def growth() -> list[bool]:
    """One gradient on each mesh, at a control that sets the fluid in motion."""
    heated = "controls.heat_flux.initial='0.02 * (x + y - 1)'"
    small, large = (optimised(cells, "{max_iterations=0}", heated) for cells in (SMALL, LARGE))
    counts = [run["linear_iterations"]["mean"] for run in (large, small)]
    return [compare("linear iterations, tenfold size", *counts, "", None, 1.5)]


def optimise() -> list[bool]:
    met = []
    for name, optimizer in METHODS.items():
        run = optimised(LARGE, optimizer)
        met.append(compare("unknowns / 500,000", run["unknowns"] / 5e5, 1, "", 1, None))
        objectives = (1e6 * run[key] for key in ("objective", "initial_objective"))
        met.append(compare(f"{name}: last / first objective", *objectives, "", None, 1))
    return met


if __name__ == "__main__":
    parts = {"growth": growth, "optimise": optimise}
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    results = [met for name in sys.argv[1:] or parts for met in parts[name]()]
    sys.exit(not all(results))
