"""The derivatives of a case's series, by tangents and by adjoints."""

import numpy as np
import pytest
from support import make_problem, orders

from thermoflow.problem.taylor import random_direction

COOLING = """
mesh = { shape = "rectangle", cells = 3 }
time = { end = 1, step = 0.25, scheme = "coupled", order = 2 }
scalars.heat = { diffusivity = "1 + heat^2", source = "heating - store", initial = "x * heating" }
states.store = { rate = "held^2 - store" }
controls.heating = { on = "domain", initial = "1 + x * t", penalty = 1 }
solver.tolerance = 1e-13

[quantities]
held = { integrand = "heat" }
probe = { value = "heat^2 * heating", at = [0.3, 0.6] }
blend = { value = "sin(held) * probe + store" }
"""


@pytest.mark.mpi
@pytest.mark.parametrize(
    "sets",
    [
        (),
        ("cycle={period=1, beats=2}", "checkpointing={schedule='revolve', snapshots=2}"),
        ("cycle={period=1, beats=3, gradient_beats=1}",),
    ],
    ids=["plain", "beats under revolve", "last beat alone"],
)
def test_tangents_pass_a_taylor_test_and_adjoints_are_their_transpose(sets):
    problem = make_problem(COOLING, *sets, second_order=True)
    control = problem.controls.initial
    direction, linearised = random_direction(problem, control), problem.sensitivities(control)
    values, (slopes, _) = linearised.values(), linearised.changes(direction)
    weights = np.cos(np.arange(values.size)).reshape(values.shape)
    transposed = problem.controls.dot(linearised.gradient(weights), direction)
    assert transposed == pytest.approx(np.sum(weights * slopes), rel=1e-9)
    if problem.settled_at is None:  # Otherwise the derivatives hold the earlier beats fixed.
        remainders = [
            problem.sensitivities(control + size * direction).values() - values - size * slopes
            for size in (0.02, 0.01, 0.005)
        ]
        assert (orders(np.linalg.norm(remainders, axis=2)) > 1.9).all()
