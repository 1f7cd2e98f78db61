"""The tables with which a report begins: the numbers that the run was made to find."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from thermoflow.report.page import rounded
from thermoflow.report.units import Units
from thermoflow.store.results import StoredResults
from thermoflow.store.stored_control import StoredControl
from thermoflow.store.summary import is_met

Entries = Mapping[str, Any]
_FIRST, _DEVIATION = "At the initial control", "Standard deviation"
_RELATIONS = {"equals": "=", "lower": "≥", "upper": "≤"}


@dataclass(frozen=True)
class ReportTable:
    """Headings, and rows of text that each begin with a name."""

    headings: list[str]
    rows: list[list[str]]
    note: str = ""


def result_tables(
    summary: Entries, results: StoredResults, case: Entries, units: Units
) -> list[ReportTable]:
    """Those that have any row. `case` is the table of the case's file."""
    bars = summary.get("uncertainty") or {}
    tables = {
        "Control": {
            "Value": dict(_constants(results)),
            _DEVIATION: dict(_spreads_of_constants(results)),
        },
        "Over the whole run": {
            "Value": _as_text(summary.get("totals", {})),
            _DEVIATION: _deviations(bars.get("totals", {})),
            _FIRST: _as_text(summary.get("initial_totals", {})),
        },
        "Quantity": {
            "Last value": _as_text(summary["quantities"]),
            _DEVIATION: _deviations(bars.get("quantities", {})),
            _FIRST: _as_text(summary.get("initial_quantities", {})),
            "In the true run": _as_text(summary.get("true_quantities", {})),
        },
    }
    found = [_of_columns(heading, columns, units) for heading, columns in tables.items()]
    found += [_constraints(summary, case, units), _peaks(summary, units)]
    return [table for table in found if table.rows]


def is_level(control: StoredControl) -> bool:
    """Whether it is a field with one value at all places and times, whose panels would be empty."""
    values = control.values
    return control.points is not None and values.size > 0 and bool((values == values[0, 0]).all())


def _of_columns(heading: str, columns: Mapping[str, Entries], units: Units) -> ReportTable:
    """The first column gives the names. Empty columns are left out."""
    names = next(iter(columns.values()))
    columns = {title: column for title, column in columns.items() if column}
    rows = [[units.label(name), *(own.get(name, "") for own in columns.values())] for name in names]
    return ReportTable([heading, *columns], rows)


def _as_text(values: Entries) -> dict[str, str]:
    return {name: rounded(value) for name, value in values.items()}


def _deviations(intervals: Entries) -> dict[str, str]:
    return {name: _deviation(entry["deviation"]) for name, entry in intervals.items()}


def _deviation(value: float | None) -> str:
    return rounded(value, 3) if value is not None and np.isfinite(value) else "left open"


def _constants(results: StoredResults) -> Iterator[tuple[str, str]]:
    for name, control in results.controls.items():
        if control.points is None and control.times is None:
            yield name, ", ".join(map(rounded, control.values.ravel().tolist()))
        elif is_level(control):
            yield name, ", ".join(map(rounded, control.values[0, 0].tolist())) + " throughout"


def _spreads_of_constants(results: StoredResults) -> Iterator[tuple[str, str]]:
    for name, control in results.controls.items():
        if control.points is None and control.times is None and control.deviations is not None:
            yield name, ", ".join(map(_deviation, control.deviations.ravel().tolist()))


def _constraints(summary: Entries, case: Entries, units: Units) -> ReportTable:
    rows = []
    for name, found in summary.get("constraints", {}).items():
        keys = case.get("constraints", {}).get(name, {})
        wanted = ", ".join(f"{sign} {keys[key]}" for key, sign in _RELATIONS.items() if key in keys)
        violation, tolerance = found["violation"], found.get("tolerance")
        verdict = ""  # Older summaries have no tolerances.
        if tolerance is not None:
            verdict = "met" if is_met(found) else "missed"
        values = [rounded(found["lowest"]), rounded(found["highest"])]
        misses = [rounded(violation, 3), rounded(tolerance, 3)]
        rows.append([units.label(name), verdict, wanted, *values, *misses])
    headings = ["Constraint", "Verdict", "Wanted", "Lowest", "Highest", "Violation", "Tolerance"]
    return ReportTable(headings, rows)


def _peaks(summary: Entries, units: Units) -> ReportTable:
    rows = []
    for name, peak in summary.get("peaks", {}).items():
        if peak["value"]:
            size = np.abs(peak["place"]).max()
            place = (rounded(own * (abs(own) > 1e-9 * size), 4) for own in peak["place"])
            moment = f", {units.equation('t', peak['time'])}" if summary["steps"] > 1 else ""
            rows.append(
                [units.label(name), rounded(peak["value"], 4), f"({', '.join(place)}){moment}"]
            )
    note = (
        "Peaks are the largest sizes in the fields that were written for ParaView. One at a sharp "
        "corner grows as the mesh is refined."
    )
    return ReportTable(["Field", "Peak", "At"], rows, note)
