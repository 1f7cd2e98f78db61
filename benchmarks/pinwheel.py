"""Speed and memory on the full pinwheel, as ratios within this run. Use a quiet machine.

Each measurement is a process of its own on one rank. The exit status is 1 if a target is missed.
"""

import json
import resource
import statistics
import sys
import tempfile
import time
from pathlib import Path

from ratios import compare, python

HERE = Path(__file__).resolve().parent
CASE = HERE.parent / "cases" / "boussinesq" / "pinwheel.toml"
# The control and the direction of plain_tape.py.
CONTROL, DIRECTION = "controls.heat_flux.initial=0.03*(2*x-1)*(1+y)", "0.01*x*y"
GRADIENTS, PRODUCTS = 30, 3


def measure_thermoflow() -> dict[str, float]:
    """Median times once warm, and the peak memory after two gradients and after all of them."""
    from thermoflow.builder.build import build_problem
    from thermoflow.case.loader import load
    from thermoflow.language.expression import parse

    problem = build_problem(load(CASE, [CONTROL]))
    controls = problem.controls
    direction = controls.join({each: each.sample(parse(DIRECTION)) for each in controls})
    forward, adjoint, hessian, peaks = [], [], [], []
    for remaining in reversed(range(GRADIENTS)):
        control = controls.initial + remaining * 1e-3 * direction
        for times, sweep in ((forward, problem.objective), (adjoint, problem.gradient)):
            start = time.perf_counter()
            sweep(control)
            times.append(time.perf_counter() - start)
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    for _ in range(PRODUCTS + 1):
        start = time.perf_counter()
        product = problem.hessian_product(control, direction)
        hessian.append(time.perf_counter() - start)
    return {
        "objective": problem.objective(control),
        "derivative": controls.dot(problem.gradient(control), direction),
        "curvature": controls.dot(product, direction),
        "forward": statistics.median(forward[1:]),
        "adjoint": statistics.median(adjoint[1:]),
        "hessian": statistics.median(hessian[1:]),
        "second peak": peaks[1],
        "last peak": peaks[-1],
    }


def peak_with_ten_snapshots(steps: int) -> float:
    """The whole command's, for one objective and gradient, fields and report included."""
    overrides = [CONTROL, f"time.step=5/{steps}", "checkpointing.snapshots=10"]
    flags = [f"--set={each}" for each in (*overrides, "optimizer.max_iterations=0")]
    with tempfile.TemporaryDirectory() as folder:
        python("-m", "thermoflow", "optimize", CASE, "--out", folder, *flags)
        return json.loads(Path(folder, "summary.json").read_text())["peak_memory_mb"]


def main() -> int:
    print("This takes about 8 minutes.", flush=True)
    ours = json.loads(python(__file__, "thermoflow"))
    tape = json.loads(python(HERE / "plain_tape.py", "--hessian"))
    peak_with_ten_snapshots(5)  # Compiling kernels would add to the first peak.
    short, long = peak_with_ten_snapshots(320), peak_with_ten_snapshots(3200)
    both = ours["forward"] + ours["adjoint"]
    rows = [
        (
            "objective and gradient, tape / ours",
            tape["objective_and_gradient_seconds"],
            both,
            "s",
            10,
            None,
        ),
        ("adjoint / forward sweep", ours["adjoint"], ours["forward"], "s", None, 1.3),
        ("Hessian product, tape / ours", tape["hessian_seconds"], ours["hessian"], "s", 10, None),
        ("Hessian product / objective and gradient", ours["hessian"], both, "s", None, 2.5),
        ("peak memory, 3200 / 320 steps", long, short, "MB", None, 1.15),
        ("peak memory, 30 / 2 gradients", ours["last peak"], ours["second peak"], "MB", None, 1.01),
    ]
    missed = [compare(*row) for row in rows].count(False) > 0
    for name in ("objective", "derivative", "curvature"):
        differs = abs(ours[name] / tape[name] - 1) > 1e-4
        mark = "  MISSED" if differs else ""
        print(f"{name:<11} ours {ours[name]:.7e}, tape {tape[name]:.7e}{mark}")
        missed |= differs
    return int(missed)


if __name__ == "__main__":
    if sys.argv[1:] == ["thermoflow"]:
        del sys.argv[1:]
        print(json.dumps(measure_thermoflow()))
    else:
        sys.exit(main())
