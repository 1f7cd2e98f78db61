"""What a million measured values cost, against one step of the flow that they are compared with.

All the values belong to one step, which is the worst case. Their cost is that of the predictions,
the loss and its gradient; the flow's is that of a step and its adjoint. Both are processor times of
one run, with set-up aside. The exit status is 1 if a target is missed.

usage: measurements.py [ROW...], where a row is piv or mri.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from ratios import compare

from thermoflow.builder.build import build_problem
from thermoflow.case.loader import from_table
from thermoflow.elements.problem import ElementProblem

STEPS, REPEATS = 6, 3


def cavity(dimension: int, cells: int, scheme: str, elements: str, table: dict) -> dict:
    """A box whose lid drives the flow, measured all over at the last step."""
    walls = ["left", "right", "bottom", *(["front", "back"] if dimension == 3 else [])]
    zeros, step = [0] * (dimension - 1), 0.5 / cells
    count = round((1e6 / dimension) ** (1 / dimension) + 0.5)
    box = {"lower": [0] * dimension, "upper": [1] * dimension, "spacing": 1 / count}
    return {
        "mesh": {"shape": "box" if dimension == 3 else "rectangle", "cells": cells},
        "time": {"scheme": scheme, "step": step, "end": STEPS * step},
        "flow": {"viscosity": 0.01, "elements": elements},
        "boundaries": {
            "walls": {"on": walls, "velocity": [0, *zeros]},
            "lid": {"on": "top", "velocity": ["speed * 4 * x * (1 - x)", *zeros]},
        },
        "controls": {"speed": {"time": "constant", "initial": 1}},
        "measurements": {"seen": table | {"window": "grid", "synthetic": box}},
        "truth": {},
    }


ROWS = {
    "piv": cavity(2, 128, "coupled", "taylor_hood", {"noise": 0.01, "huber": 2}),
    "mri": cavity(3, 48, "projection", "equal_order", {"venc": 1, "snr": 10, "correlation": 0.5}),
}


def seconds(task: Callable[[int], object]) -> float:
    """The least of some tries, of which the first may compile."""
    times = []
    for attempt in range(REPEATS):
        start = time.process_time()
        task(attempt)
        times.append(time.process_time() - start)
    return min(times)


def measure(name: str) -> bool:
    # Without the true run, the values are noise alone. They cost the same.
    problem = build_problem(from_table(ROWS[name], Path("case.toml")), dry=True)
    assert isinstance(problem, ElementProblem)
    term, control = problem.cost.spanning.pop("seen"), problem.controls.initial
    (record,) = problem.extras()
    states = [state for _, state in problem.simulate(control)]
    costate = np.ones_like(states[-1])
    problem.controls.begin_collecting()

    def flow(attempt: int) -> None:
        step = STEPS - attempt
        problem.stepper.advance(step, states[step - 1])
        problem.stepper.adjoint(step, states[step - 1], states[step], costate)

    def values(attempt: int) -> None:
        term.cost(STEPS)
        term.add_gradient(STEPS)

    label = f"{name}: {record.blank().size:,} values / {problem.unknowns:,} unknowns"
    return compare(label, seconds(values), seconds(flow), "s", None, 1)


if __name__ == "__main__":
    met = [measure(name) for name in sys.argv[1:] or ROWS]
    sys.exit(int(not all(met)))
