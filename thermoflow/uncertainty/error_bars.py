"""All error bars of a fit, and their entries in the summary."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.uncertainty.bands import Bands, Propagation
from thermoflow.uncertainty.doubts import doubts_of
from thermoflow.uncertainty.laplace import Laplace
from thermoflow.uncertainty.parameters import MOST_LISTED, FittedValues, interval
from thermoflow.uncertainty.posterior import Posterior


@dataclass(frozen=True)
class ErrorBars:
    """What a run reports."""

    deviations: Array
    """The standard deviation of each of this rank's values of the controls."""
    bands: Bands
    information: Array
    """For each pattern that the search has found, what the data tell over what the prior does."""
    entries: dict[str, Any]
    """The summary's `deviations` and `uncertainty`."""
    doubts: list[Doubt]


def error_bars(laplace: Laplace) -> ErrorBars:
    """Take the passes through time that are still missing, and conclude. Collective."""
    problem, fit = laplace.problem, laplace.fit
    gradient = problem.gradient(fit)
    posterior = laplace.posterior()
    bands = Propagation(laplace, posterior).bands()
    deviations = posterior.deviations()
    values = FittedValues(problem, posterior, deviations)
    distance = _distance(posterior, gradient * problem.controls.free(fit, gradient))
    labels = [value.label for value in values.listed]
    rows = (dict(zip(labels, row, strict=True)) for row in values.correlations().tolist())
    entry = {
        "method": "low_rank" if laplace.division.searched_count else "whole",
        "products": laplace.findings.products,
        "patterns_seen": int((posterior.information > 1).sum()),
        "distance_to_optimum": distance,
        "parameters": {value.label: value.entry() for value in values.listed},
        "correlations": dict(zip(labels, rows, strict=True)),
        "weak_combinations": values.weak_combinations()[:MOST_LISTED],
        "fields": _ranges(laplace, deviations),
        "quantities": {name: interval(*pair) for name, pair in bands.quantities.items()},
        "totals": {name: interval(*pair) for name, pair in bands.totals.items()},
    }
    entries = {"deviations": values.deviations(), "uncertainty": entry}
    doubts = list(doubts_of(laplace, posterior, values, distance))
    return ErrorBars(deviations, bands, posterior.information, entries, doubts)


def _distance(posterior: Posterior, gradient: Array) -> float:
    """The length of Newton's step to the optimum, in standard deviations."""
    response = posterior.response(gradient)
    response.dense[posterior.dense.unseen] = 0
    return posterior.deviation(response, 0.0)


def _ranges(laplace: Laplace, deviations: Array) -> dict[str, dict[str, float]]:
    """The lowest and the highest deviation of each control that varies in space."""
    controls, ranges = laplace.problem.controls, {}
    for control, values in controls.split(deviations).items():
        if not control.uniform:
            own = values[:, ~control.pinned]
            ranges[control.name] = {
                "lowest": controls.comm.allreduce(own.min(initial=np.inf), op=MPI.MIN),
                "highest": controls.comm.allreduce(own.max(initial=0), op=MPI.MAX),
            }
    return ranges
