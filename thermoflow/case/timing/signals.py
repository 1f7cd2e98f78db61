"""Names whose values depend on the time alone: waveforms from tables, and the cycle's own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.data import Data
from thermoflow.case.timing.cycle import cycle_time, phase_at
from thermoflow.core.errors import InputError
from thermoflow.readers.table import Table, read_table

Signal = Callable[[float], float]
_TIME_HEADINGS = ("time", "t", "flow-time", "flow time", "physical time")
_COUNTER_HEADINGS = ("time step", "iteration")


@dataclass(frozen=True, eq=False)
class Waveform:
    """Straight lines between samples. A profile's `times` are positions."""

    times: NDArray[np.float64]
    values: NDArray[np.float64]
    period: float | None
    notes: tuple[str, ...] = ()
    """What was assumed in reading its table."""

    def __call__(self, time: float) -> float:
        if self.period:
            time = self.times[0] + (time - self.times[0]) % self.period
        return float(np.interp(time, self.times, self.values))


def signals(case: ParsedCase, waveforms: Mapping[str, Waveform]) -> dict[str, Signal]:
    found: dict[str, Signal] = {n: w for n, w in waveforms.items() if not case.data[n].along}
    if cycle := case.cycle:

        def is_on(phase: str, time: float) -> float:
            return float(phase_at(cycle, time) == phase)

        found |= {name: partial(is_on, name) for name in cycle.phases}
        found["cycle_time"] = partial(cycle_time, cycle)
    return found


def read_waveform(name: str, settings: Data, path: Path, case: ParsedCase) -> Waveform:
    table = read_table(path)
    time_column, value_column = _columns(table, name, settings)
    key = f"data.{name}.decimal"
    times = np.array(table.column(time_column, settings.decimal, key)) * settings.time_scale
    values = np.array(table.column(value_column, settings.decimal, key)) * settings.scale
    if len(times) < 2:
        raise InputError(f"{path}: it has one line of data; give at least two")
    # A profile may jump: two lines then give the values on both sides of one position.
    if (backward := np.diff(times) < 0 if settings.along else np.diff(times) <= 0).any():
        line, what = list(table.rows)[backward.argmax() + 1], settings.along or "time"
        raise InputError(
            f"{path}: {table.row_word} {line}: the {what} does not rise; sort the lines by {what}"
        )
    if settings.along:
        return Waveform(times, values, None, tuple(table.notes))
    span = f"its times run from {times[0]:g} to {times[-1]:g}"
    if period := settings.period:
        gap = period - np.ptp(times)
        if not -1e-3 * period < gap < 1.001 * np.diff(times).max():
            raise InputError(f"{path}: {span}, which is not one period of {period:g}; match them")
        if gap > 0:
            times, values = np.append(times, times[0] + period), np.append(values, values[0])
    else:
        first, last = case.time.at(1), case.time.at(case.time.steps)
        slack = 1e-6 * np.ptp(times)
        if times[0] > first + slack or times[-1] < last - slack:
            raise InputError(
                f"{path}: {span}, but the steps from {first:g} to {last:g}; extend it, "
                f"or repeat it with data.{name}.period"
            )
    return Waveform(times, values, period, tuple(table.notes))


def _columns(table: Table, name: str, settings: Data) -> tuple[int, int]:
    chosen = settings.time_column or settings.position_column
    headings = (settings.along, "position") if settings.along else _TIME_HEADINGS
    named_time = next((i for i in map(table.find, headings) if i is not None), None)
    time = table.index(chosen) if chosen else named_time or 0
    counters = {table.find(heading) for heading in _COUNTER_HEADINGS}
    if not chosen and time in counters:
        table.notes.append(
            f"{table.path}: '{table.header[time]}' counts steps, and is taken for the time; "
            f"set data.{name}.time_column to confirm, and time_scale to the size of a step"
        )
    if settings.column is not None:
        return time, table.index(settings.column)
    filled = {i for row in table.rows.values() for i, cell in enumerate(row) if cell}
    if not chosen and time not in filled:
        time = min(filled)
    if len(others := filled - {time} - counters or filled - {time}) == 1:
        return time, others.pop()
    if (named := table.find(name)) is None:
        choices = f": one of {', '.join(table.header)}" if table.header else ", counting from 1"
        raise InputError(f"{table.path}: it has several columns; set data.{name}.column{choices}")
    return time, named
