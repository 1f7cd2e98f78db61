"""The projection scheme beside OpenFOAM, on the Taylor-Green vortex at Re 1600.

    python taylor_green.py [speed] [ranks] [gradient] [compile] [large]

All take half an hour, and `large` 20 GB. The exit status is 1 if a target is missed. Times leave
out the set-up and the first step, and memory what the libraries take.
"""

import json
import os
import resource
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import openfoam
from ratios import compare, python

HERE = Path(__file__).resolve().parent
VORTEX, CHAMBER = (
    HERE.parent / "tests" / "cases" / "taylor_green.toml",
    HERE / "stirred_chamber.toml",
)
STEP, STEPS, SHORT, ROUNDS = 0.04, 250, 40, 3
SPECTRAL_ENERGY = 0.07448
FORCED = (
    "controls.stir={initial=0.01}",
    "flow.force=['stir * y * (2 * pi - y)', 0, 0]",
    "objective.energy.value=energy",
)
DYED = ("controls.lift={initial=1}", "objective.dye.integrand='dye^2'")


def measured(what: str, case: Path, *settings: str, ranks: int = 1) -> dict:
    """What `measure` finds in a process of its own."""
    output = python(__file__, "--measure", what, case, *settings, ranks=ranks)
    found: dict = json.loads(output.splitlines()[-1])
    print({key: value for key, value in found.items() if key != "seconds"}, flush=True)
    return found


def measure(what: str, case: str, *settings: str) -> None:
    import casadi  # noqa: F401

    from thermoflow.builder.build import build_problem
    from thermoflow.case.loader import load

    libraries = _peak_bytes()
    problem = build_problem(load(Path(case), settings))
    control, found = problem.controls.initial, {"unknowns": problem.unknowns}
    if what == "forward":
        ends = [time.perf_counter() for _ in problem.simulate(control)]
        found |= {"seconds": np.diff(ends[1:]).tolist(), **problem.quantities.values()}
    else:
        found["slope"] = problem.controls.dot(problem.gradient(control), control)
        found["schedule"] = problem.plan.describe()
        found |= {
            f"{kind}_pass": seconds for kind, seconds in problem.sweeps.seconds.items() if seconds
        }
    if what == "gradient, timed":
        rounds = [_timed_pair(problem, (1 + 0.01 * n) * control) for n in range(1, ROUNDS + 1)]
        found |= dict(zip(("forward", "gradient"), np.median(rounds, axis=0), strict=True))
    # A step holds the state before it and the one after.
    found["bytes"] = problem.comm.allreduce(_peak_bytes() - libraries) - 2 * problem.state_bytes
    if problem.comm.rank == 0:
        print(json.dumps(found))


def _timed_pair(problem: Any, control: np.ndarray) -> tuple[float, float]:
    """The seconds of a run and of a gradient. Their controls differ, so nothing stored serves."""
    start = time.perf_counter()
    for _ in problem.simulate(control / 2):
        pass
    middle = time.perf_counter()
    problem.gradient(control)
    return middle - start, time.perf_counter() - middle


def _peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def microseconds(run: dict) -> float:
    """For each unknown and step."""
    return 1e6 * float(np.mean(run["seconds"])) / run["unknowns"]


def speed() -> list[bool]:
    theirs = openfoam.taylor_green(64, STEP, STEPS)
    ours, small = (measured("forward", VORTEX, f"mesh.cells={cells}") for cells in (64, 32))
    times = (1e3 * float(np.mean(seconds)) for seconds in (ours["seconds"], theirs.seconds))
    met = [compare("a step, over OpenFOAM's", *times, "ms", None, 1.5)]
    print(f"energy at t = 10: ours {ours['energy']:.4f}, OpenFOAM's {theirs.energy:.4f}")
    errors = (1e3 * value for value in (abs(ours["energy"] - SPECTRAL_ENERGY), SPECTRAL_ENERGY))
    met.append(compare("error of that energy, times 1000", *errors, "", None, 0.12))
    met.append(
        compare(
            "time an unknown, 64^3 over 32^3", *map(microseconds, (ours, small)), "us", None, 1.4
        )
    )
    grown = (ours["bytes"] - small["bytes"]) / (ours["unknowns"] - small["unknowns"])
    met.append(compare("memory of each further unknown", grown / 1000, 1, "kB", None, 1.5))

    costs = map(microseconds, (measured("forward", CHAMBER), ours))
    return [*met, compare("moving wall, WALE and dye, an unknown", *costs, "us", None, 3)]


def ranks() -> list[bool]:
    theirs = [sum(openfoam.taylor_green(64, STEP, SHORT + 2, n).seconds) for n in (1, 2)]
    short = f"time.end={(SHORT + 1) * STEP}"
    ours = [sum(measured("forward", VORTEX, short, ranks=n)["seconds"]) for n in (1, 2)]
    print(f"OpenFOAM takes {theirs[0]:.2f} s on one rank, and {theirs[1]:.2f} on two")
    least = round(theirs[0] / theirs[1] - 0.1, 2)
    return [compare("one rank over two", *ours, "s", least, None)]


def gradient() -> list[bool]:
    """The median of some that follow a first one, as in an optimisation."""
    stored = ("checkpointing.schedule=all", f"time.end={SHORT * STEP}")
    run = measured("gradient, timed", VORTEX, *FORCED, *stored)
    seconds = run["gradient"], run["forward"]
    return [compare("objective and gradient, over a run", *seconds, "s", None, 2.5)]


def compiling() -> list[bool]:
    """A first run with no kernel on the disk, from its command to its end."""
    met = []
    coarse = ("mesh.spacing=0.006", "time.end=0.002", "output={fields=false, report=false}")
    lifted = "boundaries.floor.velocity.displacement=[0, 0, 'lift * t^2 * (0.03^2 - x^2 - y^2)']"
    for name, command, settings in (
        ("a first run", "simulate", ()),
        ("a first run, Taylor-Hood", "simulate", ("flow.elements=taylor_hood",)),
        ("a first gradient", "optimize", (*DYED, lifted, "optimizer.max_iterations=0")),
    ):
        flags = [word for setting in (*coarse, *settings) for word in ("--set", setting)]
        with tempfile.TemporaryDirectory() as folder:
            os.environ["FIREDRAKE_CACHE_DIR"], start = folder, time.perf_counter()
            python("-m", "thermoflow", command, CHAMBER, "--out", Path(folder, "run"), *flags)
            del os.environ["FIREDRAKE_CACHE_DIR"]
        met.append(compare(f"{name}, over a minute", time.perf_counter() - start, 60, "s", None, 1))
    return met


def large() -> list[bool]:
    """A gradient under Revolve on 126^3 nodes, which must agree with that on 32^3."""
    revolve = ("checkpointing={schedule='revolve', snapshots=2}", "time.end=0.16", "time.step=0.02")
    fine, coarse = (
        measured("gradient", VORTEX, *FORCED, *revolve, f"mesh.cells={n}") for n in (126, 32)
    )
    gap, size = (1e9 * abs(value) for value in (fine["slope"] - coarse["slope"], fine["slope"]))
    return [
        compare("unknowns / 8 million", fine["unknowns"] / 1e6, 8, "", 1, None),
        compare("its slope's gap from 32^3, times 1e9", gap, size, "", None, 0.05),
    ]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        sys.exit(measure(*sys.argv[2:]))
    parts = {"speed": speed, "ranks": ranks, "gradient": gradient}
    parts |= {"compile": compiling, "large": large}
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    results = [met for name in sys.argv[1:] or parts for met in parts[name]()]
    sys.exit(not all(results))
