"""A case, and its runs."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from thermoflow.api.arguments import StrPath, as_path, by_name, plain
from thermoflow.api.flags import as_arguments, naming_arguments
from thermoflow.api.results import Results, read_results
from thermoflow.api.stack import using_stack
from thermoflow.case.data.variants import changed, check_variants
from thermoflow.case.loader import Table, composed, from_table, read_toml
from thermoflow.core.errors import InputError, naming, suggest
from thermoflow.runs.process.stopping import StopRequest
from thermoflow.runs.request import Request


class Case:
    """A case that has been checked, and can be run. `table` is a dictionary with the keys of a case
    file. In it, an expression may also be a Python function, whose parameters are names of the case
    and whose result is UFL.

    `path` is where the case file would lie, and need not exist. Other paths start from its folder,
    and it gives the run its name.
    """

    def __init__(self, table: Mapping[str, Any], path: StrPath = "case.toml") -> None:
        table = _without_none(plain(by_name(table, '{"mesh": {...}, "time": {...}}')))
        with naming(path):
            self._source = from_table(table, Path(path).absolute())
            check_variants(self._source)

    @property
    def table(self) -> dict[str, Any]:
        """A copy of the case's keys, as nested dictionaries."""
        return copy.deepcopy(self._source.table)

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """Return a variant of the case, with keys set as in `{"mesh.cells": 16}`.

        A table is merged with the case's own, and None removes a key.
        """
        return type(self)(_with(self._source.table, changes), self._source.path)

    def optimize(
        self,
        out: StrPath | None = None,
        *,
        resume: bool = False,
        overwrite: bool = False,
        control: StrPath | None = None,
        time_limit: float | str | None = None,
    ) -> Results:
        """Find the best controls, as `thermoflow optimize` does, and return the `Results`.

        The arguments are that command's flags. A `time_limit` without a unit is in seconds.
        """
        return self._run("optimize", out, resume, overwrite, control, time_limit)

    def simulate(
        self,
        out: StrPath | None = None,
        *,
        resume: bool = False,
        overwrite: bool = False,
        control: StrPath | None = None,
        time_limit: float | str | None = None,
    ) -> Results:
        """Run forward once, as `thermoflow simulate` does, and return the `Results`.

        The arguments are that command's flags. A `time_limit` without a unit is in seconds.
        """
        return self._run("simulate", out, resume, overwrite, control, time_limit)

    def _run(
        self,
        command: str,
        out: StrPath | None,
        resume: bool,
        overwrite: bool,
        control: StrPath | None,
        time_limit: float | str | None,
    ) -> Results:
        limit = time_limit if isinstance(time_limit, str | None) else f"{time_limit:f}"
        with naming_arguments():
            stop, source = StopRequest(limit, signals=False), self._source
        what = "a run's folder (for a vector, see Problem.write_control)"
        folder, start = (None if path is None else as_path(path, what) for path in (out, control))
        request = Request(command, source.path, [], folder, resume, overwrite, start, as_arguments)
        with using_stack(source.path):
            from mpi4py import MPI

            from thermoflow.core.parallel import from_root, on_root
            from thermoflow.runs.perform import perform

            on_root(MPI.COMM_WORLD, lambda: request.checked(source))
            perform(request, source, stop)
            return from_root(MPI.COMM_WORLD, lambda: read_results(request.folder.path))


def load_case(path: StrPath, changes: Mapping[str, Any] | None = None) -> Case:
    """Read a case file, and return its `Case`. `changes` sets keys as in `{"mesh.cells": 16}`."""
    return Case(_with(read_toml(as_path(path, "a case file")), changes or {}), path)


def _with(table: Table, changes: Mapping[str, Any]) -> Table:
    changes = composed(plain(by_name(changes, '{"mesh.cells": 16}')))
    _check_removals(table, changed({}, changes), "")
    return changed(table, changes)


def _check_removals(table: Any, changes: Table, place: str) -> None:
    known = table if isinstance(table, dict) else {}
    for key, value in changes.items():
        if value is None and key not in known:
            raise InputError(f"{place}{key}: there is none to remove; {suggest(key, known)}")
        if isinstance(value, dict):
            _check_removals(known.get(key), value, f"{place}{key}.")


def _without_none(table: Table) -> Table:
    return {
        k: _without_none(v) if isinstance(v, dict) else v for k, v in table.items() if v is not None
    }
