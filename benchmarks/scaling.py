"""Scaling of the 3D pump over ranks: iterations, messages, memory and time.

    python scaling.py [RANKS...]

counts on this machine, with about 20,000 unknowns on each of 1, 2, 4, 8, 16 and 32 ranks. Counts do
not depend on the number of cores, but 32 ranks need 16 GB. The exit status is 1 if a target is
missed. jobscripts/scaling.sh also takes times, on a cluster, from these parts:

    python scaling.py mesh UNKNOWNS MESH.h5
    mpiexec -n RANKS python scaling.py measure MESH.h5 [KEY=VALUE...] >> RUNS.jsonl
    python scaling.py table RUNS.jsonl

A run is one objective and gradient of the ejection, from rest to the peak flow. Its step shrinks
with the cells, which keeps the Courant number. The same is then run with the case's own step.
"""

import json
import resource
import statistics
import sys
import tempfile
import time
from pathlib import Path

from pump import CASE, SETTINGS, SPACINGS
from ratios import compare, python

RANKS = (1, 2, 4, 8, 16, 32)
UNKNOWNS_A_RANK = 20_000
# The case's own step reaches the peak flow in so many. It is the step of a mesh of so many cells.
CASE_STEPS, CASE_CELLS = 4, 8_000
# Partitions differ, so a figure that does not grow may still change by this factor.
SCATTER = 1.1


def save_mesh(unknowns: int, path: Path) -> None:
    import numpy as np

    from thermoflow.case.loader import load
    from thermoflow.geometry.plex import save_plex
    from thermoflow.geometry.sources import build_arrays
    from thermoflow.store.folder import replacing

    sizes, spacings = np.log([*SPACINGS]), np.log([*SPACINGS.values()])
    known = np.clip(unknowns, min(SPACINGS), max(SPACINGS))
    spacing = np.exp(np.interp(np.log(known), sizes, spacings)) * (known / unknowns) ** (1 / 3)
    with replacing(path) as partial:
        save_plex(build_arrays(load(CASE, [f"mesh.spacing={spacing}"])), partial)


def ejection(mesh: Path, steps: int, overrides: list[str]):
    """The case on a saved mesh, with so many steps to the peak flow, at a fifth of the beat."""
    from thermoflow.case.loader import load

    timing = [f"parameters.steps={5 * steps}", "time.end=period / 5"]
    return load(CASE, [*SETTINGS, f"mesh={{file='{mesh.resolve()}'}}", *timing, *overrides])


def measure(mesh: Path, overrides: list[str]) -> None:
    """Print a run's figures as one line of JSON."""
    from firedrake.petsc import PETSc

    from thermoflow.builder.build import build_domain, build_problem
    from thermoflow.linalg import garbage

    PETSc.Log.begin()
    libraries, start = peak_megabytes(), time.perf_counter()
    domain = build_domain(ejection(mesh, CASE_STEPS, overrides))
    steps = max(2, round(CASE_STEPS * (domain.cell_count / CASE_CELLS) ** (1 / 3)))
    problem = build_problem(ejection(mesh, steps, overrides), domain=domain)
    set_up = time.perf_counter() - start
    own = count_gradient(problem)
    own |= {"neighbours": neighbours(domain), "memory": peak_megabytes(), "libraries": libraries}
    ranks = domain.comm.gather(own)
    found = {"unknowns": problem.unknowns, "steps": steps, "set-up": set_up, "ranks": ranks}
    found["iterations"] = found["fixed step"] = problem.iterations.total / problem.iterations.solves
    found["most"] = problem.iterations.most
    if steps != CASE_STEPS:
        del problem
        garbage.collect(domain.comm)
        problem = build_problem(ejection(mesh, CASE_STEPS, overrides), domain=domain)
        problem.gradient(problem.controls.initial)
        found["fixed step"] = problem.iterations.total / problem.iterations.solves
    if domain.comm.rank == 0:
        print(json.dumps(found), flush=True)


def count_gradient(problem) -> dict[str, float]:
    """What a step costs this rank, forward and adjoint together, by PETSc's log.

    The first step of each pass is left out, as it loads kernels and sets the solvers up.
    """
    from firedrake.petsc import PETSc

    event, solver = PETSc.Log.Event("Counted steps"), problem.iterations
    last, iterations = problem.stepper.steps, 0

    def watch(kind: str, done: int) -> None:
        nonlocal iterations
        if done == 1:
            iterations -= solver.total
            event.begin()
        elif done == last:
            iterations += solver.total
            event.end()

    problem.sweeps.watch = watch
    problem.objective(problem.controls.initial)
    watch("forward", last)  # Unlike the adjoint pass, it is not watched after its last step.
    problem.gradient(problem.controls.initial)
    log, steps = event.getPerfInfo(), last - 1
    assert log["count"] == 2, log
    return {
        "seconds": log["time"] / steps,
        "iterations": iterations / steps,
        # PETSc counts both what a rank sends and what it receives.
        "messages": log["numMessages"] / 2 / steps,
        "bytes": log["messageLength"] / 2 / steps,
        "reductions": log["numReductions"] / steps,
    }


