"""Checks of `[measurements]` and `[truth]` that need neither the mesh nor the files' content."""

import re
from collections.abc import Iterator
from pathlib import Path

from thermoflow.case.data.measured import measurement_files
from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.measurement_files import MeasurementFile
from thermoflow.case.sections.measurements import MeasurementSettings, Synthetic
from thermoflow.core.errors import InputError, suggest
from thermoflow.language.expression import NAME

# What a table of measurements adds to results.nc, after "measured_NAME".
RESULT_SUFFIXES = (
    *("", "_fit", "_noise", "_misfit", "_position", "_time", "_direction"),
    *("_row", "_component", "_axis"),
)
_FILE_KEYS = set(MeasurementFile.model_fields) - {"venc", "components"}
_SPATIAL_KEYS = {"window", "thickness", "weighting", "outside"}
_VECTOR_KEYS = {"venc", "snr", "correlation", "components"}


def measurement_problems(case: ParsedCase, folder: Path) -> Iterator[str]:
    for name, table in case.measurements.items():
        key = f"measurements.{name}"
        if case.on_grid:
            yield f"{key}: measurements need finite elements; choose such a time.scheme"
            continue
        yield from _clashes(case, name)
        for check in (_field, _noise, _timing):
            yield from (f"{key}.{problem}" for problem in check(case, table))
        if (table.file is None) == (table.synthetic is None):
            yield f"{key}: give either `file`, or `synthetic` to measure the run of [truth]"
        elif table.synthetic:
            yield from (f"{key}.{problem}" for problem in _synthetic(case, table, table.synthetic))
        else:
            try:
                measurement_files(table, folder)
            except InputError as error:
                yield f"{key}.file: {error}"
    if case.truth and not any(table.synthetic for table in case.measurements.values()):
        yield "truth: nothing measures it; give a table of [measurements] `synthetic`, or remove it"


def _clashes(case: ParsedCase, name: str) -> Iterator[str]:
    key = f"measurements.{name}"
    if not re.fullmatch(NAME, name):
        yield f"{key}: a name is letters, digits and _, with no digit first; rename it"
    if name in (*case.objective, *case.constraints, *case.penalties()):
        yield f"{key}: the objective has another term of that name; rename one"
    others = [f"measured_{other}" for other in case.measurements if other != name]
    for suffix in RESULT_SUFFIXES:
        if (stored := f"measured_{name}{suffix}") in (*case.controls, *case.series, *others):
            yield f"{key}: results.nc needs '{stored}' for it; rename one"


def _field(case: ParsedCase, table: MeasurementSettings) -> Iterator[str]:
    written, known = table.model_fields_set, case.measurable
    if table.field not in known:
        yield f"field: there is no field or quantity '{table.field}'; {suggest(table.field, known)}"
    elif table.field in case.curves:
        for other in sorted(written & (_SPATIAL_KEYS | _VECTOR_KEYS)):
            yield f"{other}: {table.field} is one number at a time; remove it"
    elif case.moves:
        yield (
            "field: fields cannot be measured on a mesh that moves; measure a quantity, such as a "
            "flow rate or a mean pressure"
        )


def _noise(case: ParsedCase, table: MeasurementSettings) -> Iterator[str]:
    if table.noise and table.snr:
        yield "snr: give either `noise` or `snr`"


def _timing(case: ParsedCase, table: MeasurementSettings) -> Iterator[str]:
    if table.between and table.between[0] > table.between[1]:
        yield "between: the first time is after the second; swap them"
    if case.time.steady:
        for other in sorted(table.model_fields_set & {"exposure", "period"}):
            yield f"{other}: the case is steady; remove it"
    elif table.period and case.time.end and table.period > case.time.end * (1 + 1e-9):
        yield f"period: the run ends at {case.time.end:g}; make it last a period or more"
    elif table.period and table.exposure > table.period:
        yield "exposure: it is longer than `period`; shorten it"


def _synthetic(case: ParsedCase, table: MeasurementSettings, plan: Synthetic) -> Iterator[str]:
    if not case.truth:
        yield "synthetic: there is no run to measure; add a table [truth] with its `changes`"
    for other in sorted(table.model_fields_set & _FILE_KEYS):
        yield f"{other}: it belongs to a `file`; remove it"
    if plan.times and plan.interval:
        yield "synthetic.times: give either `times` or `interval`"
    if plan.interval and case.time.steady:
        yield "synthetic.interval: the case is steady; remove it"
    box = [plan.lower, plan.upper, plan.spacing]
    if table.field in case.curves:
        if any(box) or plan.points or plan.hidden:
            yield f"synthetic: {table.field} has no positions; give only times"
    elif any(box) if plan.points else not all(box):
        yield "synthetic: give either `lower`, `upper` and `spacing`, or `points`"
