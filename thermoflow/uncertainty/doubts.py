"""The reasons to doubt error bars."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from thermoflow.core.doubts import Doubt
from thermoflow.uncertainty.laplace import Laplace
from thermoflow.uncertainty.parameters import FittedValues
from thermoflow.uncertainty.posterior import Posterior

# The most by which a fit may miss the optimum, in standard deviations.
FARTHEST = 0.3
# A combination that keeps this share of its prior deviation has not been measured.
UNMEASURED = 0.95
MOST_NAMED = 6


def doubts_of(
    laplace: Laplace, posterior: Posterior, values: FittedValues, distance: float
) -> Iterator[Doubt]:
    """All of them, for a fit at some `distance` from the optimum. Collective."""
    yield from _active_bounds(laplace)
    yield from _search(laplace)
    if posterior.swamps_priors:
        message = (
            "the error of the Hessian products swamps a prior, so some values seem to be left "
            "open; tighten solver.tolerance, see that `noise` is not far too small, and that each "
            "term of [objective] is a square"
        )
        yield Doubt("inexact_curvature", message)
    else:
        yield from _unidentifiable(values)
    yield from _premises(laplace)
    if distance > FARTHEST:
        message = (
            f"the fit lies about {distance:.2g} standard deviations from the optimum, so its error "
            "bars are off centre; lower optimizer.tolerance, or raise optimizer.max_iterations"
        )
        yield Doubt("unfinished_fit", message)


def in_words(weights: Mapping[str, float]) -> str:
    """A combination, as in `+0.71 a -0.71 b`."""
    largest = sorted(weights, key=lambda label: -round(abs(weights[label]), 2))[:MOST_NAMED]
    if len(weights) == 1:
        return largest[0]
    named = " ".join(f"{weights[label]:+.2f} {label}" for label in largest)
    return f"the combination {named}{' ...' if len(weights) > MOST_NAMED else ''}"


def _active_bounds(laplace: Laplace) -> Iterator[Doubt]:
    controls, division, fit = laplace.problem.controls, laplace.division, laplace.fit
    on_bound = ((fit <= controls.lower) | (fit >= controls.upper)) & (
        division.dense | division.searched
    )
    for control, own in controls.split(on_bound.astype(float)).items():
        count = controls.comm.allreduce(np.count_nonzero(own))
        if count and control.name != laplace.problem.case.continuation.fit:
            message = (
                f"controls.{control.name}: {count:,} value(s) lie on a bound, which the error bars "
                "ignore, so they are void; widen the bounds, or keep it positive by `logarithmic`"
            )
            yield Doubt("active_bound", message)


def _search(laplace: Laplace) -> Iterator[Doubt]:
    factor, cutoff = laplace.findings.factor, laplace.settings.cutoff
    if laplace.remainder > cutoff:
        factors = math.sqrt(1 + laplace.remainder)
        amount = f"by a factor of about {factors:.2g} or more" if factors < math.inf else "by far"
        message = (
            f"after {len(factor.rows)} Hessian products the data still see further patterns, so "
            f"error bars may be too wide {amount}; raise uncertainty.max_rank, and --resume"
        )
        yield Doubt("truncated", message)
    if factor.lowest < -max(cutoff, 0.1):
        message = (
            f"the misfit has a curvature of {factor.lowest:.2g} times the prior's along some "
            "pattern, which the error bars ignore; tighten solver.tolerance, and see that each "
            "term of [objective] is a square"
        )
        yield Doubt("inexact_curvature", message)


def _unidentifiable(values: FittedValues) -> Iterator[Doubt]:
    cure = "measure something that it changes, as a pressure beside a velocity"
    if found := values.open_combinations():
        named = ", or of ".join(map(in_words, found[:3]))
        others = f", or of {len(found) - 3} more" if found[3:] else ""
        message = (
            f"the data say nothing of {named}{others}, so what depends on that has no error bar; "
            f"{cure}, or give the controls a `deviation`"
        )
        yield Doubt("unidentifiable", message)
    with_priors = {value.label for value in values.listed if value.prior_deviation}
    for weak in values.weak_combinations():
        if UNMEASURED < weak["deviation"] < math.inf and with_priors.issuperset(weak["weights"]):
            message = (
                f"the data say almost nothing of {in_words(weak['weights'])}, so its value and its "
                f"error bar are the prior's; {cure}"
            )
            yield Doubt("unidentifiable", message)


def _premises(laplace: Laplace) -> Iterator[Doubt]:
    problem, case = laplace.problem, laplace.problem.case
    if case.objective or case.tracking:
        table = "[objective]" if case.objective else "[tracking]"
        message = (
            f"the error bars hold only if each term of {table} is half a sum of "
            "(misfit / noise)^2; give the data as [measurements], with their `noise`"
        )
        yield Doubt("unknown_noise", message)
    if problem.settled_at is not None:
        message = (
            "derivatives cover only the last beats, so the error bars miss what the controls do "
            "before those; remove cycle.gradient_beats"
        )
        yield Doubt("truncated", message)
