"""The standard deviations of what a run computes: its series, its totals and its last state."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from thermoflow.case.schema import ParsedCase
from thermoflow.case.totals import total
from thermoflow.core.arrays import Array
from thermoflow.uncertainty.dense import deviation
from thermoflow.uncertainty.laplace import Laplace
from thermoflow.uncertainty.posterior import DRAWS, Posterior
from thermoflow.uncertainty.progress import Spreads

# The step of the differences that give a total's slopes, as a share of a series's largest value.
NUDGE = 1e-5


@dataclass(frozen=True)
class Bands:
    """Values at the fit, and their standard deviations."""

    quantities: dict[str, tuple[float, float]]
    """The last value of each series, and its deviation."""
    totals: dict[str, tuple[float, float]]
    series: dict[str, Array]
    """The deviations at each step. It is empty if the case asks for no draws."""
    state: Array | None
    """The deviation of each value of the last state, on the same condition."""


class Propagation:
    """Carries a posterior through the linearised run. Every method is collective.

    A tangent pass shows what one change of the controls does to everything. The dense block takes
    one for each value, and the searched values take random draws. Those are inexact, so each
    *figure*, a series's last value or a total, then takes an adjoint pass of its own.
    """

    def __init__(self, laplace: Laplace, posterior: Posterior) -> None:
        problem = laplace.problem
        self._laplace, self._posterior, self._case = laplace, posterior, problem.case
        self._sensitivities = problem.sensitivities(laplace.fit)
        self._series = self._sensitivities.values()
        self._slopes = [_slopes(self._case, name, self._series) for name in self._case.totals]
        named = dict(zip(self._case.series, self._series, strict=True))
        self._totals = [total(self._case, name, named) for name in self._case.totals]
        self._searched = posterior.division.searched_count
        self._draws = min(laplace.settings.samples, self._searched)
        self._is_exact = self._draws == self._searched
        has_passes = self._is_exact or self._draws
        self._passes = posterior.division.dense_count + self._draws if has_passes else 0
        self._gradients = 0 if self._is_exact else len(self._series) + len(self._totals)

    def bands(self) -> Bands:
        definitions = self._case.model_dump(mode="json", include={"quantities", "totals"})
        purpose = json.dumps([self._draws, definitions])
        if self._spreads.purpose != purpose:
            squares = np.zeros((2, self._series.size + len(self._totals)))
            self._keep(Spreads(purpose, squares=squares))
        self._take_gradients()
        self._take_tangents()
        return self._concluded()

    @property
    def _spreads(self) -> Spreads:
        return self._laplace.findings.spreads

    def _keep(self, spreads: Spreads) -> None:
        self._laplace.keep(replace(self._laplace.findings, spreads=spreads))

    def _take_gradients(self) -> None:
        for weights, size in islice(self._figures(), len(self._spreads.figures), self._gradients):
            found = np.nan
            if np.isfinite(size) and np.isfinite(weights).all():
                response = self._posterior.response(self._sensitivities.gradient(weights))
                found = self._posterior.deviation(response, size)
            self._keep(replace(self._spreads, figures=(*self._spreads.figures, found)))

    def _figures(self) -> Iterator[tuple[Array, float]]:
        """Each one's slopes by the series, and its value."""
        for index, values in enumerate(self._series):
            weights = np.zeros_like(self._series)
            weights[index, -1] = 1
            yield weights, values[-1]
        yield from zip(self._slopes, self._totals, strict=True)

    def _take_tangents(self) -> None:
        for change, is_unseen in islice(self._changes(), self._spreads.passes, self._passes):
            series, state = self._sensitivities.changes(change)
            totals = [slopes[slopes != 0] @ series[slopes != 0] for slopes in self._slopes]
            before = self._spreads
            squares = before.squares.copy()
            squares[int(is_unseen)] += np.append(series, totals) ** 2
            state = state**2 if before.state is None else before.state + state**2
            self._keep(replace(before, passes=before.passes + 1, squares=squares, state=state))

    def _changes(self) -> Iterator[tuple[Array, bool]]:
        """Changes of the controls whose squares add up to the covariance, or to about that."""
        posterior, division = self._posterior, self._posterior.division
        yield from posterior.dense_changes()
        if self._is_exact:  # There are so few values that each can have its own.
            own = division.numbers[division.searched]
            for number in np.sort(np.concatenate(self._laplace.problem.comm.allgather(own))):
                yield posterior.searched_change(1.0 * (division.numbers == number)), False
            return
        for count in range(self._draws):
            white = posterior.white_noise(DRAWS, count) / np.sqrt(self._draws)
            yield posterior.searched_change(white), False

    def _concluded(self) -> Bands:
        case, spreads, count = self._case, self._spreads, len(self._series)
        largest = np.abs(np.nan_to_num(self._series)).max(axis=1, keepdims=True)
        sizes = np.append(np.broadcast_to(largest, self._series.shape), self._totals)
        found = deviation(spreads.squares[0], spreads.squares[1], sizes)
        series = found[: self._series.size].reshape(self._series.shape)
        totals = found[self._series.size :]
        if not self._is_exact:
            series[:, -1], totals[:] = spreads.figures[:count], spreads.figures[count:]
        has_series = self._is_exact or self._draws or case.time.steady
        last = zip(case.series, self._series[:, -1].tolist(), series[:, -1].tolist(), strict=True)
        whole = zip(case.totals, self._totals, totals.tolist(), strict=True)
        return Bands(
            quantities={name: (value, spread) for name, value, spread in last},
            totals={name: (value, spread) for name, value, spread in whole},
            series=dict(zip(case.series, series, strict=True)) if has_series else {},
            state=None if spreads.state is None else np.sqrt(spreads.state),
        )


def _slopes(case: ParsedCase, name: str, series: Array) -> Array:
    """A total's derivatives by each series at each step. It is a cheap formula of those."""
    slopes, nudged = np.zeros_like(series), series.copy()
    named, used = (
        dict(zip(case.series, nudged, strict=True)),
        case.totals[name].reach(case.parameters),
    )
    for index in (index for index, quantity in enumerate(case.series) if quantity in used):
        nudge = NUDGE * (np.abs(np.nan_to_num(series[index])).max() or 1)
        for step, value in enumerate(series[index]):
            for sign in (1, -1):
                nudged[index, step] = value + sign * nudge
                slopes[index, step] += sign * total(case, name, named) / (2 * nudge)
            nudged[index, step] = value
    return slopes
