"""The lattice's speed beside lbmpy's and a plain copy, and its accuracy beside finite elements.

Use a quiet machine. The exit status is 1 if a target is missed.
"""

import json
import math
import statistics
import sys
import time
import tomllib
from itertools import pairwise, product
from pathlib import Path

import numpy as np
from ratios import compare, python

HERE = Path(__file__).resolve().parent
# Four million cells, whose populations take 300 MB in 2D and 620 MB in 3D.
CELLS, POPULATIONS, STEPS, ROUNDS = {2: 2048, 3: 160}, {2: 9, 3: 19}, 5, 9
CASE = """
mesh = {{ shape = "{shape}", cells = {cells}, periodic = {axes} }}
time = {{ end = "{steps} * 2 / {cells}^2", step = "2 / {cells}^2", scheme = "lattice_boltzmann" }}
controls.f = {{ on = "domain", time = "constant", initial = "x * y" }}
objective.miss = {{ integrand = "(u - 1)^2", when = "end" }}

[scalars.u]
diffusivity = 0.05
velocity = {wind}
source = "f"
initial = "2 + sin(2 * pi * x)"
"""
MANUFACTURED = HERE.parent / "tests" / "cases" / "attracted.toml"
ACCURACIES = (1e-3, 1e-4)
SETTINGS = {
    "lattice": [(n, f"time.step=2/{n}^2") for n in (16, 24, 32, 48, 64, 72, 80)],
    "elements": [
        (n, f"time={{end=0.25, step='0.25/{k}', scheme='coupled', rule='crank_nicolson'}}")
        for n, k in ((6, 1), (8, 1), (8, 2), (12, 2), (16, 2), (16, 4), (20, 4))
    ],
}


def median_seconds(task, count):
    moments = [time.perf_counter()]
    for _ in range(count + 1):
        task()
        moments.append(time.perf_counter())
    return statistics.median(b - a for a, b in pairwise(moments[1:]))


def our_steps(dimension):
    """Times the steps of whole sweeps, halo exchange and the watch for a blow-up included."""
    from thermoflow.builder.build import build_problem
    from thermoflow.case.loader import from_table

    text = CASE.format(
        shape=("rectangle", "box")[dimension - 2],
        cells=CELLS[dimension],
        axes=list("xyz"[:dimension]),
        steps=STEPS,
        wind=[0.5, 0.25, 0.1][:dimension],
    )
    problem = build_problem(from_table(tomllib.loads(text), HERE / "lattice.toml"))
    assert problem.sweeps.plan.schedule == "all" and problem.sweeps.stepper.steps == STEPS

    def seconds(factor):
        moments = {"forward": [], "adjoint": []}
        problem.sweeps.watch = lambda kind, done: moments[kind].append(time.perf_counter())
        problem.gradient(factor * problem.controls.initial)
        return {k: statistics.median(b - a for a, b in pairwise(v)) for k, v in moments.items()}

    return seconds


def peers(dimension):
    """A plain copy of the populations, and lbmpy's default kernel with no boundary handling."""
    import lbmpy
    from pystencils import CreateKernelConfig
    from pystencils.jit import CpuJit
    from pystencils.jit.cpu import CompilerInfo

    # Debian's NumPy, which comes with FEniCS, puts its headers among Python's. Ours must be first.
    compiler = CompilerInfo.get_default(extra_cxxflags=[f"-I{np.get_include()}"])
    stencil = lbmpy.LBStencil(f"D{dimension}Q{POPULATIONS[dimension]}")
    kernel = lbmpy.create_lb_function(
        lbm_config=lbmpy.LBMConfig(stencil, relaxation_rate=1.2),
        config=CreateKernelConfig(jit=CpuJit(compiler)),
    )
    shape = (*[CELLS[dimension] + 2] * dimension, len(stencil))
    fields = [np.full(shape, 0.01, order="F") for _ in range(2)]
    count = len(stencil) * CELLS[dimension] ** dimension

    def step():
        kernel(src=fields[0], dst=fields[1])
        fields.reverse()

    def copy():
        np.copyto(*(each.ravel(order="F")[:count] for each in fields))

    return {"lbmpy": step, "copy": copy}


def measure_steps(dimension):
    """All take turns, so that a machine whose speed wanders treats them alike."""
    from mpi4py import MPI

    ours, others = our_steps(dimension), peers(dimension) if MPI.COMM_WORLD.size == 1 else {}
    rounds = [
        ours(1 + turn) | {name: median_seconds(task, STEPS) for name, task in others.items()}
        for turn in range(ROUNDS + 1)
    ]
    medians = {name: statistics.median(each[name] for each in rounds[1:]) for name in rounds[0]}
    return None if MPI.COMM_WORLD.rank else medians


def measure_accuracy(method):
    """For each setting, the relative error and the seconds of a forward run."""
    from thermoflow.builder.build import build_problem
    from thermoflow.case.loader import load

    rows = []
    for cells, step in SETTINGS[method]:
        problem = build_problem(load(MANUFACTURED, [f"mesh.cells={cells}", step]))
        error = math.sqrt(problem.objective(problem.controls.initial))
        seconds = median_seconds(problem.sweeps.forward, 3)
        rows.append((seconds, error, f"{cells} cells and {problem.case.time.steps} steps"))
    return rows


def main():
    def measured(*arguments, ranks=1):
        return json.loads(python(__file__, *arguments, ranks=ranks).splitlines()[-1])

    print("This takes about 3 minutes. Rates are in millions of updates a second.", flush=True)
    met = True
    for dimension, cells in CELLS.items():
        name, millions = f"D{dimension}Q{POPULATIONS[dimension]}", cells**dimension / 1e6
        seconds = measured("steps", dimension)
        rates = {kind: millions / each for kind, each in seconds.items()}
        rate, milliseconds = rates["forward"], (1e3 * seconds[k] for k in ("adjoint", "forward"))
        met &= compare(f"{name}, ours / lbmpy", rate, rates["lbmpy"], "", 0.9, None)
        met &= compare(f"{name}, ours / plain copy", rate, rates["copy"], "", 0.6, None)
        met &= compare(f"{name}, adjoint / forward step", *milliseconds, "ms", None, 2.5)
        paired = millions / measured("steps", dimension, ranks=2)["forward"]
        print(f"{name}, two ranks: {paired:.0f}, which is {paired / rate:.2f} times one")
    found = {method: measured("accuracy", method) for method in SETTINGS}
    for wanted, method in product(ACCURACIES, found):
        seconds, error, setting = min(row for row in found[method] if row[1] < wanted)
        print(f"error below {wanted:g}, {method}: {seconds:.4f} s for {error:.1e} with {setting}")
    return int(not met)


if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit(main())
    _, kind, which = sys.argv
    del sys.argv[1:]
    if result := globals()[f"measure_{kind}"](int(which) if which.isdigit() else which):
        print(json.dumps(result))
