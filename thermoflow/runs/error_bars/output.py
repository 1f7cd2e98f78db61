"""Error bars in the results, the summary and the log."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

from thermoflow.core.arrays import Array
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.record.control_shares import share_controls
from thermoflow.record.deviations import record_field_deviations
from thermoflow.runs.run import Run
from thermoflow.store.extra_array import ExtraArray
from thermoflow.store.results import StoredResults
from thermoflow.uncertainty.doubts import in_words
from thermoflow.uncertainty.error_bars import ErrorBars

# Correlations beyond this are worth a line in the log.
STRONG = 0.9
MOST_LINES = 5


def add_to_results(
    run: Run, problem: DiscreteProblem, fit: Array, found: ErrorBars, results: StoredResults
) -> None:
    for name, share in share_controls(problem, found.deviations).items():
        results.controls[name] = replace(results.controls[name], deviations=share.values)
    arrays = {
        f"{name}_deviation": ExtraArray(series, ("time",), f"standard deviation of {name}")
        for name, series in found.bands.series.items()
    }
    if len(found.information):
        meaning = "what the data tell of a pattern of the controls, over what the prior tells"
        arrays["pattern_information"] = ExtraArray(found.information, ("pattern",), meaning)
    results.extras["uncertainty"] = arrays
    if found.bands.state is not None:
        folder = run.folder.fields if problem.case.output.fields else None
        maps = record_field_deviations(problem, fit, found.bands.state, folder)
        results.extras["deviation_map"] = maps


def announce(run: Run, found: ErrorBars) -> None:
    run.summary |= found.entries
    for line in _lines(found.entries):
        run.console.say(line)
    for doubt in found.doubts:
        run.console.warn(doubt)


def _lines(entries: Mapping[str, Any]) -> Iterator[str]:
    entry = entries["uncertainty"]
    yield f"Error bars, as one standard deviation, from {entry['products']} Hessian product(s):"
    for name, deviations in entries["deviations"].items():
        if len(deviations) > MOST_LINES:
            yield f"  {name}: +/- {min(deviations):.3g} to {max(deviations):.3g}"
    for label, value in entry["parameters"].items():
        if len(entries["deviations"][label.partition("(")[0].partition("[")[0]]) <= MOST_LINES:
            yield _line(label, value)
    for name, ends in entry["fields"].items():
        yield f"  {name}: +/- {ends['lowest']:.3g} to {ends['highest']:.3g}"
    for name, value in (*entry["quantities"].items(), *entry["totals"].items()):
        yield _line(name, value)
    if entry["method"] == "low_rank":
        yield f"The data tell more than the prior of {entry['patterns_seen']} pattern(s)"
    yield from _correlation_lines(entry["correlations"])
    if len(entry["parameters"]) > 1:
        for weak in entry["weak_combinations"][:MOST_LINES]:
            yield f"Least certain: {in_words(weak['weights'])}"


def _line(name: str, value: Mapping[str, float]) -> str:
    if math.isinf(value["deviation"]):
        return f"  {name} = {value['value'] + 0.0:.7g}, which the data leave open"
    ends = f"95 %: {value['lower'] + 0.0:.5g} to {value['upper'] + 0.0:.5g}"
    return f"  {name} = {value['value'] + 0.0:.7g} +/- {value['deviation']:.3g}  ({ends})"


def _correlation_lines(correlations: Mapping[str, Mapping[str, float]]) -> Iterator[str]:
    pairs = {
        (first, other): correlations[first][other] for first, other in combinations(correlations, 2)
    }
    strong = [pair for pair, correlation in pairs.items() if abs(correlation) > STRONG]
    for first, other in sorted(strong, key=lambda pair: -abs(pairs[pair]))[:MOST_LINES]:
        yield f"Correlation of {first} with {other}: {pairs[first, other]:+.3f}"