def neighbours(domain) -> int:
    """The number of ranks that own a part of this rank's halo."""
    if domain.comm.size == 1:
        return 0
    _, _, owners = domain.mesh.topology_dm.getPointSF().getGraph()
    return len(set(owners[:, 0].tolist()))


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def summarise(run: dict) -> dict[str, float]:
    """A run's row of the table. Figures of a rank are the mean, unless they are named otherwise."""
    ranks = run["ranks"]
    mean = {name: statistics.fmean(rank[name] for rank in ranks) for name in ranks[0]}
    memory = [rank["memory"] for rank in ranks]
    return {
        "ranks": len(ranks),
        "unknowns": run["unknowns"],
        "steps": run["steps"],
        "iterations": run["iterations"],
        "most": run["most"],
        "fixed step": run["fixed step"],
        "neighbours": mean["neighbours"],
        "messages": mean["messages"],
        "MB sent": mean["bytes"] / 2**20,
        "reductions": mean["reductions"],
        "exchanges": mean["messages"] / (mean["neighbours"] or 1) / mean["iterations"],
        "MB, rank 0": memory[0],
        "MB, median": statistics.median(memory),
        "MB, most": max(memory),
        "set-up, s": run["set-up"],
        "step, s": max(rank["seconds"] for rank in ranks),
    }


def print_table(rows: list[dict[str, float]], timed: bool) -> None:
    """One column for each run. Efficiency is the first run's cost of an unknown over this one's."""
    costs = [row["step, s"] * row["ranks"] / row["unknowns"] for row in rows]
    rows = [row | {"efficiency": costs[0] / cost} for row, cost in zip(rows, costs, strict=True)]
    times = ("set-up, s", "step, s", "efficiency")
    for name in rows[0]:
        if timed or name not in times:
            digits = 0 if isinstance(rows[0][name], int) else 2 if name in times else 1
            print(f"{name:<12}", *(f"{row[name]:>13,.{digits}f}" for row in rows))
    print(
        "Iterations are a solve's. Messages, bytes and reductions are a rank's in a step, forward\n"
        "and adjoint together. Exchanges are its messages for each neighbour and iteration."
    )


def judge(rows: dict[int, dict[str, float]]) -> list[bool]:
    met = []
    for ranks, row in rows.items():
        if ranks > 2:
            memory = row["MB, rank 0"], row["MB, median"]
            met.append(
                compare(f"memory on {ranks} ranks, rank 0 / median", *memory, "MB", None, 1.2)
            )
    last = max(rows)
    for first, name, most in (
        (2, "iterations", 1.5),
        (8, "MB, median", SCATTER),
        (8, "MB, most", SCATTER),
        (8, "exchanges", SCATTER),
    ):
        if first in rows and first < last:
            pair = rows[last][name], rows[first][name]
            met.append(compare(f"{name}, {last} ranks / {first}", *pair, "", None, most))
    return met


def count_here(rank_counts: list[int]) -> list[bool]:
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        mesh = Path(folder) / "mesh.h5"
        python(__file__, "mesh", min(SPACINGS), mesh)
        python(__file__, "measure", mesh, ranks=2)  # Compiling would add to rank 0's memory.
        for ranks in rank_counts:
            python(__file__, "mesh", ranks * UNKNOWNS_A_RANK, mesh)
            rows[ranks] = summarise(json.loads(python(__file__, "measure", mesh, ranks=ranks)))
    print_table([*rows.values()], timed=False)
    return judge(rows)


if __name__ == "__main__":
    words, sys.argv[1:] = sys.argv[1:], []
    match words:
        case ["mesh", unknowns, path] if unknowns.isdigit():
            save_mesh(int(unknowns), Path(path))
        case ["measure", path, *overrides]:
            measure(Path(path), overrides)
        case ["table", path]:
            lines = Path(path).read_text().splitlines()
            print_table([summarise(json.loads(line)) for line in lines], timed=True)
        case _ if all(word.isdigit() for word in words):
            sys.exit(not all(count_here(sorted(map(int, words or RANKS)))))
        case _:
            sys.exit(__doc__)
