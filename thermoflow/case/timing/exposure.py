"""How much each step of a run counts in a measurement that is taken at a time, or over one.

The model is taken to vary linearly between its steps, and the weights are exact for that.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from thermoflow.case.sections.time import Time
from thermoflow.core.arrays import Array

# As a share of a step: a time so near to the end of one counts as that end.
SLACK = 1e-4


def within_run(time: Time, moments: Array, exposure: float) -> NDArray[np.bool_]:
    """Which exposures, each centred on one of some moments, the run covers."""
    reach, slack = exposure / 2, SLACK * time.weight
    return (moments - reach >= -slack) & (moments + reach <= time.at(time.steps) + slack)


def step_weights(
    time: Time, moments: Array, exposure: float, period: float | None, first_step: int = 0
) -> sparse.csc_array:
    """A row for each moment and a column for each step from 0. Each row sums to 1.

    With a `period`, the moments are moved into the run's last one. The weight of any step before
    `first_step` goes to that step.
    """
    centres, length = moments / time.weight, exposure / time.weight
    start, shifts = 0.0, [0.0]
    if period:
        repeat = period / time.weight
        start, shifts = time.steps - repeat, [-repeat, 0.0, repeat]
        centres = time.steps - np.mod(time.steps - centres + SLACK, repeat) + SLACK
    if length < SLACK:
        pieces = [_at(centres.clip(0, time.steps))]
    else:
        ends = centres + np.array([[-0.5], [0.5]]) * length
        pieces = [_over(*(ends + shift).clip(start, time.steps)) for shift in shifts]
    steps, weights = (np.hstack(part) for part in zip(*pieces, strict=True))
    weights[weights < SLACK * weights.max(axis=1, keepdims=True)] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    rows, columns = weights.nonzero()
    places = rows, steps[rows, columns].clip(first_step, time.steps)
    return sparse.csc_array((weights[rows, columns], places), (len(moments), time.steps + 1))


def _at(positions: Array) -> tuple[NDArray[np.intp], Array]:
    steps = np.floor(positions).astype(np.intp)[:, None] + np.arange(2)
    return steps, 1 - np.abs(positions[:, None] - steps)


def _over(starts: Array, ends: Array) -> tuple[NDArray[np.intp], Array]:
    """The integrals of the steps' hat functions over some intervals."""
    width = math.ceil((ends - starts).max()) + 2
    steps = np.floor(starts).astype(np.intp)[:, None] + np.arange(width)
    return steps, _hat_integral(ends[:, None] - steps) - _hat_integral(starts[:, None] - steps)


def _hat_integral(distance: Array) -> Array:
    distance = distance.clip(-1, 1)
    return distance - distance * np.abs(distance) / 2
